"""A sampler's program, moved inside JAX to the laws and the load at which a pure function is called.

A program is a pytree, and the laws enter it only through a few public kinds of part. Each of those is moved wherever it
is found, so nothing here knows how any one program is laid out.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.hazards import NEVER
from ...methods.gradient.directions import ROLES
from ...methods.gradient.likelihood import start_logs, start_response
from ...methods.scorer import Scorer
from ...methods.tilted.observables import AbstractOverPatience
from ...methods.tilted.past import PastTilt
from ...model.queue import Queue
from ...process.observables import AbstractObservable
from ...process.sources import CustomerSource
from ...process.start import EquilibriumStart
from .tables import Shaped, Slowed, hazards_at, rehazarded, replaced, rescaled, reshaped

_TABLES = dict(zip(ROLES, ("gaps", "services", "patiences"), strict=True))
"""The field, in a source and in a scorer, that holds each of a queue's laws."""
_LAW_PARTS = (CustomerSource, EquilibriumStart, Scorer, AbstractObservable)


def _is_law_part(node: Any) -> bool:
    return isinstance(node, _LAW_PARTS)


def split_program(program: Any) -> tuple[Any, Any]:
    """The parts that say what is estimated, and the rest, which only suits the program to its load."""
    return eqx.partition(program, _is_law_part, is_leaf=_is_law_part)


class GridPoint(NamedTuple):
    """What was planned for one load."""

    tuning: Any
    """The second part of `split_program`."""
    load: np.ndarray
    log_start_load: np.ndarray
    log_counts: np.ndarray
    """The log of the start's chance of each number busy."""
    follows: np.ndarray
    """The derivative of the log of the start's load by the log of the queue's."""

    @staticmethod
    def of(program: Any, queue: Queue, start_load: float, load: float) -> "GridPoint":
        _, tuning = split_program(program)
        _, follows = start_response(queue, start_load)
        return GridPoint(
            tuning=tuning,
            load=np.asarray(load, np.float32),
            log_start_load=np.asarray(math.log(start_load), np.float32),
            log_counts=np.asarray(start_logs(queue, start_load), np.float32),
            follows=np.asarray(follows, np.float32),
        )


@dataclasses.dataclass(frozen=True)
class Move:
    """Where a pure function is called. Time is counted in a unit that follows the service's scale."""

    shaped: dict[str, Shaped]
    """The tables of each law whose shape has changed."""
    service: Shaped
    factors: dict[str, Array]
    """By which each law's times are multiplied."""
    speed: Array
    """By which a metric's times are."""
    load: Array
    point: GridPoint
    """The nearest to that load."""

    def program(self, law_parts: Any) -> Any:
        moved = jax.tree.map(self._part, law_parts, is_leaf=_is_law_part)
        program = eqx.combine(moved, self.point.tuning, is_leaf=_is_law_part)
        if "service" not in self.shaped:
            return program
        return jax.tree.map(self._reaimed, program, is_leaf=lambda node: isinstance(node, PastTilt))

    def _part(self, part: Any) -> Any:
        if isinstance(part, CustomerSource):
            return self._source(part)
        if isinstance(part, EquilibriumStart):
            return self._start(part)
        return self._scorer(part) if isinstance(part, Scorer) else self._observable(part)

    def _source(self, source: CustomerSource) -> CustomerSource:
        for role, name in _TABLES.items():
            if (table := getattr(source, name)) is not None:
                table = reshaped(table, self.shaped[role].log_times) if role in self.shaped else table
                source = replaced(source, **{name: rescaled(table, self.factors[role])})
        return source

    def _hazards(self, table: Any, role: str) -> Any:
        if table is None:
            return None
        return Slowed(
            rehazarded(table, self.shaped[role].log_times) if role in self.shaped else table, self.factors[role]
        )

    def _start_counts(self) -> tuple[Array, Array, Array]:
        """The change in the log of the start's load, each number busy, and its log chance."""
        point = self.point
        shift = point.follows * (self.load - point.load)
        counts = jnp.arange(point.log_counts.size, dtype=jnp.float32)
        return shift, counts, jax.nn.log_softmax(point.log_counts + shift * (counts - jnp.argmax(point.log_counts)))

    def _start(self, start: EquilibriumStart) -> EquilibriumStart:
        shift, _, logs = self._start_counts()
        thresholds = jnp.clip(-lax.cumlogsumexp(logs, reverse=True)[1:], 0, NEVER)
        thresholds = jnp.asarray(start.thresholds).at[: thresholds.size].set(thresholds)
        start = replaced(start, thresholds=thresholds, log_load=self.point.log_start_load + shift)
        if self.service.log_residuals is None:
            return start
        return replaced(start, times_left=reshaped(start.times_left, self.service.log_residuals))

    def _scorer(self, scorer: Scorer) -> Scorer:
        for role, name in _TABLES.items():
            if (scores := getattr(scorer, name)) is not None:
                hazard_at = self._hazards(scores.hazard_at, role)
                scores = self.shaped[role].scores if role in self.shaped else scores
                scorer = scorer._replace(**{name: replaced(scores, hazard_at=hazard_at)})
        _, counts, logs = self._start_counts()
        slopes = self.point.follows * self.service.load_slopes
        mean_busy = (jnp.exp(logs) * counts).sum()
        return scorer._replace(per_busy=slopes + self.service.residual_lifts, start_offset=-mean_busy * slopes)

    def _observable(self, observable: AbstractObservable) -> AbstractObservable:
        observable = observable.scaled(self.speed)
        if isinstance(observable, AbstractOverPatience):
            return observable.with_patience(self._hazards(observable.patience, "effective_patience"))
        return observable

    def _reaimed(self, node: Any) -> Any:
        """The aim's hazards also decide the start state and what is seen of a service, so they must be true."""
        if not isinstance(node, PastTilt):
            return node
        hazards, slopes = hazards_at(node.aim.service.ages, self.service.log_residuals, node.lasting)
        table = rehazarded(node.aim.service, self.service.log_times, node.lasting)
        return node._replace(
            aim=replaced(node.aim, service=table, equilibrium_hazards=hazards, equilibrium_slopes=slopes)
        )


def log_left_out(program: Any) -> Any:
    """The log of any constant factor that the program's readings lack."""
    parts = jax.tree.leaves(program, is_leaf=_is_law_part)
    return sum(part.log_left_out() for part in parts if isinstance(part, AbstractOverPatience))
