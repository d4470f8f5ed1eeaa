"""From learned values to bins, their shares of the copies, and how often to resample."""

from typing import NamedTuple

import numpy as np

from ...engine.lookup import bucket
from ...model.checks import Floats
from .learning import Values
from .moves import Moves
from .score import BINS, Score

LEAST_COPIES = 256
"""With half as many, the variance of an ensemble was four to nine times as large on the harder reference models."""
_COPIES_IN_BIN = 11
_BIN_WIDTH = 0.7
"""In log h: a copy is split in about two as it climbs a bin."""
_ROUND_VARIANCE = 1.5
"""Of log h in a round. Resampling costs several events, and the variance that it saves grows as exp of this."""
_SHARE_UNITS = 1000
"""Shares are whole numbers that add up to about this, which times the copies fits in an int32."""


class Bins(NamedTuple):
    score: Score
    copies: int
    steps: int
    """In a round."""


def weighted_quantile(values: Floats, weights: Floats, share: float) -> float:
    order = np.argsort(values)
    running = np.cumsum(weights[order])
    return float(values[order[np.searchsorted(running, share * running[-1])]])


def binned(values: Values, moves: Moves) -> Bins:
    """Bins are even in log h, from the states in which the model usually is to those in which the metric reads."""
    logs = values.logs.ravel()
    # A quarter of the weight lies in the lowest bin, and splitting stops where nine tenths of the metric is read.
    floor = weighted_quantile(logs, values.weights, 0.25)
    calm = weighted_quantile(logs, values.weights, 0.75)
    top = max(weighted_quantile(logs, values.amounts, 0.9), floor)
    width = max(_BIN_WIDTH, (top - floor) / (BINS - 1))
    scores = (np.clip(logs, floor, top) - floor) / width
    count = int(scores.max()) + 1

    # The variance is least if each bin's share is its weight times the spread of h in a round. Half the copies go
    # equally instead, which still serves if the pilot has missed something.
    needs = np.bincount(scores.astype(int), values.weights * np.exp(logs - top) * values.spreads, BINS)
    shares = np.ceil(_SHARE_UNITS * (needs / (needs.sum() or 1) + 1 / count) / 2)
    score = Score(values.grid, scores, shares, (calm - floor) / width + 0.5)

    before = logs[values.starts]
    is_climbing = (before > calm + 1) & (before < top - 1) & moves.goes_on
    changes = (logs[values.ends] - before)[is_climbing]
    variance = np.mean(changes**2 / moves.steps[is_climbing]) if changes.any() else 1 / moves.steps[-1]
    steps = 2 ** int(np.clip(np.rint(np.log2(_ROUND_VARIANCE / variance)), 0, 7))
    return Bins(score, bucket(_COPIES_IN_BIN * count, LEAST_COPIES), steps)
