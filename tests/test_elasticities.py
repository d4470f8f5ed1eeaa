"""`jaxqueue estimate --sensitivity`."""

import json
import math
import time

import gradient_truth as cases
import pytest

import jaxqueue as jq
from jaxqueue.cli import main
from jaxqueue.cli.sensitivity import driver_lines
from jaxqueue.planning import elasticities, neighbours, slopes
from jaxqueue.planning.numbers import numbers_of

OPTIONS = {"rtol": 0.02, "confidence": 0.95, "seed": 0, "method": "auto", "max_seconds": 600}
SHOP = """
[stations.till]
servers = 1
[stations.packing]
servers = 1
[classes.pay]
station = "till"
service = "Exponential(1)"
arrivals = "Poisson(0.5)"
then = {pack = 0.6}
[classes.pack]
station = "packing"
service = "Exponential(2)"
"""


def printed(capsys, *flags):
    assert main(["estimate", *flags, "--sensitivity", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)["sensitivity"]
    return {each["parameter"]: each for each in record["elasticities"]}, record


def loss_flags(arrivals, servers):
    return (
        f"--arrivals={arrivals}",
        "--service=Exponential(1)",
        f"--servers={servers}",
        "--waiting-room=0",
        "--metric=Loss",
    )


def test_elasticities_and_one_more_server_by_formula(capsys):
    def log_loss(p, servers=100):
        return jq.estimate(jq.Queue(jq.Gamma(p[0], p[1]), jq.Exponential(p[2]), servers, 0), jq.Loss()).log_value

    params = [0.02, 2, 1]
    found, record = printed(capsys, *loss_flags("Gamma(mean=0.02, scv=2)", 100))
    assert list(found) == ["arrivals mean", "arrivals scv", "service mean"]
    truth = cases.differenced(log_loss, params) * params
    assert [each["elasticity"] for each in found.values()] == pytest.approx(truth, rel=1e-6)
    more = log_loss(params, 101)
    assert record["one_more_server"]["log_value"] == pytest.approx(more)
    assert record["one_more_server"]["change"] == pytest.approx(math.expm1(more - log_loss(params)))


def test_a_model_file(capsys, tmp_path):
    (tmp_path / "shop.toml").write_text(SHOP)
    found, record = printed(capsys, f"--model={tmp_path / 'shop.toml'}", "--metric=MeanWait(of=packing)")
    # The wait is load / (1 - load) services, at a load of 0.6. With two servers it is 0.09 / 0.91 of one.
    truth = {"pay: arrivals rate": 2.5, "pay: service mean": 0, "pay: then pack": 2.5, "pack: service mean": 3.5}
    assert {name: each["elasticity"] for name, each in found.items()} == pytest.approx(truth, abs=1e-6)
    values = {name: each["value"] for name, each in record["one_more_server_at"].items()}
    assert values == pytest.approx({"till": 3, "packing": 2 * 0.09 / 0.91})


@pytest.mark.thorough
def test_bursts_go_by_differences(capsys):
    case = cases.bursts(8)
    found, _ = printed(capsys, *loss_flags(case.build(case.params).arrivals, 8), "--max-seconds=600")
    rate, length = case.log_gradient() * case.params
    for name, truth in {"arrivals peak rate": rate, "arrivals time in phase 1": length}.items():
        each = found[name]
        assert (each["method"], abs(each["elasticity"] - truth) < 4 * each["std_error"]) == ("difference", True)


def test_routes_that_leave_nobody_over_trade_with_each_other():
    service = jq.Exponential(1)
    first = jq.CustomerClass("desk", service, arrivals=jq.Poisson(1), then={"a": 0.25, "b": 0.75})
    others = dict.fromkeys("ab", jq.CustomerClass("desk", service))
    numbers = {each.name: each for each in numbers_of(jq.Network({"desk": jq.Station(3)}, {"first": first} | others))}
    assert numbers["first: then a"].scaled(2).classes["first"].then == {"a": 0.5, "b": 0.5}


def test_no_run_starts_after_the_time_limit_and_nothing_unknown_is_printed(monkeypatch):
    case = cases.bursts(8)
    queue = case.build(case.params)
    centre = jq.estimate(queue, case.metric, rtol=0.1)
    for module, name in ((neighbours, "answer_to"), (elasticities, "estimates"), (slopes, "simulate_gradient")):
        monkeypatch.setattr(module, name, lambda *_: pytest.fail("a run began after the time limit"))
    found = elasticities.drivers(queue, case.metric, centre, **OPTIONS | {"max_seconds": 1e-9})
    assert (driver_lines(found, centre), found.converged) == ([], False)
    assert [("time ran out" in each) for each in found.warnings] == [True, True]


@pytest.mark.thorough
def test_one_more_server_with_no_result_is_left_out(monkeypatch):
    """Its run starts in time, and its first chunk is not waited for."""
    case = cases.bursts(8)
    queue = case.build(case.params)
    centre = jq.estimate(queue, case.metric, rtol=0.1)
    real = elasticities.estimates
    graces = []

    def slow_to_plan(model, metrics, method, goal):
        graces.append(goal.grace)
        time.sleep(max(goal.deadline - time.monotonic(), 0) * 5)
        return real(model, metrics, method, goal)

    monkeypatch.setattr(elasticities, "estimates", slow_to_plan)
    found = elasticities.drivers(queue, case.metric, centre, **OPTIONS | {"max_seconds": 0.2})
    assert graces == [0]
    assert "nan" not in "".join(driver_lines(found, centre))
    assert found.warnings[0].startswith("one more server: stopped by max_seconds")
