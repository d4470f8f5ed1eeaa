"""The docs' examples, the public names and the layers."""

import ast
import doctest
import importlib
import importlib.util
import os
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
from truth import ROOT

import jaxqueue as jq

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LAYERS = [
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


@pytest.mark.parametrize(
    "page", [page for page in PAGES if ">>>" in page.read_text("utf-8")], ids=lambda page: page.name
)
def test_python_examples(page):
    failed, attempted = doctest.testfile(
        str(page), module_relative=False, optionflags=doctest.ELLIPSIS, encoding="utf-8"
    )
    assert (failed, attempted > 0) == (0, True)


def shell_examples():
    blocks = [block for page in PAGES for block in re.findall(r"```sh\n(.*?)```", page.read_text("utf-8"), re.DOTALL)]
    return [block.removeprefix("pip install . && ") for block in blocks if re.search(r"\bjaxqueue [a-z]+ ", block)]


@pytest.mark.parametrize("script", shell_examples(), ids=lambda script: script[:40])
def test_shell_examples(script, tmp_path):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    finished = subprocess.run(
        ["bash", "-e", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert (finished.returncode, bool(finished.stdout)) == (0, True), finished.stderr


def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(jq.__path__, "jaxqueue.") if "._" not in module.name]
    results = [doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS) for name in names]
    assert (sum(result.failed for result in results), any(result.attempted for result in results)) == (0, True)


def test_links_between_pages_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
        return {""} | {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^):#]*)#?([^):]*)\)", page.read_text("utf-8")):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, path, anchor))
    assert broken == []


def test_every_public_name_is_documented():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in (*jq.__all__, *jq.theory.__all__) if f"`{name}" not in text] == []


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
