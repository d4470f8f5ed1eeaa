"""Thresholds that share a histogram read just what each would read alone."""

import numpy as np
import pytest

import jaxqueue as jq
from jaxqueue.engine.streams import make_keys
from jaxqueue.methods.plain import plain_sampler
from jaxqueue.methods.plain.histograms import HistogramProgram, with_histograms


@pytest.mark.parametrize(
    "queue",
    [
        jq.Queue(jq.Deterministic(1), jq.Discrete([0.5, 2], [0.75, 0.25]), 1, 4),
        pytest.param(jq.Queue(jq.Periodic([1, 0, 3], 5), jq.Exponential(1), 2), marks=pytest.mark.thorough),
        pytest.param(jq.Queue(jq.Slotted([0.7]), jq.Deterministic(1), 1), marks=pytest.mark.thorough),
        pytest.param(jq.Queue(jq.Batches(jq.Poisson(0.4), 3), jq.Exponential(1), 2), marks=pytest.mark.thorough),
    ],
    ids=["ties", "cycle", "slots", "batches"],
)
def test_histograms_give_the_sums_of_each_threshold(queue):
    times = np.random.default_rng(0).permutation(10) / 2
    metrics = [*map(jq.WaitAbove, times), jq.MeanWait(), *map(jq.ResponseAbove, times)]
    apart = plain_sampler(queue, metrics, 0.01).setup.program
    together = with_histograms(apart)
    assert isinstance(together, HistogramProgram)
    expected = apart.fetch(make_keys(0), 0).late
    found = together.fetch(make_keys(0), 0).late
    assert len(np.unique(expected.readings.sum(axis=1))) >= 5
    np.testing.assert_allclose(found.readings, expected.readings, rtol=1e-6)
    if expected.by_interval is not None:
        np.testing.assert_allclose(found.by_interval, expected.by_interval, rtol=1e-6)
