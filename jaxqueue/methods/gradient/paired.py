"""Common random numbers: the samplers of several nearby models, run side by side on the same replications.

Each keeps its own outcomes, and is judged and refined as it would be alone. What is added is the correlation between
their answers, which gives a difference its true error (Asmussen and Glynn, "Stochastic Simulation", 2007, VII.1).
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...engine.driver import Run
from ...engine.moments import Moments
from ...engine.sampler import AbstractSampler
from ...model.checks import Floats

_COUNTS = "answers counts"
"""The group that an answer is divided by, if it is a ratio of means: see `engine.ratios`."""
_COLUMNS = ("mean", "squares", "least", "greatest")


class Member(NamedTuple):
    """A sampler, and what an earlier run showed of the size of its outcomes."""

    sampler: AbstractSampler
    log_weight: float
    """Its weights are counted in multiples of this, since one `Moments` holds those of all the members."""
    mean: float
    mean_count: float

    @staticmethod
    def of(run: Run) -> "Member":
        assert run.sampler is not None and run.moments is not None
        moments = run.moments
        count = moments.mean_of(_COUNTS) if _COUNTS in moments.groups else 1.0
        return Member(run.sampler, moments.log_scale, float(moments.mean[0]), count)

    def weighted(self, keys: NDArray[np.uint32], first: int, width: int) -> dict[str, Floats]:
        """Each group of outcomes times the weights, for `width` replications from `first`."""
        chunks = []
        for start in range(first, first + width, self.sampler.width):
            log_weights, outcomes = self.sampler.run(keys, start)
            named = outcomes if isinstance(outcomes, Mapping) else {"answers": outcomes}
            groups = {name: np.reshape(group, (-1, log_weights.size)) for name, group in named.items()}
            counts = np.vstack(list(groups.values())).any(axis=0)
            weights = np.exp(np.where(counts, log_weights - self.log_weight, -np.inf))
            chunks.append({name: group * weights for name, group in groups.items()})
        return {name: np.hstack([chunk[name] for chunk in chunks])[:, :width] for name in chunks[0]}

    def influence(self, outcomes: dict[str, Floats]) -> Floats:
        """What each replication adds to the log of the answer, to first order."""
        counts = outcomes[_COUNTS][0] if _COUNTS in outcomes else 1.0
        return (outcomes["answers"][0] / self.mean - counts) / self.mean_count


class PairedSampler(AbstractSampler):
    """One answer for each member."""

    def __init__(self, members: Sequence[Member]) -> None:
        samplers = [member.sampler for member in members]
        self._members = members
        self.name = samplers[0].name
        self.answers = len(members)
        self.width = max(each.width for each in samplers)
        self.is_conditioned = all(each.is_conditioned for each in samplers)
        self.least_replications = max(each.least_replications for each in samplers)
        self.largest_share = max(each.largest_share for each in samplers)
        self.least_effective_count = max(each.least_effective_count for each in samplers)

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, dict[str, Floats]]:
        own = [member.weighted(keys, first, self.width) for member in self._members]
        influences = [member.influence(each) for member, each in zip(self._members, own, strict=True)]
        outcomes = {
            "answers": np.array([each["answers"][0] for each in own]),
            # The variance of a sum gives a covariance, which running moments do not keep.
            "pairs": np.array([a + b for a, b in itertools.product(influences, repeat=2)]),
        }
        for number, each in enumerate(own):
            outcomes |= {f"{number}/{name}": group for name, group in each.items()}
        return np.zeros(self.width), outcomes

    def widened(self, width: int) -> Self:
        return type(self)([member._replace(sampler=member.sampler.widened(width)) for member in self._members])

    def bytes_per_lane(self) -> int:
        each = [member.sampler.bytes_per_lane() for member in self._members]
        return max(each) if all(each) else 0

    def correlations(self, moments: Moments) -> Floats:
        """Between the members' answers."""
        sums = moments["pairs"].squares.reshape(self.answers, self.answers)
        squares = np.diag(sums) / 4
        products = (sums - squares - squares[:, None]) / 2
        spreads = np.sqrt(np.where(squares > 0, squares, np.inf))
        return np.clip(products / np.outer(spreads, spreads), -1, 1)

    def _own(self, moments: Moments, number: int) -> Moments:
        """The moments that a member would have had alone."""
        member = self._members[number]
        prefix = f"{number}/"
        places = {name.removeprefix(prefix): at for name, at in moments.groups.items() if name.startswith(prefix)}
        start = min(at.start for at in places.values())
        stop = max(at.stop for at in places.values())
        groups = {name: slice(at.start - start, at.stop - start) for name, at in places.items()}
        columns = {field: getattr(moments, field)[start:stop] for field in _COLUMNS}
        return member.sampler.pooled(
            dataclasses.replace(moments, log_scale=member.log_weight, groups=groups, **columns)
        )

    def pooled(self, moments: Moments) -> Moments:
        columns = {field: getattr(moments, field).copy() for field in _COLUMNS}
        for number in range(self.answers):
            own = self._own(moments, number)
            for field, column in columns.items():
                column[number] = getattr(own, field)[0]
        return dataclasses.replace(moments, **columns)

    def bias(self, moments: Moments, answer: int) -> float:
        return self._members[answer].sampler.bias(self._own(moments, answer), 0)

    def plan_error(self, moments: Moments, answer: int) -> float:
        return self._members[answer].sampler.plan_error(self._own(moments, answer), 0)

    def log_scale(self, answer: int) -> float:
        member = self._members[answer]
        return member.sampler.log_scale(0) + member.log_weight

    def unseen(self, moments: Moments, answer: int) -> float:
        member = self._members[answer]
        unseen = member.sampler.unseen(self._own(moments, answer), 0)
        return unseen if math.isinf(unseen) else math.exp(min(math.log(unseen) - member.log_weight, 700))

    def refined(self, moments: Moments) -> "PairedSampler | None":
        """All are refined together, so that their replications stay alike."""
        deeper = [member.sampler.refined(self._own(moments, number)) for number, member in enumerate(self._members)]
        pairs = zip(self._members, deeper, strict=True)
        return PairedSampler([old._replace(sampler=new or old.sampler) for old, new in pairs]) if any(deeper) else None
