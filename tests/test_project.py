"""The layers: imports point down only."""

import ast
import importlib.util

from truth import ROOT

LAYERS = [
    "display",
    "model",
    "engine",
    "process",
    "theory",
    "methods",
    "result",
    "estimate",
    "comparison",
    "profile",
    "series",
    "search",
    "paths",
    "logs",
    "planning",
    "batch",
    "plot",
    "__init__",
    "cli",
    "__main__",
]


def imported(node, package):
    if isinstance(node, ast.ImportFrom):
        module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
        return [f"{module}.{alias.name}" for alias in node.names]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


def test_imports_point_down():
    upward = []
    for path in (ROOT / "jaxqueue").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            for target in imported(node, ".".join(parts[:-1])):
                package, layer, *_ = *target.split("."), "__init__"
                # Any other name in the package's top level is one that its __init__ gives.
                height = LAYERS.index(layer if layer in LAYERS else "__init__")
                if package == "jaxqueue" and height > LAYERS.index(parts[1]):
                    upward.append((path.name, target))
    assert upward == []
