"""replay() and simulate()."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from truth import event_loop, queue_of

import jaxqueue as jq


@pytest.mark.smoke
def test_unix_times_keep_their_seconds():
    table = jq.replay(1_700_000_000 + np.array([0, 10, 20]), [25, 25, 25], 1)
    assert table["wait"].tolist() == [0, 15, 30]
    assert table["departure"].tolist() == [1_700_000_025, 1_700_000_050, 1_700_000_075]


@pytest.mark.parametrize("origin", [0, 1_700_000_000])
def test_decimal_ties_go_to_the_departure(origin):
    table = jq.replay(origin + np.array([0.1, 0.3, 0.599]), [0.2, 0.3, 1], 1, waiting_room=0)
    assert table["outcome"].tolist() == ["served", "served", "lost"]


@given(st.integers(0, 2**32), st.integers(1, 5), st.sampled_from([None, 0, 2]), st.booleans())
def test_any_log_in_any_order_matches_the_event_loop(seed, servers, room, impatient):
    times, services, patiences = np.random.default_rng(seed).integers(0, [[60], [3 * servers], [5]], (3, 60))
    table = jq.replay(
        times / 10, services / 10, servers, waiting_room=room, patience=patiences / 10 if impatient else None
    )
    outcomes, waits = zip(*event_loop(times, services, servers, room, patiences if impatient else None), strict=True)
    assert table["outcome"].tolist() == list(outcomes)
    assert table["wait"].tolist() == [wait / 10 for wait in waits]
    assert table["start"].isna().tolist() == [outcome != "served" for outcome in outcomes]


def test_a_long_log_carries_its_state_along():
    random = np.random.default_rng(0)
    times, services = np.cumsum(random.exponential(size=7000)), random.exponential(2.9, 7000)
    np.testing.assert_allclose(
        jq.replay(times, services, 3)["wait"], [wait for _, wait in event_loop(times, services, 3)], atol=1e-8
    )


def test_datetimes_become_seconds():
    times = pd.Series(pd.to_datetime(["2024-03-01 10:00:10", "2024-03-01 10:00:00"]))
    assert jq.replay(times, pd.to_timedelta(["1min", "25s"]), 1)["wait"].tolist() == [15, 0]


def test_patience_may_be_a_number_or_a_law():
    for patience in (0.3, jq.Deterministic(0.3)):
        table = jq.replay([0, 0, 0], [0.3, 1, 1], 1, patience=patience)
        assert (table["outcome"].tolist(), table["wait"].tolist()) == (["served", "served", "abandoned"], [0, 0.3, 0.3])
    waits = jq.replay(np.zeros(3000), np.full(3000, 99.5), 1, patience=stats.uniform(0, 2))["wait"][1:]
    assert stats.kstest(waits, stats.uniform(0, 2).cdf).pvalue > 1e-3


def test_edges_of_replay():
    assert jq.replay([], [], 2).empty
    assert set(jq.replay([1, 2], [1, 1], 0, waiting_room=0)["outcome"]) == {"lost"}
    assert jq.replay([1, 1], [5, 5], math.inf)["wait"].tolist() == [0, 0]
    for times, durations, cause in [
        ([1, 2], [1], "one for each"),
        ([1, np.nan], [1, 1], r"times\[1\]"),
        ([1], [-1], r"durations\[0\]"),
    ]:
        with pytest.raises(ValueError, match=cause):
            jq.replay(times, durations, 1)


@pytest.mark.parametrize("begins_full", [False, True])
@pytest.mark.thorough
def test_the_number_present_at_the_horizon_follows_the_chain(begins_full):
    queue, paths = queue_of("Poisson(3)", "Exponential(1)", 2, 3, "Exponential(2)"), 20_000
    # Two services that outlast the horizon leave only the waiting room to move.
    state = {"residuals": [9, 0, 8], "waiting": 2} if begins_full else {}
    table = jq.simulate(queue, 1.5, replications=paths, **state)
    present = np.bincount(table["replication"][table["outcome"] == "unfinished"], minlength=paths)
    leaving = np.array([0, 0, 0.5, 1, 1.5]) + (0 if begins_full else np.array([1, 2, 2, 2, 2]))
    generator = np.diag(np.full(5, 3.0), 1) + np.diag(leaving, -1)
    law = linalg.expm(1.5 * (generator - np.diag(generator.sum(axis=1))))[4 if begins_full else 0]
    assert stats.chisquare(np.bincount(present)[law > 1e-12], paths * law[law > 1e-12]).pvalue > 1e-3
    assert table["initial"].sum() == (4 * paths if begins_full else 0)


def test_unfinished_customers_show_nothing_past_the_horizon():
    table = jq.simulate(queue_of("Deterministic(0.1)", "Deterministic(0.3)", 1, None), 0.5)
    assert table["outcome"].tolist() == ["served"] + ["unfinished"] * 4
    np.testing.assert_allclose(table["wait"], [0, 0.2, np.nan, np.nan, np.nan])
    np.testing.assert_allclose(table["departure"], [0.4, np.nan, np.nan, np.nan, np.nan])


def test_a_longer_horizon_extends_the_same_paths():
    queue = queue_of("Gamma(1, 3)", "Lomax(2, 2)", 3, 2)
    short, long = jq.simulate(queue, 50, replications=2, seed=4), jq.simulate(queue, 900, replications=5, seed=4)
    kept = long[(long["arrival"] <= 50) & (long["replication"] < 2)]
    np.testing.assert_array_equal(short[["arrival", "service"]], kept[["arrival", "service"]])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"horizon": 1e12}, "at most 20,000,000"),
        ({"horizon": -1}, "horizon"),
        ({"horizon": 1, "residuals": [1, 2, 3]}, "only 2 servers"),
        ({"horizon": 1, "residuals": [1], "waiting": 1}, "every server busy"),
        ({"horizon": 1, "residuals": [1, 1], "waiting": 4}, "at most 3"),
    ],
)
def test_impossible_paths_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jq.simulate(queue_of("Poisson(1)", "Exponential(1)", 2, 3), **options)
