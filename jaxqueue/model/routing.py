"""Where customers can go in a network, and the traffic equations. Classes are numbered, and matrices are [from, to]."""

import numpy as np
from numpy.typing import NDArray

from .checks import Floats

Bools = NDArray[np.bool_]

CERTAIN = 1 - 1e-9
"""Chances that sum to this leave nobody over, but for rounding."""
_CLEAR_GAIN = 1e-10
"""A share of the largest total that rounding does not reach."""


def reaches(moves: Bools) -> Bools:
    """Whether each class leads to each in one move or more, by Warshall's algorithm."""
    reached = moves.copy()
    for via in range(len(moves)):
        reached[reached[:, via]] |= reached[via]
    return reached


def trapped(moves: Bools, exits: Bools) -> Bools:
    """The classes on a loop from which none of `exits` can be reached."""
    reached = reaches(moves)
    return np.diag(reached) & ~exits & ~(reached & exits).any(axis=1)


def solve_flows(outside: Floats, chances: Floats) -> Floats:
    """The least solution of the traffic equations, flows = outside + flows @ chances. It may be infinite."""
    reached = reaches(chances > 0)
    is_fed = (outside > 0) | reached[outside > 0].any(axis=0)
    is_recurrent = trapped(chances > 0, chances.sum(axis=1) < CERTAIN) & (reached <= reached.T).all(axis=1)
    flows = np.where(is_fed & is_recurrent, np.inf, 0.0)
    passing = is_fed & ~is_recurrent
    system = np.eye(passing.sum()) - chances[np.ix_(passing, passing)].T
    flows[passing] = np.linalg.solve(system, outside[passing])
    return flows


def least_totals(gains: Floats, chances: Floats, is_possible: Bools) -> Floats | None:
    """What a customer of each class gains in all before leaving, if each visit ends in the way that makes this least.

    Arrays have a first axis for the ways, of which the first is always possible. This is policy iteration for a
    shortest path (Bertsekas and Tsitsiklis, "An analysis of stochastic shortest path problems", 1991). It takes only
    strict improvements, so everybody still leaves. None if they would not with the first way alone.
    """
    if trapped(chances[0] > 0, chances[0].sum(axis=1) < CERTAIN).any():
        return None
    classes = np.arange(chances.shape[1])
    ways = np.zeros_like(classes)
    while True:
        totals = np.linalg.solve(np.eye(classes.size) - chances[ways, classes], gains[ways, classes])
        options = np.where(is_possible, gains + chances @ totals, np.inf)
        is_better = options.min(axis=0) < totals - _CLEAR_GAIN * totals.max()
        if not is_better.any():
            return np.asarray(totals, float)
        ways = np.where(is_better, options.argmin(axis=0), ways)
