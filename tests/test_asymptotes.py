"""The limits of GI/G/1, against formulas and samplers."""

import json
import math

import numpy as np
import pytest
from scipy import special, stats
from single_truth import log_in_system, log_wait_above
from truth import queue_of

import jaxqueue as jq
from jaxqueue.cli.app import main
from jaxqueue.theory import asymptote, cramer_lundberg


def single(arrivals, service):
    return queue_of(arrivals, service, 1, None)


def ratio(queue, metric, rtol=0.01):
    """The asymptote over the formula or the sampler."""
    truth = jq.estimate(queue, metric, rtol=rtol)
    assert truth.converged
    return math.exp(asymptote(queue, metric).log_value - truth.log_value)


@pytest.mark.parametrize("arrivals", ["Poisson(0.5)", "Erlang(2, 2)"])
def test_every_light_regime_tends_to_the_exact_value(arrivals):
    queue = single(arrivals, "Exponential(1)")
    upper = 1 / cramer_lundberg(queue).z
    regimes = {0.8: "the count decides", 1: "lower boundary", 1.4: "both matter", upper: "upper boundary"}
    for slope, regime in (regimes | {1.2 * upper: "the workload decides"}).items():
        metrics = [jq.JointTail(slope * t, t) for t in (20, 200, 2000, 200_000)]
        errors = [abs(ratio(queue, metric) - 1) for metric in metrics]
        assert {asymptote(queue, metric).regime for metric in metrics} == {regime}
        assert errors[0] > errors[1] > errors[2]
        # On a boundary the error falls only as the square root.
        assert errors[3] < errors[2] / 9 if "boundary" in regime else errors[2] < 0.01


def test_the_printed_constant_is_too_large_by_one_transform():
    queue = single("Poisson(0.5)", "Exponential(1)")
    assert [round(1.4 * ratio(queue, jq.JointTail(1.4 * t, t)), 2) for t in (20, 200, 2000)] == [1.80, 1.46, 1.41]


@pytest.mark.thorough
def test_a_non_exponential_service_tends_to_its_sampler():
    queue = single("Gamma(2, 0.5)", "Erlang(2, 1)")
    errors = [abs(ratio(queue, jq.JointTail(1.3 * t, t), 0.02) - 1) for t in (10, 60, 600)]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 0.05
    for metric in (jq.WaitAbove(40), jq.WorkloadAbove(40), jq.InSystemAtLeast(40), jq.JointTail(80, 10)):
        assert ratio(queue, metric, 0.005) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("stages", "service"), [(1, "Uniform(0, 2)"), (2, "Uniform(0, 2)"), (2, "Erlang(3, 1)")])
def test_the_waits_constant_is_within_its_stated_error(stages, service):
    queue = single(f"Erlang({stages}, 1.5)", service)
    found = cramer_lundberg(queue)
    truth = math.exp(log_wait_above(1.5, stages, queue.service, 16, 2000) + 16 * found.gamma)
    assert (found.relative_error > 0) == (stages > 1)
    assert abs(found.c_wait / truth - 1) < found.relative_error + 1e-6 < 1e-3


def test_a_level_too_low_for_the_limit_warns():
    queue, metric = single("Poisson(1e-4)", "Uniform(0, 2)"), jq.InSystemAtLeast(4)
    assert math.exp(asymptote(queue, metric).log_value - log_in_system(1e-4, queue.service, 4)) > 10
    assert "far from the limit" in asymptote(queue, metric).warnings[0]
    assert asymptote(single("Poisson(0.5)", "Uniform(0, 2)"), jq.InSystemAtLeast(40)).warnings == ()


@pytest.mark.thorough
def test_a_power_tail_tends_to_its_sampler():
    queue = single("Gamma(2, 2)", "Pareto(2.5, 1)")
    for scaled in (jq.WaitAbove, jq.InSystemAtLeast, lambda t: jq.JointTail(2 * t, t)):
        errors = [abs(ratio(queue, scaled(t), 0.02) - 1) for t in (10, 1000)]
        assert errors[0] > 0.1 > 0.04 > errors[1]
    far, near = asymptote(queue, jq.JointTail(2000, 1000)), asymptote(queue, jq.JointTail(20, 10))
    assert (far.kind, far.warnings, len(near.warnings)) == ("asymptote", (), 1)
    assert far.value == pytest.approx(0.6**2.5 * 3000**-1.5 / 1.5)


@pytest.mark.parametrize(
    ("service", "metric", "kind", "source"),
    [
        ("Weibull(0.4, 1)", "InSystemAtLeast(500)", "asymptote", "(1.4)"),
        ("Weibull(0.5, 1)", "InSystemAtLeast(500)", "asymptotic lower bound", "(1.4)"),
        ("LogNormal(mean=1, sd=0.1)", "JointTail(100, 500)", "asymptote", "(4.6)"),
        ("Weibull(0.7, 1)", "JointTail(1000, 500)", "asymptotic lower bound", "Proposition 4.2"),
        ("Weibull(0.7, 1)", "JointTail(1000, 5)", "asymptote", "Theorem 4.1"),
        ("Scipy(fisk, 3)", "JointTail(1000, 500)", "asymptote", "Corollary 4.1"),
        ("Scipy(lognorm, 1)", "WaitAbove(1000)", "asymptote", "(1.3)"),
        ("Scipy(gamma, 0.5)", "WaitAbove(1000)", "asymptote", "(2.1)"),
    ],
)
def test_each_result_says_what_it_is(service, metric, kind, source):
    found = asymptote(single("Poisson(0.5)", service), jq.parse(metric))
    assert (found.kind, source in found.source) == (kind, True)


def test_a_lower_bound_falls_ever_further_below_the_truth():
    queue = single("Poisson(0.5)", "Weibull(0.7, 1)")
    ratios = [ratio(queue, jq.InSystemAtLeast(count), 0.05) for count in (20, 80)]
    assert 0.5 > ratios[0] > 2 * ratios[1]


@pytest.mark.parametrize("time", [1e3, 1e5, 1e8])
def test_weibull_asymptotes_hold_their_digits_beyond_any_table(time):
    queue, root = single("Poisson(0.5)", "Weibull(0.5, 1)"), math.sqrt(2 * time)
    alone = asymptote(queue, jq.WorkloadAbove(time)).log_value
    assert alone == pytest.approx(math.log1p(root) - root, abs=1e-6)
    # Corollary 4.2: one mean excess of customers costs a factor exp(-drift).
    assert asymptote(queue, jq.JointTail(time, round(root))).log_value - alone == pytest.approx(-1, abs=3 / root)


def test_log_normal_asymptote():
    law, time = jq.LogNormal(mu=0, sigma=0.5), 300
    distance = math.log(time) / 0.5
    excess = law.mean * special.ndtr(0.5 - distance) - time * stats.norm.sf(distance)
    found = asymptote(jq.Queue(jq.Poisson(0.5), law, 1), jq.WaitAbove(time))
    assert found.log_value == pytest.approx(np.log(excess / (2 - law.mean)), abs=1e-5)


@pytest.mark.parametrize(
    ("arrivals", "service", "metric", "reason"),
    [
        ("Deterministic(2)", "Discrete([1, 3], [0.7, 0.3])", "WaitAbove(9)", "multiples of 1"),
        ("Poisson(0.5)", "Discrete([1, 2], [0.7, 0.3])", "JointTail(140, 100)", "multiples of 1"),
        ("Deterministic(2)", "Uniform(0, 1)", "WaitAbove(9)", "outlast a gap"),
        ("Poisson(0.01)", "Scipy(invgauss, 1)", "WaitAbove(9)", "has a root"),
        ("Lomax(1.5, 2)", "Lomax(3, 1)", "JointTail(99, 9)", "finite variance"),
        ("Poisson(2)", "Exponential(1)", "WaitAbove(9)", "no steady state"),
        ("Poisson(0.5)", "Exponential(1)", "MeanWait", "needs a tail"),
    ],
)
def test_a_failed_assumption_is_named(arrivals, service, metric, reason):
    with pytest.raises(ValueError, match=reason):
        asymptote(single(arrivals, service), jq.parse(metric))


def command(capsys, arrivals, service, servers, *more):
    status = main(["theory", "--arrivals", arrivals, "--service", service, "--servers", str(servers), *more])
    return status, *capsys.readouterr()


def test_the_command_prints_what_applies(capsys):
    status, text, _ = command(capsys, "Poisson(0.5)", "Exponential(1)", 1, "--metric", "JointTail(280, 200)")
    assert status == 0
    assert "gamma = 0.5, z = 0.5" in text
    assert "1.04 times the exact value (both matter" in text
    status, text, _ = command(
        capsys, "Poisson(90)", "Pareto(1.5, 1)", 100, "--metric", "InSystemAtLeast(300)", "--json"
    )
    record = json.loads(text)
    assert (status, record["format_version"], record["scaling"]["power"]) == (0, 1, 0.5)
    kinds = [(each["kind"], each["vacuous"]) for each in record["metrics"][0]["approximations"]]
    assert kinds == [("exponent", False), ("upper bound", True)]


def test_the_command_simulates_on_request(capsys):
    flags = "--metric", "WaitAbove(40)", "--simulate", "--target", "0.1"
    status, text, _ = command(capsys, "Gamma(2, 0.5)", "Erlang(2, 1)", 1, *flags)
    assert (status, "times the estimate" in text, "Square-root rule: 2 servers" in text) == (0, True, True)


def test_the_command_explains_when_nothing_applies(capsys):
    status, text, _ = command(capsys, "Poisson(5)", "Uniform(0, 1)", 3, "--waiting-room", "2")
    assert (status, "not applicable" in text, "unlimited room" in text) == (0, True, True)
    status, text, error = command(capsys, "Poisson(5)", "Exponential(1)", 3)
    assert (status, text, "at least 6 servers" in error) == (2, "", True)
    status, text, error = command(capsys, "Poisson(1)", "Exponential(1)", 3, "--metric", "Loss")
    assert (status, text, "turns nobody away" in error) == (2, "", True)
