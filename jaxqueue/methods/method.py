"""What the choice of method needs to know of a rare-event sampler before building it."""

import abc
from collections.abc import Sequence
from typing import Any

from ..engine.moments import Moments
from ..engine.sampler import AbstractSampler
from ..model.checks import InputError


class AbstractPlan(abc.ABC):
    """One metric's way to a rare-event sampler. Costs are guesses, in plain customers for a relative variance of 1."""

    @property
    @abc.abstractmethod
    def cost(self) -> float:
        """Of this route."""

    @property
    @abc.abstractmethod
    def plain_cost(self) -> float:
        """Of plain simulation, which is tried first if this is small."""

    @property
    def is_last_resort(self) -> bool:
        """Whether plain simulation gets a longer try whatever `plain_cost` says."""
        return False

    def shares_run_with(self, other: "AbstractPlan") -> bool:
        return self is other

    @abc.abstractmethod
    def sampler(self, sharing: Sequence[Any]) -> AbstractSampler:
        """The sampler for the routes `sharing` this one's run, itself among them."""


def outspends(moments: Moments, answer: int, each: float, budget: float) -> bool:
    """Whether plain replications of `each` customers have proved to need over `budget` for a relative variance of 1."""
    # With few sightings the variance is itself a guess, so take it as at most that of one.
    variance = min((moments.std_error[answer] / moments.mean[answer]) ** 2, 1) if moments.mean[answer] else 1.0
    return bool(variance * moments.count * each > budget)


def no_tilt(reason: str) -> InputError:
    return InputError(f"method='tilted' does not apply: {reason}; use method='crude'")
