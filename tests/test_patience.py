"""Hang-ups in a log: demand, and patience with the censoring allowed for. Logs are made up, but for the bank's."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from truth import SHARED, needs_shared

import jaxqueue as jq
from jaxqueue.cli import main

COLUMNS = {"start": "at", "start_unit": "s", "duration": "talk (s)"}
HANG_UPS = {"wait": "wait (s)", "abandoned": "outcome=hang"}


def made_up(patience, size=20_000, offered=120.0, step=1.0):
    """Six callers in ten are offered a wait. Times are recorded to the nearest `step`."""
    rng = np.random.default_rng(0)
    turns = rng.exponential(offered, size) * (rng.random(size) < 0.6)
    limits = patience.rvs(size, random_state=rng)
    hung_up = limits < turns
    return pd.DataFrame(
        {
            "at": rng.exponential(30, size).cumsum(),
            "wait (s)": np.rint(np.minimum(turns, limits) / step) * step,
            "talk (s)": np.where(hung_up, 0, np.ceil(rng.exponential(180, size))),
            "outcome": np.where(hung_up, "hang", "agent"),
        }
    )


@pytest.mark.parametrize("step", [1e-3, 1, 10])
@pytest.mark.parametrize(
    ("patience", "kind", "tolerance"),
    [
        # Four standard errors of the mean. A shape makes them larger, since the mean is then extrapolated.
        (stats.expon(scale=300), jq.Exponential, 0.07),
        (stats.weibull_min(2, scale=200), jq.Weibull, 0.05),
        (stats.weibull_min(0.7, scale=150), jq.Weibull, 0.15),
        (stats.lognorm(0.8, scale=150), jq.LogNormal, 0.08),
    ],
)
def test_patience_of_known_mean_is_recovered(patience, kind, tolerance, step):
    calls = made_up(patience, step=step)
    law = jq.read_log(calls, **COLUMNS, **HANG_UPS).patience
    assert isinstance(law, kind)
    assert law.mean == pytest.approx(patience.mean(), rel=tolerance)
    assert calls["wait (s)"][calls["outcome"] == "hang"].mean() < 0.7 * patience.mean()


@pytest.mark.parametrize("cell", [0, "", "n/a", 7])
@pytest.mark.parametrize("abandoned", ["outcome=hang", "outcome!=agent", {"outcome": "HANG"}])
def test_hang_ups_are_demand_and_not_calls_of_length_zero(cell, abandoned):
    calls = made_up(stats.expon(scale=100), 500)
    answered = calls[calls["outcome"] == "agent"]["talk (s)"]
    calls["talk (s)"] = calls["talk (s)"].astype(object).where(calls["outcome"] == "agent", cell)
    log = jq.read_log(calls, **COLUMNS, wait="wait (s)", abandoned=abandoned)
    assert (log.usable, log.abandoned.sum(), log.warnings) == (500, 500 - answered.size, ())
    assert log.mean_duration == pytest.approx(answered.mean())
    assert log.durations[~log.abandoned].tolist() == answered.tolist()
    assert log.durations.min() > 0


def test_the_time_to_the_end_includes_the_wait():
    calls = made_up(stats.expon(scale=100), 500)
    calls["left"] = calls["at"] + calls["wait (s)"] + calls["talk (s)"]
    log = jq.read_log(calls, start="at", end="left", start_unit="s", **HANG_UPS)
    assert log.mean_duration == pytest.approx(jq.read_log(calls, **COLUMNS, **HANG_UPS).mean_duration)


def test_waits_have_their_own_unit_or_that_of_the_durations():
    calls = made_up(stats.expon(scale=100), 500)
    seconds = jq.read_log(calls, **COLUMNS, **HANG_UPS).waits
    calls["wait"] = calls["wait (s)"] / 60
    calls["talk"] = calls["talk (s)"] / 60
    for wait in ("wait", "wait (s)"):
        log = jq.read_log(calls, duration="talk", duration_unit="min", wait=wait, abandoned="outcome=hang")
        assert log.waits == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({}, "durations are 0"),
        ({"where": "outcome=agent"}, "such as 'hang'"),
        ({"where": "outcome!=hang"}, "such as 'hang'"),
        ({"abandoned": "outcome=hang"}, "without --wait"),
    ],
)
def test_what_looks_like_hang_ups_gets_a_warning(options, said):
    (warning,) = jq.read_log(made_up(stats.expon(scale=100), 500), **COLUMNS, **options).warnings
    assert said in warning


def test_zeros_from_rounding_and_other_filters_get_none():
    rng = np.random.default_rng(0)
    calls = pd.DataFrame({"talk (s)": np.rint(rng.exponential(3, 500)), "team": rng.choice(["a", "b"], 500)})
    assert jq.read_log(calls, duration="talk (s)", where="team=a").warnings == ()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"wait": "wait (s)"}, "only with --abandoned"),
        ({"abandoned": "outcome"}, "--abandoned takes COLUMN=VALUE"),
        ({"abandoned": "outcome=hung"}, "did you mean"),
        ({"abandoned": ["outcome=hang", "outcome=agent"]}, "matches every row"),
        ({"abandoned": ["outcome=hang", "at=1"]}, "one column"),
        ({"abandoned": "outcome=hang", "where": "outcome=agent"}, "--where leaves out"),
        ({"abandoned": "outcome=hang", "wait": "outcome"}, "not a wait"),
    ],
)
def test_bad_flags_name_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        jq.read_log(made_up(stats.expon(scale=100), 200), **COLUMNS, **options)


@pytest.mark.thorough
def test_the_commands_use_the_fitted_patience_unless_one_is_given(tmp_path, capsys):
    made_up(stats.expon(scale=100), 2000).to_csv(tmp_path / "log.csv", index=False)
    log = [f"--log={tmp_path / 'log.csv'}", "--start=at", "--start-unit=s", "--duration=talk (s)"]
    log += ["--wait=wait (s)", "--abandoned=outcome=hang", "--json"]

    def printed(*arguments):
        assert main([*arguments, *log]) == 0
        return json.loads(capsys.readouterr().out)

    patience = printed("fit", "--servers=8")["patience"]
    assert jq.parse(patience).mean == pytest.approx(100, rel=0.2)
    # Four servers cannot do all the work, so there is an answer only if callers hang up.
    question = ["estimate", "--servers=4", "--metric=Abandonment", "--rtol=0.05"]
    fitted, given, longer = (
        printed(*question, *more) for more in ([], [f"--patience={patience}"], ["--patience=Exponential(900)"])
    )
    values = [each["value"] for each in (fitted, given, longer)]
    assert values[0] == values[1] > values[2]


@needs_shared
@pytest.mark.parametrize("window", [{}, {"hours": "10-11", "weekdays": "Sun-Thu"}])
def test_the_bank_s_callers_would_wait_several_minutes(window):
    columns = {"start": "date+vru_exit", "duration": "ser_time", "wait": "q_time", "abandoned": "outcome=HANG"}
    log = jq.read_log(SHARED / "data" / "bank_calls_1999.txt", **columns, **window)
    assert log.waits[log.abandoned].mean() < 70
    assert 180 < log.patience.mean < 600
