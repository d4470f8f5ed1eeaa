"""The host side of `climb_run`: its tables, and the check on its buffer."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from ...engine.blocks import BLOCK
from ...engine.lookup import bucket
from ...engine.tally import Tally
from ...model.metrics import AbstractMetric
from ...model.pieces import pieces_of
from ...model.queue import Queue
from ...theory.decay import BuildUp
from ...theory.transform import log_one_minus_exp
from ..gauges import Gauge
from ..memory import Memory
from .ascent import Ascent
from .base import AbstractTiltedSampler, Depth
from .climb_run import Climb, run_climb
from .gap_tilt import GapTilt
from .service_tilt import ServiceTilt

MOST_FUTURE = 2**18


def _steps(ascent: Ascent, future: int) -> np.ndarray:
    """The step of the ascent that each customer from time 0 on should meet, as a column."""
    return np.searchsorted(np.cumsum(ascent.customers)[:-1], np.arange(future))[:, None]


def climb_for(queue: Queue, gauge: Gauge, ascent: Ascent, future: int, unit: float) -> Climb:
    tilt = ascent.tilt
    return Climb(
        gauge,
        ServiceTilt(pieces_of(queue.service).summary, tilt),
        ascent.patience_hazards[_steps(ascent, future)].astype(np.float32),
        np.array(tilt.log_z + log_one_minus_exp(-tilt.log_z), np.float32),
        np.array(tilt.log_z, np.float32),
        np.array(queue.servers * tilt.omega * unit, np.float32),
        np.array(0.013 * queue.service.mean / queue.servers / unit, np.float32),
    )


class ClimbSampler(AbstractTiltedSampler):
    _floats_per_customer = 16
    _cpu_width = 128
    _program = staticmethod(run_climb)

    def __init__(
        self,
        queue: Queue,
        metrics: Sequence[AbstractMetric],
        build_up: BuildUp,
        memory: Memory,
        depth: Depth,
        ascent: Ascent,
        *,
        unit: float | None = None,
    ) -> None:
        self._ascent = ascent
        depth = dataclasses.replace(depth, future=bucket(int(min(depth.future, MOST_FUTURE)), BLOCK))
        super().__init__(queue, metrics, build_up, memory, depth, unit=unit)

    def _extras(self) -> tuple[Climb, GapTilt, np.ndarray]:
        future = int(self._depth.future)
        etas, levels = np.unique(np.append(0.0, self._ascent.etas), return_inverse=True)
        return (
            climb_for(self._queue, self._gauges[0], self._ascent, future, self._unit),
            GapTilt(pieces_of(self._queue._gaps).summary, etas, 0.02 / future, self._unit),
            levels[1:][_steps(self._ascent, future)].astype(np.int32),
        )

    def _cut_short(self, tally: Tally) -> float:
        """The share of the answer from the last fifth of the buffer, which is more than would lie beyond it."""
        return float(tally.mean[1] / max(tally.mean[0], 1e-300))

    def bias(self, tally: Tally, answer: int) -> float:
        return super().bias(tally, answer) + self._cut_short(tally)

    def deepened(self, tally: Tally) -> "ClimbSampler | None":
        depth: Depth | None = dataclasses.replace(self._depth, future=2 * self._depth.future)
        if self._cut_short(tally) < super().bias(tally, 0):
            depth = self._deeper(tally)
        elif self._depth.future >= MOST_FUTURE:
            depth = None
        if depth is None:
            return None
        return ClimbSampler(self._queue, self._metrics, self._build_up, self._memory, depth, self._ascent)
