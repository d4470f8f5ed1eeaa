"""method="splitting" against Markov chains and formulas, and what it says when it fails."""

import dataclasses
import math
import pickle

import chains
import numpy as np
import pytest
import solvers
from scipy import stats
from scipy.linalg import expm
from truth import assert_agrees, queue_of, stationary, z_score

import jaxqueue as jq
from jaxqueue.engine import driver
from jaxqueue.engine.moments import Moments
from jaxqueue.engine.streams import make_keys
from jaxqueue.estimate import checked_goal
from jaxqueue.methods.splitting.own_score import OwnScore
from jaxqueue.methods.splitting.pilot import Pilot
from jaxqueue.methods.splitting.sampler import Precision, SplittingSampler
from jaxqueue.model.network import as_network
from jaxqueue.process.events.tables import NONE

thorough = pytest.mark.thorough
LONG_TAILED = queue_of("Poisson(1.5)", "LogNormal(mean=1, sd=1.5)", 12)


def erlang_b(load, servers):
    return stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)


def split(model, metric, **options):
    return jq.estimate(model, metric, **{"method": "splitting", "rtol": 0.1, "max_seconds": 900} | options)


def sampler_of(model, metric):
    goal = checked_goal(0.1, 0.95, 0, "splitting", math.inf)
    return SplittingSampler(Pilot(as_network(model), metric, goal).plan(), metric, np.zeros(0), Precision.of(goal))


def moments_of(sampler, ensembles):
    chunks = [Moments.of(*sampler.run(make_keys(0), first)) for first in range(0, ensembles, sampler.width)]
    return sampler.pooled(sum(chunks[1:], chunks[0]))


def test_a_rare_loss_with_a_long_tail():
    result = split(LONG_TAILED, jq.Loss())
    assert result.method == "splitting"
    assert_agrees(result, math.log(erlang_b(1.5, 12)))


@thorough
def test_the_answer_depends_on_the_seed_and_not_on_the_threads(monkeypatch):
    queue = queue_of("Poisson(1)", "Exponential(1)", 2, 18)
    values = []
    for threads, seed in ((1, 0), (3, 0), (3, 1)):
        monkeypatch.setattr(driver, "worker_count", lambda threads=threads: threads)
        values.append(split(queue, jq.Loss(), rtol=0.3, seed=seed).value)
    assert values[0] == values[1] != values[2]


@thorough
def test_copies_that_keep_their_remaining_times_lose_the_answer():
    """Clones that share their parent's services all lose the same customers at once, and none has a longer one."""
    queue = queue_of("Poisson(0.5)", "HyperExponential([0.9, 0.1], [0.5, 5.5])", 1, None)
    # The wait is of phase type: a geometric number of residual services.
    entering = 0.5 * np.array([0.9 * 0.5, 0.1 * 5.5])
    rates = 1 / np.array([0.5, 5.5])
    truth = entering @ expm(200 * (np.outer(rates, entering) - np.diag(rates))).sum(axis=1)
    sampler = sampler_of(queue, jq.WaitAbove(200))
    keeping = pickle.loads(pickle.dumps(sampler))
    redraw = sampler.program.splitting.redraw
    no_redraw = dataclasses.replace(redraw, law_of=np.full_like(redraw.law_of, NONE))
    keeping.program = sampler.program.with_parts(redraw=no_redraw)
    errors = []
    for each in (sampler, keeping):
        moments = moments_of(each, 16)
        errors.append(math.log(max(moments.mean[0], 1e-99)) + each.log_scale(0) - math.log(truth))
    print("estimate over truth, with and without the redraw:", np.exp(errors))
    assert abs(errors[0]) < math.log(1.5)
    assert errors[1] < math.log(0.1)


@thorough
def test_each_interval_of_a_cycle():
    rates = np.array([2.0, 4.0, 3.0])
    result = split(jq.Queue(jq.Periodic(rates, 1), jq.Exponential(1), 6, 14), [jq.Loss(), jq.InSystemAtLeast(19)])
    laws = chains.periodic(rates, 1, 6, 14)
    for whole, truths, shares in zip(result, (laws[:, -1], laws[:, 19:].sum(axis=1)), (rates, None), strict=True):
        assert_agrees(whole, math.log(np.average(truths, weights=shares)))
        for part, truth in zip(whole.by_interval, truths, strict=True):
            assert part.relative_std_error < 0.2
            assert abs(z_score(part, math.log(truth))) < 4


@thorough
def test_a_metric_of_ones_own():
    queue = queue_of("Poisson(1)", "Exponential(1)", 2, None)
    # One in three waits, for an exponential time of mean 1.
    result = split(queue, jq.Average(lambda record: (record.wait - 15).clip(0)))
    assert_agrees(result, -15 - math.log(3))


@thorough
def test_of_two_routes_to_a_loss_the_steeper_is_the_likelier():
    """The quiet link fills with a few wide calls a hundred times as often as the busy one does with many."""
    loads, needs = np.array([1.2, 3.5, 0.6]), [{"quiet": 1}, {"busy": 1}, {"quiet": 2, "busy": 1}]
    classes = {
        name: jq.CustomerClass(need, jq.Exponential(1), arrivals=jq.Poisson(load))
        for name, need, load in zip(("left", "right", "wide"), needs, loads, strict=True)
    }
    network = jq.Network({"quiet": jq.Station(23, 0), "busy": jq.Station(24, 0)}, classes)
    truth = solvers.loss_network([23, 24], [[1, 0], [0, 1], [2, 1]], loads, -1)
    assert_agrees(split(network, jq.Loss(of="wide"), rtol=0.2), math.log(truth))


@thorough
def test_batches():
    """Pairs arrive at one server. The number present is a chain that goes up by two and down by one."""
    rates = np.diag(np.full(199, 0.2), 2) + np.diag(np.ones(200), -1)
    queue = jq.Queue(jq.Batches(jq.Poisson(0.2), 2), jq.Exponential(1), 1)
    assert_agrees(split(queue, jq.InSystemAtLeast(30)), math.log(stationary(rates)[30:].sum()))


@pytest.mark.slow
def test_a_rare_quantile():
    """The response at M/M/1 is exponential, here with mean 2."""
    result = split(queue_of("Poisson(0.5)", "Exponential(1)", 1, None), jq.ResponseQuantile(1 - 1e-8), rtol=0.02)
    assert result.method == "splitting"
    assert_agrees(result, math.log(2 * math.log(1e8)))


@pytest.mark.slow
def test_power_law_service_against_the_single_server_tilt():
    question = queue_of("Poisson(0.5)", "Lomax(3.5, 1)", 1, None), jq.WaitAbove(150)
    tilted = jq.estimate(*question, method="tilted", max_seconds=600)
    assert tilted.converged
    assert_agrees(split(*question), tilted.log_value, tilted.relative_std_error)


@thorough
def test_a_score_of_ones_own_leads_to_an_event_that_probing_misses():
    def both(record):
        return (record.wait > 15) & (record.service > 2)

    result = split(queue_of("Poisson(1)", "Exponential(1)", 2, None), jq.Average(both, score=lambda s: s.wait / 15))
    assert_agrees(result, -15 - math.log(3) - 2)


@pytest.mark.parametrize(
    ("score", "found"),
    [
        (lambda state: state.present / 40, (40, math.inf, False)),
        (lambda state: state.present / 40 + state.wait / 8, (40, 8, False)),
        (lambda state: np.minimum(state.present / 40, state.response / 8), (40, 8, True)),
        (lambda state: state.wait >= 8, (0, 8, False)),
    ],
)
def test_where_a_score_of_ones_own_reaches_1(score, found):
    own = OwnScore(score, 2.0)
    assert (own.count, own.time, own.is_response) == pytest.approx(found, rel=0.01)


@pytest.mark.parametrize(
    ("score", "cause"),
    [
        (3, "failed on a state"),
        (lambda state: state.queue, "present, wait, response"),
        (lambda state: 0.5, "must rise"),
        (lambda state: state.wait + state.response, "not at both"),
    ],
)
def test_bad_scores(score, cause):
    with pytest.raises(ValueError, match=cause):
        split(LONG_TAILED, jq.Average(lambda record: record.lost, score=score))


@thorough
def test_a_warm_up_that_is_too_short_is_found_and_lengthened():
    queue = queue_of("Poisson(0.8)", "Exponential(1)", 1, 59)
    sampler = sampler_of(queue, jq.Loss())
    # The line climbs its 60 places at a speed of 0.2, which takes 300.
    lengths = dataclasses.replace(sampler.plan.lengths, warm_up=100 / sampler.plan.lengths.unit)
    plan = dataclasses.replace(sampler.plan, lengths=lengths)
    goal = checked_goal(0.15, 0.95, 0, "splitting", math.inf)
    hasty = SplittingSampler(plan, jq.Loss(), np.zeros(0), Precision.of(goal))
    assert hasty.bias(moments_of(hasty, 32), 0) > 0.05
    run = driver.drive(hasty, goal)
    assert run.is_converged(0.15)
    assert run.sampler.plan.lengths.warm_up >= 2 * lengths.warm_up
    truth = 0.2 * 0.8**60 / (1 - 0.8**61)
    assert abs(math.expm1(run.verdicts[0].log_value - math.log(truth))) < 4 * run.verdicts[0].std_error


@thorough
def test_an_event_that_is_never_reached_is_not_called_impossible():
    result = split(queue_of("Poisson(1)", "Exponential(1)", 2, 3), jq.Average(lambda record: record.service > 600))
    assert not result.converged
    assert result.interval == (0, 1)
    assert len(result.warnings) == 1
    assert "never reached the event" in result.warnings[0]


def test_a_model_that_forgets_too_slowly_says_so_at_once():
    result = split(queue_of("Poisson(0.9999)", "Exponential(1)", 1, None), jq.WaitAbove(1e5))
    assert not result.converged
    assert "outlast the model's memory" in result.warnings[0]


def test_a_pilot_stops_at_the_time_limit():
    result = split(LONG_TAILED, jq.Loss(), max_seconds=1e-3)
    assert (result.converged, result.method, result.replications) == (False, "splitting", 0)
    assert "max_seconds" in result.warnings[0]


@pytest.mark.parametrize(
    ("metric", "cause"),
    [(jq.WorkloadAbove(30), "does not give WorkloadAbove"), (jq.Average(lambda record: record.gap > 30), "record.gap")],
)
def test_refusals(metric, cause):
    with pytest.raises(ValueError, match=cause):
        split(queue_of("Poisson(0.5)", "Gamma(1, 2)", 1, None), metric)
