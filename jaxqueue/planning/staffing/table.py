"""The table that `staff` returns, and its warnings."""

import contextlib
import dataclasses
import math
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np

from ...engine.executors import Threads, current_executor, using_executor
from ...engine.sampler import worker_count
from ...logs.reading.cells import Mask, folded
from ...logs.reading.forecast import Forecast
from ...model.checks import Floats, InputError
from ...model.laws import AbstractLaw
from ...model.laws.gamma import Exponential
from .alone import Demand, refuse_if_huge, staff_alone
from .days import Counts, Day
from .promise import Promise, Watch
from .replayed import Replayed, replayed
from .whole import UNKNOWN, Outcome, run_days

if TYPE_CHECKING:
    import pandas as pd

_SLIGHT_MISS = 0.005
"""A level that rounds to the target, in whole percents, gets no warning."""
_ROUGH = 0.03
"""An error in `delivered` that is worth a warning."""


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `staff` that are not about the file, checked."""

    promise: Promise
    shrinkage: float
    service: AbstractLaw | None
    carry_over: bool
    overtime: bool
    fractional: bool
    variation: float | None
    max_seconds: float


def with_shrinkage(agents: int, shrinkage: float) -> int:
    """Agents to schedule, when that share of them is away. In floats 21 / 0.7 is just over 30."""
    return math.ceil(agents / _present(shrinkage))


def _present(shrinkage: float) -> Fraction:
    return 1 - Fraction(shrinkage).limit_denominator(10**6)


def schedule(forecast: Forecast, request: Request) -> "pd.DataFrame":
    """With its summary, warnings, target and interval in `attrs`."""
    import pandas as pd

    demand = _demand(forecast, request)
    columns: dict[str, Any] = {"volume": forecast.volumes, "handle_time_s": demand.means}
    columns["erlangs"] = np.nan_to_num(forecast.volumes * demand.means / forecast.width)
    refuse_if_huge(columns["erlangs"].max(), demand.promise)
    notes = list(forecast.warnings)
    # Under an executor of ours, each estimate leaves the progress bar to us.
    executor = current_executor() or Threads(worker_count())
    with contextlib.closing(Watch(request.max_seconds)) as watch, using_executor(executor):
        staffed = _checked if forecast.roster is not None else _carried_over if request.carry_over else _each_alone
        figures, outcome = staffed(forecast, demand, request, watch, notes)
    columns |= figures | {"delivered": outcome.delivered.level}
    if np.nan_to_num(outcome.delivered.error).any():
        columns["delivered_error"] = outcome.delivered.error
    notes += outcome.warnings + _shortfalls(outcome, demand, request, forecast.roster is not None)
    summary = _summary(forecast, demand, request)
    if forecast.calls and not watch.was_cut_short and (seen := replayed(forecast.calls, demand, outcome.agents)):
        summary += f"; replayed through these agents, {seen.level:.1%} of the log's calls are answered in time"
        notes += _contradictions(seen, outcome, demand)
    if watch.was_cut_short:
        blank = np.count_nonzero(np.isnan(outcome.delivered.level))
        state = f"delivered is empty in {blank:,} intervals" if blank else "the figures are rougher than they would be"
        notes.append(f"{request.max_seconds:g} s was too short, so {state}; raise --max-seconds")

    labels: dict[str, list[str]] = {}
    for column in forecast.labels:
        name = column.name
        while folded(name) in columns or name in labels:
            name += " (given)"
        labels[name] = list(column)
    table = pd.DataFrame(labels | columns)
    table.attrs = {
        "summary": summary,
        "warnings": notes,
        "converged": not watch.was_cut_short,
        "service_level": request.promise.service_level or None,
        "variation": float(demand.variations[0]),
    }
    return table


def _demand(forecast: Forecast, request: Request) -> Day:
    """All the rows, in the order of the table."""
    if request.service is None and forecast.handle_times is None:
        raise InputError("the forecast has no column that looks like a handle time; give --handle-time, or --service")
    shape = request.service or forecast.service or Exponential(1)
    means = np.full(forecast.volumes.size, shape.mean) if forecast.handle_times is None else forecast.handle_times
    variations = np.full(means.size, forecast.variation if request.variation is None else request.variation)
    promise = dataclasses.replace(request.promise, patience=request.promise.patience or forecast.patience)
    return Day(forecast.volumes / forecast.width, means, variations, forecast.width, shape, promise, request.overtime)


def _summary(forecast: Forecast, demand: Day, request: Request) -> str:
    summary = forecast.summary
    if request.service is not None and forecast.handle_times is not None:
        summary += f"; each is the mean of a {type(demand.shape).__name__} law of the shape given"
    elif request.service is not None:
        summary += f"; no column of handle times, so each is the law's mean of {demand.shape.mean:.6g} s"
    if demand.variations.any():
        summary += f"; the volume varies by {demand.variations[0]:.1%} from day to day"
    return summary


def _demands(demand: Day, rows: Mask | slice = slice(None)) -> list[Demand]:
    columns = (each[rows].tolist() for each in (demand.rates, demand.means, demand.variations))
    return [Demand(*row) for row in zip(*columns, strict=True)]


def _each_alone(
    forecast: Forecast, demand: Day, request: Request, watch: Watch, notes: list[str]
) -> tuple[dict[str, Any], Outcome]:
    found = staff_alone(_demands(demand), demand.shape, demand.promise, watch, fractional=request.fractional)
    taking_calls = np.array([each.agents for each in found], float if request.fractional else np.int64)
    columns = _agent_columns(taking_calls, request)
    for name in ("service_level", "occupancy", *(["abandonment"] if demand.promise.patience else [])):
        columns[name] = [getattr(each, name) for each in found]
    if any(doubts := [each.is_in_doubt for each in found]):
        notes.append(f"simulation error leaves the number of agents in doubt in intervals {_rows(np.array(doubts))}")
    whole = np.ceil(taking_calls - 1e-9).astype(np.int64)
    return columns, run_days(demand, forecast.runs, whole, watch, has_details=False)


def _carried_over(
    forecast: Forecast, demand: Day, request: Request, watch: Watch, notes: list[str]
) -> tuple[dict[str, Any], Outcome]:
    outcome = run_days(demand, forecast.runs, None, watch, has_details=True)
    if (unsolved := outcome.agents == UNKNOWN).any():
        alone = staff_alone(_demands(demand, unsolved), Exponential(1), demand.promise, watch)
        outcome.agents[unsolved] = [each.agents for each in alone]
        notes.append(f"intervals {_rows(unsolved)} are staffed alone by Erlang's formula, with no carry-over")
    return _agent_columns(outcome.agents, request) | _day_columns(outcome), outcome


def _checked(
    forecast: Forecast, demand: Day, request: Request, watch: Watch, notes: list[str]
) -> tuple[dict[str, Any], Outcome]:
    assert forecast.roster is not None
    present = forecast.roster * float(_present(request.shrinkage))
    taking_calls = np.floor(present * (1 + 1e-9)).astype(np.int64)
    is_whole = not (forecast.roster % 1).any()
    if not is_whole:
        notes.append("the roster has fractions of agents, and those taking calls are rounded down")
    columns = {"agents": forecast.roster.astype(np.int64) if is_whole else forecast.roster}
    if request.shrinkage or not is_whole:
        columns["before_shrinkage"] = taking_calls
    outcome = run_days(demand, forecast.runs, taking_calls, watch, has_details=True)
    if np.isinf(outcome.delivered.mean_wait).any() and not outcome.warnings:
        notes.append("a day ends with calls but no agents, so some callers wait for ever")
    return columns | _day_columns(outcome), outcome


def _agent_columns(taking_calls: Counts | Floats, request: Request) -> dict[str, Any]:
    if not request.shrinkage:
        return {"agents": taking_calls}
    if request.fractional:
        return {"agents": taking_calls / (1 - request.shrinkage), "before_shrinkage": taking_calls}
    scheduled = [with_shrinkage(count, request.shrinkage) for count in taking_calls.tolist()]
    return {"agents": scheduled, "before_shrinkage": taking_calls}


def _day_columns(outcome: Outcome) -> dict[str, Any]:
    found = outcome.delivered
    return {
        "service_level": found.level,
        "occupancy": found.occupancy,
        "abandonment": found.abandonment,
        "mean_wait_s": found.mean_wait,
    }


def _rows(chosen: Mask) -> str:
    return ", ".join(str(row + 1) for row in np.flatnonzero(chosen)[:12]) + (", ..." if chosen.sum() > 12 else "")


def _overall(outcome: Outcome, demand: Day) -> float:
    is_known = np.isfinite(outcome.delivered.level) & (demand.rates > 0)
    return (
        float(np.average(outcome.delivered.level[is_known], weights=demand.rates[is_known])) if is_known.any() else 0.0
    )


def _contradictions(seen: Replayed, outcome: Outcome, demand: Day) -> list[str]:
    if not seen.contradicts(level := _overall(outcome, demand), demand.promise.service_level):
        return []
    return [
        f"the replay contradicts the model: through these agents {seen.level:.3f} of the log's calls are answered in "
        f"time, not {level:.3f}. They come in bursts, so more agents are needed; raise --variation until the replay "
        "meets the target, or use size --log"
    ]


def _shortfalls(outcome: Outcome, demand: Day, request: Request, is_roster: bool) -> list[str]:
    found = outcome.delivered
    target = demand.promise.service_level
    notes = []
    if (misses := found.level + np.maximum(found.error, _SLIGHT_MISS * (1 - target) / 0.2) < target).any():
        worst = int(np.nanargmin(found.level))
        overall = _overall(outcome, demand)
        remedy = "leave out --roster and give --carry-over" if is_roster else "give --carry-over"
        remedy = "raise --max-seconds" if request.carry_over else remedy
        notes.append(
            f"with queues carried over, {misses.sum():,} of {misses.size:,} intervals miss the target of {target:.4g}: "
            f"{overall:.3f} is delivered overall, and {found.level[worst]:.3f} in interval {worst + 1}. "
            f"For agents that meet it in every interval, {remedy}"
        )
    if is_roster and (overworked := found.occupancy > demand.promise.max_occupancy).any():
        notes.append(f"occupancy is over {demand.promise.max_occupancy:g} in intervals {_rows(overworked)}")
    if (rough := (found.error > _ROUGH) & (demand.calls >= 1)).any():
        notes.append(f"delivered is uncertain by over {_ROUGH} in intervals {_rows(rough)}; see delivered_error")
    return notes
