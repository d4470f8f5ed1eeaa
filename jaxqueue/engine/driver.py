"""Runs any sampler to a precision: chunks, stopping and progress."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Generator

from scipy.special import ndtri

from .executors import Threads, current_executor
from .moments import Moments
from .progress import ProgressBar
from .sampler import AbstractSampler, worker_count
from .streams import MOST_REPLICATIONS, make_keys
from .verdict import Verdict, judge

_LEAST_REPLICATIONS = 128
_MOST_STAGES = 8
_GRACE_SECONDS = 15.0
"""How long past the deadline to wait for the very first chunk, which includes compiling."""


@dataclasses.dataclass(frozen=True)
class Goal:
    rtol: float
    confidence: float
    seed: int
    deadline: float
    """On the clock of `time.monotonic`."""

    @property
    def std_error(self) -> float:
        return self.rtol / float(ndtri((1 + self.confidence) / 2))

    @property
    def tolerance(self) -> float:
        """The bias to plan for: a twentieth of the standard error, which one chunk often takes well below it."""
        return min(self.std_error, 0.005) / 20


@dataclasses.dataclass(frozen=True)
class Run:
    """The state of a run. `verdicts` is empty if it stopped before any replication had finished."""

    method: str
    replications: int
    verdicts: tuple[Verdict, ...]
    interrupted: bool = False
    is_overruled: bool = False
    """Whether it had reached its precision, and then another sampler put it in doubt."""
    moments: Moments | None = None
    parts: tuple[Callable[[], list[Verdict | None]], ...] = ()
    """For each verdict, the sampler's `parts`. They are many, so they are judged only when asked for."""

    @property
    def reach(self) -> float:
        """The widest relative half-width, bias included."""
        return max((verdict.half_width + verdict.bias for verdict in self.verdicts), default=math.inf)

    def is_precise(self, rtol: float) -> bool:
        """Whether sampling error alone is within `rtol`."""
        return self.replications >= _LEAST_REPLICATIONS and all(verdict.is_precise(rtol) for verdict in self.verdicts)

    def is_converged(self, rtol: float) -> bool:
        return self.is_precise(rtol) and self.reach <= rtol

    def or_better(self, other: "Run | None", rtol: float) -> "Run":
        """Whichever says more: a converged one, then a trusted one, then the narrower."""

        def flaws(run: Run) -> tuple[bool, bool, bool, float]:
            doubted = any(verdict.doubt for verdict in run.verdicts)
            return not run.is_converged(rtol), not run.verdicts, doubted, run.reach

        return dataclasses.replace(min(self, other or self, key=flaws), interrupted=self.interrupted)


def drive(sampler: AbstractSampler, goal: Goal) -> Run:
    """Run until every answer is precise, time is up or the user interrupts.

    Chunks are tallied in their own order, whichever finishes first, so a converged result depends on the seed alone.
    A plan whose bias proves too large gives way to a deeper one, which starts afresh with new random numbers.
    """
    earlier = latest = Run(sampler.name, 0, ())
    bar, is_watched = ProgressBar(), current_executor() is None
    show = bar.show if is_watched else lambda share, text: None
    interrupted = False
    try:
        for stage in range(_MOST_STAGES):
            successor = None
            grace = 0.0 if earlier.verdicts else _GRACE_SECONDS
            with contextlib.closing(
                _running_moments(sampler, goal, stage, grace, lambda: show(0, "starting"))
            ) as chunk_moments:
                for moments in chunk_moments:
                    verdicts = tuple(judge(sampler, moments, i, goal.confidence) for i in range(sampler.answers))
                    parts = (
                        functools.partial(sampler.parts, moments, i, goal.confidence) for i in range(len(verdicts))
                    )
                    latest = Run(sampler.name, moments.count, verdicts, moments=moments, parts=tuple(parts))
                    show((goal.rtol / max(latest.reach, 1e-12)) ** 2, _caption(latest))
                    if moments.count < _LEAST_REPLICATIONS:
                        continue
                    awaited = [verdict for i, verdict in enumerate(verdicts) if not sampler.is_hopeless(moments, i)]
                    if stage + 1 < _MOST_STAGES and any(verdict.bias and not verdict.doubt for verdict in awaited):
                        successor = sampler.refined(moments)
                    is_precise = all(verdict.is_precise(goal.rtol) for verdict in awaited)
                    if successor or (is_precise and not sampler.wants_more(moments)):
                        break
                else:
                    break
            if successor is None:
                return latest
            earlier, sampler = latest.or_better(earlier, goal.rtol), successor
    except KeyboardInterrupt:
        interrupted = True
    finally:
        bar.close()
    return dataclasses.replace(latest.or_better(earlier, goal.rtol), interrupted=interrupted)


def _caption(run: Run) -> str:
    precision = f"+-{run.reach:.2%}" if run.reach < 1 else "too few hits yet"
    return f"{run.method}: {precision}, {run.replications:,} replications"


def _running_moments(
    sampler: AbstractSampler, goal: Goal, stage: int, grace: float, starting: Callable[[], None]
) -> Generator[Moments, None, None]:
    """The running moments after each chunk, until the deadline."""
    executor, firsts = current_executor() or Threads(worker_count()), range(0, MOST_REPLICATIONS, sampler.width)
    total = None
    with contextlib.closing(executor.chunk_moments(sampler, make_keys(goal.seed, stage), firsts)) as chunks:
        for chunk in chunks:
            if chunk:
                total = total + chunk if total else chunk
                yield total
            if time.monotonic() > goal.deadline + (0.0 if total else grace):
                return
            if total is None:
                starting()
