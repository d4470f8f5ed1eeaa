"""A formula in JAX answers only the metrics that it names."""

import pytest
from truth import queue_of

import jaxqueue as jq
from jaxqueue.planning.pure.formulas import formula_for


class SquaredWait(jq.MeanWait):
    def read(self, record):
        return record.wait**2


class Served(jq.Loss):
    def read(self, record):
        return ~record.lost


@pytest.mark.parametrize(
    ("queue", "known", "unknown"),
    [
        (queue_of("Gamma(1, 2)", "Exponential(1)", 3, None), jq.MeanWait(), [SquaredWait(), jq.Loss()]),
        (queue_of("Poisson(0.5)", "Uniform(0, 2)", 1, None), jq.MeanWait(), [SquaredWait(), jq.Abandonment()]),
        (queue_of("Poisson(2)", "Exponential(1)", 3, 4), jq.Loss(), [SquaredWait(), Served()]),
        (queue_of("Gamma(1, 2)", "Exponential(1)", 3, 0), jq.Loss(), [Served(), jq.InSystemAtLeast(2)]),
    ],
    ids=["GI/M/n", "M/G/1", "M/M/n/K", "GI/M/n/n"],
)
def test_a_formula_declines_a_metric_that_it_does_not_name(queue, known, unknown):
    assert formula_for(queue, known, [queue]) is not None
    assert [formula_for(queue, metric, [queue]) for metric in unknown] == [None, None]
