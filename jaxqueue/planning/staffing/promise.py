"""What is asked of the agents, and the time allowed for working it out."""

import dataclasses
import math
import time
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
    """The time limit and the progress bar of one call of `staff`."""

    def __init__(self, max_seconds: float = math.inf) -> None:
        self.deadline = time.monotonic() + max_seconds
        self.was_cut_short = False
        self._bar = ProgressBar()
        self._step = (0.0, 1.0, "")

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def show(self, share_done: float, text: str) -> None:
        self._bar.show(share_done, text)

    def begin_step(self, share_before: float, share: float, text: str) -> None:
        self._step = (share_before, share, text)
        self.show_within(0)

    def show_within(self, share_of_step: float) -> None:
        before, share, text = self._step
        self.show(before + share * min(share_of_step, 1), text)

    def is_up(self, seconds_kept: float = 0.0) -> bool:
        """Whether to stop, so as to keep some time for a later step. Ask only when there is more to do."""
        is_up = self.seconds_left < seconds_kept
        self.was_cut_short |= is_up
        return is_up

    def check(self) -> None:
        if self.is_up():
            raise OutOfTimeError

    def close(self) -> None:
        self._bar.close()
