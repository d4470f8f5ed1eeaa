"""From learned values to bins, their shares of the copies, and how often to resample."""

import math
from typing import NamedTuple

import numpy as np

from ...engine.lookup import bucket
from ...model.checks import Floats
from .learning import Values
from .moves import Moves
from .resample import SHARE_UNITS, Allotment
from .score import BINS, Score

LEAST_COPIES = 256
"""With half as many, the variance of an ensemble was four to nine times as large on the harder reference models."""
_COPIES_IN_BIN = 11
_BIN_WIDTH = 0.7
"""In log h: a copy is split in about two as it climbs a bin."""
_OVERSHOOT = 3.0
"""In log h: how far bins go on past the usual event, so that a copy which has gone much further is split too."""
_EQUAL_PART = 0.3
"""The copies shared equally among the bins, over those shared by need. They still serve if the pilot missed a path."""
_SPREADS = (0.1, 2.0)
"""The least and most that are believed of a bin. A pilot may have seen it only a few times."""
_MOST_HEIGHT = 80.0
"""The log of a need, either way: about the range of a float32."""
_ROUND_VARIANCE = 0.7
"""Of log h in a round. Resampling costs several events, and the variance that it saves grows as exp of this."""
_MOST_GROWTH = 20.0
"""Of h in a round. More than this is a fault of the grid, and would alone decide a mean square."""
_MOST_STEPS = 128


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
    # A quarter of the weight lies in the lowest bin, and nine tenths of the metric is read at or below the top.
    floor = weighted_quantile(logs, values.weights, 0.25)
    calm = weighted_quantile(logs, values.weights, 0.75)
    top = max(weighted_quantile(logs, values.amounts, 0.9), floor)
    width = max(_BIN_WIDTH, (top + _OVERSHOOT - floor) / (BINS - 1))
    scores = (np.clip(logs, floor, top + _OVERSHOOT) - floor) / width
    count = int((top - floor) / width) + 1

    # A round adds the least variance if a bin's copies go as its weight, times h, times the spread of h.
    worth = values.weights * np.exp(logs - top)
    in_bins = np.bincount(scores.astype(int), worth, BINS)
    spreads = np.bincount(scores.astype(int), worth * values.spreads, BINS) / np.where(in_bins > 0, in_bins, 1)
    heights = np.arange(BINS) * width - (top - floor) / 2
    needs = np.exp(np.clip(heights, -_MOST_HEIGHT, _MOST_HEIGHT)) * np.clip(spreads, *_SPREADS)
    shares = np.where(np.arange(BINS) < count, math.ceil(_EQUAL_PART * SHARE_UNITS / count), 1)
    score = Score(values.grid, scores, Allotment(shares, needs), (calm - floor) / width + 0.5)

    is_climbing = (values.starts > calm + 1) & (values.starts < top - 1) & moves.goes_on
    return Bins(score, bucket(_COPIES_IN_BIN * count, LEAST_COPIES), _steps(values.growths, moves.steps, is_climbing))


def _steps(growths: Floats, steps: Floats, is_climbing: np.ndarray) -> int:
    """A power of two, from the latest moves. If log h takes normal steps, its variance is log(E g^2 / (E g)^2)."""
    growths = np.minimum(growths[is_climbing & (steps == steps[-1])], _MOST_GROWTH)
    variance = math.log(np.mean(growths**2) / np.mean(growths) ** 2) if growths.any() else 0.0
    wanted = steps[-1] * (_ROUND_VARIANCE / variance if variance > 0 else 1)
    return 2 ** round(math.log2(np.clip(wanted, 1, _MOST_STEPS)))
