"""Running a cycle sampler, and holding its answer against the default one."""

import dataclasses
import math
from collections.abc import Callable, Sequence

from ...engine.driver import Goal, Run, drive
from ...engine.sampler import AbstractSampler
from ...model.checks import InputError
from ...model.metrics import AbstractMetric, Loss
from ...model.queue import Queue
from ...process.slots import is_counted
from .constants import Cycles
from .renewal import CycleSampler
from .slots import SlotCycleSampler

_CHECK_RTOL = 0.02
"""The second opinion looks for gross errors, so it need be no more precise than this."""
_DISAGREEMENT = 4.5
"""In standard errors. Two right answers differ by more about once in 150,000 runs, if their errors are normal."""


def run_cycles(
    queue: Queue,
    metrics: Sequence[AbstractMetric],
    constants: Cycles,
    goal: Goal,
    second_opinion: Callable[[Goal], Run],
) -> Run:
    """Constants that put no horizon where losses come give an interval that is too low, and no sample shows it.

    So the answer stands only if a `second_opinion` agrees with it.
    """
    if not (list(metrics) == [Loss()] and queue.waiting_room == 0 and (queue.is_renewal or is_counted(queue))):
        raise InputError(
            "method='cycles' gives Loss with waiting_room=0, for independent gaps or Slotted arrivals; "
            "use method='simulation'"
        )
    if queue.offered_load >= queue.servers:
        raise InputError(
            f"method='cycles' needs a load under the servers, not {queue.offered_load:.6g} on {queue.servers:,}; "
            "use method='crude'"
        )
    kind: Callable[..., AbstractSampler] = CycleSampler if queue.is_renewal else SlotCycleSampler
    sampler = kind(queue, constants, goal.tolerance)
    other = second_opinion(dataclasses.replace(goal, rtol=max(goal.rtol, _CHECK_RTOL), seed=(goal.seed + 1) % 2**64))
    run = Run(sampler.name, 0, (), interrupted=True) if other.interrupted else drive(sampler, goal)
    if not run.verdicts:
        return run
    (own,) = run.verdicts
    doubt = "no second sampler finished in time to confirm it, so the value may be too low"
    upper = math.inf
    for theirs in other.verdicts if math.isfinite(other.reach) else ():
        apart = math.expm1(min(own.log_value - theirs.log_value, 50))
        std_error = math.hypot(own.std_error * (1 + apart), theirs.std_error)
        if abs(apart) < _DISAGREEMENT * std_error + own.bias + theirs.bias:
            return run
        upper = max(own.log_upper, theirs.log_upper)
        doubt = (
            f"the {other.method} sampler gives {math.exp(theirs.log_value):.3g}, so the cycles miss the likeliest way "
            "to a loss; change their constants, or use method='simulation'"
        )
    verdict = dataclasses.replace(own, doubt=doubt, log_upper=upper)
    return dataclasses.replace(run, verdicts=(verdict,), is_overruled=run.is_precise(goal.rtol))
