"""Choosing how a log's traffic is modelled, by holding each candidate against the replay."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from ...model import checks
from ...model.checks import InputError
from ...model.queue import Queue
from .compare import Replay
from .contradiction import FAR, NOTICEABLE, Case, Clash, contradiction
from .models import LogModel

TRAFFICS = ("auto", "independent", "trace")

_METHODS_FOR_A_TRACE = ("auto", "simulation", "crude")
_SAME_RATE = 0.05
"""Arrivals written out in full are taken as a model of the log if their rate is this near, and else as a what-if."""


@dataclasses.dataclass(frozen=True)
class Traffic:
    """The arrivals to answer with.

    Attributes:
        kind: "independent", "trace", "fitted", or "given" for arrivals that were written out in full.
        clash: how the replay contradicts them, if it does.
        rejected: how it contradicts independent draws, if that is why the trace was taken.
        remedy: what to do about a `clash`.
    """

    kind: str
    arrivals: Any
    clash: Clash | None = None
    rejected: Clash | None = None
    remedy: str = "leave out --traffic, --arrivals, --service and --method to follow the log"

    @property
    def warnings(self) -> list[str]:
        if self.clash is None:
            return []
        return [
            f"the replay contradicts the model: {self.clash.finding}. The model's congestion is probably too "
            f"{self.clash.side}, so do not rely on its answer; {self.remedy}"
        ]


def checked_traffic(traffic: str) -> str:
    name = str(traffic).lower()
    if name not in TRAFFICS:
        raise InputError(f"traffic {checks.shown(traffic)} is unknown; {checks.suggestion(name, TRAFFICS)}")
    return name


def replay_for(model: LogModel, queue: Queue, seed: int) -> Replay | None:
    """The replay that a queue should agree with. None if its arrivals are not meant to be the log's."""
    log = model.log
    if not log.mean_gap:
        return None
    if model.arrivals_kind is None and abs(queue.mean_gap * model.growth / log.mean_gap - 1) > _SAME_RATE:
        return None
    if model.service_kind is None and log.durations is not None:
        log = dataclasses.replace(log, durations=None)
    return Replay(log, queue.service, model.growth, seed)


def choose(model: LogModel, cases: Sequence[Case], replay: Replay | None, traffic: str, method: object) -> Traffic:
    """The traffic with which to answer `cases`, whose queues hold the model's own arrivals and service."""
    queue = cases[0][0]
    is_open = model.arrivals_kind == "Empirical"
    if traffic == "trace" and not is_open:
        raise InputError("--traffic trace takes the arrivals from the log's own times; leave out --arrivals")
    kind = "independent" if is_open else "given" if model.arrivals_kind is None else "fitted"
    arrivals = queue.arrivals
    if replay is None:
        return Traffic(kind, arrivals)
    # A trace drifts against the clock, which matters only if both the rate and the servers follow it.
    needs_cycle = queue.schedule is not None and model.diagnosis.varies_by_clock
    if traffic == "trace" and needs_cycle:
        raise InputError(
            "a trace does not keep time with a Schedule, and this log follows the clock; leave out --traffic"
        )
    if traffic == "trace":
        return _by_trace(model, cases, replay)
    if not (is_open and traffic == "auto" and method in _METHODS_FOR_A_TRACE):
        return Traffic(kind, arrivals, _clash(model, arrivals, cases, replay, FAR))
    if needs_cycle:
        cycle = model.arrivals_of("Periodic")
        remedy = "only a cycle keeps time with a Schedule, so go by the replay, or give a fixed number of servers"
        return Traffic("fitted", cycle, _clash(model, cycle, cases, replay, FAR), remedy=remedy)
    if rejected := _clash(model, arrivals, cases, replay, NOTICEABLE):
        return dataclasses.replace(_by_trace(model, cases, replay), rejected=rejected)
    return Traffic(kind, arrivals)


def _by_trace(model: LogModel, cases: Sequence[Case], replay: Replay) -> Traffic:
    trace = model.arrivals_of("Trace")
    # A fitted law of service parts the durations from their gaps, which may matter.
    is_parted = model.service_kind not in (None, "Empirical")
    return Traffic("trace", trace, _clash(model, trace, cases, replay, FAR) if is_parted else None)


def _clash(model: LogModel, arrivals: Any, cases: Sequence[Case], replay: Replay, factor: float) -> Clash | None:
    cases = [(queue.replace(arrivals=arrivals), metric) for queue, metric in cases]
    return contradiction(cases, replay, factor=factor, is_suspect=bool(model.diagnosis.dependence))


def advice(
    model: LogModel, chosen: Traffic, cases: Sequence[Case], replay: Replay | None, is_beyond_log: bool
) -> list[str]:
    """What the log shows that the traffic leaves out. Another model is named only if the replay bears it out."""
    if model.arrivals_kind is None or replay is None:
        return []
    found = model.diagnosis
    batches = found.checks["batches"]
    kind = type(chosen.arrivals).__name__
    if found.has_batches and kind in ("Poisson", "Exponential", "Periodic"):
        return [f"{batches.finding}. {kind} arrivals have none; leave out --arrivals to keep them"]

    def offer(other: str | None) -> str:
        if other is None or _clash(model, model.arrivals_of(other), cases, replay, NOTICEABLE):
            return ""
        return f"; give --arrivals {other} for a model that the replay bears out, as far as the log reaches"

    if chosen.rejected and chosen.rejected.side == "high" and batches.passed is False:
        # Rounding spaces the arrivals more evenly than independent draws of the rounded gaps.
        return [f"{batches.finding}. If the times are rounded, the replay and the trace run low{offer('Poisson')}"]
    if chosen.kind == "trace":
        other = offer(found.advised) if is_beyond_log else ""
        return [f"{found.dependence}{other}"] if other else []
    if found.dependence and found.advised != kind and (chosen.clash or is_beyond_log):
        return [f"{found.dependence}. This model leaves that out{offer(found.advised)}"]
    if kind == "MarkovModulated" and is_beyond_log and not chosen.clash:
        return [
            "the answer lies beyond what the log can show, and rests on two phases fitted to its usual bursts; "
            "if bursts come in many sizes, real congestion is higher"
        ]
    if chosen.kind == "independent" and batches.passed is False and not found.has_batches:
        return [f"{batches.finding}{offer('Poisson')}"]
    return []
