"""What a result says when it cannot be trusted, and that it can be repeated."""

import _thread
import json
import math
import signal
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from truth import assert_agrees, queue_of

import jaxqueue as jq
from jaxqueue.engine import driver, progress
from jaxqueue.engine.moments import Moments
from jaxqueue.engine.sampler import AbstractSampler
from jaxqueue.methods.plain import recursion
from jaxqueue.methods.tilted.queue_build_up import QueueBuildUp
from jaxqueue.methods.warm_up import WarmUpBias

RARE = queue_of("Gamma(0.02, 2)", "Exponential(1)", 100)
LOG_RARE = jq.theory.log_takacs(RARE.arrivals, 1, 100)


@pytest.mark.parametrize("method", ["auto", "simulation", "crude", "tilted"])
@pytest.mark.parametrize(
    ("queue", "loss"),
    [
        (queue_of("Gamma(1, 2)", "Uniform(0, 1)", 0), 1),
        (queue_of("Deterministic(1)", "Deterministic(1)", 1), 0),
        (queue_of("Deterministic(0.1)", "Deterministic(0.30000000000000004)", 3), 0),
        (queue_of("Uniform(1, 2)", "Uniform(0, 3)", 3), 0),
        (queue_of("Poisson(1)", "Deterministic(0)", 1), 0),
        (queue_of("Deterministic(1)", "Deterministic(2.5)", 2), pytest.approx(1 / 3)),
    ],
)
def test_certain_answers(queue, loss, method):
    result = jq.estimate(queue, jq.Loss(), method=method)
    assert (result.value, result.converged) == (loss, True)


def test_no_hits_is_an_upper_bound():
    result = jq.estimate(queue_of("Poisson(10)", "Exponential(1)", 60), jq.Loss(), method="crude", max_seconds=0.5)
    assert (result.value, result.converged, result.interval[0]) == (0, False, 0)
    assert 0 < result.interval[1] < 0.01
    assert "upper bound" in " ".join(result.warnings)
    assert str(result).startswith("at most")
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["log_value"] is None


def test_a_mean_with_no_variation_seen_still_has_an_interval():
    result = jq.estimate(queue_of("Gamma(0.1, 2)", "Uniform(0, 2)", 90), jq.MeanBusy())
    assert result.converged
    assert result.interval[0] < result.value == pytest.approx(10)


def test_max_seconds_gives_what_is_known():
    result = jq.estimate(RARE, jq.Loss(), method="tilted", rtol=1e-7, max_seconds=0.01)
    assert not result.converged
    assert "max_seconds" in result.warnings[0]
    assert abs(result.log_value - LOG_RARE) < 4 * result.relative_std_error


def test_ctrl_c_gives_what_is_known(monkeypatch):
    shown = []

    def interrupt_the_fifth_chunk(self, share, text):
        shown.extend([text] if text != "starting" else [])
        # Python drops an interrupt that lands in a callback of the garbage collector, so it may need repeating.
        if len(shown) >= 5:
            _thread.interrupt_main()

    # A shell starts a background job with Ctrl-C ignored, and this run would then never end.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr(progress.ProgressBar, "show", interrupt_the_fifth_chunk)
    result = jq.estimate(RARE, jq.Loss(), method="tilted", rtol=1e-7, max_seconds=math.inf)
    assert not result.converged
    assert result.warnings[0].startswith("interrupted")
    assert abs(result.log_value - LOG_RARE) < 4 * result.relative_std_error


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_only_on_a_terminal(monkeypatch, capsys, terminal):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    jq.estimate(RARE, jq.Loss(), method="tilted", rtol=0.004)
    printed = capsys.readouterr()
    assert (printed.out, "replications" in printed.err) == ("", terminal)


def test_the_seed_alone_decides_the_result(monkeypatch):
    def run(workers, seed):
        monkeypatch.setattr(driver, "worker_count", lambda: workers)
        return jq.estimate(RARE, jq.Loss(), method="tilted", rtol=0.03, seed=seed).value

    assert run(1, 7) == run(3, 7) != run(3, 8)


@pytest.mark.parametrize("method", ["crude", "tilted"])
def test_a_start_that_is_too_recent_is_found_and_mended(monkeypatch, method):
    queue = queue_of("Gamma(0.005, 8)", "Exponential(1)", 280 if method == "tilted" else 210)
    monkeypatch.setattr(WarmUpBias, "customers", lambda *_: 64)
    result = jq.estimate(queue, jq.Loss(), method=method, rtol=0.02)
    assert_agrees(result, jq.estimate(queue, jq.Loss()).log_value)
    assert not result.warnings


def test_a_warm_up_that_theory_gets_wrong_is_found_from_the_run(monkeypatch):
    monkeypatch.setattr(WarmUpBias, "customers", lambda *_: 64)
    monkeypatch.setattr(WarmUpBias, "bias", lambda *_: 0.0)
    question = queue_of("Poisson(2.1)", "Exponential(1)", 2, 500), jq.MeanQueueLength()
    assert_agrees(jq.estimate(*question, method="crude"), jq.estimate(*question).log_value)


def test_bias_that_cannot_be_removed_is_reported(monkeypatch):
    monkeypatch.setattr(recursion, "LONGEST_WARM_UP", 64)
    question = queue_of("Poisson(2.1)", "Exponential(1)", 2, 500), jq.MeanQueueLength()
    result = jq.estimate(*question, method="crude")
    assert not result.converged
    assert "bias" in result.warnings[0]
    assert result.interval[0] < jq.estimate(*question).value < result.interval[1]


def test_a_queue_too_slow_to_settle_has_an_interval_that_says_so(monkeypatch):
    monkeypatch.setattr(recursion, "LONGEST_WARM_UP", 2**14)
    question = queue_of("Poisson(3.9999)", "Exponential(1)", 4, None), jq.MeanWait()
    result = jq.estimate(*question, method="crude", rtol=0.2)
    assert not result.converged
    assert 10 * result.value < jq.estimate(*question).value < result.interval[1]


@pytest.mark.thorough
def test_a_long_queue_that_outgrows_its_buffer_gets_a_larger_one(monkeypatch):
    monkeypatch.setattr(QueueBuildUp, "length", lambda *_: 64)
    question = queue_of("Poisson(2)", "Exponential(1)", 4, None), jq.WaitAbove(16)
    assert_agrees(jq.estimate(*question, method="tilted", rtol=0.03), jq.estimate(*question).log_value)


def test_a_rarity_that_theory_misjudges_still_gets_the_tilt():
    result = jq.estimate(queue_of("Deterministic(1)", "Discrete([0.9, 1.1], [0.999999999, 1e-9])", 1), jq.Loss())
    assert_agrees(result, math.log(1e-9))


class WildWeights(AbstractSampler):
    """Weights whose mean is decided by draws too rare to be seen."""

    name, width = "wild", 4096

    def run(self, keys, first):
        return 6 * np.random.default_rng(first).standard_normal(self.width), np.ones((1, self.width))

    def bias(self, moments, answer):
        return 0.0

    def refined(self, moments):
        return None


def test_wild_weights_never_converge():
    goal = driver.Goal(0.9, 0.95, 0, math.inf, gives_way=lambda run: run.replications >= 2**21)
    run = driver.drive(WildWeights(), goal)
    assert run.replications >= 2**21
    assert not run.is_converged(0.9)
    assert "too narrow" in run.verdicts[0].doubt


@given(st.integers(0, 2**32), st.integers(2, 48), st.floats(-2000, 0))
def test_moments_join_as_one(seed, cut, level):
    random = np.random.default_rng(seed)
    logs, outcomes = random.normal(size=50), random.random((1, 50)) * (np.arange(50) >= random.integers(0, 40))
    joined = Moments.of(level + logs[:cut], outcomes[:, :cut]) + Moments.of(level + logs[cut:], outcomes[:, cut:])
    values, scale = np.exp(logs) * outcomes[0], math.exp(joined.log_scale - level)
    assert joined.mean[0] * scale == pytest.approx(values.mean())
    assert joined.std_error[0] * scale == pytest.approx(values.std(ddof=1) / 50**0.5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rtol": 0}, "rtol must be greater than 0"),
        ({"confidence": 95}, "0.95 for 95%"),
        ({"seed": -1}, "seed must be 0 or more"),
        ({"seed": 1.5}, "whole number"),
        ({"method": "tiltd"}, "did you mean tilted"),
        ({"max_seconds": math.nan}, "max_seconds"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        jq.estimate(RARE, jq.Loss(), **options)


def test_sizes_past_the_limit_are_refused_before_allocating():
    with pytest.raises(ValueError, match="at most 100,000 to simulate"):
        jq.estimate(queue_of("Gamma(1e-5, 2)", "Uniform(0, 2)", 200_000), jq.Loss())
