"""Metrics with their standard errors, from one long table of another simulator's visits.

The table is in order of arrival, and has the columns customer, class, arrival, wait, service and outcome.
"""

import math

import numpy as np
import pandas as pd

import jaxqueue as jq

BATCHES = 30
EDGE = 100.0
"""Left out at both ends of a run, which starts empty and ends with visits unfinished."""
FEWEST_EVENTS = 300
"""With fewer readings that are not 0, batch means are too far from normal to compare with."""
LIMIT = 5
"""Student's t with 29 degrees of freedom passes 5 once in 40,000 times, and there are a few thousand comparisons."""


def readings_of(network, table, level):
    """Each metric, its readings, and the time of each. `level` is the time that shares of waits are measured at."""
    table = table.assign(service=table.service.where(table.outcome == "served", 0.0))
    table = table.assign(response=table.wait + table.service)
    for of in network.stations:
        needs = {name: kind.needs[of] for name, kind in network.classes.items() if of in kind.needs}
        visits = table[table["class"].isin(list(needs))]
        yield jq.MeanBusy(of=of), visits.service * visits["class"].map(needs).astype(float), visits.arrival
        yield jq.MeanQueueLength(of=of), visits.wait, visits.arrival
        yield jq.WaitAbove(level, of=of), visits.wait > level, visits.arrival
        yield jq.Loss(of=of), visits.outcome == "lost", visits.arrival
    for of, visits in table.groupby("class"):
        yield jq.MeanWait(of=of), visits.wait, visits.arrival
        yield jq.Abandonment(of=of), visits.outcome == "abandoned", visits.arrival

    customers = table.groupby("customer").agg({"arrival": "first", "wait": "sum", "response": "sum", "outcome": "last"})
    yield jq.MeanWait(), customers.wait, customers.arrival
    yield jq.WaitAbove(level), customers.wait > level, customers.arrival
    yield jq.MeanResponse(), customers.response, customers.arrival
    yield jq.ResponseAbove(4 * level), customers.response > 4 * level, customers.arrival
    yield jq.Abandonment(), customers.outcome == "abandoned", customers.arrival
    yield jq.Loss(), customers.outcome == "lost", customers.arrival

    changes = pd.concat([pd.Series(1, customers.arrival), pd.Series(-1, customers.arrival + customers.response)])
    present = changes.sort_index().cumsum()
    crowd = int(present.quantile(0.7)) + 1
    yield jq.InSystemAtLeast(crowd), np.diff(present.index) * (present.iloc[:-1] >= crowd), present.index[:-1]


def batch_mean(readings, times, span, is_per_arrival=True):
    """The mean over `span` from `EDGE` on and its standard error, or None if too few readings are not 0."""
    batches = np.floor((np.asarray(times) - EDGE) / span * BATCHES).astype(int)
    kept = (batches >= 0) & (batches < BATCHES)
    readings = np.asarray(readings, float)[kept]
    if np.count_nonzero(readings) < FEWEST_EVENTS:
        return None
    sums = np.bincount(batches[kept], readings, BATCHES)
    counts = np.bincount(batches[kept], minlength=BATCHES) if is_per_arrival else np.full(BATCHES, span / BATCHES)
    value = sums.sum() / counts.sum()
    return value, np.std(sums - value * counts, ddof=1) / counts.mean() / math.sqrt(BATCHES)


def truths_of(network, table, span, level):
    found = {
        metric: batch_mean(readings, times, span, metric.is_per_arrival)
        for metric, readings, times in readings_of(network, table, level)
    }
    return {metric: truth for metric, truth in found.items() if truth}


def z_score(result, value, error):
    """On the scale of logarithms. The floor, of rounding in single precision, is for a value with no noise."""
    return math.log(result.value / value) / math.hypot(error / value, result.relative_std_error, 1e-6)


def z_scores(network, truths):
    """Of our plain simulation, for each metric."""
    results = jq.estimate(network, list(truths), method="crude", rtol=0.02, max_seconds=600)
    assert [result.warnings for result in results if not result.converged] == []
    return {metric: z_score(result, *truths[metric]) for metric, result in zip(truths, results, strict=True)}


def disagreements(scores):
    return {metric: z for metric, z in scores.items() if not abs(z) < LIMIT}


def assert_no_bias(all_scores):
    """A network's scores are correlated, so each network counts once."""
    scores = [np.array(list(each.values())) for each in all_scores]
    means = np.array([each.mean() for each in scores])
    squares = np.array([np.mean(each**2) for each in scores])
    students_variance = (BATCHES - 1) / (BATCHES - 3)
    assert abs(means.mean()) < 4 * means.std(ddof=1) / math.sqrt(len(scores))
    assert squares.mean() - students_variance < 4 * squares.std(ddof=1) / math.sqrt(len(scores))
