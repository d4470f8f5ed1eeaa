"""Runs any sampler to a precision: chunks, stopping and progress."""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Generator, Sequence

from scipy.special import ndtri

from .demand import Demand, Place
from .executors import ChunkMoments, Threads, current_executor
from .moments import Moments
from .pace import Pace, first_place
from .progress import ProgressBar
from .sampler import LEAST_REPLICATIONS, AbstractSampler, worker_count
from .streams import MOST_REPLICATIONS, make_keys
from .verdict import Verdict, judge

_MOST_STAGES = 8
"""Refinements of one sampler. Each at least doubles a replication, so more would outlast any time limit."""
_COARSEST_PLANNED_ERROR = 0.005
"""One chunk often brings the standard error down to this, however loose the precision asked for."""
_BIAS_PER_ERROR = 1 / 20
"""A quarter of the bias that a verdict would report, which leaves room for a rough prediction of it."""
_MARGIN = 1.1
"""On a guess at the replications needed, so that the last few chunks seldom run one by one."""
_FAR = 0.8
_UNJUDGED = 16
"""A run with under that share of what it needs is judged when it has grown by one part in 16, or by 16 chunks."""


def _never(_: object) -> bool:
    return False


@dataclasses.dataclass(frozen=True)
class Goal:
    rtol: float
    confidence: float
    seed: int
    deadline: float
    """On the clock of `time.monotonic`."""
    is_settled: Callable[[Verdict], bool] = _never
    """Whether an answer says enough though it is short of `rtol`, as when only its side of a threshold matters."""
    gives_way: "Callable[[Run], bool]" = _never
    """Whether a run should stop short, to leave the time to another method."""
    grace: float = 15.0
    """How long past the deadline to wait for the very first chunk, which includes compiling."""

    @property
    def std_error(self) -> float:
        return self.rtol / float(ndtri((1 + self.confidence) / 2))

    @property
    def tolerance(self) -> float:
        """The relative bias to plan for."""
        return min(self.std_error, _COARSEST_PLANNED_ERROR) * _BIAS_PER_ERROR

    def shared(self, runs_to_go: int) -> "Goal":
        """With an equal share of the time left, so that one hard metric cannot starve the others."""
        now = time.monotonic()
        return dataclasses.replace(self, deadline=now + (self.deadline - now) / runs_to_go)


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
    sampler: AbstractSampler | None = None
    """The one that gave the moments, which may be a refinement of the first."""
    parts: tuple[Callable[[], list[Verdict | None]], ...] = ()
    """For each verdict, the sampler's `parts`. They are many, so they are judged only when asked for."""

    @staticmethod
    def of(sampler: AbstractSampler, moments: Moments, confidence: float) -> "Run":
        answers = range(sampler.answers)
        verdicts = tuple(judge(sampler, moments, answer, confidence) for answer in answers)
        parts = tuple(functools.partial(sampler.parts, moments, answer, confidence) for answer in answers)
        return Run(sampler.name, moments.count, verdicts, moments=moments, sampler=sampler, parts=parts)

    def only(self, answer: int) -> "Run":
        """The run as it concerns one of its answers."""
        one = slice(answer, answer + 1)
        return dataclasses.replace(self, verdicts=self.verdicts[one], parts=self.parts[one])

    @property
    def reach(self) -> float:
        """The widest relative half-width, bias included."""
        return max((verdict.half_width + verdict.bias for verdict in self.verdicts), default=math.inf)

    def is_precise(self, rtol: float) -> bool:
        """Whether sampling error alone is within `rtol`."""
        least = self.sampler.least_replications if self.sampler else LEAST_REPLICATIONS
        return self.replications >= least and all(verdict.is_precise(rtol) for verdict in self.verdicts)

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

    Chunks are added in their own order, whichever finishes first, so a converged result depends on the seed alone.
    A sampler whose bias proves too large gives way to a refined one, which starts afresh with new random numbers.
    """
    earlier = latest = Run(sampler.name, 0, ())
    bar = ProgressBar()
    show = bar.show if current_executor() is None else lambda share, text: None
    interrupted = False
    try:
        for stage in range(_MOST_STAGES):
            refined = None
            grace = 0.0 if earlier.verdicts else goal.grace
            chunks = _Chunks(sampler, goal, stage)
            running = chunks.running_moments(grace, lambda: show(0, "starting"))
            with contextlib.closing(running):
                for moments in map(sampler.pooled, running):
                    latest = Run.of(sampler, moments, goal.confidence)
                    show((goal.rtol / max(latest.reach, 1e-12)) ** 2, _caption(latest))
                    if moments.count < sampler.least_replications:
                        continue
                    if goal.gives_way(latest):
                        break
                    awaited = [
                        verdict
                        for answer, verdict in enumerate(latest.verdicts)
                        if not (sampler.is_hopeless(moments, answer) or goal.is_settled(verdict))
                    ]
                    if stage + 1 < _MOST_STAGES and any(verdict.bias and not verdict.doubt for verdict in awaited):
                        refined = sampler.refined(moments)
                    is_precise = all(verdict.is_precise(goal.rtol) for verdict in awaited)
                    if refined or (is_precise and not sampler.wants_more(moments)):
                        break
                    chunks.demand.needed = moments.count * _growth_needed(awaited, goal.rtol)
                else:
                    break
            if refined is None:
                return latest
            earlier = latest.or_better(earlier, goal.rtol)
            sampler = refined
    except KeyboardInterrupt:
        interrupted = True
    finally:
        bar.close()
    return dataclasses.replace(latest.or_better(earlier, goal.rtol), interrupted=interrupted)


def _growth_needed(verdicts: Sequence[Verdict], rtol: float) -> float:
    """How many times its replications a run that goes on will need. Twice, where the intervals do not tell."""
    ratio = max((verdict.half_width / rtol for verdict in verdicts if verdict.half_width < math.inf), default=0.0)
    growth = ratio * ratio
    return max(growth, 2.0) if growth <= 1 or any(verdict.doubt for verdict in verdicts) else growth * _MARGIN


def _caption(run: Run) -> str:
    precision = f"+-{run.reach:.2%}" if run.reach < 1 else "too few hits yet"
    return f"{run.method}: {precision}, {run.replications:,} replications"


class _Chunks:
    """Those of one sampler at one stage. `demand` is what is now asked of the executor."""

    def __init__(self, sampler: AbstractSampler, goal: Goal, stage: int) -> None:
        self._sampler = sampler
        self._keys = make_keys(goal.seed, stage)
        # Until something is known, a replication is taken to have a relative variance of 1.
        needed = max(sampler.least_replications, 1 / max(goal.std_error**2, 1 / MOST_REPLICATIONS))
        self.demand = Demand(first_place(sampler), sampler.width, deadline=goal.deadline, needed=needed)

    def running_moments(self, grace: float, starting: Callable[[], None]) -> Generator[Moments, None, None]:
        """The moments so far, whenever they are due to be judged, until the deadline."""
        sampler = self._sampler
        total = None
        judged = 0
        with contextlib.closing(self._each()) as chunks:
            for chunk in chunks:
                if chunk:
                    total = total + chunk if total else chunk
                    is_far = sampler.least_replications <= judged and total.count < _FAR * self.demand.needed
                    if not is_far or total.count - judged >= min(judged // _UNJUDGED, _UNJUDGED * sampler.width):
                        judged = total.count
                        yield total
                if time.monotonic() > self.demand.deadline + (0.0 if total else grace):
                    break
                if total is None:
                    starting()
        if total and total.count > judged:
            yield total

    def _each(self) -> ChunkMoments:
        """The moments of each chunk. When the demand gives way to a wider one, what it had under way is dropped."""
        executor = current_executor() or Threads(worker_count() if self.demand.place is Place.CPU else None)
        pace = Pace(self._sampler)
        count = 0
        while True:
            with contextlib.closing(executor.chunk_moments(self._sampler, self._keys, self.demand)) as chunks:
                for chunk in chunks:
                    yield chunk
                    count += chunk.count if chunk else 0
                    if chunk and pace.wider(self.demand, count):
                        yield from pace.measuring()
                        if wider := pace.wider(self.demand, count):
                            self.demand = wider
                            break
                else:
                    return
