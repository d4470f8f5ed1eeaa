"""The reference for Python: a page for each group of public names, from their docstrings."""

import dataclasses
import functools
import inspect
from typing import Any

from site_pages import generate, toctree
from sphinx.application import Sphinx

import jaxqueue

_GROUPS = {
    "Queues and networks": ("model",),
    "Arrivals": ("model.arrivals", "model.varying", "model.trace"),
    "Laws": ("model.laws",),
    "Metrics": ("model.metrics",),
    "Estimates": ("",),
    "Paths and exact draws": ("paths", "process", "methods.perfect"),
    "Sizing and staffing": ("planning.sizing", "planning.staffing"),
    "Gradients": ("planning",),
    "Logs": ("logs", "planning.from_log"),
    "Many scenarios": ("batch",),
    "Theory": ("theory",),
    "Plots": ("plot",),
}
"""A name belongs to the group with the longest prefix of the module that defines it."""

_MODEL_MEMBERS = {
    "AbstractContinuousLaw": ["quantile", "log_survival", "inverse_hazard"],
    "Queue": ["offered_load", "replace"],
    "Network": ["loads"],
    "Trace": ["service", "grown"],
}
"""The other members of models, laws and metrics are there for the samplers, and are promised to nobody."""


def _public() -> dict[str, list[tuple[str, Any]]]:
    """For each group, its full names and their objects, in the order of the alphabet."""
    titles = {f"jaxqueue.{prefix}": title for title, prefixes in _GROUPS.items() for prefix in prefixes}
    groups: dict[str, list[tuple[str, Any]]] = {title: [] for title in _GROUPS}
    for module in (jaxqueue, jaxqueue.theory, jaxqueue.plot):
        for name in sorted(module.__all__, key=lambda name: (name.lower(), name[0].isupper())):
            if not inspect.ismodule(value := getattr(module, name)):
                prefix = max(filter(value.__module__.startswith, titles), key=len)
                groups[titles[prefix]].append((f"{module.__name__}.{name}", value))
    return groups


def _members(kind: type) -> list[str]:
    if kind.__module__.startswith("jaxqueue.model"):
        return _MODEL_MEMBERS.get(kind.__name__, [])
    fields = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    return [
        name
        for name, member in vars(kind).items()
        if (callable(member) or isinstance(member, property | functools.cached_property))
        and not name.startswith("_")
        and name not in fields
        and getattr(kind, name).__doc__
    ]


def _entry(name: str, value: Any) -> str:
    module, _, short = name.rpartition(".")
    lines = [f".. currentmodule:: {module}", ""]
    if not inspect.isclass(value):
        return "\n".join([*lines, f".. autofunction:: {short}"])
    lines.append(f".. autoclass:: {short}")
    for member in _members(value):
        kind = "method" if callable(getattr(value, member)) else "property"
        lines += ["", f"   .. auto{kind}:: {member}"]
    return "\n".join(lines)


def _page_name(title: str) -> str:
    return f"python-{title.lower().replace(' ', '-')}"


def _generate(app: Sphinx) -> None:
    for title, entries in _public().items():
        parts = [f"{title}\n{'=' * len(title)}", *(_entry(*entry) for entry in entries)]
        generate(f"{_page_name(title)}.rst", "\n\n".join(parts) + "\n")


def _list_names(app: Sphinx, name: str, source: list[str]) -> None:
    if name != "reference/python":
        return
    for title, entries in _public().items():
        names = "".join(f"   {name.removeprefix('jaxqueue.')}\n" for name, _ in entries)
        table = f".. currentmodule:: jaxqueue\n\n.. autosummary::\n   :nosignatures:\n\n{names}"
        source[0] += f"\n## {title}\n\n```{{eval-rst}}\n{table}```\n"
    source[0] += toctree([f"/generated/{_page_name(title)}" for title in _GROUPS])


def _hide_constructors_of_results(
    app: Sphinx, what: str, name: str, value: Any, options: Any, signature: str | None, returns: str | None
) -> tuple[str, None] | None:
    """A result is returned and never built by its user, and its fields are listed below it."""
    text = value.__doc__ or ""
    return ("", None) if what == "class" and "Args:" not in text else None


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _generate)
    app.connect("source-read", _list_names, priority=600)
    app.connect("autodoc-process-signature", _hide_constructors_of_results)
