"""Pathwise derivatives of the mean wait: infinitesimal perturbation analysis.

Where everyone is served, each wait is a Lipschitz function of the earlier gaps and services. With the random numbers
held fixed, the derivative of its mean is therefore the mean of its derivative, which makes the estimate unbiased:

    d E[wait] = E[sum over earlier times X of (d wait / d X) dX].

That holds whatever happens to the laws' supports. See Glasserman, "Gradient Estimation via Perturbation Analysis"
(1991).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...engine.scores import Cells, cell_probs, independent_rows
from ...engine.streams import Stream
from ...model.checks import Floats
from ...model.laws import AbstractDiscreteLaw, AbstractLaw
from ...model.metrics import AbstractMetric, MeanQueueLength, MeanWait
from ...model.queue import Queue
from ...model.tail import tail_of
from ...process.blocks import admit_block
from ...process.rollout import Step
from ...process.step import Customer, State
from ..scorer import Derivatives, block_hazards
from .directions import Direction, cell_starts, velocities

_START_LEFT = 0.002
"""The share of the start's customers that may outlast the warm-up. A judgement: a tenth of the default `rtol`."""


class Tangents(NamedTuple):
    """The derivative accumulator of the residual times, by each independent way in which a law moves."""

    gaps: Cells | None
    services: Cells | None
    mix: np.ndarray
    """How each direction is made of those ways."""

    @property
    def directions(self) -> int:
        return len(self.mix)

    def init(self, servers: Array) -> Array:
        return jnp.zeros((self.mix.shape[1], *servers.shape), jnp.float32)

    def observe(self, held: Array, step: Step, readings: Array) -> tuple[Array, Derivatives]:
        still = jnp.zeros_like(readings)
        pushes = []
        if self.gaps:
            pushes += [Customer(still, row) for row in self.gaps(block_hazards(step.streams, step.number, Stream.GAPS))]
        if self.services:
            hazards = block_hazards(step.streams, step.number, Stream.SERVICES)
            pushes += [Customer(row, still) for row in self.services(hazards)]

        def pushed(residuals: Array, push: Customer) -> tuple[Array, Array]:
            primals = step.found, step.inputs.customers
            tangents = State(residuals, None), push
            _, (state, waits) = jax.jvp(lambda state, block: admit_block(state, block, "jax"), primals, tangents)
            return state.servers, waits.sum(axis=0)

        held, waits = jax.vmap(pushed)(held, jax.tree.map(lambda *rows: jnp.stack(rows), *pushes))
        derivatives = (self.mix[:, :, None] * waits).sum(axis=1)
        return held, Derivatives(derivatives, jnp.zeros_like(derivatives))


def tangents_for(queue: Queue, metric: AbstractMetric, directions: Sequence[Direction], unit: float) -> Tangents | None:
    """None where pathwise derivatives are not valid. With both laws discrete, ties put kinks in the mean."""
    laws = {"gaps": queue.gaps, "service": queue.service}
    can_tie = all(isinstance(law, AbstractDiscreteLaw) for law in laws.values())
    if can_tie or not (queue.serves_everyone and type(metric) in (MeanWait, MeanQueueLength)):
        return None
    tables = {}
    for role, law in laws.items():
        rows = [velocities(law, direction, role) for direction in directions]
        if any(row is None for row in rows):
            return None
        tables[role] = _cells(law, np.array(rows) / unit)
    mixes = [cells.mix for cells in tables.values() if cells]
    return Tangents(tables["gaps"], tables["service"], np.hstack(mixes)) if mixes else None


def _cells(law: AbstractLaw, speeds: Floats) -> Cells | None:
    if not speeds.any():
        return None
    starts = cell_starts(law)
    kept, mix = independent_rows(speeds * cell_probs(starts))
    return Cells(starts, speeds[kept], mix)


def pathwise_warm_up(queue: Queue) -> float:
    """Customers enough for nearly all of the start to have left. It has no derivative, though it should."""
    return float(tail_of(queue.service).equilibrium_quantile(-np.log([_START_LEFT]))[0]) / queue.mean_gap
