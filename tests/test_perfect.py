"""Exact draws against known steady states. Each test of fit also has to reject a short warm-up from empty."""

import json
import math

import numpy as np
import pytest
from scipy import stats
from truth import bursty_chain, queue_of, stationary

import jaxqueue as jq
from jaxqueue.cli import main
from jaxqueue.methods.perfect import levels, search, stream

DRAWS = 20_000


def fit_of_counts(counts, law):
    """The chi-square p-value, with thin cells joined to their neighbours."""
    law = np.asarray(law) / np.sum(law)
    cells = np.clip(np.arange(law.size), *np.flatnonzero(law * counts.size > 10)[[0, -1]])
    seen, due = np.bincount(cells, np.bincount(counts, minlength=law.size)), np.bincount(cells, law) * counts.size
    return stats.chisquare(seen[due > 0], due[due > 0]).pvalue


def after_short_warm_up(queue, horizon=1.0):
    """Busy counts, residual times and ages of plain paths from empty."""
    table = jq.simulate(queue, horizon, replications=DRAWS)
    present = table[table["outcome"] == "unfinished"]
    ages = horizon - table.groupby("replication")["arrival"].max().reindex(range(DRAWS), fill_value=0)
    return np.bincount(present["replication"], minlength=DRAWS), present["arrival"] + present["service"] - horizon, ages


def constant_gap_chain(gap, servers):
    """D/M/s/s over time: the chain of what arrivals leave behind, thinned over a uniform age."""
    counts = np.arange(servers + 1)
    left = np.minimum(counts + 1, servers)[:, None]
    found = stationary(stats.binom.pmf(counts, left, math.exp(-gap)))
    return np.mean(
        [found @ stats.binom.pmf(counts, left, math.exp(-gap * (i + 0.5) / 200)) for i in range(200)], axis=0
    )


POISSON = stats.poisson(8).pmf(np.arange(60))


@pytest.mark.parametrize(
    ("gaps", "service", "servers", "law"),
    [
        ("Poisson(8)", "LogNormal(mean=1, sd=1.5)", math.inf, POISSON),
        ("Poisson(8)", "Lomax(2.3, 1)", math.inf, POISSON),
        ("Poisson(8)", "Lomax(3, 1)", 10, POISSON[:11]),
        ("Poisson(8)", "Discrete([0, 0.5, 3.25], [0.1, 0.7, 0.2])", 9, POISSON[:10]),
        (
            "HyperExponential([0.8, 0.2], [0.05, 0.8])",
            "Exponential(1)",
            7,
            bursty_chain([0.8, 0.2], [0.05, 0.8], 7, 0)[1],
        ),
        ("Deterministic(0.2)", "Exponential(1)", 8, constant_gap_chain(0.2, 8)),
    ],
)
def test_the_number_busy(gaps, service, servers, law):
    queue = queue_of(gaps, service, servers)
    draws = jq.sample_stationary(queue, DRAWS)
    assert fit_of_counts(draws.busy, law) > 1e-3
    assert fit_of_counts(after_short_warm_up(queue)[0], law) < 1e-6
    assert (draws.busy == (draws.residuals > 0).sum(axis=1)).all()
    assert draws.residuals.shape[1] == (servers if servers < math.inf else draws.busy.max())


@pytest.mark.parametrize(
    ("service", "servers", "equilibrium"),
    [
        ("Lomax(3, 1)", 10, stats.lomax(2, scale=2)),
        ("Lomax(2.3, 1)", math.inf, stats.lomax(1.3, scale=1.3)),
        ("Deterministic(3)", 30, stats.uniform(0, 3)),
    ],
)
@pytest.mark.thorough
def test_residual_times_follow_the_equilibrium_law(service, servers, equilibrium):
    queue = queue_of("Poisson(8)", service, servers)
    residuals = jq.sample_stationary(queue, DRAWS).residuals
    assert stats.kstest(residuals[residuals > 0], equilibrium.cdf).pvalue > 1e-3
    assert stats.kstest(after_short_warm_up(queue)[1], equilibrium.cdf).pvalue < 1e-6


@pytest.mark.parametrize(
    ("gaps", "equilibrium"),
    [("Lomax(1.5, 0.3)", stats.lomax(0.5, scale=0.15)), ("Deterministic(0.3)", stats.uniform(0, 0.3))],
)
def test_the_age_follows_the_gaps_equilibrium_law(gaps, equilibrium):
    queue = queue_of(gaps, "Exponential(1)", 8)
    assert stats.kstest(jq.sample_stationary(queue, DRAWS).age, equilibrium.cdf).pvalue > 1e-3
    assert stats.kstest(after_short_warm_up(queue)[2], equilibrium.cdf).pvalue < 1e-6


def assert_mean(values, truth):
    assert abs(np.mean(values) - truth) < 4 * stats.sem(values)


@pytest.mark.parametrize("gaps", ["Pareto(1.5, 0.1)", "Deterministic(0.1)", "Discrete([0, 2], [0.95, 0.05])"])
@pytest.mark.thorough
def test_infinitely_many_servers_carry_the_offered_load(gaps):
    assert_mean(jq.sample_stationary(queue_of(gaps, "Weibull(0.7, 1)", math.inf), DRAWS).busy, 10)


@pytest.mark.parametrize(
    ("rate", "servers", "draws", "mean"),
    [(100, 105, 4000, 95.1739), (100, 110, 4000, 97.2537), (500, 511, 500, 488.7970), (500, 550, 2000, 499.2344)],
)
@pytest.mark.thorough
def test_the_papers_four_means(rate, servers, draws, mean):
    assert_mean(jq.sample_stationary(jq.Queue(jq.Poisson(rate), jq.Exponential(1), servers, 0), draws).busy, mean)


def test_bad_levels_leave_the_customers_law_as_it_is(monkeypatch):
    """With bounds so tight that levels are often bad, their gaps and services must still be plain ones."""
    queue, count, bound = queue_of("Gamma(1, 8)", "Exponential(8)", math.inf), 40_000, 44.0
    doubling, eta = 2.0 ** np.arange(levels.LEVELS), (64 / bound - 1) / 8
    log_chance = eta * bound - 8 * math.log1p(8 * eta)
    tight = levels.Levels(
        64, bound * doubling, 0.99 * bound * doubling, 0.99 * bound * doubling / 8, eta, log_chance * doubling
    )
    monkeypatch.setattr(search, "levels_for", lambda *_: tight)
    setup = search.Setup(queue)
    batch, draws = search.Search(setup, 0, 0, 0, count), np.arange(count)
    batch._settle_gaps(draws, 0)
    assert np.mean(batch._lanes.attempts[1] == search.TILTED) > 0.1
    assert stats.kstest(bound - batch._shortfalls(draws, 0), stats.gamma(8, scale=8).cdf).pvalue > 1e-3
    block = stream.customers_at(setup.plan, batch._keys, batch._lanes, np.int32(1), setup.kernel)
    assert np.mean(batch._lanes.records[1] < 0) > 0.1
    assert stats.kstest(block.service.max(axis=0), lambda x: stats.expon.cdf(x, scale=8) ** 64).pvalue > 1e-3
    assert stats.kstest(np.ravel(block.service), stats.expon(scale=8).cdf).pvalue > 1e-3


@pytest.mark.parametrize("servers", [9, math.inf])
def test_looking_further_back_finds_the_same_state(servers):
    setup = search.Setup(queue_of("Gamma(0.15, 3)", "Lomax(3, 1)", servers))
    searches = [search.Search(setup, 5, 0, 0, 200) for _ in range(2)]
    searches[1].depths += 2
    for each in searches:
        while each.unknown.any():
            each.advance()
    np.testing.assert_allclose(searches[0].residuals, searches[1].residuals, atol=1e-4)
    np.testing.assert_allclose(searches[0].coalescence_times, searches[1].coalescence_times, rtol=1e-5)


def test_coalescence_times_match_the_definition_on_a_plain_path():
    random, servers = np.random.default_rng(0), 4
    times = np.cumsum(random.exponential(1 / 2.5, 400_000))
    ends = times + random.exponential(1, times.size)
    crowded = times[np.arange(times.size) - np.searchsorted(np.sort(ends), times, side="right") >= servers]
    # A start just before an arrival serves if no arrival is crowded until all who were there have left.
    cleared = np.maximum(np.append(0, np.maximum.accumulate(ends)[:-1]), times)
    serves = np.append(crowded, np.inf)[np.searchsorted(crowded, times)] >= cleared
    moments = np.arange(100, times[-1], 40)
    latest = times[serves][np.searchsorted(cleared[serves], moments) - 1]
    occupied = np.maximum.accumulate(ends)[np.searchsorted(times, moments) - 1] > moments
    oldest = times[np.searchsorted(np.maximum.accumulate(ends), moments)]
    direct = np.searchsorted(crowded, oldest) == np.searchsorted(crowded, moments)
    truth = np.where(occupied, moments - np.where(direct, oldest, latest), 0)
    drawn = jq.sample_stationary(queue_of("Poisson(2.5)", "Exponential(1)", servers), DRAWS).coalescence_time
    assert stats.ks_2samp(drawn, truth).pvalue > 1e-3


@pytest.mark.thorough
def test_a_draw_that_outgrows_its_array_goes_on_in_a_larger_one():
    queue = queue_of("Discrete([0, 20], [0.98, 0.02])", "Deterministic(1)", math.inf)
    busy = jq.sample_stationary(queue, DRAWS).busy
    assert busy.max() > 4 * search.Setup(queue).rows
    assert_mean(busy, 2.5)


def test_more_draws_extend_the_same_ones():
    queue = queue_of("Gamma(0.3, 2)", "Uniform(0, 2)", 5)
    few, many, other = (jq.sample_stationary(queue, draws, seed=seed) for draws, seed in [(30, 1), (1500, 1), (30, 2)])
    np.testing.assert_allclose(few.residuals, many.residuals[:30], atol=1e-5)
    assert (few.busy != other.busy).any()


@pytest.mark.parametrize(
    ("gaps", "service", "servers"),
    [("Gamma(0.2, 6)", "Exponential(1)", 7), ("Deterministic(0.1)", "Discrete([0.3, 0.5], [0.5, 0.5])", 4)],
)
@pytest.mark.thorough
def test_paths_from_exact_draws_are_in_steady_state_at_once(gaps, service, servers):
    queue = queue_of(gaps, service, servers)
    start = jq.sample_stationary(queue, DRAWS)
    table = jq.simulate(queue, 0.25, start=start)
    assert (np.bincount(table["replication"][table["initial"]], minlength=DRAWS) == start.busy).all()
    due, loss = 0.25 / jq.parse(gaps).mean, jq.estimate(queue, jq.Loss(), rtol=0.001).value
    assert_mean(np.bincount(table["replication"][~table["initial"]], minlength=DRAWS), due)
    assert_mean(np.bincount(table["replication"][table["outcome"] == "lost"], minlength=DRAWS), due * loss)


def test_systems_with_nothing_to_draw():
    assert jq.sample_stationary(queue_of("Poisson(1)", "Exponential(1)", 0), 5).residuals.shape == (5, 0)
    assert not jq.sample_stationary(queue_of("Poisson(1)", "Deterministic(0)", 3), 5).busy.any()
    assert set(jq.sample_stationary(queue_of("Deterministic(1)", "Deterministic(2.5)", 3, None), 99).busy) == {2, 3}


@pytest.mark.parametrize(
    ("queue", "draws", "cause"),
    [
        (queue_of("Poisson(200)", "Exponential(1)", 100), 10, r"overloads.*estimate\(\)"),
        (queue_of("Poisson(125)", "Exponential(1)", 100), 10, r"most of 10 draws.*estimate\(\)"),
        (queue_of("Poisson(10)", "Lomax(1.2, 1)", math.inf), 1000, "tail is so long"),
        (queue_of("Poisson(1)", "Exponential(1)", 5, None), 10, "waiting_room=0"),
        (queue_of("Poisson(1)", "Exponential(1)", 5), 0, "draws must be 1 or more"),
        (queue_of("Poisson(1000)", "Exponential(1)", math.inf), 10**6, "too many"),
        (jq.Queue(jq.Poisson(1), jq.Exponential(1), jq.Schedule([2, 3], 1), 0), 10, "not a Schedule"),
        (jq.Queue(jq.Batches(jq.Poisson(1), 2), jq.Exponential(1), 5, 0), 10, "independent gaps"),
    ],
)
def test_refusals(queue, draws, cause):
    with pytest.raises(ValueError, match=cause):
        jq.sample_stationary(queue, draws)


def test_the_command(capsys):
    flags = ["sample", "--arrivals=Poisson(3)", "--service=Exponential(1)", "--servers=4", "--draws=50", "--seed=3"]
    assert main(flags) == 2
    assert "--waiting-room 0" in capsys.readouterr().err
    assert main([*flags, "--waiting-room=0", "--json"]) == 0
    record, draws = (
        json.loads(capsys.readouterr().out),
        jq.sample_stationary(queue_of("Poisson(3)", "Exponential(1)", 4), 50, seed=3),
    )
    assert record == {"format_version": 1, "seed": 3} | {name: array.tolist() for name, array in vars(draws).items()}
