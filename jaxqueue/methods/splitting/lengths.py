"""How long an ensemble runs, and so what it costs."""

import dataclasses

import numpy as np

from ...model.metrics import AbstractMetric
from ...model.network import Network
from ...process.events.units import common_cycle, event_unit
from ..networks.warm_up import TimeScales
from ..plain.event_runs import event_rate
from .aim import Aim
from .bins import LEAST_COPIES

LONGEST_RUN = 2**20
"""Events of one copy. An ensemble then takes most of a minute."""
_LEAST_WARM_UP = 16
"""Events."""
_SHORT_RUN = 2**13
"""Events of one copy, which make an ensemble of about half a second."""
_STRETCHES = (2, 12)
"""The least and the most time measured, in warm-ups."""
_STRETCHES_BY_RTOL = 0.3
"""Three warm-ups for a tenth, which the fewest ensembles allowed then just about reach."""


@dataclasses.dataclass(frozen=True)
class Lengths:
    """Times are in `unit`, which is in the user's own."""

    unit: float
    event_rate: float
    warm_up: float
    """Or the time to the horizon."""
    least_warm_up: float
    """What theory asks for, before any build-up to the event has been seen."""
    period: float
    """Of the model's cycle, or 0."""
    is_steady: bool

    @property
    def span(self) -> float:
        """A time in which copies that start empty have met every kind of path."""
        return self.warm_up + max(self.warm_up, self.period) * self.is_steady

    def stretches(self, rtol: float) -> float:
        """The time measured, in warm-ups. A precise answer needs many ensembles anyway, so each may as well be long,
        unless the fewest would then be slow."""
        affordable = _SHORT_RUN / (self.warm_up * self.event_rate) - 1
        return float(np.clip(min(_STRETCHES_BY_RTOL / rtol, affordable), *_STRETCHES))

    def copy_events(self, rtol: float) -> float:
        """Of one copy in one ensemble."""
        measured = max(self.stretches(rtol) * self.warm_up, 2 * self.period) if self.is_steady else 0.0
        return (self.warm_up + measured) * self.event_rate

    def least_events(self, rtol: float) -> float:
        """Of one ensemble."""
        return LEAST_COPIES * self.copy_events(rtol)


def first_lengths(network: Network, metric: AbstractMetric) -> tuple[Lengths, Aim]:
    """From theory alone."""
    rate = event_rate(network)
    if not metric.is_steady_state:
        unit = event_unit(network, metric.threshold)
        horizon = metric.threshold / unit
        return Lengths(unit, rate * unit, horizon, horizon, 0, False), Aim(network, metric, unit)
    unit = event_unit(network, 4 * LONGEST_RUN / rate)
    aim = Aim(network, metric, unit)
    cycle = common_cycle(network)
    period = round(cycle.period / unit) if cycle else 0
    least = max(TimeScales(network, aim.influences).relaxation, _LEAST_WARM_UP / rate) / unit
    return Lengths(unit, rate * unit, least + aim.has_long_time * 2 * aim.rare_age, least, period, True), aim
