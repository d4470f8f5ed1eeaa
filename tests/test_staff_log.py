"""From a raw log to a week's agents. The logs are made up, but for the bank's."""

import csv
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from truth import SHARED, needs_shared

import jaxqueue as jq
from jaxqueue.cli import main
from jaxqueue.planning.staffing.variation import fitted_variation
from jaxqueue.planning.staffing.volumes import forecast_from

MONDAY = pd.Timestamp("2025-03-03")
PROFILE = np.array([20, 60, 40, 30])
"""Calls in each half hour from 09:00."""


def made_up(weeks, variation=0.0, handle_times=(200, 200, 200, 200), seed=0):
    """Open from Monday to Friday, with half the calls on Fridays."""
    rng = np.random.default_rng(seed)
    parts = []
    for day in np.flatnonzero(np.arange(7 * weeks) % 7 < 5):
        factor = (rng.gamma(variation**-2, variation**2) if variation else 1) * (0.5 if day % 7 == 4 else 1)
        slots = np.repeat(np.arange(4), rng.poisson(factor * PROFILE))
        seconds = 86_400 * day + 9 * 3600 + 1800 * (slots + rng.random(slots.size))
        talk = rng.exponential(np.take(handle_times, slots))
        parts.append(pd.DataFrame({"at": MONDAY + pd.to_timedelta(np.floor(seconds), "s"), "talk (s)": talk}))
    return pd.concat(parts)


def week_of(calls, width=None, **options):
    return forecast_from(jq.read_log(calls, start="at", duration="talk (s)", **options), width)


def test_volumes_are_the_means_of_each_weekday_and_interval():
    calls = made_up(4)
    week = week_of(calls)
    counts = calls.groupby([calls["at"].dt.day_of_week, calls["at"].dt.floor("30min").dt.time]).size()
    assert (week.volumes.tolist(), week.warnings) == ((counts / 4).tolist(), [])
    assert [list(each)[3:5] for each in week.labels] == [["Mon", "Tue"], ["10:30", "09:00"]]
    assert [run.rows.size for run in week.runs] == [4] * 5


@pytest.mark.parametrize("variation", [0.15, 0.3])
def test_variation_of_known_size_is_recovered_without_bias(variation):
    rng = np.random.default_rng(0)
    logs = rng.poisson(np.tile(PROFILE, 5) * rng.gamma(variation**-2, variation**2, (300, 4, 20)))
    squares = [fitted_variation(np.full(20, 4), each.sum(axis=0), (each**2).sum(axis=0)) ** 2 for each in logs]
    assert abs(np.mean(squares) - variation**2) < 4 * stats.sem(squares)


@pytest.mark.parametrize("variation", [0, 0.3])
def test_a_log_shows_its_variation_and_not_the_difference_between_weekdays(variation):
    # Over 150 days the square has a standard error of about 0.002 at 0, and 0.013 at 0.3.
    assert week_of(made_up(30, variation)).variation ** 2 == pytest.approx(variation**2, abs=0.008 + variation / 7)


def test_an_incident_is_named_and_does_not_set_the_variation():
    calls = made_up(6, 0.1)
    surge = pd.DataFrame({"at": [MONDAY + pd.Timedelta("9h40min")] * 400, "talk (s)": 200})
    week = week_of(pd.concat([calls, surge]))
    assert "at 09:30 on 2025-03-03" in week.warnings[0]
    assert week.variation < 0.25


def test_handle_times_follow_the_clock_and_not_the_noise():
    assert week_of(made_up(4)).handle_times == pytest.approx(200, rel=0.05)
    means = (100, 200, 400, 200)
    assert week_of(made_up(4, handle_times=means)).handle_times == pytest.approx(means * 5, rel=0.2)


def test_days_and_hours_that_the_log_lacks_do_not_lower_the_volume():
    calls = made_up(3)
    is_holiday = calls["at"].dt.date == (MONDAY + pd.Timedelta("8D")).date()
    week = week_of(calls[~is_holiday & (calls["at"] >= MONDAY + pd.Timedelta("9h50min"))])
    expected = np.outer([1, 1, 1, 1, 0.5], PROFILE).ravel()
    assert (abs(week.volumes - expected) < 4 * np.sqrt(expected / 2)).all()
    assert week.volumes[:8].sum() == pytest.approx(300, rel=0.1)
    assert "the first on 2025-03-11" in week.warnings[0]


@pytest.mark.parametrize(("first", "last", "intervals"), [(0, 5400, 3), (900, 4500, 3), (1790, 5410, 2), (700, 900, 1)])
def test_a_log_that_is_cut_within_intervals_keeps_its_rate(first, last, intervals):
    seconds = np.random.default_rng(0).uniform(first, last, 5 * (last - first))
    week = week_of(pd.DataFrame({"at": MONDAY + pd.to_timedelta(seconds, "s"), "talk (s)": 1.0}))
    assert week.volumes == pytest.approx([9000] * intervals, rel=0.05)


def test_filters_keep_their_rates():
    week = week_of(made_up(8), 3600, hours="9:30-10", weekdays="Mon-Tue")
    assert week.volumes == pytest.approx([120, 120], rel=0.2)


def test_a_short_log_says_that_it_cannot_show_variation():
    calls = made_up(1)
    week = week_of(calls[calls["at"] < MONDAY + pd.Timedelta("1D")])
    assert (week.variation, week.volumes.size, "too few days" in week.warnings[0]) == (0, 4, True)


@pytest.mark.parametrize("calls", [40, 2000])
def test_the_level_allows_for_variation_and_counts_every_call(calls):
    forecast = pd.DataFrame({"calls": [calls], "aht (s)": 180})
    options = {"service_level": 0.8, "within": 20, "interval": 1800, "max_seconds": 1e-9}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        plain, varied = (jq.staff(forecast, variation=variation, **options).iloc[0] for variation in (0, 0.25))
    agents = int(varied["agents"])

    def answered(factor):
        load = factor * calls / 10
        late = np.exp(jq.theory.log_erlang_c(load, agents) - (agents - load) * 20 / 180)
        return factor * (1 - late) * stats.gamma.pdf(factor, 16, scale=1 / 16)

    level, _ = integrate.quad(answered, 0.01, agents * 10 / calls * (1 - 1e-9))
    assert varied["service_level"] == pytest.approx(level, abs=0.002)
    assert agents >= plain["agents"] + (calls > 100) * 20


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "--log FILE"),
        (["--duration=talk (s)", "--interval=7min"], "divide a day"),
        (["--duration=talk (s)", "--volume=at"], "describes a forecast"),
        (["--duration=talk (s)", "--roster=at"], "column of a forecast"),
    ],
)
def test_bad_flags_for_a_log_name_the_cause(tmp_path, capsys, flags, cause):
    made_up(1).to_csv(tmp_path / "log.csv", index=False)
    assert main(["staff", str(tmp_path / "log.csv"), "--service-level=0.8", "--within=20s", *flags]) == 2
    assert cause in capsys.readouterr().err


@pytest.mark.thorough
def test_agents_from_a_log_meet_the_target_on_fresh_weeks_and_poisson_s_do_not():
    log = jq.read_log(made_up(40, 0.35), start="at", duration="talk (s)")
    fresh = made_up(200, 0.35, seed=1)
    fresh = fresh[fresh["at"].dt.day_of_week == 0]
    times = (fresh["at"] - MONDAY).dt.total_seconds()
    levels = []
    for variation in (None, 0):
        table = jq.staff(log, service_level=0.8, within=20, carry_over=True, variation=variation, max_seconds=3600)
        agents = np.pad(table["agents"][:4], (18, 26), "edge")
        levels.append((jq.replay(times, fresh["talk (s)"], jq.Schedule(agents, 1800))["wait"] <= 20).mean())
    assert levels[1] < 0.76 < levels[0] < 0.9


@pytest.mark.thorough
@pytest.mark.parametrize("burst", [1, 12])
def test_the_replay_shows_up_calls_that_come_in_bursts(burst):
    rng = np.random.default_rng(0)
    seconds = np.repeat(rng.uniform(0, 7200, 6000 // burst), burst)
    calls = pd.DataFrame({"at": MONDAY + pd.to_timedelta(seconds, "s"), "talk (s)": rng.exponential(5, seconds.size)})
    with pytest.warns(UserWarning, match="too few days|in doubt|contradicts"):
        table = jq.staff(calls, start="at", duration="talk (s)", service_level=0.8, within=1, max_seconds=3600)
    assert any("contradicts" in each for each in table.attrs["warnings"]) == (burst > 1)
    assert "replayed through these agents" in table.attrs["summary"]


@needs_shared
@pytest.mark.thorough
def test_from_the_bank_s_log_to_a_week_s_agents(capsys):
    columns = ["--start=date+vru_exit", "--duration=ser_time", "--wait=q_time", "--abandoned=outcome=HANG"]
    promise = ["--service-level=0.8", "--within=20s", "--max-seconds=3600"]
    assert main(["staff", str(SHARED / "data" / "bank_calls_1999.txt"), *columns, *promise]) == 0
    rows = list(csv.DictReader(io.StringIO(capsys.readouterr().out)))
    assert list(dict.fromkeys(row["day"] for row in rows)) == ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
    assert sum(float(row["volume"]) for row in rows) == pytest.approx(25_890 / 3)
    assert all(int(row["agents"]) > float(row["erlangs"]) for row in rows if float(row["volume"]))
