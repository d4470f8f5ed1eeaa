"""The event process's unit of time, and the cycle that a network's schedules and periodic arrivals share."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

from ...model.arrivals import Batches, Poisson
from ...model.checks import InputError
from ...model.laws import AbstractDiscreteLaw, AbstractLaw
from ...model.laws.discrete import Deterministic, Empirical
from ...model.laws.gamma import Exponential
from ...model.network import Network
from ...model.schedule import Schedule
from ...model.trace import Trace
from ...model.traced import arrays_for, is_traced
from ...model.varying import MarkovModulated, Periodic
from ..phases import changes_per_time
from ..units import device_unit, recorded_gaps
from .times import END

_COARSEST = 2**10
"""The unit over the shortest mean time. A tick is then 1e-4 of that time."""
_REACH = 1e9
_MOST_REPEATS = 1000
"""Of the longest cycle, before all cycles come round together."""


class Cycle(NamedTuple):
    """The intervals in which no rate or count of servers changes, until all repeat."""

    width: float
    intervals: int

    @property
    def period(self) -> float:
        return self.width * self.intervals


def epochs_of(arrivals: Any) -> Any:
    """The times at which some arrivals come, whatever number each brings."""
    return arrivals.arrivals if isinstance(arrivals, Batches) else arrivals


def gap_law(arrivals: Any) -> AbstractLaw:
    """The law of a gap. Where the rate varies, that of a gap at the mean rate."""
    epochs = epochs_of(arrivals)
    if isinstance(epochs, Poisson):
        return epochs.gaps
    if isinstance(epochs, Trace):
        return Empirical(recorded_gaps(epochs))
    return epochs if isinstance(epochs, AbstractLaw) else Exponential(1 / epochs.mean_rate)


def cycles_of(network: Network) -> list[Cycle]:
    arrivals = [epochs_of(kind.arrivals) for kind in network.classes.values()]
    servers = [station.servers for station in network.stations.values()]
    cycles = [Cycle(each.width, each.rates.size) for each in arrivals if isinstance(each, Periodic)]
    return cycles + [Cycle(each.width, len(each.servers)) for each in servers if isinstance(each, Schedule)]


def common_cycle(network: Network) -> Cycle | None:
    """The widest intervals that divide those of every cycle, over the shortest period that is whole for all."""
    cycles = cycles_of(network)
    if not cycles:
        return None
    base = cycles[0].width
    ratios = [Fraction(cycle.width / base).limit_denominator(10**5) for cycle in cycles]
    parts = math.lcm(*(ratio.denominator for ratio in ratios))
    widths = [int(ratio * parts) for ratio in ratios]
    periods = [width * cycle.intervals for width, cycle in zip(widths, cycles, strict=True)]
    is_exact = all(math.isclose(ratio * base, cycle.width) for ratio, cycle in zip(ratios, cycles, strict=True))
    if not is_exact or math.lcm(*periods) > _MOST_REPEATS * max(periods):
        listed = ", ".join(dict.fromkeys(f"{cycle.intervals} of {cycle.width:.10g}" for cycle in cycles))
        raise InputError(
            f"the cycles of the schedules and periodic arrivals ({listed}) do not come round together within "
            f"{_MOST_REPEATS:,} turns; give them one period, such as a day or a week"
        )
    return Cycle(base / parts, math.lcm(*periods))


def _time_laws(network: Network) -> list[AbstractLaw]:
    """Those of every gap, service and patience."""
    kinds = network.classes.values()
    laws = [gap_law(kind.arrivals) for kind in kinds if kind.arrivals is not None]
    return laws + [law for kind in kinds for law in (kind.service, kind.patience) if law is not None]


def unit_for_any_time(network: Network) -> Any:
    """The unit of a run with no end in view, in which a billion of the shortest mean time can pass.

    It follows from the numbers that JAX is not tracing, if there are any.
    """
    laws = _time_laws(network)
    known = [law for law in laws if not is_traced(law) and law.mean > 0]
    widths = [Deterministic(cycle.width) for cycle in cycles_of(network) if not is_traced(cycle.width)]
    if known or widths:
        return _unit(known, widths, _REACH * min(law.mean for law in (*known, *widths)))
    numpy = arrays_for(laws)
    means = numpy.array([law.mean for law in laws])
    return numpy.exp2(numpy.floor(numpy.log2(numpy.where(means > 0, means, math.inf).min())))


def event_unit(network: Network, horizon: float) -> float:
    """A unit near the shortest mean time, in which `horizon` can be reached and events that should tie do.

    It is a power of 2 times a common divisor of the discrete times. Each interval of a cycle is a whole number of it.
    """
    laws = [law for law in _time_laws(network) if law.mean > 0]
    return _unit(laws, [Deterministic(cycle.width) for cycle in cycles_of(network)], horizon)


def _unit(laws: list[AbstractLaw], widths: list[Deterministic], horizon: float) -> float:
    shortest = min(law.mean for law in (*laws, *widths))
    finest = max(horizon, shortest) / float(END.whole)
    discrete = [*widths, *(law for law in laws if isinstance(law, AbstractDiscreteLaw))]
    divisor = device_unit(*discrete) if discrete else shortest
    if widths and divisor < finest:
        divisor = device_unit(*widths)
    doublings = math.floor(math.log2(shortest / divisor))
    unit = divisor * 2.0 ** max(min(doublings, 0) if widths else doublings, math.ceil(math.log2(finest / divisor)))
    if unit > _COARSEST * shortest:
        raise InputError(
            f"a run of {horizon:.3g} is over {_COARSEST * float(END.whole):.0e} times the shortest mean time, "
            f"{shortest:.3g}; use one unit for all times, and Deterministic(0) for one that is negligible"
        )
    return unit


def timer_rate(network: Network) -> float:
    """Changes of shift and of phase per unit time. Each is an event."""
    arrivals = [epochs_of(kind.arrivals) for kind in network.classes.values()]
    chains = [changes_per_time(each) for each in arrivals if isinstance(each, MarkovModulated)]
    return sum(chains) + sum(1 / cycle.width for cycle in cycles_of(network))
