"""Who is in service before a loss: Q(t, y), the mean number in service at time t with more than y left.

Each tilted sampler of `Loss` draws the past of one arrival, with likelihood ratio L. Counting over that past gives
Q = E[L * lost * count] / E[L * lost], a ratio of two unbiased means. It is the mean of the paths in Figure 5 of
Blanchet and Lam, "Rare-Event Simulation for Many-Server Queues" (2014), lined up at the loss.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ..engine.moments import Moments, Outcomes
from ..engine.sampler import AbstractSampler
from ..model.checks import Floats


class Grid(eqx.Module):
    """`points` times that end at 0, and as many residual times that begin there, each `step` apart."""

    step: Any
    points: int = eqx.field(static=True)

    @property
    def span(self) -> float:
        return self.step * (self.points - 1)

    def in_units(self, unit: float) -> "Grid":
        return Grid(np.array(self.step / unit, np.float32), self.points)

    def counts(self, ages: Array, ends: Array, served: Array) -> Array:
        """Q as [t, y, replication], for customers who came `ages` before time 0 and leave at `ends`."""
        points = self.points
        lanes = jnp.arange(ages.shape[1], dtype=jnp.int32)
        since = jnp.clip(jnp.ceil(points - 1 - ages / self.step), 0, points).astype(jnp.int32)
        until = jnp.clip(jnp.ceil(points - 1 + ends / self.step), 0, 2 * points - 1).astype(jnp.int32)
        cells = jnp.zeros((points + 1, 2 * points, lanes.size), jnp.float32)
        cells = cells.at[since, until, lanes].add(served.astype(jnp.float32))
        outlasting = jnp.cumsum(jnp.cumsum(cells, axis=0)[:, ::-1], axis=1)[:, ::-1]
        rows = np.arange(points, dtype=np.int32)[:, None]
        return outlasting[rows, rows + rows.T + 1]


class Occupancy(NamedTuple):
    """A chunk of replications."""

    log_ratios: Any
    lost: Any
    start: Any
    """What the sampler needs to check its start."""
    counts: Any


class OccupancySampler(AbstractSampler):
    """A sampler of `Loss`, with the counts at each loss besides.

    `loss` must have `occupancy_program(grid)`, which gives an `Occupancy`, and `occupancy_checks(chunk, grid)`, which
    gives the outcomes that its own `bias` reads.
    """

    name = "tilted"

    def __init__(self, loss: Any, grid: Grid) -> None:
        self._loss = loss
        self._grid = grid
        self.program = jax.device_put(loss.occupancy_program(grid))
        self.width = loss.width

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Outcomes]:
        chunk = self.program.fetch(keys, first)
        counts = chunk.lost * chunk.counts
        # The variance of a sum gives a covariance, which running moments do not keep.
        outcomes = {"answers": chunk.lost, "counts": counts, "counts_and_lost": counts + chunk.lost}
        return chunk.log_ratios.sum(axis=0), outcomes | self._loss.occupancy_checks(chunk, self._grid)

    def log_scale(self, answer: int) -> float:
        return float(self._loss.log_scale(answer))

    def bias(self, moments: Moments, answer: int) -> float:
        return float(self._loss.bias(moments, answer))

    def refined(self, moments: Moments) -> "OccupancySampler | None":
        deeper = self._loss.refined(moments)
        return deeper and OccupancySampler(deeper, self._grid)


def mean_counts(moments: Moments, points: int) -> tuple[Floats, Floats]:
    """Q given a loss, and its standard errors by the delta method."""
    lost = moments.mean_of("answers")
    means = moments["counts"].mean / lost
    of_lost, of_counts, of_sums = (moments[name].std_error ** 2 for name in ("answers", "counts", "counts_and_lost"))
    covariances = (of_sums - of_counts - of_lost) / 2
    errors = np.sqrt(np.maximum(of_counts - 2 * means * covariances + means**2 * of_lost, 0)) / lost
    return means.reshape(points, points), errors.reshape(points, points)
