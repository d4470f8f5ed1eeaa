"""Looking further back, a level at a time, until each draw of a batch is known."""

import math
from typing import Any

import jax
import numpy as np

from ...engine.hazards import NEVER
from ...engine.kernel import active_kernel
from ...engine.lookup import bucket
from ...engine.quantiles import LONGEST, QuantileTable
from ...engine.sampler import LANES, lanes_for, width_for
from ...engine.streams import make_keys
from ...model.checks import Floats, InputError
from ...model.pieces import pieces_of
from ...model.queue import Queue
from ...model.tail import tail_of
from ...process.blocks import BLOCK
from ...process.units import device_unit
from ...theory.decay import never_fills
from .levels import LEVELS, MOST_CUSTOMERS, Records, levels_for
from .passes import NOT_FOUND, gap_total, look_back, run_forward
from .stream import TILTED, Lanes, PastPlan

_LOSS_BOUND_SHARE = 0.25
"""Of a level's span. A loss system must coalesce in the time that the bound leaves over."""
_INFINITE_BOUND_SHARE = 0.8
"""With nothing to coalesce, the gaps need only be likely to add up to the bound."""


class Setup:
    """What all batches of one queue share. A batch has `draws` at most."""

    def __init__(self, queue: Queue, draws: int = 1) -> None:
        self.queue = queue
        self.kernel = active_kernel()
        self.can_fill = not never_fills(queue.gaps, queue.service, queue.servers)
        self.levels = levels = levels_for(queue, _LOSS_BOUND_SHARE if self.can_fill else _INFINITE_BOUND_SHARE)
        self.unit = unit = device_unit(queue.gaps, queue.service)
        # Five Poisson deviations. A draw with more present is run again in a larger array.
        usual_most = queue.offered_load + 5 * math.sqrt(queue.offered_load) + 5
        self.rows = bucket(int(queue.servers if self.can_fill else usual_most))
        self.width = lanes_for(draws, width_for(128, 8 * self.rows))
        plan = PastPlan(
            gaps=QuantileTable(pieces_of(queue.gaps), unit),
            services=QuantileTable(pieces_of(queue.service), unit),
            base_blocks=np.array(levels.base // BLOCK, np.int32),
            record_times=np.append(np.inf, np.minimum(levels.record_times / unit, LONGEST)).astype(np.float32),
            record_hazards=np.append(1, np.minimum(levels.record_hazards, NEVER)).astype(np.float32),
            eta=np.array(levels.eta * unit, np.float32),
        )
        self.plan = jax.device_put(plan)


class Search:
    """The draws numbered from `first`. Nothing learned about a draw is ever thrown away or drawn again."""

    def __init__(self, setup: Setup, seed: int, stage: int, first: int, count: int) -> None:
        self._setup = setup
        self._keys = make_keys(seed, stage)
        levels = setup.levels
        random = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stage, first)))
        exponentials = random.standard_exponential((count, 3 * LEVELS + 1))
        self._records = Records.draw(levels, exponentials[:, 1:].reshape(count, 3, LEVELS).swapaxes(0, 1))
        self.ages = tail_of(setup.queue.gaps).equilibrium_quantile(exponentials[:, 0])
        self.depths = self._records.depths(levels)
        self.residuals = np.zeros((count, 0))
        self.coalescence_times = np.full(count, np.nan)

        reachable = (self._records.first_records < levels.lengths) & (2 * levels.lengths <= MOST_CUSTOMERS)
        positions = np.where(reachable, self._records.first_records - 2 * levels.lengths, 0)
        self._lanes = Lanes(
            numbers=np.arange(first, first + count, dtype=np.uint32),
            ages=np.minimum(self.ages / setup.unit, LONGEST).astype(np.float32),
            records=np.vstack([np.zeros(count), positions.T]).astype(np.int32),
            attempts=np.zeros((LEVELS + 1, count), np.int32),
        )
        self._settled = np.zeros(count, int)
        """How many of each draw's levels have their gaps fixed."""

    @property
    def unknown(self) -> np.ndarray:
        return np.isnan(self.coalescence_times)

    @property
    def next_customers(self) -> int:
        """How far back the next `advance` will look."""
        return self._setup.levels.base << int(self.depths[self.unknown].min())

    def advance(self) -> None:
        """Try the shallowest of the unknown draws, and send those that fail a level deeper."""
        if self.next_customers > MOST_CUSTOMERS:
            raise InputError(f"a draw needs over {MOST_CUSTOMERS:,} customers of its past; use estimate() instead")
        depth = int(self.depths[self.unknown].min())
        draws = np.flatnonzero(self.unknown & (self.depths == depth))
        for level in range(int(self._settled[draws].min()), depth):
            self._settle_gaps(draws[self._settled[draws] <= level], level)
        self._settled[draws] = depth
        attempt = self._coalesce if self._setup.can_fill else self._count_present
        for group in self._groups(draws):
            attempt(group, depth)
        self.depths[draws[self.unknown[draws]]] += 1

    def _groups(self, draws: np.ndarray) -> list[np.ndarray]:
        """Full batches, filled up with repeats. The last few draws go in narrow ones."""
        width = self._setup.width if draws.size > 3 * LANES else LANES
        return [np.resize(draws[first : first + width], width) for first in range(0, draws.size, width)]

    def _call(self, function: Any, draws: np.ndarray, *arguments: Any, **static: int) -> Any:
        """One of the `passes`, for some of the draws."""
        lanes = Lanes(*(array[..., draws] for array in self._lanes))
        return jax.device_get(
            function(self._setup.plan, self._keys, lanes, *arguments, kernel=self._setup.kernel, **static)
        )

    def _blocks(self, depth: int) -> np.int32:
        return np.int32(self._setup.levels.base // BLOCK << depth)

    def _shortfalls(self, draws: np.ndarray, level: int) -> Floats:
        """By how much a level's gaps, as now attempted, fall short of its bound."""
        span = self._blocks(level), self._blocks(level + 1)
        totals = np.zeros(self.ages.size)
        for group in self._groups(draws):
            totals[group] = self._call(gap_total, group, *span)
        return self._setup.levels.bounds[level] - totals[draws] * self._setup.unit

    def _settle_gaps(self, draws: np.ndarray, level: int) -> None:
        """Fix which gaps a level has.

        A suspect level proposes tilted gaps, and keeps them with their likelihood ratio over Chernoff's bound if they
        fall short. That is exactly as often as plain gaps would. Every other level is drawn until it is good.
        """
        attempts = self._lanes.attempts[level + 1]
        levels = self._setup.levels
        suspects = draws[self._records.suspect[draws, level]]
        attempts[suspects] = TILTED
        short = self._shortfalls(suspects, level)
        attempts[suspects[(short <= 0) | (self._records.acceptances[suspects, level] < levels.eta * short)]] = 0
        plain = draws[attempts[draws] != TILTED]
        while (plain := plain[self._shortfalls(plain, level) > 0]).size:
            attempts[plain] += 1

    def _coalesce(self, draws: np.ndarray, depth: int) -> None:
        setup = self._setup
        bound = np.float32(setup.levels.bounds[depth] / setup.unit)
        servers = np.int32(setup.queue.servers)
        residuals, found = self._call(run_forward, draws, self._blocks(depth), bound, servers, rows=setup.rows)
        known = found != NOT_FOUND
        if known.any():
            present = self._call(look_back, draws, self._blocks(depth), found, rows=0)
            self._store(draws[known], residuals[:servers, known], present.oldest[known])

    def _count_present(self, draws: np.ndarray, depth: int) -> None:
        rows = self._setup.rows
        now = np.zeros(draws.size, np.int32)
        # A full array has no room for some. The same customers then go through a larger one.
        while (present := self._call(look_back, draws, self._blocks(depth), now, rows=rows)).number.max() > rows:
            rows *= 2
        known = present.span * self._setup.unit >= self._setup.levels.bounds[depth]
        self._store(draws[known], np.sort(present.residuals[known]).T, present.oldest[known])

    def _store(self, draws: np.ndarray, rising: np.ndarray, times: np.ndarray) -> None:
        falling = rising[rising.any(axis=1)][::-1].T.astype(np.float64) * self._setup.unit
        if (missing := falling.shape[1] - self.residuals.shape[1]) > 0:
            self.residuals = np.pad(self.residuals, ((0, 0), (0, missing)))
        self.residuals[draws, : falling.shape[1]] = falling
        self.coalescence_times[draws] = times.astype(np.float64) * self._setup.unit
