"""Estimating and sizing from a log: the traffic chosen, the replay's count, the range and the floor."""

import json
import math

import made_up_logs
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from truth import SHARED, event_loop, needs_shared

import jaxqueue as jq
from jaxqueue.cli import main
from jaxqueue.logs.fitting.compare import Replay
from jaxqueue.planning.from_log.replay_range import Places, Rate, ReplayNeeds, Servers

LOSS = ["--waiting-room=0", "--metric=Loss"]
FIRE = [f"--log={SHARED}/data/fire_dispatches.csv", "--start=incident_date+dispatch_time", "--duration=time_in_service"]
LLM = [f"--log={SHARED}/data/llm_requests.csv", "--duration=0.2ms*ContextTokens + 30ms*GeneratedTokens"]


def run(capsys, *flags):
    status = main([*map(str, flags), "--json"])
    printed = capsys.readouterr()
    return status, printed.out and json.loads(printed.out), printed.err


@pytest.fixture(scope="module")
def storms(tmp_path_factory):
    """The flags for a log of storms, and the log."""
    path = tmp_path_factory.mktemp("logs") / "storms.csv"
    made_up_logs.table(made_up_logs.lognormal_storms, 0, 5000).to_csv(path, index=False)
    return [f"--log={path}", "--start=at", "--duration=length (s)"], jq.read_log(path, "at", "length (s)")


def lost_share(log, servers, growth=1.0):
    order = np.argsort(log.times, kind="stable")
    fates = event_loop(
        ((log.times[order] - log.times.min()) / growth).tolist(), log.durations[order].tolist(), servers, 0
    )
    return np.mean([outcome == "lost" for outcome, _ in fates])


def test_storms_are_sized_by_their_trace_beside_the_replay(storms, capsys):
    flags, log = storms
    status, record, error = run(capsys, "size", *flags, *LOSS, "--target=1%")
    needs = record["replay_needs"]
    assert (status, record["traffic"], error) == (0, "trace", "")
    assert lost_share(log, needs) <= 0.01 < lost_share(log, needs - 1)
    assert abs(record["servers"] - needs) <= 1
    assert record["log_range"][0] < needs < record["log_range"][1]
    assert record["replay"]["value"] == lost_share(log, record["servers"])


@pytest.mark.thorough
def test_a_model_that_is_forced_and_contradicted_exits_3_and_is_never_called_safe(storms, capsys):
    flags, _ = storms
    assert main(["size", *flags, *LOSS, "--target=1%", "--arrivals=Poisson"]) == 3
    printed = capsys.readouterr()
    assert "by a model that the replay contradicts" in printed.out and "the replay of the log needs" in printed.out
    assert "probably too low" in printed.err and "safe" not in printed.out + printed.err


@pytest.mark.thorough
@pytest.mark.parametrize("forced", ["--traffic=independent", "--arrivals=Empirical"])
def test_any_forced_model_is_held_against_the_replay(storms, capsys, forced):
    status, record, error = run(capsys, "estimate", *storms[0], *LOSS, "--servers=45", "--rtol=0.2", forced)
    assert (status, record["converged"], "the replay contradicts the model" in error) == (3, False, True)


@pytest.mark.thorough
def test_a_target_finer_than_a_stormy_log_gives_a_floor(storms, capsys):
    flags, log = storms
    status, record, error = run(capsys, "size", *flags, *LOSS, "--target=1e-6")
    assert (status, record["is_floor"], record["converged"], record["log_range"][1]) == (3, True, False, None)
    assert lost_share(log, record["servers"]) == 0 < lost_share(log, record["replay_needs"] - 1)
    assert "only a floor" in error and not record["estimate"]["converged"]
    result = jq.estimate_log(log, jq.Loss(), record["servers"] + 5, waiting_room=0)
    assert not result.converged and "too few to show" in result.warnings[-1]


@pytest.mark.thorough
def test_independent_gaps_still_reach_far_beyond_the_log():
    log = made_up_logs.log(made_up_logs.independent, 0, 20_000)
    sizing = jq.size_log(log, jq.Loss(), 1e-8, waiting_room=0, rtol=0.05)
    truth = jq.size(jq.Queue(jq.Gamma(0.1, 2), jq.LogNormal(mu=-0.32, sigma=0.8), 1, 0), jq.Loss(), 1e-8, rtol=0.05)
    assert (sizing.traffic, sizing.converged, sizing.estimate.method) == ("independent", True, "tilted")
    assert sizing.replay_needs < sizing.log_range[0] <= truth.servers <= sizing.log_range[1] < 1.2 * truth.servers


@pytest.mark.thorough
def test_growth_divides_every_gap_in_the_model_and_in_the_replay(storms, capsys):
    flags, log = storms
    status, record, _ = run(capsys, "estimate", *flags, *LOSS, "--servers=25", "--growth=1.5")
    assert (status, record["log"]["mean_gap"]) == (0, pytest.approx(log.mean_gap / 1.5))
    assert record["replay"]["value"] == lost_share(log, 25, 1.5) == pytest.approx(record["value"], rel=0.05)
    assert "1.5 times as fast" in record["notes"][0]


def test_growth_multiplies_a_rate_that_is_written_out(capsys):
    flags = ["--arrivals=Poisson(2)", "--service=Exponential(1)", "--servers=4", *LOSS, "--growth=1.5"]
    assert run(capsys, "estimate", *flags)[1]["log_value"] == pytest.approx(jq.theory.log_erlang_b(3, 4))


def test_a_daily_cycle_is_cut_into_whole_days_at_its_quietest_hour():
    log = made_up_logs.log(made_up_logs.daily, 0, 20_000)
    trace = jq.trace_of(log)
    assert (trace.step, trace.block % made_up_logs.DAY) == (made_up_logs.DAY, 0)
    cut_at = (log.times[trace.blocks().first[1:]] - made_up_logs.MONDAY) % made_up_logs.DAY / 3600
    assert ((cut_at > 16) & (cut_at < 21)).all()


@settings(max_examples=12)
@given(
    st.lists(st.tuples(st.integers(0, 6), st.integers(1, 9)), min_size=5, max_size=40),
    st.sampled_from([0.01, 0.1, 0.3]),
    st.sampled_from([Servers, Places, Rate]),
)
def test_the_replay_needs_the_first_step_that_meets_the_target(rows, target, dial_kind):
    gaps, durations = np.array(rows, float).T
    times = np.arange(gaps.size) + gaps.cumsum()
    log = jq.read_log(pd.DataFrame({"at (s)": times, "length (s)": durations}), "at (s)", "length (s)")
    dial = dial_kind(jq.Queue(log.gaps, log.service, 1, 0), Replay(log, log.service))
    needs = ReplayNeeds(dial, jq.Loss(), target, np.array([0, 2, 4]))
    step = needs.first_step()

    def lost(step):
        queue, replay = dial.at(step)
        fates = event_loop(replay.times.tolist(), durations.tolist(), queue.servers, queue.waiting_room)
        return np.mean([outcome == "lost" for outcome, _ in fates])

    assert lost(step) <= target and (step == dial.least or lost(step - 1) > target)
    low, high = needs.step_range(step, 0.95, 0)
    assert low <= step <= (math.inf if high is None else high)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--traffic=trce"], "trace"),
        (["--traffic=trace", "--arrivals=Poisson"], "leave out --arrivals"),
        (["--growth=0"], "growth"),
        (["--growth=nan"], "growth"),
        (["--growth=1e9"], "1.5 for half"),
    ],
)
def test_bad_flags_for_the_traffic_exit_2(storms, capsys, flags, cause):
    status, _, error = run(capsys, "estimate", *storms[0], *LOSS, "--servers=20", *flags)
    assert (status, error.count("\n"), cause in error) == (2, 1, True)


def test_bad_arguments_in_python_are_named(storms):
    log = storms[1]
    for call, cause in (
        (lambda: jq.size_log("calls.csv", jq.Loss(), 0.1), "read_log"),
        (lambda: jq.size_log(log, jq.Loss(), 0.1, find="waiting_room"), "give servers="),
        (lambda: jq.size_log(log, jq.Loss(), 0.1, waiting_room=0, rtoll=0.1), "rtol"),
        (lambda: jq.estimate_log(log, [], 20), "empty"),
        (lambda: jq.estimate_log(log, jq.MeanWait(), 2), "load"),
        (lambda: jq.trace_of(log.times), "read_log"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()


@needs_shared
@pytest.mark.thorough
@pytest.mark.parametrize(
    ("flags", "needs", "most", "status"),
    [
        ([*FIRE, *LOSS, "--target=1e-3"], 14, 16, 0),
        ([*LLM, "--metric=WaitAbove(2s)", "--target=1%"], 40, 46, 0),
        ([*LLM, *LOSS, "--target=1e-4"], 80, 80, 3),
    ],
    ids=["fire", "llm wait", "llm loss"],
)
def test_real_logs_get_what_their_replay_needs(capsys, flags, needs, most, status):
    exited, record, _ = run(capsys, "size", *flags)
    assert (exited, record["traffic"], record["replay_needs"]) == (status, "trace", needs)
    assert needs <= record["servers"] <= most


@needs_shared
@pytest.mark.thorough
@pytest.mark.parametrize(
    ("servers", "erlang", "resampled", "lost", "status"),
    [(4, "4.8e-04", 0.1301, 4444, 0), (8, "4.7e-09", 0.01155, 445, 0), (16, "2.5e-21", 4.26e-5, 27, 3)],
)
def test_independent_draws_from_the_fire_log(capsys, servers, erlang, resampled, lost, status):
    exited, record, _ = run(capsys, "estimate", *FIRE, *LOSS, f"--servers={servers}", "--traffic=independent")
    assert (exited, f"{record['erlang']['value']:.1e}") == (status, erlang)
    assert (record["replay"]["count"], record["replay"]["customers"]) == (lost, 43_915)
    assert abs(record["value"] / resampled - 1) < 4 * math.hypot(record["relative_std_error"], 0.004)


@needs_shared
@pytest.mark.thorough
def test_two_phases_are_contradicted_by_the_llm_log(capsys):
    flags = ["--arrivals=MarkovModulated", "--metric=WaitAbove(2s)", "--target=1%", "--rtol=0.05"]
    status, record, error = run(capsys, "size", *LLM, *flags)
    assert (status, record["is_contradicted"], record["replay_needs"], "safe" in error) == (3, True, 40, False)


@pytest.mark.thorough
def test_a_schedule_keeps_time_with_a_log_that_follows_the_clock():
    """The rate peaks at 6:00. A trace would drift against the schedule, and give both the same answer."""
    log = made_up_logs.log(made_up_logs.daily, 0, 20_000)
    for counts in ([22, 12], [12, 22]):
        shifts = jq.Schedule(counts, width=12 * 3600)
        result = jq.estimate_log(log, jq.Loss(), shifts, waiting_room=0, rtol=0.05)
        assert (result.traffic, result.converged) == ("fitted", True)
        assert abs(result.value - result.replay.value) < 4 * result.replay.std_error
        assert (result.value < 0.1) == (counts[0] > counts[1])
    with pytest.raises(ValueError, match="keep time"):
        jq.estimate_log(log, jq.Loss(), shifts, waiting_room=0, traffic="trace")


@pytest.mark.slow
def test_a_horizon_is_a_floor_only_if_the_log_holds_too_few_of_its_events(storms):
    """The log lasts 250 horizons, and no path from empty needs more servers than the replay's peak."""
    log = storms[1]
    overflow = jq.OverflowBy(2 * made_up_logs.SERVICE)
    common, rare = (
        jq.size_log(log, overflow, target, waiting_room=0, traffic="trace", rtol=0.1, max_seconds=300)
        for target in (0.2, 1e-3)
    )
    assert (common.is_floor, common.converged, rare.is_floor) == (False, True, True)
    assert common.servers < rare.servers and lost_share(log, rare.servers - 2) > 0
