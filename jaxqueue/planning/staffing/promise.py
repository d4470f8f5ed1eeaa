"""What is asked of the agents, and the time allowed for working it out."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator
from typing import Any

from ...engine.progress import ProgressBar
from ...model import checks
from ...model.checks import InputError
from ...model.laws import AbstractLaw, as_law
from ...model.laws.gamma import Exponential


@dataclasses.dataclass(frozen=True, eq=False)
class Promise:
    """`service_level` of all calls offered are answered `within` that time. One that hangs up is not answered."""

    service_level: float
    within: float
    max_occupancy: float = 1.0
    patience: AbstractLaw | None = None
    seed: int = 0


def checked_promise(
    service_level: float | None, within: float, max_occupancy: float, patience: Any, seed: int
) -> Promise:
    """With no `service_level`, as for a roster, nothing is promised."""
    if isinstance(patience, int | float):
        patience = Exponential(checks.number("patience", patience, above=0))
    if patience is not None and not as_law("patience", patience).mean:
        raise InputError("patience must have a mean above 0; for callers who never wait, size a queue with no room")
    level = 0.0 if service_level is None else checks.number("service_level", service_level, above=0)
    return Promise(
        share("service_level", level),
        checks.number("within", within, at_least=0),
        1.0 if max_occupancy == 1 else share("max_occupancy", checks.number("max_occupancy", max_occupancy, above=0)),
        None if patience is None else as_law("patience", patience),
        checks.seed(seed),
    )


def share(name: str, value: float) -> float:
    if checks.number(name, value, at_least=0) > 1 - 1e-6:
        raise InputError(f"{name} must be a share below 1, not {checks.shown(value)}; write 0.8 for 80%")
    return float(value)


class OutOfTimeError(Exception):
    """`max_seconds` have passed, and the step under way has nothing to show."""


class TooLargeError(Exception):
    """A day's chain, or its table of calls, would not fit in memory."""


class Watch:
    """The time limit and the progress bar of one call of `staff`. Each step of the work has a share of both."""

    def __init__(self, max_seconds: float = math.inf) -> None:
        self.was_cut_short = False
        self._deadline = time.monotonic() + max_seconds
        self._step_deadline = self._deadline
        self._bar = ProgressBar()
        self._done = 0.0
        self._step = 0.0
        self._text = ""

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    def begin_step(self, share_of_rest: float, text: str) -> None:
        self._done += self._step
        self._step = (1 - self._done) * share_of_rest
        self._step_deadline = time.monotonic() + share_of_rest * self.seconds_left
        self._text = text
        self.show(0)

    def show(self, share_of_step: float) -> None:
        self._bar.show(self._done + self._step * min(share_of_step, 1), self._text)

    @contextlib.contextmanager
    def excused(self) -> Iterator[None]:
        """For work that later steps gain from too, such as compiling. It does not count against this one."""
        began = time.monotonic()
        yield
        self._step_deadline = min(self._step_deadline + time.monotonic() - began, self._deadline)

    def step_is_over(self) -> bool:
        """Whether to make do with what is known. Ask only when there is more to do."""
        is_over = time.monotonic() > self._step_deadline
        self.was_cut_short |= is_over
        return is_over

    def check(self) -> None:
        if self.seconds_left < 0:
            self.was_cut_short = True
            raise OutOfTimeError

    def close(self) -> None:
        self._bar.close()
