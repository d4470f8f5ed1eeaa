"""Every sampler's pure JAX program, compiled for an A100: what it launches, and how often it waits on the host.

The bounds are about a quarter above what JAX 0.10 gives. `pytest -s` prints the counts.
"""

import sys
from typing import NamedTuple

import a100
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_launches import ASKS, CLINIC
from truth import queue_of

import jaxqueue as jq
from jaxqueue.engine import counts, kernel, program, sharing
from jaxqueue.engine.driver import Run
from jaxqueue.engine.streams import Stream, Streams, make_keys
from jaxqueue.methods import selector
from jaxqueue.methods.perfect import search
from jaxqueue.methods.splitting.program import run_stretch
from jaxqueue.process.blocks import BLOCK
from jaxqueue.process.slots import key_of

LANES = 1024
on_an_a100 = pytest.mark.skipif(not a100.is_available(), reason="needs nvcc and JAX's CUDA plugin; see tests/a100.py")


class Bound(NamedTuple):
    customers: int
    """In a step. For a walk or a network, its steps or events. A slot counts as one, whatever its batch, and so does
    a whole replication of the tilt for varying arrivals, which draws all its customers at once."""
    launches: float
    """For each customer, as is the next."""
    copied: float
    """Numbers, in each lane. A copy of the state would be 16 or more. The event process makes several."""
    syncs: int
    """In the whole step."""


BOUNDS = {
    "plain": Bound(4 * BLOCK, 2, 6.5, 1),
    "plain cycle": Bound(BLOCK, 1.5, 4, 2),
    "plain overflow": Bound(BLOCK, 1.7, 1, 2),
    "loss": Bound(BLOCK, 8.5, 4, 5),
    "delay": Bound(BLOCK, 8, 4, 5),
    "longqueue": Bound(BLOCK, 8.7, 5, 5),
    "window": Bound(BLOCK, 7.5, 6, 2),
    "cycles": Bound(BLOCK, 5, 17, 2),
    "profile": Bound(BLOCK, 6.5, 3, 3),
    "varying arrival": Bound(1, 840, 65, 1),
    "varying queue": Bound(1, 940, 850, 2),
    "varying first loss": Bound(1, 480, 50, 0),
    "Gamma(1, 2)": Bound(BLOCK, 1, 1, 3),
    "Lomax(3, 1)": Bound(16, 34, 1, 7),
    "upper bound": Bound(BLOCK, 2, 2, 2),
    "lower bound": Bound(BLOCK, 1.2, 1, 1),
    "scores": Bound(BLOCK, 1.1, 1, 1),
    "pathwise": Bound(BLOCK, 2.6, 4, 1),
    "tilted scores": Bound(BLOCK, 8.8, 5.2, 6),
    "plain slots": Bound(1, 43, 9, 3),
    "last slot": Bound(1, 86, 9, 7),
    "slot cycles": Bound(1, 130, 19, 10),
    "events": Bound(256, 78, 2600, 2),
}


class CalledError(BaseException):
    pass


def capture(*arguments, **static):
    raise CalledError(*arguments)


def first_launch(name, monkeypatch):
    monkeypatch.setenv(kernel.VARIABLE, "jax")
    with monkeypatch.context() as patch, pytest.raises(CalledError) as called:
        patch.setattr(program, "run_program", capture)
        if name.endswith("cycles"):
            patch.setattr(selector, "drive", lambda sampler, goal: Run(sampler.name, 0, ()))
        jq.loss_profile(queue_of("Gamma(0.1, 2)", "Exponential(1)", 40)) if name == "profile" else ASKS[name]()
    own, *rest = called.value.args
    return own.widened(LANES), *rest


def assert_within(name, cost, bound, lanes=LANES):
    found = Bound(bound.customers, cost.launches / bound.customers, cost.copied / bound.customers / lanes, cost.syncs)
    print(name, found)
    assert cost.launches > 0
    assert all(own <= most for own, most in zip(found, bound, strict=True)), found


@on_an_a100
@pytest.mark.thorough
@pytest.mark.parametrize("name", BOUNDS)
def test_each_sampler_launches_little_and_seldom_waits_on_the_host(name, monkeypatch):
    text = a100.compiled(program.run_program, *first_launch(name, monkeypatch))
    assert_within(name, a100.cost_of_a_step(text, is_one_step=name.startswith("varying")), BOUNDS[name])


@on_an_a100
@pytest.mark.thorough
def test_sixteen_scenarios_take_about_the_launches_of_one(monkeypatch):
    text = a100.compiled(sharing.run_together, [first_launch("plain", monkeypatch)] * sharing.SEATS)
    assert_within("shared", a100.cost_of_a_step(text), Bound(4 * BLOCK, 3, 6.5, 1), sharing.SEATS * LANES)


@on_an_a100
@pytest.mark.thorough
def test_exact_draws(monkeypatch):
    def record(self, function, draws, *arguments, call=search.Search._call, **static):
        lanes = search.Lanes(*(array[..., np.resize(draws, LANES)] for array in self._lanes))
        wide = [np.resize(each, LANES) if np.ndim(each) else each for each in arguments]
        calls[function] = (self._setup.plan, self._keys, lanes, *wide), static
        return call(self, function, draws, *arguments, **static)

    calls = {}
    monkeypatch.setattr(search.Search, "_call", record)
    jq.sample_stationary(queue_of("Poisson(5)", "Exponential(1)", 3), 200)
    assert len(calls) == 3
    for function, (arguments, static) in calls.items():
        cost = a100.cost_of_a_step(a100.compiled(function, *arguments, **static, kernel="jax"))
        assert_within(function.__name__, cost, Bound(BLOCK, 3, 1, 4))


@on_an_a100
@pytest.mark.thorough
def test_splitting(monkeypatch):
    monkeypatch.setenv(kernel.VARIABLE, "jax")
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxqueue.methods.splitting.") and hasattr(module, "run_stretch"):
            monkeypatch.setattr(module, "run_stretch", capture)
    with pytest.raises(CalledError) as called:
        jq.estimate(CLINIC, jq.WaitAbove(30), method="splitting")
    cost = a100.cost_of_a_step(a100.compiled(run_stretch, *called.value.args), is_one_step=True)
    shape = called.value.args[0].splitting.shape
    assert_within("splitting", cost, Bound(shape.rounds * shape.steps, 350, 50 * shape.rows, 0), shape.copies)


@on_an_a100
@pytest.mark.thorough
def test_the_count_sees_a_loop_that_waits_on_the_host_at_every_step():
    def block(x):
        def step(_, x):
            return jax.lax.cond(x.sum() > 0, lambda: jnp.sort(x) - 1, lambda: jnp.cumsum(x))

        return jax.lax.fori_loop(0, BLOCK, step, x)

    text = a100.compiled(lambda x: jax.lax.while_loop(lambda x: x[0] < 9, block, x), np.ones(LANES, np.float32))
    cost = a100.cost_of_a_step(text)
    assert (cost.syncs, cost.launches > 2 * BLOCK) == (BLOCK + 1, True)


@pytest.fixture
def as_on_an_accelerator(monkeypatch):
    """Call it to have whatever is traced from then on take the branches that are meant for an accelerator."""
    return lambda: monkeypatch.setattr(jax.lax, "platform_dependent", lambda *values, default, **_: default(*values))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["Lomax(3, 1)", "Gamma(1, 2)"])
def test_an_accelerators_loops_give_the_same_paths(name, monkeypatch, as_on_an_accelerator):
    def run():
        return jax.jit(lambda own: own.run(Streams.of(keys, first, 64, "jax")))(own)

    own, keys, first = first_launch(name, monkeypatch)
    expected = run()
    as_on_an_accelerator()
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-4, atol=1e-4), run(), expected)


@pytest.mark.thorough
def test_rejection_by_many_attempts_at_once_accepts_the_same_one(as_on_an_accelerator):
    def draws():
        def binomials(keys):
            key = key_of(Streams.of(keys, np.uint32(0), LANES, "jax"), Stream.GAPS)
            return counts.binomial(key, jnp.arange(LANES, dtype=jnp.float32) % 7, jnp.full(LANES, 0.1, jnp.float32))

        return jax.jit(binomials)(make_keys(0))

    expected = draws()
    as_on_an_accelerator()
    np.testing.assert_array_equal(draws(), expected)
    assert expected.max() > 1
