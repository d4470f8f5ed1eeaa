"""A sampler's plan, moved inside JAX to the laws and the load at which a pure function is called."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...methods.gauges import Gauge
from ...methods.gradient.directions import ROLES
from ...methods.gradient.likelihood import start_logs, start_response
from ...methods.scorer import Scorer
from ...model.metrics import WaitAbove
from .load_grid import by_load
from .tables import Shaped, Slowed, hazards_at, rehazarded, replaced, rescaled, reshaped

_TABLES = dict(zip(ROLES, ("gaps", "services", "patiences"), strict=True))


class Rung(NamedTuple):
    """What was planned for one load: the parts `by_load`, and the start."""

    parts: Any
    load: np.ndarray
    log_start_load: np.ndarray
    log_counts: np.ndarray
    """The log of the start's chance of each number busy."""
    follows: np.ndarray


def is_gauge(node: Any) -> bool:
    return isinstance(node, Gauge)


def rung_of(sampler: Any, load: float) -> Rung:
    log_counts = start_logs(sampler._queue, sampler._start_load)
    numbers = load, math.log(sampler._start_load), log_counts, start_response(sampler._queue, sampler._start_load)[1]
    return Rung(by_load(sampler), *(np.asarray(number, np.float32) for number in numbers))


def _moved_hazards(table: Any, shaped: Shaped | None, factor: Array) -> Any:
    return table and Slowed(rehazarded(table, shaped.log_times) if shaped else table, factor)


def with_laws(plan: Any, scorer: Scorer, shaped: dict[str, Shaped], factors: dict[str, Array]) -> tuple[Any, Scorer]:
    for role, name in _TABLES.items():
        table, scores, shape = getattr(plan.tables, name), getattr(scorer, name), shaped.get(role)
        if table is not None:
            table = rescaled(reshaped(table, shape.log_times) if shape else table, factors[role])
            plan = plan._replace(tables=replaced(plan.tables, **{name: table}))
        if scores is not None:
            hazard_at = _moved_hazards(scores.hazard_at, shape, factors[role])
            scorer = scorer._replace(**{name: replaced(shape.scores if shape else scores, hazard_at=hazard_at)})
    return plan, scorer


def with_start(plan: Any, scorer: Scorer, rung: Rung, load: Array, service: Shaped) -> tuple[Any, Scorer]:
    shift, counts = rung.follows * (load - rung.load), jnp.arange(rung.log_counts.size, dtype=jnp.float32)
    logs = jax.nn.log_softmax(rung.log_counts + shift * (counts - jnp.argmax(rung.log_counts)))
    thresholds = jnp.clip(-lax.cumlogsumexp(logs, reverse=True)[1:], 0, 1e4)
    start = replaced(
        plan.start,
        thresholds=plan.start.thresholds.at[: thresholds.size].set(thresholds),
        log_load=rung.log_start_load + shift,
    )
    if service.log_residuals is not None:
        start = replaced(start, residuals=reshaped(start.residuals, service.log_residuals))
    slopes, mean_busy = rung.follows * service.load_slopes, (jnp.exp(logs) * counts).sum()
    return plan._replace(start=start), scorer._replace(
        per_busy=slopes + service.residual_lifts, start_offset=-mean_busy * slopes
    )


def regauged(gauge: Gauge, shaped: Shaped | None, factor: Array, speed: Array) -> Gauge:
    return replaced(
        gauge,
        level=gauge.level * speed if gauge.kind is WaitAbove else gauge.level,
        workload=None if gauge.workload is None else gauge.workload * speed,
        patience=_moved_hazards(gauge.patience, shaped, factor),
    )


def with_aim(plan: Any, service: Shaped) -> Any:
    """The aim's hazards also decide the start state and what is seen of a service, so they must be the true ones."""
    aim = plan.aim
    hazards, slopes = hazards_at(aim.service.ages, service.log_residuals, plan.lasting)
    table = rehazarded(aim.service, service.log_times, plan.lasting)
    return plan._replace(aim=replaced(aim, service=table, equilibrium_hazards=hazards, equilibrium_slopes=slopes))
