"""The reference cases of one station, by simulation and by formula, against truth that the tests compute."""

import json
import math

import pytest
import solvers
from known_answers import LOSS, PERCENTILES, SINGLE, VARYING, WAITING
from truth import SHARED, assert_agrees, needs_shared, queue_of

import jaxqueue as jq

CASES = [*LOSS, *VARYING, *WAITING, *SINGLE, *PERCENTILES]


def assert_simulated(queue, metric, rtol, log_truth, truth_error=0.0):
    result = jq.estimate(queue, metric, method="simulation", rtol=rtol, max_seconds=600)
    assert result.method != "exact"
    assert_agrees(result, log_truth, truth_error)
    return result


@pytest.mark.parametrize("case", [*LOSS, *VARYING, *WAITING, *SINGLE], ids=str)
def test_simulation(case):
    result = assert_simulated(case.model, case.metric, 0.02 if case in LOSS else 0.03, case.log_value)
    assert result.method in ("crude", "tilted")


@pytest.mark.thorough
@pytest.mark.parametrize("case", [case for case in PERCENTILES if case.metric != jq.ResponseAbove(20)], ids=str)
def test_simulation_of_percentiles(case):
    assert_simulated(case.model, case.metric, 0.02, case.log_value)


@pytest.mark.parametrize("case", [case for case in CASES if case.has_formula], ids=str)
def test_formula(case):
    result = jq.estimate(case.model, case.metric)
    assert result.method == "exact"
    assert result.log_value == pytest.approx(case.log_value, abs=1e-7)


@pytest.mark.parametrize("servers", [100, *(pytest.param(each, marks=pytest.mark.thorough) for each in (10, 60, 120))])
def test_the_model_of_blanchet_and_lam(servers):
    """At 100 servers it is the README's example."""
    loss, error = solvers.table_1_loss(servers, replications=20_000, seed=0)
    assert error < 0.03
    queue = jq.Queue(jq.Gamma(1 / servers, 2), jq.Uniform(0, 1), servers, 0)
    assert_simulated(queue, jq.Loss(), 0.02, math.log(loss), error)


def rows_beside_the_checkout():
    paths = sorted((SHARED / "reference").glob("*.jsonl"))
    rows = [json.loads(line) for path in paths for line in path.read_text("utf-8").splitlines()]
    return [row for row in rows if row["topic"] in ("loss", "varying", "waiting", "single", "percentile")]


def question(row):
    queue = queue_of(row["arrivals"], row["service"], row["servers"], row["waiting_room"], row.get("patience"))
    return queue, jq.parse(row["metric"])


@needs_shared
@pytest.mark.thorough
def test_the_solvers_agree_with_separate_programs():
    theirs = {question(row): row["log_value"] for row in rows_beside_the_checkout()}
    expected = [theirs[case.model, case.metric] for case in CASES]
    assert [case.log_value for case in CASES] == pytest.approx(expected, abs=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "row", [row for row in rows_beside_the_checkout() if row["source"] == "simulation"], ids=lambda row: row["servers"]
)
def test_long_runs_of_separate_programs(row):
    assert_simulated(*question(row), 0.02, row["log_value"], row["relative_std_error"])
