"""Planning scores, for the likelihood-ratio derivative d E[Y] = E[Y d log(density of the draws)].

That is unbiased: see `scorer`, and Reiman and Weiss, "Sensitivity Analysis for Simulations via Likelihood Ratios"
(1989).

A score exists only while a law's support stays in place. But a change of the unit of time changes no probability, so
each direction may have any *stretch* of all times taken out of it. That moves a change of scale onto the other laws.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import gammaln, log_softmax

from ...engine.hazards import HazardTable
from ...engine.scores import GRID, ScoreTable, cell_probs, cell_scores
from ...model.checks import Floats
from ...model.laws import AbstractLaw
from ...model.metrics import AbstractMetric, InSystemAtLeast, Loss, MeanBusy
from ...model.queue import Queue
from ...model.tail import tail_of
from ..scorer import Scorer
from .directions import ROLES, Direction, NoDerivativeError, cell_starts, common_rate, lifts, pinned_rate, scale_lifts


@dataclasses.dataclass(frozen=True)
class Likelihood:
    """The lifts of each law that changes, a row for each direction, once `stretches` are taken out."""

    queue: Queue
    lifts: dict[str, Floats]
    stretches: Floats
    load_slopes: Floats
    """Of the log of the offered load."""

    def table(self, role: str, unit: float | None) -> ScoreTable | None:
        """With no unit, it cannot score by age."""
        if role not in self.lifts:
            return None
        law = getattr(self.queue, role)
        hazard_at = None if unit is None else HazardTable(tail_of(law), tail_of(law).ages, unit)
        return ScoreTable(cell_starts(law), self.lifts[role], hazard_at)

    def residual_lifts(self) -> Floats:
        """The mean lift at a residual service time. Taken from the tables, so that the start's score has mean zero."""
        if "service" not in self.lifts:
            return np.zeros(self.stretches.size)
        tail = tail_of(self.queue.service)
        starts = cell_starts(self.queue.service)
        hazards = tail.hazards + tail.slopes * np.diff(tail.ages) / 2
        shares = -np.diff(tail.beyond)
        shares[-1] += tail.beyond[-1]
        return np.array([np.interp(hazards, starts, row) @ shares for row in self.lifts["service"]]) / tail.beyond[0]

    def scorer(self, unit: float, start_load: float) -> Scorer:
        mean_busy, follows = start_response(self.queue, start_load)
        slopes = follows * self.load_slopes
        return Scorer(
            gaps=self.table("gaps", None),
            services=self.table("service", unit),
            patiences=self.table("effective_patience", unit),
            per_busy=np.asarray(slopes + self.residual_lifts(), np.float32),
            start_offset=np.asarray(-mean_busy * slopes, np.float32),
        )


def start_logs(queue: Queue, start_load: float) -> Floats:
    """The log chance of each number busy at the start."""
    counts = np.arange(queue.servers + 1)
    return log_softmax(counts * math.log(start_load) - gammaln(counts + 1))


def start_response(queue: Queue, start_load: float) -> tuple[float, float]:
    """The start's mean number busy, and the derivative of the log of its load by the log of the queue's."""
    counts = np.arange(queue.servers + 1)
    probs = np.exp(start_logs(queue, start_load))
    mean = float(probs @ counts)
    # Where all are served, the start's load is the one at which its mean number busy is the offered load.
    return mean, mean / max(float(probs @ (counts - mean) ** 2), 1e-300) if queue.serves_everyone else 1.0


def likelihood_for(
    queue: Queue, metric: AbstractMetric, directions: Sequence[Direction], stretches: Sequence[float] | None = None
) -> Likelihood:
    """Raises `NoDerivativeError` if some direction has no score. `stretches` overrides the choice of them."""
    directions = [_with_a_score(queue, metric, direction) for direction in directions]
    rows = []
    chosen = []
    for index, direction in enumerate(directions):
        pins = _pins(queue, direction)
        pinned = _pinned_stretch(metric, pins)
        stretch = stretches[index] if stretches is not None else pinned or 0.0
        # A law's own rate holds its support exactly in place, where the common one may be out by a rounding.
        row = {
            role: lifts(getattr(queue, role), direction, role, stretch if pin is None else pin)
            for role, pin in pins.items()
        }
        if pinned is None and stretches is None:
            stretch = _quietest_stretch(queue, row)
            row = {role: _unstretched(lift, stretch, getattr(queue, role)) for role, lift in row.items()}
        rows.append(row)
        chosen.append(stretch)
    stacked = {role: np.stack([row[role] for row in rows]) for role in rows[0]}
    return Likelihood(
        queue=queue,
        lifts={role: lift for role, lift in stacked.items() if lift.any()},
        stretches=np.array(chosen),
        load_slopes=np.array([direction.slope(lambda each: math.log(each.offered_load)) for direction in directions]),
    )


def _unstretched(lift: Floats, stretch: float, law: Any) -> Floats:
    return lift - stretch * scale_lifts(law) if stretch and law.mean else lift


def _pins(queue: Queue, direction: Direction) -> dict[str, float | None]:
    """The stretch that each law's support demands: see `pinned_rate`."""
    laws: dict[str, AbstractLaw | None] = {role: getattr(queue, role) for role in ROLES}
    return {role: pinned_rate(law, direction, role) for role, law in laws.items() if law is not None}


def _pinned_stretch(metric: AbstractMetric, pins: dict[str, float | None]) -> float | None:
    """None if any stretch would do, and NaN if none would."""
    held = [0.0] if metric.names_a_time else []
    return common_rate([pin for pin in pins.values() if pin is not None] + held)


def _with_a_score(queue: Queue, metric: AbstractMetric, direction: Direction) -> Direction:
    """`direction`, or one with the same effect on the metric that has a score."""
    pins = _pins(queue, direction)
    if not math.isnan(_pinned_stretch(metric, pins) or 0):
        return direction
    if queue.gaps.is_exponential and queue.waiting_room == 0 and isinstance(metric, Loss | MeanBusy | InSystemAtLeast):
        # With Poisson arrivals and no waiting, only the mean of the service matters (Sevastyanov).
        stand_ins = [queue.service.scaled(each.service.mean / queue.service.mean) for each in direction.queues]
        queues = (each.replace(service=law) for each, law in zip(direction.queues, stand_ins, strict=True))
        return dataclasses.replace(direction, queues=tuple(queues))
    raise NoDerivativeError(
        f"{direction.name} moves a law's atoms or ends in a way that no change of the unit undoes", direction.name
    )


def _quietest_stretch(queue: Queue, row: dict[str, Floats]) -> float:
    """The stretch that leaves the least Fisher information in a gap and a service. Patience is mostly unseen."""
    shared = total = 0.0
    for role in ("gaps", "service"):
        along, scale = cell_scores(GRID, np.stack([row[role], scale_lifts(getattr(queue, role))]))
        shared += cell_probs(GRID) @ (along * scale)
        total += cell_probs(GRID) @ scale**2
    return float(shared / total)
