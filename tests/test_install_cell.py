"""The notebooks' first cell installs only what it is given, and never parts JAX from its plugin."""

import importlib.metadata
import importlib.util
import json
import subprocess
from types import SimpleNamespace

import pytest
from truth import ROOT

CELLS = json.loads((ROOT / "notebooks" / "first_estimate.ipynb").read_text("utf-8"))["cells"]
CELL = "".join(next(cell for cell in CELLS if cell["cell_type"] == "code")["source"])
NAMED = CELL.replace('SOURCE = ""', 'SOURCE = "jaxqueue"')


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """One without jaxqueue, whose pip only notes what it is asked for and makes the `upgrades`."""
    packages = dict.fromkeys(("jax", "numpy", "scipy", "pandas"), "0.7.2")
    state = SimpleNamespace(packages=packages, plugins=[], upgrades={}, commands=[])

    def pip(command):
        state.commands.append(command[5:])
        packages.update(state.upgrades)

    def distributions():
        return [SimpleNamespace(name=name, version=version) for name, version in packages.items()]

    monkeypatch.setattr(subprocess, "check_call", pip)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(importlib.metadata, "distributions", distributions)
    monkeypatch.setattr(importlib.metadata, "version", packages.get)
    monkeypatch.setattr(importlib.metadata, "entry_points", lambda group: state.plugins)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "jaxqueue").mkdir()
    return state


def test_it_never_asks_an_index_for_jaxqueue(machine, monkeypatch, tmp_path):
    (tmp_path / "jaxqueue").rmdir()
    for cell in (CELL, NAMED):
        with pytest.raises(RuntimeError, match="Set SOURCE"):
            exec(cell, {})
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: SimpleNamespace(origin="installed"))
    exec(NAMED, {})
    assert machine.commands == []


@pytest.mark.parametrize(
    ("plugin", "asked"),
    [
        (None, []),
        ("jax_cuda12_plugin", ["jax[cuda12]"]),
        ("jax-cuda13-plugin", ["jax[cuda13]"]),
        ("libtpu", ["jax[tpu]"]),
        ("jax-metal", ["jax==0.7.2"]),
    ],
)
def test_jax_moves_with_its_plugin_or_not_at_all(machine, tmp_path, plugin, asked):
    if plugin:
        machine.packages[plugin] = "0.7.2"
        machine.plugins.append(plugin)
    exec(NAMED, {})
    assert machine.commands == [[*asked, str(tmp_path.resolve() / "jaxqueue"), "matplotlib"]]


def test_it_asks_for_a_restart_if_what_is_loaded_has_changed(machine):
    machine.upgrades["jax"] = "0.10.2"
    with pytest.raises(RuntimeError, match="jax was upgraded while in use"):
        exec(NAMED, {})
