"""Fits and checks, on made-up logs whose truth is known and on the real ones."""

import json
import math
import shlex
import types

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from truth import SHARED, needs_shared

import jaxqueue as jq
from jaxqueue.cli import main
from jaxqueue.logs.fitting.bursts import log_likelihood
from jaxqueue.logs.fitting.diagnose import Diagnosis
from jaxqueue.logs.fitting.laws import ranked_laws
from jaxqueue.logs.fitting.models import LogModel

DAY = 86_400
MONDAY = pd.Timestamp("2024-03-04").timestamp()


def log_of(times, durations=1.0, **options):
    table = pd.DataFrame({"at": MONDAY + times, "d": durations})
    return jq.read_log(table, "at", "d", time_zone="UTC", duration_unit="s", **options)


def poisson_times(rng, rates, width=3600):
    """Each of `rates` is the mean count in one interval."""
    starts = np.repeat(np.arange(len(rates)) * width, rng.poisson(rates))
    return np.sort(starts + rng.uniform(0, width, starts.size))


def bursty_times(rng, rates, stays, cycles):
    lengths = rng.exponential(stays, (cycles, 2))
    counts, lengths = rng.poisson(lengths * rates).ravel(), lengths.ravel()
    return np.sort(np.repeat(lengths.cumsum(), counts) - np.repeat(lengths, counts) * rng.random(counts.sum()))


def failed(checks):
    return [name for name, check in checks.items() if check.passed is False]


@pytest.mark.parametrize(
    ("source", "kind"),
    [
        (stats.expon(scale=100), jq.Exponential),
        (stats.gamma(3, scale=30), jq.Gamma),
        (stats.lognorm(1, scale=60), jq.LogNormal),
        (stats.weibull_min(0.6, scale=60), jq.Weibull),
        (stats.lomax(3, scale=200), jq.Lomax),
        (stats.pareto(2.5, scale=600), jq.Pareto),
        (stats.uniform(50, 100), jq.Uniform),
    ],
)
def test_the_true_law_ranks_first_though_times_are_rounded(source, kind):
    samples = source.rvs(20_000, random_state=0).round()
    best = ranked_laws(samples)[0]
    assert (type(best.law), best.law.mean) == (kind, pytest.approx(samples.mean()))
    times = source.ppf([0.1, 0.5, 0.9, 0.99])
    assert np.exp(-jq.model.tail.tail_of(best.law).hazard(times)) == pytest.approx(best.survival(times), abs=1e-4)
    assert abs(best.survival(times) - source.sf(times)).max() < 1.95 / math.sqrt(samples.size)


def test_samples_of_a_few_values_keep_them():
    assert ranked_laws(np.full(9, 5.0))[0].law == jq.Deterministic(5)
    assert ranked_laws(np.array([60.0, 60, 60, 300] * 9))[0].law == jq.Discrete([60, 300], [0.75, 0.25])


@pytest.mark.parametrize("days", [0.1, 2, 4, 30])
@pytest.mark.parametrize("scv", [0.25, 1, 4])
def test_independent_gaps_fail_no_check_of_rate_or_correlation(days, scv):
    for seed in range(5):
        gaps, durations = np.random.default_rng(seed).gamma(1 / scv, scv * days * DAY / 2000, (2, 2000))
        found = Diagnosis(log_of(gaps.cumsum(), durations))
        assert (set(failed(found.checks)) - {"batches"}, found.advised) == (set(), None)


@pytest.mark.parametrize(("days", "weekend"), [(3, 1), (10, 1), (28, 1), (28, 0.3)])
def test_rates_by_hour_of_the_day_or_week_are_recovered(days, weekend):
    rates = np.outer([1] * 5 + [weekend] * 2, 40 + 30 * np.sin(np.arange(24) / 24 * 2 * np.pi)).ravel()
    model = jq.fit(log_of(poisson_times(np.random.default_rng(0), np.resize(rates, 24 * days))), servers=())
    truth = rates[:24] if weekend == 1 else rates
    assert (model.arrivals, model.arrivals.width, model.arrivals.rates.size) == (model.periodic, 3600, truth.size)
    errors = (model.periodic.rates * 3600 - truth) / np.sqrt(truth * truth.size / (24 * days))
    assert stats.chi2.sf(errors @ errors, truth.size) > 1e-3
    assert "the rate changes through the day" in model.warnings[0]


def test_a_filter_leaves_only_its_hours_in_the_cycle():
    times = poisson_times(np.random.default_rng(0), np.resize([60] * 12 + [180] * 12, 24 * 14))
    periodic = jq.fit(log_of(times, hours="11:30-13", weekdays="Mon-Fri"), servers=()).periodic
    assert periodic.width == 1800
    assert abs((periodic.rates * 1800 - [30, 90, 90]) / np.sqrt([3, 9, 9])).max() < 4


def test_two_phases_are_recovered_and_not_taken_for_a_daily_cycle():
    model = jq.fit(log_of(bursty_times(np.random.default_rng(0), [0.002, 0.02], [6000, 2000], 400).round()), servers=())
    assert model.arrivals == model.modulated
    assert model.modulated.rates == pytest.approx([0.002, 0.02], rel=0.1)
    assert -1 / np.diag(model.modulated.generator) == pytest.approx([6000, 2000], rel=4 / 400**0.5)


@pytest.mark.parametrize("rates", [[0.5, 3.0], [4.0, 0.0]])
def test_the_likelihood_of_two_phases_against_matrix_exponentials(rates):
    rates, leaving, gaps = np.array(rates), np.array([0.2, 0.7]), np.random.default_rng(0).exponential(1, 11)
    weights = rates * leaving[::-1] / (rates @ leaving[::-1])
    for gap in gaps:
        weights = (
            weights @ linalg.expm((np.array([[-1, 1], [1, -1]]) * leaving[:, None] - np.diag(rates)) * gap) * rates
        )
    assert log_likelihood(rates, leaving, gaps) == pytest.approx(math.log(weights.sum()))


def test_batches_are_told_from_rounding_and_correlation_is_found():
    rng = np.random.default_rng(0)
    times = rng.exponential(60, 5000).cumsum()
    batches = Diagnosis(log_of(np.repeat(times.round(), rng.geometric(0.7, 5000)))).checks["batches"]
    assert (batches.passed, "in batches" in batches.finding) == (False, True)
    rounded = Diagnosis(log_of(times // 60 * 60))
    assert (rounded.has_batches, "rounded to 60 s" in rounded.checks["batches"].finding) == (False, True)
    assert failed(Diagnosis(log_of(times, np.convolve(rng.random(5001), [1, 1], "valid"))).checks) == ["correlation"]


@pytest.mark.parametrize("kind", ["Empirical", "Periodic"])
def test_the_bootstrap_matches_the_spread_between_logs(kind):
    """Days differ by a factor of deviation 0.3, so the load of 16 of them is known to 7.5%, and not Poisson's 1.6%."""
    reaches = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        model = LogModel(log_of(poisson_times(rng, np.repeat(rng.gamma(11.1, 0.9, 16), 24))), kind, "Empirical")
        queue = jq.Queue(model.arrivals, model.service, 1)
        (spread,) = model.spread(queue, lambda queue: [queue.offered_load], [queue.offered_load], 40, 0.95, seed)
        reaches.append(math.log(spread.interval[1] / queue.offered_load) / stats.t.ppf(0.975, 15))
    assert abs(np.mean(reaches) - math.hypot(0.075, 0.016)) < 4 * stats.sem(reaches)


def test_the_command_holds_the_model_against_the_replay_and_prints_it_ready_to_paste(tmp_path, capsys):
    gaps, durations = np.random.default_rng(0).exponential([[30], [120]], (2, 20_000))
    pd.DataFrame({"at": MONDAY + gaps.cumsum(), "d": durations}).to_csv(tmp_path / "log.csv")
    flags = ["--log", str(tmp_path / "log.csv"), "--start=at", "--duration=d", "--duration-unit=s"]
    assert main(["fit", *flags, "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["rows"], record["usable"], record["warnings"], len(record["trials"])) == (20_000, 20_000, [], 4)
    assert (record["mean_gap"], record["mean_duration"]) == pytest.approx((gaps[1:].mean(), durations.mean()))
    for trial in record["trials"]:
        assert trial["replay"]["count"] >= 20
        assert abs(trial["fitted"]["value"] - trial["replay"]["value"]) < 4 * trial["replay"]["std_error"]
    main(["fit", *flags, "--servers=6"])
    question = ["--servers", str(trial["servers"]), "--waiting-room=0", "--metric=Loss", "--json"]
    assert main(["estimate", *shlex.split(capsys.readouterr().out.splitlines()[-1]), *question]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(trial["fitted"]["value"], rel=1e-3)
    assert main(["estimate", *flags, "--arrivals=best", "--bootstrap=20", *question]) == 0
    answer = json.loads(capsys.readouterr().out)
    low, high = answer["bootstrap"]["interval"]
    assert low < math.exp(jq.theory.log_erlang_b(4, trial["servers"])) < high < 2 * low


def test_estimate_advises_periodic_arrivals_and_then_prints_each_hour(tmp_path, capsys):
    times = poisson_times(np.random.default_rng(0), np.resize([20] * 12 + [120] * 12, 24 * 10))
    pd.DataFrame({"at": pd.to_datetime(MONDAY + times, unit="s"), "d": 120}).to_csv(tmp_path / "log.csv")
    flags = ["estimate", "--log", str(tmp_path / "log.csv"), "--start=at", "--duration=d", "--hours=11-13"]
    flags += ["--duration-unit=s", "--servers=6", "--waiting-room=0", "--metric=Loss", "--rtol=0.1"]
    main([*flags, "--arrivals=Poisson"])
    error = capsys.readouterr().err
    assert "give --arrivals Periodic" in error and "probably too low" in error
    assert main([*flags, "--arrivals=Periodic"]) == 0
    printed = capsys.readouterr()
    assert ([line[:12] for line in printed.out.splitlines()[-2:]], printed.err) == (
        ["  from 11:00", "  from 12:00"],
        "",
    )


@needs_shared
def test_the_real_logs():
    def fitted(name, *columns, **options):
        return jq.fit(jq.read_log(SHARED / "data" / name, *columns, **options), servers=())

    bank = ("bank_calls_1999.txt", "date+vru_exit", "ser_time", None, "outcome=AGENT")
    filtered, varying = fitted(*bank, duration_unit="s").warnings[:2]
    assert "callers who hung up" in filtered
    assert "the rate changes through the day" in varying
    window = fitted(*bank, hours="10-11", weekdays="Sun-Thu")
    assert (failed(window.checks), window.arrivals.rate * 3600) == ([], pytest.approx(102.8))
    fire = fitted("fire_dispatches.csv", "incident_date+dispatch_time", "time_in_service")
    assert "arrivals come in batches" in fire.checks["batches"].finding
    assert isinstance(fitted("llm_requests.csv", "timestamp").arrivals, jq.MarkovModulated)


@pytest.mark.thorough
def test_a_formula_can_be_contradicted_but_not_by_windows_that_start_empty(tmp_path, capsys):
    def warnings(times, *flags):
        pd.DataFrame({"at": pd.to_datetime(MONDAY + times, unit="s")}).to_csv(tmp_path / "log.csv")
        main(["estimate", "--log", str(tmp_path / "log.csv"), "--start=at", "--service=Exponential(600)", *flags])
        return capsys.readouterr()

    rng = np.random.default_rng(0)
    loss = ["--servers=12", "--waiting-room=0", "--metric=Loss"]
    rush = warnings(poisson_times(rng, [5] * 99 + [100] * 9), *loss, "--traffic=independent")
    assert "(exact)" in rush.out and "probably too low" in rush.err
    busy = warnings(poisson_times(rng, [60] * 24 * 20), "--servers=11", "--metric=WaitAbove(300)", "--hours=10-11")
    assert ("each window starts empty" in busy.out, busy.err) == (True, "")


def test_an_interrupt_ends_the_bootstrap_and_keeps_the_answer(tmp_path, capsys, monkeypatch):
    stopped = types.SimpleNamespace(warnings=["interrupted before reaching any result"])
    monkeypatch.setattr("jaxqueue.series.estimate", lambda *_, **__: [stopped])
    pd.DataFrame({"d": range(1, 40)}).to_csv(tmp_path / "log.csv")
    flags = ["--log", str(tmp_path / "log.csv"), "--duration=d", "--arrivals=Poisson(0.05)", "--bootstrap=10", "--json"]
    assert main(["estimate", *flags, "--servers=1", "--waiting-room=0", "--metric=Loss"]) == 0
    printed = capsys.readouterr()
    assert (json.loads(printed.out)["value"], "interrupted" in printed.err) == (pytest.approx(0.5), True)


@pytest.mark.thorough
def test_one_cluster_of_losses_counts_against_a_model_that_all_but_rules_it_out():
    times = np.append(np.arange(2000) * 100.0, np.full(30, 50.0))
    model = jq.fit(log_of(times, 10.0), servers=[5])
    (trial,) = model.trials
    assert (trial.replay.count, trial.replay.std_error) == (25, pytest.approx(trial.replay.value, rel=0.01))
    assert any("too low at 5 servers" in warning for warning in model.warnings)
