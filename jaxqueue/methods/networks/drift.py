"""Watching the number present in each class, for a start that is not yet forgotten and for growth without end."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...engine.moments import Moments
from ...model.checks import Floats, shown
from ...model.network import ONLY, Network

_NOISE = 3
"""Standard errors taken off a gap before it counts. What noise leaves of it then adds a bias too small to matter."""
_STEADY_GROWTH = 0.75
"""The least share of its rate that growth without end keeps in a run four times as long. A random walk keeps half."""
_RUNS = 3
"""Each four times as long as the one before, that must all show it."""


class Drift(NamedTuple):
    """Counts are taken at `probe`, at `warm_up`, and `measured` after that. Only the classes named are watched."""

    network: Network
    names: list[str]
    probe: float
    warm_up: float
    measured: float
    earlier_growths: tuple[float, ...]
    """Those of the shorter runs before this one."""

    def outcomes(self, at_probe: Floats, warmed: Floats, at_end: Floats, is_full: Floats) -> dict[str, Floats]:
        """From counts as [classes, replications]."""
        is_watched = np.isin(list(self.network.classes), self.names)
        growth = (at_end - warmed)[is_watched]
        return {
            "present": at_end[is_watched],
            "gap": (at_end - at_probe)[is_watched],
            "growth": growth,
            "unbounded growth": growth[self._is_unbounded].sum(axis=0),
            "all present": at_end.sum(axis=0),
            "overfull": is_full,
        }

    def bias(self, moments: Moments) -> float:
        """The share of the number present that is missed while measuring, in the class that misses most.

        A gap of g at the probe is taken to close as g^(t / probe). Growth that is clear later still counts in full.
        """
        present = np.maximum(moments["present"].mean, 1e-300)
        gaps = moments["gap"]
        gap = np.clip((abs(gaps.mean) - _NOISE * gaps.std_error) / present, 1e-300, 1 - 1e-9)
        closing = gap ** (self.warm_up / self.probe) * self.probe / (-np.log(gap) * self.measured)
        largest = np.max(closing + moments["growth"].clear_mean / present)
        return 1.0 if moments.mean_of("overfull") else float(min(largest, 1.0))

    def growths(self, moments: Moments) -> tuple[float, ...]:
        """Customers gained per unit time in each run so far, or 0 if none clearly were."""
        growth = moments["unbounded growth"]
        return (*self.earlier_growths, float(growth.clear_mean[0] * (growth.mean[0] > 0)) / self.measured)

    def rows_after(self, moments: Moments, longer: float) -> float:
        """The most that would be present in a run so many times `longer`, if any growth went on."""
        return float(moments["all present"].greatest[0]) * (longer if self.growths(moments)[-1] else 1)

    def is_endless(self, moments: Moments) -> bool:
        return bool(moments.mean_of("overfull")) or is_steady_growth(self.growths(moments))

    def warning(self, moments: Moments) -> str | None:
        """What to say of a run that did not converge, if the number present was still growing."""
        if moments.mean_of("overfull"):
            most = int(moments["all present"].greatest[0])
            return f"no steady state was reached: {most:,} customers were present at once, the most that a run can hold"
        rate = self.growths(moments)[-1]
        if not rate:
            return None
        name = self.names[int(np.argmax(moments["growth"].mean * self._is_unbounded))]
        return growth_in_words(self.network, name, rate, self.warm_up + self.measured, self.is_endless(moments))

    @property
    def _is_unbounded(self) -> np.ndarray:
        return np.array([not self.network.can_be_lost(name) for name in self.names])


def is_steady_growth(growths: Sequence[float]) -> bool:
    """Whether the rates of growth in ever longer runs show no sign of slowing."""
    pairs = itertools.pairwise(growths[-_RUNS:])
    return len(growths) >= _RUNS and all(0 < _STEADY_GROWTH * before <= after for before, after in pairs)


def growth_in_words(network: Network, name: str, rate: float, end: float, is_endless: bool) -> str:
    """`name` is the class that grows most."""
    station = "+".join(network.classes[name].needs)
    where = "" if name == ONLY else f", most of all in class {shown(name)} at station {shown(station)}"
    growth = f"the number present drifts up by {rate:.3g} per unit time{where}"
    if is_endless:
        return (
            f"no steady state was reached: {growth}, and had not slowed by time {end:.3g}; the model is unstable, or "
            "takes far longer than that to settle, so the value means nothing; add servers, or let more customers leave"
        )
    return f"no steady state was reached by time {end:.3g}: {growth}, so the model may be unstable"
