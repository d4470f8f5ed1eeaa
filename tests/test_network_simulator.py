"""`Simulator` on a network, under jit, vmap, scan and grad."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqueue as jq

pytestmark = pytest.mark.thorough


def tandem(rate, chance=1.0):
    first = jq.CustomerClass("a", jq.Exponential(1), arrivals=jq.Poisson(rate), then={"second": chance})
    second = jq.CustomerClass("b", jq.Exponential(0.5))
    return jq.Network({"a": jq.Station(1), "b": jq.Station(math.inf)}, {"first": first, "second": second})


def path(simulator, key, length, policy=lambda state: None):
    def step(state, _):
        state, record = simulator.step(state, policy(state))
        return state, (record, state.present)

    return jax.lax.scan(step, simulator.init(key), length=length)[1]


def z_scores(amounts, counts, truth):
    """Of the ratio of two sums over paths."""
    residuals = np.asarray(amounts - truth * counts, np.float64)
    return abs(residuals.mean(axis=0)) / (residuals.std(axis=0, ddof=1) / math.sqrt(len(residuals)))


KEYS = jax.random.split(jax.random.key(0), 32)


def test_traced_rates_and_chances_give_jackson():
    def sums(rate, chance, key):
        records, present = path(jq.Simulator(tandem(rate, chance), capacity=40), key, 3000)
        amounts = [records.total_response * records.leaves, present.sum(axis=1) * records.gap]
        return jnp.stack(amounts)[:, 300:].sum(axis=1), jnp.stack([records.leaves, records.gap])[:, 300:].sum(axis=1)

    rates = np.array([0.3, 0.5])
    chances = np.array([0.4, 1.0])
    amounts, counts = jax.jit(jax.vmap(jax.vmap(sums, (0, 0, None)), (None, None, 0)))(rates, chances, KEYS)
    responses = 1 / (1 - rates) + chances / 2
    truth = np.stack([responses, rates * responses], axis=1)
    assert z_scores(amounts, counts, truth).max() < 4
    assert z_scores(amounts, counts, 1.2 * truth).min() > 4


def test_a_policy_that_admits_only_to_a_free_server_gives_erlang_b():
    simulator = jq.Simulator(tandem(1.5), capacity=20)

    def policy(state):
        return (state.arriving != 0) | (state.busy[0] == 0)

    records, _ = jax.vmap(lambda key: path(simulator, key, 2000, policy))(KEYS)
    assert z_scores(records.lost.sum(axis=1), (records.ends & (records.kind == 0)).sum(axis=1), 0.6) < 4
    assert not records.wait.any()


def test_grad_is_the_slope_along_the_path_with_x64_too():
    def time_of_last_event(scale):
        kind = jq.CustomerClass("a", jq.Exponential(scale), arrivals=jq.Periodic([1 / scale, 0], 3 * scale))
        simulator = jq.Simulator(jq.Network({"a": jq.Station(1)}, {"kind": kind}), capacity=30)
        return path(simulator, jax.random.key(0), 60)[0].time[-1]

    with jax.enable_x64(True):
        time, slope = jax.jit(jax.value_and_grad(time_of_last_event))(3.0)
    assert slope == pytest.approx(float(time) / 3, rel=1e-4)


def test_a_full_table_grows_outside_scan_and_shows_inside():
    kind = jq.CustomerClass("a", jq.Deterministic(9.9), arrivals=jq.Deterministic(0.1))
    simulator = jq.Simulator(jq.Network({"a": jq.Station(1)}, {"kind": kind}), capacity=2)
    state = simulator.init(jax.random.key(0))
    stuck, records = jax.lax.scan(lambda state, _: simulator.step(state), state, length=8)
    assert stuck.is_full and np.isnan(records.time[-1])
    for _ in range(8):
        state, _ = simulator.step(state)
    assert (state.is_full, state.busy.tolist(), state.waiting.tolist()) == (False, [1], [6])
    assert state.time == pytest.approx(0.7)
