"""The host side of `climb_run`: its tables, and the check on its buffer."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...engine.lookup import bucket
from ...engine.moments import Moments
from ...model.metrics import AbstractMetric
from ...model.pieces import pieces_of
from ...model.queue import Queue
from ...process.blocks import BLOCK
from ...theory.decay import BuildUp
from ...theory.transform import log_one_minus_exp
from ..gauges import Gauge
from ..warm_up import WarmUpBias
from .base import AbstractTiltedSampler, Depth
from .gap_tilt import GapTilt
from .long_queue_run import QueueTilt, run_climb
from .queue_build_up import QueueBuildUp
from .service_tilt import ServiceTilt

MOST_FUTURE = 2**18


def _steps(ascent: QueueBuildUp, future: int) -> np.ndarray:
    """The step of the ascent that each customer from time 0 on should meet, as a column."""
    return np.searchsorted(np.cumsum(ascent.customers)[:-1], np.arange(future))[:, None]


def queue_tilt_for(queue: Queue, gauge: Gauge, ascent: QueueBuildUp, future: int, unit: float) -> QueueTilt:
    tilt = ascent.tilt
    return QueueTilt(
        gauge,
        ServiceTilt(pieces_of(queue.service).summary, tilt),
        ascent.patience_hazards[_steps(ascent, future)].astype(np.float32),
        np.array(tilt.log_z + log_one_minus_exp(-tilt.log_z), np.float32),
        np.array(tilt.log_z, np.float32),
        np.array(queue.servers * tilt.omega * unit, np.float32),
        np.array(0.013 * queue.service.mean / queue.servers / unit, np.float32),
    )


class LongQueueSampler(AbstractTiltedSampler):
    _floats_per_customer = 16
    _cpu_width = 128
    _program = staticmethod(run_climb)

    def __init__(
        self,
        queue: Queue,
        metrics: Sequence[AbstractMetric],
        build_up: BuildUp,
        memory: WarmUpBias,
        depth: Depth,
        ascent: QueueBuildUp,
        *,
        unit: float | None = None,
    ) -> None:
        self._ascent = ascent
        depth = dataclasses.replace(depth, future=bucket(int(min(depth.future, MOST_FUTURE)), BLOCK))
        super().__init__(queue, metrics, build_up, memory, depth, unit=unit)

    def _extras(self) -> tuple[QueueTilt, GapTilt, np.ndarray]:
        future = int(self._depth.future)
        etas, levels = np.unique(np.append(0.0, self._ascent.etas), return_inverse=True)
        return (
            queue_tilt_for(self._queue, self._gauges[0], self._ascent, future, self._unit),
            GapTilt(pieces_of(self._queue.gaps).summary, etas, 0.02 / future, self._unit),
            levels[1:][_steps(self._ascent, future)].astype(np.int32),
        )

    def _cut_short(self, moments: Moments) -> float:
        """The share of the answer from the last fifth of the buffer, which is more than would lie beyond it."""
        return float(moments.mean[1] / max(moments.mean[0], 1e-300))

    def bias(self, moments: Moments, answer: int) -> float:
        return super().bias(moments, answer) + self._cut_short(moments)

    def refined(self, moments: Moments) -> "LongQueueSampler | None":
        depth: Depth | None = dataclasses.replace(self._depth, future=2 * self._depth.future)
        if self._cut_short(moments) < super().bias(moments, 0):
            depth = self._deeper(moments)
        elif self._depth.future >= MOST_FUTURE:
            depth = None
        if depth is None:
            return None
        return LongQueueSampler(self._queue, self._metrics, self._build_up, self._memory, depth, self._ascent)
