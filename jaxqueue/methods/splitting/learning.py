"""A better score from a pilot's rounds.

The best score is log h, where h(x) is what the metric can expect to read in the future of a copy in state x. Here the
nodes of a grid are taken as the states of a Markov chain, whose moves are counted, and h solves h = r + P h with P
discounted. See Aristoff and Zuckerman, "Optimizing weighted ensemble sampling of steady states" (2020).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from ...model.checks import Floats
from .moves import Moves
from .score import MOST_NODES, Grid

_NODES = np.array([40, 12, 8, 20, 16, 8, 24])
"""The most along each `Feature`."""
_OUTLYING = 1e-3
"""The share of a pilot's copies that may lie beyond each end of a grid."""
_OWN_VISITS = 20
"""A node with this many visits is trusted as much as its neighbours together."""


class Values(NamedTuple):
    grid: Grid
    logs: Floats
    """Of h, at each node."""
    weights: Floats
    """The share of the weight that was at each node."""
    amounts: Floats
    """The share of the metric that was read from it."""
    spreads: Floats
    """The standard deviation that a round from each node adds to h, over h."""
    starts: Floats
    """Log h at the start of each move."""
    growths: Floats
    """What each move made of h: that at its end, and what the metric read, over that at its start."""


def grid_for(moves: Moves, is_used: np.ndarray) -> Grid:
    """Nodes over the features that the moves covered."""
    sample = moves.before[:, :: 1 + moves.steps.size // 2**15]
    lows, highs = np.quantile(sample, [_OUTLYING, 1 - _OUTLYING], axis=1, method="nearest").astype(float)
    # However few copies were there, the grid must reach the event.
    highs = np.maximum(highs, np.quantile(moves.before[:, moves.amounts > 0], 0.9, axis=1, method="nearest"))
    is_whole = (sample == np.rint(sample)).all(axis=1)
    spans = np.where(is_used, highs - lows, 0)
    most = _NODES.astype(float)
    while True:
        spacings = np.where(is_whole, np.ceil(spans / (most - 1)), spans / np.ceil(most - 1))
        spacings = np.where(spans > 0, spacings, 1.0)
        shape = np.ceil(spans / spacings - 1e-9).astype(int) + 1
        if shape.prod() <= MOST_NODES:
            # The top of a count is often the event itself, which should have a node.
            return Grid(highs - spacings * (shape - 1), spacings, tuple(shape.tolist()))
        most = np.maximum(0.9 * most, 2)


def learn(moves: Moves, grid: Grid, horizon: float) -> Values:
    """`horizon` is the number of steps over which the future is discounted by a factor of e."""
    size = math.prod(grid.shape)
    starts = grid.nearest(moves.before)
    ends = grid.nearest(moves.after)
    visits = np.bincount(starts, minlength=size)
    weights = np.bincount(starts, moves.weights, size)
    # By weight, the chain has the model's own flow between nodes, even where the features leave something out.
    says = moves.weights / weights[starts]
    onward = says * moves.goes_on * np.exp(-moves.steps / horizon)
    chain = sparse.csr_array((onward, (starts, ends)), (size, size))
    values = _solved(chain, np.bincount(starts, says * moves.amounts, size).astype(float))
    logs = _smoothed(values.reshape(grid.shape), visits.reshape(grid.shape))

    before = grid.between(logs, moves.before)
    growths = (moves.goes_on * np.exp(grid.between(logs, moves.after)) + moves.amounts) / np.exp(before)
    variances = np.bincount(starts, says * growths**2, size) - np.bincount(starts, says * growths, size) ** 2
    amounts = np.bincount(starts, moves.weights * moves.amounts, size)
    spreads = np.sqrt(np.maximum(variances, 0))
    return Values(grid, logs, weights / weights.sum(), amounts / amounts.sum(), spreads, before, growths)


def _solved(chain: sparse.csr_array, rewards: Floats) -> Floats:
    """h, which is 0 at a node from which no reward was reached."""
    distances = csgraph.dijkstra(chain.T, indices=np.flatnonzero(rewards), unweighted=True, min_only=True)
    kept = np.flatnonzero(np.isfinite(distances))
    # With no pivoting, elimination here only adds terms of one sign, so the tiniest values keep their digits.
    system = sparse.eye_array(kept.size) - chain[kept][:, kept]
    factors = splu(system.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    values = np.zeros(rewards.size)
    values[kept] = factors.solve(rewards[kept])
    return values


def _smoothed(values: Floats, visits: np.ndarray) -> Floats:
    """The log of `values`, with those of nodes seldom or never visited taken from a plane and from their neighbours."""
    is_known = values > 0
    trust = np.where(is_known, visits / (visits + _OWN_VISITS), 0)
    logs = np.log(np.where(is_known, values, 1))
    terms = np.vstack([np.ones(values.size), np.indices(values.shape).reshape(values.ndim, -1)]).T
    slopes = np.linalg.lstsq(terms * trust.reshape(-1, 1), (logs * trust).ravel(), rcond=None)[0]
    plane = (terms @ slopes).reshape(values.shape)
    widths = [float(size > 2) for size in values.shape]
    near = ndimage.gaussian_filter(trust, widths, mode="constant", truncate=2)
    around = ndimage.gaussian_filter(trust * (logs - plane), widths, mode="constant", truncate=2)
    around /= np.where(near > 0, near, 1)
    nearest = ndimage.distance_transform_edt(near == 0, return_distances=False, return_indices=True)
    smooth = trust * logs + (1 - trust) * (plane + around[tuple(nearest)])
    return np.clip(smooth, logs[is_known].min(), logs[is_known].max())
