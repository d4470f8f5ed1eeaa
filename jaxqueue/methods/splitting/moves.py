"""What a pilot remembers of its latest rounds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...model.checks import Floats
from .ensemble import TOTAL_WEIGHT
from .features import Feature
from .program import Stretch

_KEPT = 2**19
"""Moves: 40 MB, and dozens for each node of the largest grid."""


class Moves(NamedTuple):
    """An entry for each copy in each round. Features are [feature, move]."""

    before: Floats
    after: Floats
    goes_on: np.ndarray
    """False if the copy then finished."""
    steps: Floats
    weights: Floats
    amounts: Floats
    """The size of what the metric read."""
    reaches: Floats
    """The time since the copy's origin."""


def joined(parts: Sequence[Moves]) -> Moves:
    return Moves(*(np.concatenate(columns, axis=-1) for columns in zip(*parts, strict=True)))


class RecentMoves:
    def __init__(self, most: int = _KEPT) -> None:
        self._most = most
        self._parts: list[Moves] = []
        self.hits = 0
        """The moves so far in which the metric read something."""

    def joined(self) -> Moves:
        return joined(self._parts)

    def add(self, stretch: Stretch, steps: int, horizon: float) -> None:
        """All of a stretch's rounds but the last, whose end it does not show. `horizon` is infinite in the long run."""
        trail = stretch.trail
        copies = trail.weights.shape[1]
        live = np.flatnonzero(trail.weights[:-1])
        features = trail.features.reshape(-1, len(Feature))
        after = features.take(live + copies, axis=0).T
        amounts = np.nan_to_num(abs(stretch.amounts.take(live)), posinf=0).astype(float)
        has_finished = (amounts > 0) | (after[Feature.CLOCK] >= np.float32(horizon))
        moves = Moves(
            before=features.take(live - live % copies + trail.parents.take(live), axis=0).T,
            after=after,
            goes_on=~has_finished | (horizon == np.inf),
            steps=np.full(live.size, steps, np.float32),
            weights=trail.weights.take(live).astype(float) / TOTAL_WEIGHT,
            amounts=amounts,
            reaches=(trail.times - trail.origins).take(live),
        )
        self._parts.append(moves)
        self.hits += int(np.count_nonzero(amounts))
        while len(self._parts) > 2 and sum(part.steps.size for part in self._parts) > self._most:
            # The only sight of the event is never forgotten.
            oldest, *others = self._parts
            del self._parts[int(oldest.amounts.any() and not any(part.amounts.any() for part in others))]
