"""Each metric as a number read from each customer, whose mean per arrival is the metric up to a known scale."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine.hazards import HazardTable
from ..engine.lookup import bucket
from ..engine.quantiles import LONGEST
from ..model.laws import AbstractLaw
from ..model.metrics import (
    Abandonment,
    AbstractMetric,
    InSystemAtLeast,
    JointTail,
    Loss,
    MeanBusy,
    MeanQueueLength,
    MeanWait,
    WaitAbove,
    WorkloadAbove,
)
from ..model.queue import Queue
from ..model.tail import tail_of
from ..process.blocks import idle, overlap_block
from ..process.step import Customer, is_served, sojourn, time_waited
from ..theory.levels import level_of


class Gauge(eqx.Module):
    """A metric on the device. `level` is its time in device units, or its count.

    Given a `patience` law, a customer's own patience is averaged out of Abandonment and left out of WaitAbove, whose
    reading must then be scaled by the chance of being that patient.
    """

    kind: type[AbstractMetric] = eqx.field(static=True)
    level: np.ndarray
    rows: int = eqx.field(static=True)
    patience: HazardTable | None
    workload: np.ndarray | None
    """The work to pass, at a single server."""

    def __init__(self, metric: AbstractMetric, unit: float, patience: AbstractLaw | None = None) -> None:
        self.kind, self.patience = type(metric), None
        if patience is not None and patience.mean > 0 and isinstance(metric, Abandonment | WaitAbove):
            self.patience = HazardTable(tail_of(patience), tail_of(patience).ages, unit)
        self.level = np.array(min(metric.t / unit, LONGEST) if isinstance(metric, WaitAbove) else 0, np.float32)
        self.rows, self.workload = 0, None
        if isinstance(metric, InSystemAtLeast):
            self.level, self.rows = np.array(metric.k, np.float32), bucket(metric.k)
        if isinstance(metric, WorkloadAbove | JointTail) and (tail := level_of(metric)):
            self.level, self.rows = np.array(tail.behind + 1, np.float32), bucket(tail.behind + 1)
            self.workload = np.array(min(tail.time / unit, LONGEST), np.float32)

    def begin(self, servers: Array, kernel: str) -> Array | None:
        """What the gauge must remember, given the start: for a count of k, the k longest stays, then any workload."""
        if not self.rows:
            return None
        stays = jnp.where(servers < jnp.inf, servers, 0)
        kept = overlap_block(idle(self.level, self.rows, servers.shape[1]), stays, jnp.zeros_like(stays), kernel)[0]
        return kept if self.workload is None else jnp.concatenate([kept, stays[:1]])

    def read(
        self, kept: Array | None, block: Customer, offered: Array, kernel: str, spans: Array | None = None
    ) -> tuple[Array | None, Array]:
        """The new memory, and the reading of each customer in a block.

        A count is read over each customer's gap, or over `spans`, which are other draws from the gaps' law.
        """
        if kept is not None:
            longest, covered = overlap_block(kept[: self.rows], sojourn(offered, block), block.gap, kernel)
            if self.workload is not None:
                work, works = lax.scan(_add_work, kept[-1], (sojourn(offered, block), block.gap))
                longest, covered = jnp.concatenate([longest, work[None]]), jnp.clip(works - self.workload, 0, covered)
            return longest, jnp.minimum(covered, block.gap if spans is None else spans)
        if self.patience is not None:
            joined = jnp.where(offered < jnp.inf, offered, 0)
            if self.kind is WaitAbove:
                return None, (joined > self.level).astype(jnp.float32)
            # Patience that runs out just as service starts is enough, so look just before that.
            return None, jnp.where(joined > 0, -jnp.expm1(-self.patience(joined * (1 - 1e-7))), 0)
        served, waited = is_served(offered, block), time_waited(offered, block)
        readings = {
            Loss: offered == jnp.inf,
            Abandonment: (offered < jnp.inf) & ~served,
            WaitAbove: waited > self.level,
            MeanWait: waited,
            MeanQueueLength: waited,
            MeanBusy: served,
        }
        return None, readings[self.kind].astype(jnp.float32)


def _add_work(work: Array, stay_and_gap: tuple[Array, Array]) -> tuple[Array, Array]:
    """At one server with no abandonment, the workload lasts until the last customer present leaves."""
    stay, gap = stay_and_gap
    work = jnp.maximum(work, stay)
    return jnp.maximum(work - gap, 0), work


def log_scale(metric: AbstractMetric, queue: Queue, unit: float) -> float:
    """The log of the metric over the mean reading. Averages over time follow from Little's law."""
    if isinstance(metric, MeanBusy):
        return math.log(queue.offered_load)
    if isinstance(metric, MeanQueueLength | InSystemAtLeast | WorkloadAbove | JointTail):
        return math.log(unit / queue.mean_gap)
    return math.log(unit) if isinstance(metric, MeanWait) else 0.0


def reads_yes_or_no(metric: AbstractMetric) -> bool:
    return isinstance(metric, Loss | Abandonment | WaitAbove | MeanBusy)
