"""The event kernel against the JAX step that defines it, event by event."""

import functools
import math

import jax
import numpy as np
import pytest

from jaxqueue import Deterministic, Discrete, Empirical, Gamma, LogNormal, MarkovModulated, Periodic
from jaxqueue.engine.kernel import CUDA_ON_CPU, LEVELS, active_kernel, given_up
from jaxqueue.engine.streams import make_keys
from jaxqueue.model.arrivals import Batches
from jaxqueue.model.network import CustomerClass, Network, Station
from jaxqueue.model.schedule import Schedule
from jaxqueue.model.trace import Trace
from jaxqueue.process.events.start import first_state
from jaxqueue.process.events.state import Event, Happening
from jaxqueue.process.events.stretch import step_stretch
from jaxqueue.process.events.tables import network_tables
from jaxqueue.process.events.times import host_duration

KERNELS = LEVELS[: LEVELS.index(active_kernel()) + 1] if active_kernel() in LEVELS else ()
needs_kernel = pytest.mark.skipif(not KERNELS, reason="the kernel is not in use")
COLUMNS = Event._fields[1:]
LANES = 8


def every_feature(seed, is_discrete):
    """Random numbers in one shape, so that it compiles once. Whole times make ties at nearly every event."""
    rng = np.random.default_rng(seed)

    def counts(low, high, size=None):
        return rng.integers(low, high + 1, size)

    short = Discrete([0, 1, 2, 5], rng.dirichlet([2] * 4)) if is_discrete else Gamma(1.5, 2)
    long = Discrete([1, 3, 4], rng.dirichlet([2] * 3)) if is_discrete else LogNormal(mean=3, sd=2)
    sample = Empirical(np.arange(3000) % 4 if is_discrete else rng.random(3000))
    trace = Trace(np.append(np.sort(counts(0, 59, 20)), [0, 63]), counts(1, 6, 22), block=63, step=21)
    rates = [0.9, 0, 0.3]
    chain = MarkovModulated(rates, [[-0.2, 0.1, 0.1], [0.3, -0.4, 0.1], [0.1, 0.1, -0.2]])
    return Network(
        {
            "desk": Station(Schedule([*counts(0, 6, 3), 6], 4), counts(1, 6)),
            "ward": Station(Schedule([*counts(0, 4, 2), 5], 3, overtime=True), 8),
            "left": Station(counts(3, 5), 0),
            "right": Station(Schedule([3, counts(0, 4)], 5), 0),
            "pause": Station(math.inf),
        },
        {
            "urgent": CustomerClass(
                "desk",
                short,
                arrivals=long if is_discrete else Periodic(rates, 2),
                patience=short,
                priority=counts(0, 2),
                then={"large": 0.3, "both": 0.3},
                if_abandoned={"redial": 0.5},
            ),
            "group": CustomerClass(
                {"desk": counts(1, 3)},
                long,
                arrivals=Batches(Deterministic(7) if is_discrete else chain, Discrete([1, 2, 4], [0.5, 0.3, 0.2])),
                priority=1,
                reserve=counts(0, 2),
                if_lost={"small": 1},
            ),
            "large": CustomerClass({"ward": 3}, long, patience=long, then={"both": 1}, if_lost={"redial": 0.3}),
            "small": CustomerClass("ward", trace.service, arrivals=trace, priority=counts(-1, 1), then={"small": 0.2}),
            "both": CustomerClass({"pause": 1, "left": 2, "right": 1}, short, reserve=1, if_lost={"redial": 0.6}),
            "redial": CustomerClass("pause", sample, then={"urgent": 0.7}),
        },
    )


@functools.partial(jax.jit, static_argnames="rows")
def start(tables, keys, rows):
    return jax.vmap(lambda lane: first_state(tables, keys, lane, rows))(np.arange(LANES))


stretch = jax.jit(step_stretch, static_argnums=(2, 3, 4))


def run(tables, state, steps, calls, kernel):
    parts = []
    for _ in range(calls):
        state, events = stretch(tables, state, steps, COLUMNS, kernel)
        parts.append(events)
    return state, jax.tree.map(lambda *columns: np.vstack(columns), *parts)


def without_rows(state):
    """The customers present in order of number, since the kernel may give them other rows."""
    customers = jax.tree.map(np.asarray, state.customers)
    lanes, rows = np.nonzero(customers.status)
    order = np.lexsort((customers.number[lanes, rows], lanes))
    customers = customers._replace(held=customers.held * (customers.status == 1))
    return state._replace(customers=jax.tree.map(lambda column: column[lanes[order], rows[order]], customers))


def assert_same(first, second):
    for (path, a), b in zip(jax.tree.leaves_with_path(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, err_msg=jax.tree_util.keystr(path))


@needs_kernel
@pytest.mark.parametrize("seed", range(6))
def test_with_whole_times_the_kernel_is_the_definition_to_the_bit(seed):
    tables = network_tables(every_feature(seed, True), 1.0)
    state = start(tables, make_keys(seed), 24)
    # Half of the replications stop at an alarm, and in some networks the table fills.
    state = state._replace(alarm=host_duration(np.resize([150, 1e6], LANES)))
    ended, events = run(tables, state, 600, 2, "jax")
    assert set(np.unique(events.happening)) == set(Happening)
    for kernel, steps in [(kernel, 600) for kernel in KERNELS] + [(KERNELS[-1], 25)]:
        native_end, native_events = run(tables, state, steps, 1200 // steps, kernel)
        assert_same(native_events, events)
        assert_same(without_rows(native_end), without_rows(ended))

    _, only_ends = stretch(tables, state, 1200, ("wait",), KERNELS[-1])
    for lane in range(LANES):
        ends = events.happening[:, lane] < Happening.JOINED
        np.testing.assert_array_equal(np.asarray(only_ends.code)[: ends.sum(), lane], events.code[ends, lane])
        np.testing.assert_array_equal(np.asarray(only_ends.wait)[: ends.sum(), lane], events.wait[ends, lane])


@needs_kernel
@pytest.mark.thorough
@pytest.mark.parametrize("steps", [600, 25])
def test_with_continuous_laws_the_kernel_agrees_to_rounding(steps):
    tables = network_tables(every_feature(0, False), 1.0)
    state = start(tables, make_keys(1), 64)
    _, events = run(tables, state, 600, 1, "jax")
    _, native = run(tables, state, steps, 600 // steps, KERNELS[-1])
    np.testing.assert_array_equal(native.code, events.code)
    np.testing.assert_allclose(native.now.on_host(), events.now.on_host(), atol=1e-4)
    np.testing.assert_allclose(native.total_wait, events.total_wait, atol=1e-4)


@needs_kernel
@pytest.mark.thorough
def test_a_full_table_stops_the_process_and_says_so():
    network = Network({"s": Station(1)}, {"c": CustomerClass("s", Deterministic(99), arrivals=Deterministic(1))})
    tables = network_tables(network, 1.0)
    for kernel in ("jax", KERNELS[-1]):
        state, events = run(tables, start(tables, make_keys(0), 5), 20, 1, kernel)
        assert state.is_full.all()
        assert (events.happening[:, 0] == Happening.JOINED).sum() == 5
        assert (state.now.on_host() == 6).all()


@needs_kernel
@pytest.mark.thorough
@pytest.mark.parametrize("is_discrete", [True, False])
def test_the_threads_of_a_gpu_take_the_steps_of_the_cpu_kernel(is_discrete):
    for seed in range(6 if is_discrete else 1):
        tables = network_tables(every_feature(seed, is_discrete), 1.0)
        state = start(tables, make_keys(seed), 24)
        (ended, events), (wanted_end, wanted) = (run(tables, state, 600, 2, each) for each in (CUDA_ON_CPU, "portable"))
        assert not given_up
        assert set(np.unique(events.happening)) == set(Happening)
        assert_same((events, without_rows(ended)), (wanted, without_rows(wanted_end)))
