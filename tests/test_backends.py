"""Pure JAX and the kernel, x64 off and on, and lowering for accelerators."""

import dataclasses
import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
from truth import assert_agrees, queue_of

import jaxqueue as jq
from jaxqueue.engine import kernel
from jaxqueue.engine.driver import Run
from jaxqueue.engine.program import run_program
from jaxqueue.engine.streams import make_keys
from jaxqueue.methods import selector
from jaxqueue.methods.perfect import search

QUESTIONS = {
    "plain": (queue_of("Poisson(5)", "Exponential(1)", 5, 4, "Exponential(1)"), jq.InSystemAtLeast(7)),
    "loss": (queue_of("Gamma(0.1, 2)", "Exponential(1)", 40), jq.Loss()),
    "delay": (queue_of("Poisson(10)", "Exponential(1)", 32, None, "Exponential(1)"), jq.Abandonment()),
    "longqueue": (queue_of("Poisson(2)", "Exponential(1)", 5, 20), jq.Loss()),
}


@pytest.fixture
def x64():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


def check(name):
    result = jq.estimate(*QUESTIONS[name], method="simulation", rtol=0.04)
    assert_agrees(result, jq.estimate(*QUESTIONS[name]).log_value)


@pytest.mark.smoke
@pytest.mark.parametrize("name", QUESTIONS)
def test_the_jax_path(name, monkeypatch):
    monkeypatch.setenv(kernel.VARIABLE, "jax")
    check(name)


@pytest.mark.smoke
@pytest.mark.parametrize("name", QUESTIONS)
@pytest.mark.thorough
def test_with_x64_on(name, x64):
    check(name)


@pytest.mark.smoke
@pytest.mark.parametrize("name", QUESTIONS)
def test_lowers_for_accelerators_with_no_callback(name, monkeypatch):
    class PlannedError(Exception):
        pass

    def capture(sampler, goal):
        raise PlannedError(sampler)

    monkeypatch.setattr(selector, "drive", capture)
    with pytest.raises(PlannedError) as planned:
        jq.estimate(*QUESTIONS[name], method="crude" if name == "plain" else "tilted")
    (sampler,) = planned.value.args
    assert type(sampler).__name__.lower() == f"{name}sampler"
    wide = dataclasses.replace(sampler.program, sizes=sampler.program.sizes._replace(width=2**14))
    assert_lowers(run_program, (wide, make_keys(0), np.uint32(0)), {})


TWO_PHASES = "MarkovModulated([4, 9], [[-1, 1], [2, -2]])"
SLOTS = queue_of("Slotted([1, 2], [[0.7, 0.3], [0.4, 0.6]])", "Discrete([1, 3], [0.5, 0.5])", 20)
BURSTY = queue_of("Gamma(0.1, 2)", "Exponential(1)", 40)
RUN_PROGRAM = "jaxqueue.engine.program.run_program"
PROGRAMS = {
    "plain cycle": (queue_of("Periodic([0, 9], 1)", "Exponential(1)", 9), jq.MeanBusy(), "crude"),
    "varying arrival": (queue_of(TWO_PHASES, "Exponential(1)", 40), jq.InSystemAtLeast(35), "tilted"),
    "varying queue": (
        queue_of("Periodic([0, 9], 1)", "Exponential(1)", 9, None),
        jq.InSystemAtLeast(40),
        "tilted",
    ),
    "varying first loss": (queue_of(TWO_PHASES, "Exponential(1)", 40), jq.OverflowBy(2), "tilted"),
    "plain overflow": (queue_of(TWO_PHASES, "Exponential(1)", 9, 2), jq.OverflowBy(2), "crude"),
    "window": (BURSTY, jq.OverflowBy(2), "tilted"),
    "plain slots": (SLOTS, jq.Loss(), "crude"),
    "plain slots overflow": (SLOTS, jq.OverflowBy(2), "crude"),
    "last slot": (SLOTS, jq.Loss(), "tilted"),
    "slot cycles": (SLOTS, jq.Loss(), "cycles"),
    "cycles": (BURSTY, jq.Loss(), "cycles"),
    "profile": (BURSTY, None, None),
}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.thorough
def test_more_programs_lower_and_stay_in_float32_with_x64_on(name, monkeypatch, x64):
    class CalledError(Exception):
        pass

    def capture(*arguments, **static):
        raise CalledError(arguments, static)

    queue, metric, method = PROGRAMS[name]
    monkeypatch.setattr(RUN_PROGRAM, capture)
    if method == "cycles":
        monkeypatch.setattr(selector, "drive", lambda sampler, goal: Run(sampler.name, 0, ()))
    with pytest.raises(CalledError) as called:
        jq.estimate(queue, metric, method=method) if metric else jq.loss_profile(queue)
    arguments, static = called.value.args
    results = jax.tree.leaves(run_program.eval_shape(*arguments, **static))
    assert {result.dtype.name for result in results} <= {"float32", "bool"}
    jax.config.update("jax_enable_x64", False)
    assert_lowers(run_program, arguments, static)


def assert_lowers(program, arguments, static):
    leaves, structure = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(program(*jax.tree.unflatten(structure, leaves), **static)))
    for platform in ("cuda", "tpu"):
        text = jax.export.export(flat, platforms=[platform])(*leaves).mlir_module()
        assert "stablehlo.while" in text
        # Host callbacks and the CPU kernel would both appear as custom calls.
        assert not re.search(r"custom_call|stablehlo\.(send|recv|infeed|outfeed)|f64>", text)


@pytest.mark.smoke
@pytest.mark.thorough
def test_exact_draws_lower_and_run_on_the_jax_path_with_x64(monkeypatch, x64):
    queue, calls, call = queue_of("Poisson(5)", "Exponential(1)", 3), {}, search.Search._call

    def record(self, function, draws, *arguments, **static):
        lanes = search.Lanes(*(array[..., draws] for array in self._lanes))
        calls[function] = (self._setup.plan, self._keys, lanes, *arguments), static | {"kernel": self._setup.kernel}
        return call(self, function, draws, *arguments, **static)

    monkeypatch.setattr(search.Search, "_call", record)
    monkeypatch.setenv(kernel.VARIABLE, "jax")
    busy = jq.sample_stationary(queue, 4000).busy
    assert abs(busy.mean() - jq.estimate(queue, jq.MeanBusy()).value) < 4 * busy.std() / 4000**0.5
    monkeypatch.delenv(kernel.VARIABLE)
    jax.config.update("jax_enable_x64", False)
    jq.sample_stationary(queue, 1000)
    assert len(calls) == 3
    for function, (arguments, static) in calls.items():
        assert_lowers(function, arguments, static)


def test_a_sweep_compiles_once():
    def compilations(rate, servers):
        jq.estimate(queue_of(f"Gamma({1 / rate}, 2)", "Uniform(0, 2)", servers), jq.Loss(), method="crude", rtol=0.1)
        return run_program._cache_size()

    assert len({compilations(rate, servers) for rate, servers in [(50, 50), (55, 57), (70, 64)]}) == 1


@pytest.mark.smoke
def test_replay_leaves_x64_off():
    code = "import jax, jaxqueue as jq; jq.replay([0, 1], [2, 2], 1); print(jax.numpy.ones(1).dtype)"
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    assert subprocess.check_output([sys.executable, "-c", code], text=True, env=environment).strip() == "float32"


def test_with_no_kernel_there_is_one_notice(monkeypatch, caplog):
    monkeypatch.setattr(kernel, "_load", lambda: "is missing in this test")
    monkeypatch.delenv(kernel.VARIABLE, raising=False)
    assert kernel.active_kernel() == kernel.active_kernel() == "jax"
    assert caplog.text.count("slower JAX path") == 1
    monkeypatch.setenv(kernel.VARIABLE, "native")
    with pytest.raises(ValueError, match="is missing in this test"):
        kernel.active_kernel()
