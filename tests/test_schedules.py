"""A `Queue` whose servers follow a `Schedule`, against a plain loop over whole times and a Markov chain."""

import math

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from truth import assert_agrees

import jaxqueue as jq


def tick_by_tick(times, services, patiences, schedule, room):
    """Each customer's (outcome, wait), for whole times. Ties go to shifts, services, patience, arrivals."""
    results = {}
    line = []
    ends = []
    now = 0

    def start_those_who_can():
        while line and len(ends) < count:
            first = line.pop(0)
            results[first] = ("served", now - times[first])
            ends.append(now + services[first])

    while len(results) < len(times):
        count = schedule.servers[int(now // schedule.width) % len(schedule.servers)]
        ends[:] = [end for end in ends if end > now]
        if schedule.overtime:
            del ends[: max(len(ends) - count, 0)]
        start_those_who_can()
        for customer in [None, *np.flatnonzero(times == now)]:
            if customer is not None and (line or len(ends) >= count) and room is not None and len(line) >= room:
                results[customer] = ("lost", 0)
            elif customer is not None:
                line.append(customer)
                start_those_who_can()
            for waiting in [each for each in line if times[each] + patiences[each] <= now]:
                line.remove(waiting)
                results[waiting] = ("abandoned", patiences[waiting])
        now += 1
    return [results[customer] for customer in range(len(times))]


@pytest.mark.parametrize("overtime", [False, True])
def test_more_servers_start_all_who_wait(overtime):
    schedule = jq.Schedule([1, 3, 3, 3, 3, 3, 3], width=2, overtime=overtime)
    assert jq.replay([0, 0, 0], 10, schedule)["wait"].tolist() == [0, 2, 2]


def test_nobody_starts_in_a_period_with_no_servers():
    table = jq.replay([0.1, 0.25, 0.3, 0.3], 0.2, jq.Schedule([1, 0, 0, 2], width=0.2))
    assert table["start"].tolist() == [0.1, 0.6, 0.6, 0.8]


@pytest.mark.parametrize(("overtime", "last_wait"), [(False, 8), (True, 0)])
def test_one_who_finishes_in_overtime_is_outside_the_count(overtime, last_wait):
    schedule = jq.Schedule([2, 1, 1, 1], width=3, overtime=overtime)
    assert jq.replay([0, 1, 4], [20, 3, 1], schedule)["wait"].tolist() == [0, 0, last_wait]


@pytest.mark.parametrize("seed", range(24))
def test_a_replay_is_the_plain_loop(seed):
    rng = np.random.default_rng(seed)
    schedule = jq.Schedule([*rng.integers(0, 5, 3), 3], rng.integers(1, 8), overtime=bool(seed % 2))
    room = [None, 0, 3][seed % 3]
    times = np.cumsum(rng.integers(0, 4, 100))
    services = rng.integers(1, 7, 100)
    patiences = rng.integers(0, 12, 100) if seed % 4 < 2 else np.full(100, 10**6)
    table = jq.replay(times, services, schedule, waiting_room=room, patience=patiences)
    found = list(zip(table["outcome"], table["wait"], strict=True))
    assert found == tick_by_tick(times, services, patiences, schedule, room)


@pytest.mark.thorough
def test_a_replay_outgrows_its_table_and_keeps_unix_times_exact():
    times = 1_700_000_000 + np.arange(600) / 10
    level = jq.replay(times, 7.3, jq.Schedule([2, 2], 3600))
    assert level.equals(jq.replay(times, 7.3, 2))


@pytest.mark.thorough
@pytest.mark.parametrize(("overtime", "room"), [(False, 2), (True, None), (True, 0)])
def test_the_simulator_takes_a_customer_a_step(overtime, room):
    schedule = jq.Schedule([3, 0, 1, 4, 2], 3, overtime=overtime)
    gaps = jq.Discrete([0, 1, 2, 20], [0.3, 0.4, 0.27, 0.03])
    simulator = jq.Simulator(
        jq.Queue(gaps, jq.Discrete([1, 2, 9], [0.4, 0.4, 0.2]), schedule, room, jq.Deterministic(5))
    )

    def step(state, _):
        later, record = simulator.step(state)
        return later, (record, state.residuals[0])

    records, offers = jax.device_get(jax.lax.scan(step, simulator.init(jax.random.key(0)), length=2000)[1])
    outcomes = np.select([records.lost, records.abandoned], ["lost", "abandoned"], "served")
    times = np.cumsum(records.gap) - records.gap
    truth = tick_by_tick(times, records.service, np.full(2000, 5), schedule, room)
    assert list(zip(outcomes, records.wait, strict=True)) == truth
    assert (offers == records.wait)[records.served].all()


@pytest.mark.thorough
def test_the_simulator_differentiates_through_shifts():
    def mean_wait(rate):
        simulator = jq.Simulator(jq.Queue(jq.Poisson(rate), jq.Uniform(0, 2), jq.Schedule([0, 3, 1], 2.5)))
        state = simulator.init(jax.random.key(0))
        return jax.lax.scan(lambda state, _: simulator.step(state), state, length=50)[1].wait.mean()

    with jax.enable_x64(True):
        difference = (jax.jit(mean_wait)(1 + 1e-7) - jax.jit(mean_wait)(1 - 1e-7)) / 2e-7
        assert float(jax.grad(mean_wait)(1.0)) == pytest.approx(float(difference), rel=1e-5)


def chain_by_interval(rates, servers, width, patience, room):
    """The mean chances of each (in service, waiting) in each interval, with exponential services of mean 1."""
    states = [(busy, waiting) for busy in range(max(servers) + 1) for waiting in range(room + 1)]

    def settled(busy, waiting, count):
        starts = min(waiting, max(count - busy, 0))
        return states.index((busy + starts, waiting - starts))

    wholes, means = [], []
    for rate, count in zip(rates, servers, strict=True):
        change = np.zeros((len(states),) * 2)
        moves = np.zeros_like(change)
        for row, (busy, waiting) in enumerate(states):
            change[row, settled(busy, waiting, count)] = 1
            moves[row, settled(busy, waiting + (busy < count or waiting < room), count)] += rate
            moves[row, settled(max(busy - 1, 0), waiting, count)] += busy
            moves[row, settled(busy, max(waiting - 1, 0), count)] += waiting / patience
        moves -= np.diag(moves.sum(axis=1))
        both = expm(np.block([[moves, np.eye(len(states))], [0 * moves, 0 * moves]]) * width)[: len(states)]
        wholes.append(change @ both[:, : len(states)])
        means.append(change @ both[:, len(states) :] / width)
    chances = np.linalg.matrix_power(np.linalg.multi_dot(wholes), 200)[0]
    by_interval = []
    for whole, mean in zip(wholes, means, strict=True):
        by_interval.append(chances @ mean)
        chances = chances @ whole
    return np.array(states).T, np.array(by_interval)


@pytest.mark.thorough
def test_each_interval_of_two_cycles_agrees_with_the_chain():
    queue = jq.Queue(jq.Periodic([1, 0, 4], 2), jq.Exponential(1), jq.Schedule([3, 0], 3), 4, jq.Exponential(2))
    rates = np.repeat([1, 0, 4], 2)
    servers = np.repeat([3, 0], 3)
    (busy, waiting), chances = chain_by_interval(rates, servers, 1, 2, 4)
    truths = {
        jq.Loss(): (chances * ((waiting == 4) & (busy >= servers[:, None]))).sum(axis=1) * (rates > 0),
        jq.MeanBusy(): chances @ busy,
        jq.MeanQueueLength(): chances @ waiting,
        jq.InSystemAtLeast(2): chances @ (busy + waiting >= 2),
    }
    for (metric, truth), result in zip(truths.items(), jq.estimate(queue, [*truths], max_seconds=600), strict=True):
        assert_agrees(result, math.log(np.average(truth, weights=rates if metric.is_per_arrival else None)))
        for part, value in zip(result.by_interval, truth, strict=True):
            error = part.value * part.relative_std_error if part.value else part.interval[1]
            assert abs(part.value - value) <= 4 * error + 1e-12


@pytest.mark.thorough
def test_a_path_starts_from_the_customers_given():
    queue = jq.Queue(jq.Deterministic(3), jq.Deterministic(2), jq.Schedule([1, 2], 4))
    table = jq.simulate(queue, 7, residuals=[5], waiting=1)
    assert list(table) == list(jq.simulate(queue.replace(servers=1), 7))
    assert table["initial"].tolist() == [True, True, False, False]
    assert table["start"].tolist() == [0, 4, 5, 6]
    assert table["outcome"].tolist() == ["served", "served", "served", "unfinished"]
