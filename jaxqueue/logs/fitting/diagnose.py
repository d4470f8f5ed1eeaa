"""Checks of what the plain model takes for granted: one rate, one arrival at a time, and independence.

A long log makes any departure significant, so a check fails only if the departure is also large enough to matter.
"""

import dataclasses
import functools
import math

import numpy as np
from scipy import special

from ...model.arrivals import Poisson
from ...model.checks import Floats, InputError
from ...model.laws import AbstractLaw
from ...model.varying import MarkovModulated, Periodic
from ..reading.log import Log
from .bursts import resolution, two_phases
from .cycle import LEVEL, Calendar, calendar_of
from .laws import ranked_laws

FEWEST = 50

_MOST_RANKED = 2**20
_PEAK_THAT_MATTERS = 1.15
_SHARE_THAT_MATTERS = 0.05
_CORRELATION_THAT_MATTERS = 0.05


@dataclasses.dataclass(frozen=True)
class Check:
    """`passed` is None if the log is too short to tell."""

    passed: bool | None
    finding: str
    p_value: float = math.nan


_TOO_FEW = Check(None, f"fewer than {FEWEST} rows, too few to tell")


class Diagnosis:
    """The checks of a log that has arrival times, and the models of arrivals that they point to."""

    def __init__(self, log: Log, weekly: bool | None = None) -> None:
        assert log.gaps is not None
        self.log = log
        self.gaps = log.gaps.samples
        if not self.gaps.any():
            raise InputError("every gap is zero, so the arrival rate is infinite; check --start")
        self.calendar: Calendar | None = calendar_of(log)
        self.is_weekly = self.calendar is not None and self.calendar.is_weekly
        self._weekly = self.is_weekly if weekly is None else weekly
        self.has_batches = False
        self.varies_by_clock = False
        self.follows_clock = False
        """Whether it `varies_by_clock` by enough to matter to a fixed number of servers."""
        self.checks = dict.fromkeys(("rate", "batches", "correlation"), _TOO_FEW)
        if log.usable >= FEWEST:
            self.checks = {"rate": self._rate(), "batches": self._batches(), "correlation": self._correlation()}

    @property
    def advised(self) -> str | None:
        """The kind of arrivals to use in place of independent gaps. Neither of the others has batches."""
        if self.has_batches:
            return None
        if self.follows_clock:
            return "Periodic"
        is_bursty = self.checks["rate"].passed is False or self._gaps_cluster
        return "MarkovModulated" if is_bursty else None

    @property
    def dependence(self) -> str | None:
        """What was found against the rows being independent draws, if anything."""
        failed = (self.checks[name] for name in ("rate", "correlation") if self.checks[name].passed is False)
        return next((check.finding for check in failed), None)

    @functools.cached_property
    def modulated(self) -> MarkovModulated | None:
        return two_phases(self.gaps) if self.log.usable >= FEWEST else None

    @property
    def periodic(self) -> Periodic | None:
        if self._weekly and (self.calendar is None or len(self.calendar.counts) < 7):
            raise InputError("rates by hour of the week need a log of at least 7 days; give --cycle day")
        return None if self.calendar is None else self.calendar.cycle(self._weekly)[0]

    @property
    def poisson(self) -> Poisson:
        """Within windows, the arrivals over the time watched: the gaps there miss the ones that cross an edge."""
        if self.calendar is None or self.log._timeline[1].all():
            return Poisson(1 / self.gaps.mean())
        return Poisson(self.log.usable / (self.calendar.watched.sum() * self.calendar.width))

    def best(self, gap_law: AbstractLaw | None = None) -> AbstractLaw | Poisson | Periodic | MarkovModulated:
        """The advised arrivals, or else the best law of independent gaps."""
        varying = self.periodic if self.advised == "Periodic" else self.modulated if self.advised else None
        law = varying or gap_law or ranked_laws(self.gaps)[0].law
        return self.poisson if isinstance(law, AbstractLaw) and law.is_exponential else law

    def _rate(self) -> Check:
        if calendar := self.calendar:
            daily = calendar.daily_p_value()
            weekly = calendar.weekly_p_value()
            periodic, names = calendar.cycle(self.is_weekly)
            hourly = 3600 * periodic.rates
            periods = ["the day"] * bool(daily <= LEVEL) + ["the week"] * self.is_weekly
            self.varies_by_clock = bool(periods)
            if periods and hourly.max() > _PEAK_THAT_MATTERS * hourly.mean():
                self.follows_clock = True
                least, most = (f"{hourly[slot]:.4g}/h at {names[slot]}" for slot in (hourly.argmin(), hourly.argmax()))
                finding = f"the rate changes through {' and '.join(periods)}: from {least} to {most}"
                return Check(False, finding, float(np.fmin(daily, weekly)))
        # Kruskal and Wallis' test that stretches of the log have gaps of one law, which may be any law.
        spaced = self.gaps[self.gaps > 0]
        stretches = min(24, spaced.size // 20)
        if stretches < 2:
            return Check(None, "too few distinct times to tell")
        ranks = np.array_split(_scores(spaced[:: math.ceil(spaced.size / _MOST_RANKED)]), stretches)
        p_value = float(special.chdtrc(stretches - 1, sum(part.size * part.mean() ** 2 for part in ranks)))
        rates = np.array([1 / part.mean() for part in np.array_split(spaced, stretches)]) * self.gaps.size / spaced.size
        if p_value > LEVEL or rates.max() * self.gaps.mean() < _PEAK_THAT_MATTERS:
            return Check(True, "no sign that the rate changes", p_value)
        span = f"from {3600 * rates.min():.5g}/h to {3600 * rates.max():.5g}/h among {stretches} stretches"
        return Check(False, f"the rate changes over the log: {span}", p_value)

    def _batches(self) -> Check:
        """Ties against those that rounding alone would make of Poisson arrivals at the rate around them."""
        ties = np.count_nonzero(self.gaps == 0)
        tick = resolution(self.gaps)
        spaced = self.gaps[self.gaps > 0] / tick
        starts = np.arange(0, spaced.size, 20)
        sizes = np.diff(starts, append=spaced.size)
        filled = np.minimum(sizes / np.add.reduceat(spaced, starts), 1 - 1e-9)
        expected = float(sizes @ (-np.log1p(-filled) / filled - 1))
        share = ties / self.gaps.size
        p_value = float(special.pdtrc(ties - 1, expected)) if ties else 1.0
        if share > _SHARE_THAT_MATTERS and (spaced < 1.5).mean() > 0.9:
            self.has_batches = True
            finding = (
                f"{share:.0%} of arrivals share a time: they come in batches, or a clock of {tick:g} s is too coarse"
            )
            return Check(False, finding)
        if p_value <= LEVEL and ties - 1.25 * expected > _SHARE_THAT_MATTERS * self.gaps.size:
            self.has_batches = True
            size = f"{1 / (1 - share):.3g} on average"
            return Check(False, f"arrivals come in batches, of {size}: {share:.1%} of gaps are zero", p_value)
        if share > 4 * _SHARE_THAT_MATTERS:
            finding = (
                f"times are rounded to {tick:g} s, which makes {share:.0%} of gaps zero and overstates the bunching"
            )
            return Check(False, finding, p_value)
        return Check(True, f"arrivals come one at a time: {share:.1%} of gaps are zero", p_value)

    @functools.cached_property
    def _gaps_cluster(self) -> bool:
        correlation, p_value = _rank_correlation(self.gaps[:-1], self.gaps[1:])
        return self.log.usable >= FEWEST and p_value <= LEVEL and correlation > _CORRELATION_THAT_MATTERS

    def _correlation(self) -> Check:
        pairs = {"successive gaps": (self.gaps[:-1], self.gaps[1:])}
        if self.log.durations is not None:
            durations = self.log.durations[self.log._order]
            pairs["successive durations"] = durations[:-1], durations[1:]
            pairs["a duration and the gap before it"] = durations[1:][self.log._timeline[1]], self.gaps
        found = {name: _rank_correlation(*pair) for name, pair in pairs.items()}
        failed = [name for name, (size, p) in found.items() if p <= LEVEL and abs(size) > _CORRELATION_THAT_MATTERS]
        sizes = ", ".join(f"{found[name][0]:+.2f} between {name}" for name in failed or found)
        verdict = "the rows are not independent: rank correlation" if failed else "rank correlations are slight:"
        return Check(not failed, f"{verdict} {sizes}", min(p for _, p in found.values()))


def _scores(values: Floats) -> Floats:
    """Ranks, shared among ties, with mean 0 and variance 1."""
    _, place, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[place]
    return (ranks - ranks.mean()) / (ranks.std() or 1)


def _rank_correlation(first: Floats, second: Floats) -> tuple[float, float]:
    """Spearman's correlation, and its two-sided p-value."""
    if first.size < 2:
        return 0.0, 1.0
    step = math.ceil(first.size / _MOST_RANKED)
    products = _scores(first[::step]) * _scores(second[::step])
    return float(products.mean()), float(special.erfc(abs(products.mean()) * math.sqrt(products.size / 2)))
