"""Where customers can go in a network, and the traffic equations. Classes are numbered, and matrices are [from, to]."""

import numpy as np
from numpy.typing import NDArray

from .checks import Floats

Bools = NDArray[np.bool_]

CERTAIN = 1 - 1e-9
"""Chances that sum to this leave nobody over, but for rounding."""


def reaches(moves: Bools) -> Bools:
    """Whether each class leads to each in one move or more, by Warshall's algorithm."""
    reached = moves.copy()
    for via in range(len(moves)):
        reached |= np.outer(reached[:, via], reached[via])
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
