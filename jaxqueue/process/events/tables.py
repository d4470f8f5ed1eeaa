"""A network as arrays. Classes and stations are numbered in the order given, and times are counted in a unit."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...engine.choices import choice_edges
from ...engine.hazards import NEVER as NO_EDGE
from ...engine.quantiles import QuantileTable
from ...model.arrivals import Batches
from ...model.chains import moves
from ...model.checks import Floats, InputError
from ...model.laws import AbstractLaw
from ...model.laws.discrete import Empirical
from ...model.network import Network
from ...model.pieces import pieces_of
from ...model.routing import CERTAIN
from ...model.schedule import Schedule
from ...model.stations import OUTCOMES, CustomerClass
from ...model.trace import Trace
from ...model.traced import arrays_for, is_jax, is_traced
from ...model.varying import AbstractVarying, MarkovModulated, Periodic
from ..phases import MOST_CHANGES, changes_per_time
from ..units import recorded_gaps
from .state import Purpose
from .times import NEVER, Time, duration, host_duration
from .units import epochs_of, gap_law

NONE = -1
"""In place of a law that a class lacks, or of the next class of one who leaves."""
UNLIMITED = 2**30

_FLOAT32_ROUNDING = 1e-6
"""Traced chances that sum to within this of 1 leave nobody over."""
_SILENCE = 1e30
"""The slowness of a phase with no arrivals. It takes any gap past the end of time."""


class TraceRows(NamedTuple):
    """The rows of all traces, end to end. A service or a patience of `NEVER` is drawn from the class's law."""

    gap: Time
    """To the next arrival."""
    service: Time
    patience: Time


class NetworkTables(eqx.Module):
    """Fields are in the order in which kernels/events/reading.h reads them. Short rows are padded."""

    # For each station.
    servers: Any
    """[station, shift]."""
    shifts: Any
    shift_width: Time
    overtime: Any
    room: Any

    # For each class.
    needs: Any
    """[class, station]. Servers without number are not counted, so the need of them is 0."""
    home: Any
    """The station in whose line it waits."""
    reserve: Any
    priority: Any
    """Its rank among the priorities at its home."""
    law_of: Any
    """[class, purpose]: which of `laws`."""
    successors: Any
    """[class, outcome, choice]."""
    route_edges: Any

    # For each class's arrivals.
    phases: Any
    is_chain: Any
    """Whether phases follow a Markov chain, and not the clock."""
    phase_width: Time
    slowness: Any
    """[class, phase]: the mean rate over the phase's rate."""
    service_stretch: Any
    """[class, phase]: a factor on each service drawn in that phase, as for a forecast's handle times."""
    mean_stays: Any
    phase_edges: Any
    """[class, phase, choice]. A chain starts in a phase after its last, from which it jumps to its steady state."""
    trace_rows: Any
    first_row: Any
    trace_blocks: Any
    first_block: Any

    trace: TraceRows
    block_row: Any
    block_length: Any
    laws: tuple[Any, ...]
    """Each takes a standard exponential to a value."""
    has_overtime: bool = eqx.field(static=True)


def _tabulated(law: AbstractLaw, unit: float) -> QuantileTable:
    return QuantileTable(pieces_of(law), unit)


def network_tables(
    network: Network, unit: float, quantiles: Callable[[AbstractLaw, float], Any] = _tabulated
) -> NetworkTables:
    """`quantiles` makes each of `laws` from a law and the unit of its values."""
    kinds = list(network.classes.values())
    stations = _station_tables(network, unit)
    return NetworkTables(
        **stations,
        **_need_tables(network),
        **_law_tables(network, unit, quantiles),
        **_route_tables(network),
        **_phase_tables(kinds, unit),
        **_trace_tables(kinds, unit),
        has_overtime=bool(stations["overtime"].any()),
    )


def _integers(values: Any) -> np.ndarray:
    return np.asarray(values, np.int32)


def _padded(arrays: Sequence[Any], fill: float, dtype: Any = np.float32) -> Any:
    """Arrays of one rank, stacked after each has been filled out to the largest shape. No axis is left empty."""
    numpy = arrays_for(arrays)
    shape = np.maximum(np.max([np.shape(array) for array in arrays], axis=0), 1)

    def filled_out(array: Any) -> Any:
        spare = [(0, missing) for missing in shape - np.shape(array)]
        return numpy.pad(numpy.asarray(array, dtype), spare, constant_values=fill)

    return numpy.stack([filled_out(array) for array in arrays])


def _station_tables(network: Network, unit: float) -> dict[str, Any]:
    stations = network.stations.values()
    schedules = [each.servers if isinstance(each.servers, Schedule) else None for each in stations]
    counts = [
        schedule.servers if schedule else [min(station.servers, UNLIMITED)]
        for station, schedule in zip(stations, schedules, strict=True)
    ]
    return {
        "servers": _padded(counts, 0, np.int32),
        "shifts": _integers([len(row) for row in counts]),
        "shift_width": _times([each.width / unit if each else np.nan for each in schedules]),
        "overtime": _integers([bool(each and each.overtime) for each in schedules]),
        "room": _integers([UNLIMITED if each.waiting_room is None else each.waiting_room for each in stations]),
    }


def _need_tables(network: Network) -> dict[str, Any]:
    kinds = network.classes.values()
    is_finite = {name: station.servers != math.inf for name, station in network.stations.items()}
    # Of several stations none has a line, so the home is a finite one if there is any, whose room is 0.
    homes = [max(kind.needs, key=is_finite.__getitem__) for kind in kinds]
    ranks = [
        len({other.priority for other in kinds if home in other.needs and other.priority < kind.priority})
        for kind, home in zip(kinds, homes, strict=True)
    ]
    return {
        "needs": _integers([[kind.needs.get(name, 0) * is_finite[name] for name in is_finite] for kind in kinds]),
        "home": _integers([list(is_finite).index(home) for home in homes]),
        "reserve": _integers([kind.reserve for kind in kinds]),
        "priority": _integers(ranks),
    }


def _law_tables(network: Network, unit: float, quantiles: Callable[[AbstractLaw, float], Any]) -> dict[str, Any]:
    law_of = np.full((len(network.classes), len(Purpose)), NONE, np.int32)
    numbers: dict[Any, int] = {}
    laws: list[Any] = []
    for row, (name, kind) in zip(law_of, network.classes.items(), strict=True):
        wanted = {Purpose.SERVICE: kind.service}
        if network.can_abandon(name):
            wanted[Purpose.PATIENCE] = kind.patience
        if kind.arrivals is not None and not isinstance(kind.arrivals, Trace):
            wanted[Purpose.GAP] = gap_law(kind.arrivals)
        if isinstance(kind.arrivals, Batches):
            wanted[Purpose.BATCH] = kind.arrivals.size
        for purpose, law in wanted.items():
            is_count = purpose == Purpose.BATCH
            row[purpose] = numbers.setdefault((name, purpose) if is_jax(law) else (law, is_count), len(laws))
            if row[purpose] == len(laws):
                laws.append(quantiles(law, 1.0 if is_count else unit))
    return {"law_of": law_of, "laws": tuple(laws)}


def _route_tables(network: Network) -> dict[str, Any]:
    numbers = {name: number for number, name in enumerate(network.classes)}
    routes = [getattr(kind, outcome) for kind in network.classes.values() for outcome in OUTCOMES]
    successors = _padded([[*map(numbers.get, route), NONE] for route in routes], NONE, np.int32)
    edges = _padded([_route_edges(list(route.values())) for route in routes], NO_EDGE)
    shape = (len(numbers), len(OUTCOMES), -1)
    return {"successors": successors.reshape(shape), "route_edges": edges.reshape(shape)}


def _route_edges(chances: list[float]) -> Any:
    if is_traced(chances):
        left = 1 - jnp.cumsum(jnp.asarray(chances))
        is_left = left > _FLOAT32_ROUNDING
        return jnp.where(is_left, -jnp.log(jnp.where(is_left, left, 1)), NO_EDGE)
    leaving = 0.0 if sum(chances) >= CERTAIN else 1 - sum(chances)
    return choice_edges(np.array([*chances, leaving])) if chances else np.zeros(0)


def _phase_tables(kinds: list[CustomerClass], unit: float) -> dict[str, Any]:
    epochs = [epochs_of(kind.arrivals) for kind in kinds]
    varying = [each if isinstance(each, AbstractVarying) and each.rates.size > 1 else None for each in epochs]
    chains = [each if isinstance(each, MarkovModulated) else None for each in varying]
    for each in filter(None, chains):
        if not is_traced(each) and (changes := changes_per_time(each) / each.mean_rate) > MOST_CHANGES:
            raise InputError(
                f"the arrivals pass through {changes:.3g} phases for each customer, and at most {MOST_CHANGES} can be "
                f"simulated; make them longer, or use Poisson(rate={each.mean_rate:.6g})"
            )
    jumps = [np.vstack([moves(chain.generator), chain.phase_shares]) if chain else None for chain in chains]
    slowness = _padded([_slowness(each) if each else [1] for each in varying], 1)
    return {
        "phases": _integers([each.rates.size if each else 1 for each in varying]),
        "is_chain": _integers([chain is not None for chain in chains]),
        "phase_width": _times([each.width / unit if isinstance(each, Periodic) else np.nan for each in varying]),
        "slowness": slowness,
        "service_stretch": np.ones(slowness.shape, np.float32),
        "mean_stays": _padded([[] if rates is None else 1 / rates.sum(axis=1) / unit for rates in jumps], 1),
        "phase_edges": _padded([[[]] if rates is None else choice_edges(rates) for rates in jumps], NO_EDGE),
    }


def _slowness(arrivals: AbstractVarying) -> Any:
    numpy = arrays_for(arrivals)
    is_open = arrivals.rates > arrivals.mean_rate / _SILENCE
    return numpy.where(is_open, arrivals.mean_rate / numpy.where(is_open, arrivals.rates, 1), _SILENCE)


def _trace_tables(kinds: list[CustomerClass], unit: float) -> dict[str, Any]:
    # An unused first row and block stand for the classes that have no trace.
    gaps = [np.zeros(1)]
    services = [np.full(1, np.nan)]
    rows: list[np.ndarray] = [np.zeros(1)]
    lengths: list[np.ndarray] = [np.zeros(1)]
    for kind in kinds:
        trace = kind.arrivals if isinstance(kind.arrivals, Trace) else None
        gaps.append(recorded_gaps(trace) if trace else np.zeros(0))
        paired = kind.service if trace and trace.durations is not None else None
        services.append(paired.samples if isinstance(paired, Empirical) else np.full(gaps[-1].size, np.nan))
        first, length = trace.blocks() if trace else (np.zeros(0), np.zeros(0))
        rows.append(first)
        lengths.append(length)
    row_counts = _integers([column.size for column in gaps])
    block_counts = _integers([column.size for column in rows])
    no_patience = np.full(row_counts.sum(), np.nan)
    return {
        "trace_rows": row_counts[1:],
        "first_row": _integers(np.cumsum(row_counts)[:-1] * (row_counts[1:] > 0)),
        "trace_blocks": block_counts[1:],
        "first_block": _integers(np.cumsum(block_counts)[:-1] * (block_counts[1:] > 0)),
        "trace": trace_rows(np.concatenate(gaps) / unit, np.concatenate(services) / unit, no_patience),
        "block_row": _integers(np.concatenate(rows)),
        "block_length": _integers(np.concatenate(lengths)),
    }


def trace_rows(gaps: Floats, services: Floats, patiences: Floats) -> TraceRows:
    """From times in the unit, with NaN for each that is to be drawn."""
    return TraceRows(_times(gaps), _times(services), _times(patiences))


def _times(units: Any) -> Time:
    """With `NEVER` for NaN."""
    numpy = arrays_for(units)
    units = numpy.asarray(units)
    known = numpy.nan_to_num(units)
    time = duration(known.astype(np.float32)) if is_traced(units) else host_duration(known)
    return time._replace(whole=numpy.where(numpy.isnan(units), NEVER.whole, time.whole))
