"""Sizing from many made-up logs whose truth is known. To see the figures: pytest -m slow -s tests/test_log_ranges.py"""

import functools
import itertools
import math

import made_up_logs
import numpy as np
import pytest
from scipy import stats

import jaxqueue as jq
from jaxqueue.logs.fitting.compare import Replay
from jaxqueue.logs.fitting.diagnose import Diagnosis
from jaxqueue.logs.fitting.models import LogModel
from jaxqueue.logs.fitting.resampling import Cuts
from jaxqueue.logs.fitting.traffic import choose
from jaxqueue.planning.from_log.replay_range import ReplayNeeds, Servers
from jaxqueue.search import Look, fewest

ROWS = 20_000
QUESTIONS = [
    (jq.Loss(), 1e-2, 0),
    (jq.Loss(), 1e-3, 0),
    (jq.WaitAbove(made_up_logs.SERVICE / 5), 2e-2, None),
]
"""The metric, its target and the waiting room."""
KINDS = [
    made_up_logs.lognormal_storms,
    made_up_logs.clustered,
    made_up_logs.daily,
    made_up_logs.independent,
    made_up_logs.pareto_storms,
    made_up_logs.geometric_storms,
]
each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)


@functools.cache
def truths(kind):
    """The servers that each question needs in the replay of a hundred times as much traffic."""
    times, durations = (made_up_logs.SERVICE * each for each in kind(np.random.default_rng(10**6), 100 * ROWS))

    def needs(metric, target, room):
        def look(servers):
            table = jq.replay(times, durations, servers, waiting_room=room)
            share = (table["outcome"] == "lost" if room == 0 else table["wait"] > metric.t).mean()
            return Look(share <= target, math.log(share / target) if share else math.nan)

        return fewest(look, 11, 1000, 24, stride=6)

    return [needs(*question) for question in QUESTIONS]


def cases(kind, count, rows=ROWS):
    """The logs take the questions in turn, so that their misses are independent."""
    questions = itertools.cycle(zip(QUESTIONS, truths(kind), strict=True))
    for seed, (question, truth) in zip(range(count), questions, strict=False):
        yield made_up_logs.log(kind, seed, rows), *question, truth


def check(kind, found):
    """`found` has a row for each log: the truth, the count, and the two ends of the range."""
    truth, count, low, high = np.array(found, float).T
    errors = count / truth - 1
    misses = np.count_nonzero((truth < low) | (truth > high))
    print(
        f"\n{kind.__name__}, truths {truths(kind)}, {truth.size} logs: {np.sum(abs(errors) <= 0.1 + 1e-9)} within 10%,",
        f"median error {np.median(errors):+.1%}; {np.sum(truth < low)} ranges too high,",
        f"{np.sum(truth > high)} too low, median width {np.median((high - low) / truth):.0%}",
        flush=True,
    )
    assert abs(np.median(errors)) <= 0.1
    assert stats.binom.sf(misses - 1, truth.size, 0.05) > 0.002


@pytest.mark.slow
@each_kind
def test_the_replay_and_its_own_range(kind):
    """Quick, so it can take more logs. The range of `size_log` is this one, widened to hold its answer."""
    found = []
    for log, metric, target, room, truth in cases(kind, 42):
        dial = Servers(jq.Queue(log.gaps, log.service, 1, room), Replay(log, log.service))
        needs = ReplayNeeds(dial, metric, target, Cuts(Diagnosis(log)).stretches())
        count = needs.first_step()
        low, high = needs.step_range(count, 0.95, 0)
        found.append((truth, count, low, high or math.inf))
    check(kind, found)


@pytest.mark.slow
@each_kind
def test_the_answer_of_size_log(kind):
    found = []
    for log, metric, target, room, truth in cases(kind, 9):
        sizing = jq.size_log(log, metric, target, waiting_room=room, max_seconds=600)
        found.append((truth, sizing.servers, *sizing.log_range))
    check(kind, found)


@pytest.mark.slow
def test_storms_in_logs_ten_times_as_long():
    kind = made_up_logs.lognormal_storms
    found = []
    for log, metric, target, room, truth in cases(kind, 9, 10 * ROWS):
        sizing = jq.size_log(log, metric, target, waiting_room=room, max_seconds=600)
        found.append((truth, sizing.servers, *sizing.log_range))
    check(kind, found)


@pytest.mark.slow
def test_logs_of_independent_gaps_keep_their_independent_draws():
    """The question is beyond each log, so that every test of the far tail is made."""
    kinds = []
    for seed in range(60):
        model = LogModel(made_up_logs.log(made_up_logs.independent, seed, ROWS), "Empirical", "Empirical")
        queue = jq.Queue(model.arrivals, model.service, 40, 0)
        kinds.append(choose(model, [(queue, jq.Loss())], Replay(model.log, queue.service), "auto", "auto").kind)
    print(f"\n{kinds.count('trace')} of {len(kinds)} logs of independent gaps are taken for a trace")
    assert kinds.count("trace") <= 2
