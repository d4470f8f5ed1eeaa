"""What a rare-event method offers the selector: the questions that it covers, and a plan with a cost for each."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..engine.sampler import AbstractSampler
from ..model.checks import InputError
from ..model.metrics import AbstractMetric
from ..model.queue import Queue


class AbstractPlan(abc.ABC):
    """One metric's way to a sampler, before any table is built. Costs are guesses, in customers of plain simulation,
    for a relative variance of 1."""

    @property
    @abc.abstractmethod
    def cost(self) -> float:
        """Of this plan."""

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
    def sampler(self, sharing: Sequence[Any] = ()) -> AbstractSampler:
        """The sampler for this plan or, if given, for all the plans `sharing` its run."""

    def occupancy_sampler(self, step: float, points: int) -> AbstractSampler:
        """For a plan of `Loss`: the sampler that also counts who is in service at `points` times, `step` apart."""
        raise InputError("the sampler of this queue's loss does not follow the path to it")


class Unsupported(NamedTuple):
    reason: str
    is_final: bool = False
    """Whether the question is this method's kind, so that no later method should try it."""

    def error(self) -> InputError:
        return InputError(f"method='tilted' does not apply: {self.reason}; use method='crude'")


class NoTiltError(InputError):
    """Raised deep in planning, when a method's own kind of question proves out of its reach. It gives the reason."""


@dataclasses.dataclass(frozen=True)
class Method:
    """A method opts in: it is asked only about the metrics that it names, and the queues that it `covers`.

    A subclass of a metric may read something else, so it is not named by its base.
    """

    metrics: tuple[type[AbstractMetric], ...]
    covers: Callable[[Queue], bool]
    planner: Callable[[Queue, Any, float], AbstractPlan | Unsupported]

    def plan(self, queue: Queue, metric: AbstractMetric, tolerance: float) -> AbstractPlan | Unsupported:
        """The plan for a relative bias under `tolerance`."""
        if type(metric) not in self.metrics or type(queue) is not Queue or not self.covers(queue):
            return Unsupported(f"no tilt gives {metric!r} for these arrivals and this waiting room")
        try:
            return self.planner(queue, metric, tolerance)
        except NoTiltError as error:
            return Unsupported(str(error), is_final=True)
