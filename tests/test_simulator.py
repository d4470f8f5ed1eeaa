"""Stepping by hand: `Simulator` under jit, vmap, scan and grad, against formulas and a plain event loop."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import queue_of

import jaxqueue as jq

STAYS = "Discrete([1, 2, 4], [0.5, 0.3, 0.2])"


def path(queue, key, length, policy=lambda state: None):
    simulator = jq.Simulator(queue)
    return jax.lax.scan(lambda state, _: simulator.step(state, policy(state)), simulator.init(key), length=length)[1]


def keys(count):
    return jax.random.split(jax.random.key(0), count)


def z_scores(values, truth):
    """`values` has a row for each independent path."""
    values = np.asarray(values, np.float64)
    return (values.mean(axis=0) - truth) / (values.std(axis=0, ddof=1) / math.sqrt(len(values)))


def mean_wait(rate, key):
    return path(jq.Queue(jq.Poisson(rate), jq.Uniform(0, 2), 1), key, 4500).wait[500:].mean()


RATES = jnp.array([0.3, 0.5, 0.7])


def test_vmap_over_rates_gives_pollaczek_khinchine():
    waits = jax.jit(jax.vmap(jax.vmap(mean_wait, (0, None)), (None, 0)))(RATES, keys(128))
    truth = RATES * (4 / 3) / (2 * (1 - RATES))
    assert abs(z_scores(waits, truth)).max() < 4
    assert abs(z_scores(waits, 1.05 * truth)).min() > 4


def test_grad_gives_the_derivative_of_pollaczek_khinchine():
    slopes = jax.jit(jax.vmap(jax.vmap(jax.grad(mean_wait), (0, None)), (None, 0)))(RATES, keys(128))
    truth = (4 / 3) / (2 * (1 - RATES) ** 2)
    assert abs(z_scores(slopes, truth)).max() < 4
    assert abs(z_scores(slopes, 1.1 * truth)).min() > 4


def test_admitting_only_to_a_free_server_gives_erlang_b():
    queue = jq.Queue(jq.Poisson(4), jq.LogNormal(mean=1, sd=1), 5)
    records = jax.vmap(lambda key: path(queue, key, 4200, lambda state: state.residuals[0] <= 0))(keys(64))
    erlang_b = (4**5 / math.factorial(5)) / sum(4**k / math.factorial(k) for k in range(6))
    assert abs(z_scores(records.lost[:, 200:].mean(axis=1), erlang_b)) < 4
    assert not records.wait.any()


def event_loop(gaps, services, servers, room, patience):
    """The wait and the outcome of each customer, from absolute times."""
    free, leaves_queue, now, seen = [0.0] * servers, [], 0.0, []
    for gap, service in zip(gaps, services, strict=True):
        offer = max(min(free) - now, 0)
        if offer > 0 and room is not None and sum(time > now for time in leaves_queue) >= room:
            seen.append((0, "lost"))
        elif offer > patience:
            seen.append((patience, "abandoned"))
            leaves_queue.append(now + patience)
        else:
            seen.append((offer, "served"))
            leaves_queue.append(now + offer)
            free[free.index(min(free))] = now + offer + service
        now += gap
    return seen


@pytest.mark.parametrize(("servers", "room", "patience"), [(2, 0, None), (1, 3, None), (2, 2, 0.3), (3, None, 0.2)])
def test_records_agree_with_an_event_loop_on_decimal_ties(servers, room, patience):
    gaps, services = jq.Discrete([0, 0.1, 0.2], [0.2, 0.5, 0.3]), jq.Discrete([0.1, 0.3, 0.7], [0.3, 0.5, 0.2])
    queue = jq.Queue(gaps, services, servers, room, patience and jq.Deterministic(patience))
    records = jax.tree.map(np.asarray, path(queue, jax.random.PRNGKey(3), 600))
    in_tenths = (np.rint(10 * times).tolist() for times in (records.gap, records.service))
    waits, outcomes = zip(*event_loop(*in_tenths, servers, room, round(10 * (patience or 1e6))), strict=True)
    assert np.where(records.lost, "lost", np.where(records.abandoned, "abandoned", "served")).tolist() == list(outcomes)
    assert len(set(outcomes)) > 1
    np.testing.assert_allclose(10 * records.wait, waits, rtol=1e-6)
    np.testing.assert_allclose(records.response, records.wait + records.served * records.service, rtol=1e-6)


@pytest.mark.parametrize(
    ("arrivals", "service"),
    [
        ("MarkovModulated([0, 2, 9], [[-1, 0.5, 0.5], [0.2, -0.3, 0.1], [1, 2, -3]])", "Gamma(1, 2)"),
        ("Periodic([0, 6, 1], 1.5)", "Weibull(0.8, 1)"),
        ("Slotted([0.5, 3], [[0.9, 0.1], [0.3, 0.7]])", f"[{STAYS}, Deterministic(3)]"),
    ],
)
@pytest.mark.thorough
def test_varying_arrivals_agree_with_the_estimate(arrivals, service):
    queue = queue_of(arrivals, service, 3, 2, "Exponential(2)")
    records = jax.vmap(lambda key: path(queue, key, 2100))(keys(64))
    for metric in (jq.Loss(), jq.MeanWait()):
        result = jq.estimate(queue, metric, rtol=0.005)
        assert result.converged
        assert abs(z_scores(metric.read(records)[:, 100:].mean(axis=1), result.value)) < 4
    assert abs(z_scores(records.gap.mean(axis=1), queue.mean_gap)) < 4


def test_a_cycle_begins_at_time_zero_and_nobody_comes_in_its_silence():
    times = np.cumsum(
        np.asarray(path(queue_of("Periodic([5, 0], 1)", "Exponential(1)", 3), keys(1)[0], 500).gap, float)
    )
    assert (times % 2).max() < 1.001 < times[-1]


def test_groups_come_together_and_a_trace_keeps_its_pairs():
    gaps = path(jq.Queue(jq.Batches(jq.Poisson(1), 3), jq.Exponential(1), 9), keys(1)[0], 9).gap
    assert (gaps > 0).tolist() == [False, False, True] * 3
    trace = jq.Trace(times=[0, 1, 3, 6, 10], durations=[10, 20, 30, 40, 25], block=4)
    records = path(jq.Queue(trace, trace.service, 9), keys(1)[0], 200)
    assert (records.service == 10 * records.gap).all()
    assert set(records.gap.tolist()) == {1, 2, 3, 4, 2.5}


@pytest.mark.parametrize(
    "arrivals",
    [
        lambda x: jq.Periodic([2 * x, 1], 2 * x),
        lambda x: jq.MarkovModulated([x, 3], [[-x, x], [2, -2]]),
        lambda x: jq.Gamma(0.5, 2 * x),
    ],
)
@pytest.mark.thorough
def test_derivatives_by_traced_arrivals_are_those_of_the_path(arrivals):
    def wait(x):
        return path(jq.Queue(arrivals(x), jq.Exponential(1), 3), jax.random.key(1), 60).wait.sum()

    with jax.enable_x64(True):
        value_and_slope = jax.jit(jax.value_and_grad(wait))
        (_, slope), (above, _), (below, _) = (value_and_slope(1.0 + step) for step in (0, 1e-6, -1e-6))
        assert abs(slope) > 0.1
        assert float(slope) == pytest.approx(float(above - below) / 2e-6, rel=1e-4)


@pytest.mark.thorough
def test_slots_take_traced_rates():
    def gap(rate, key):
        arrivals = jq.Slotted([rate, 1], [[0.5, 0.5], [0.5, 0.5]])
        return path(jq.Queue(arrivals, [jq.Deterministic(1), jq.Deterministic(2)], 3), key, 2000).gap.mean()

    gaps = jax.vmap(jax.vmap(gap, (0, None)), (None, 0))(jnp.array([0.0, 3.0]), keys(32))
    assert abs(z_scores(gaps, np.array([2, 0.5]))).max() < 4


@pytest.mark.parametrize(("servers", "room", "is_lost"), [(math.inf, None, False), (math.inf, 2, False), (0, 0, True)])
def test_servers_without_end_or_none(servers, room, is_lost):
    records = path(jq.Queue(jq.Poisson(50), jq.Exponential(1), servers, room), keys(1)[0], 100)
    assert (records.lost == is_lost).all()
    assert (records.response == records.service * (not is_lost)).all()


def test_a_policy_changes_no_draw_and_the_state_is_what_the_next_arrival_finds():
    simulator = jq.Simulator(queue_of("Poisson(5)", "Exponential(1)", 2, None))
    step = jax.jit(jq.Simulator.step)
    open_door = closed_door = simulator.init(jax.random.key(0))
    for _ in range(20):
        offer = open_door.residuals[0]
        open_door, admitted = step(simulator, open_door, True)
        closed_door, refused = step(simulator, closed_door, False)
        assert (admitted.gap, admitted.service, admitted.wait) == (refused.gap, refused.service, offer)
        assert refused.lost and not closed_door.residuals.any()
    assert 0 < open_door.residuals[0] <= open_door.residuals[1]


def test_bad_use_is_named():
    simulator = jq.Simulator(queue_of("Poisson(5)", "Exponential(1)", 2))
    with pytest.raises(ValueError, match=r"jax\.random\.key"):
        simulator.init(0)
    state = simulator.init(jax.random.key(0))
    for admit in (state.residuals <= 0, lambda state: True, 0.5):
        with pytest.raises(ValueError, match="one True or False"):
            simulator.step(state, admit)


def test_simulate_takes_a_key():
    queue = queue_of("Poisson(5)", "Exponential(1)", 2)
    first, again, other = (jq.simulate(queue, 20, key=jax.random.key(seed)) for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)
    assert first.equals(jq.simulate(queue, 20, seed=jax.random.PRNGKey(1)))
    with pytest.raises(ValueError, match="not both"):
        jq.simulate(queue, 20, seed=3, key=jax.random.key(0))
