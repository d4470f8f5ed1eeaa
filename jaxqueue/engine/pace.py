"""Where a run begins, and when it takes wider launches or moves to an accelerator.

XLA may round a float32 sum differently at another width, so these choices follow from the moments, which the seed
decides. The clock can only forbid a launch that would not be done in time.
"""

import contextlib
import dataclasses
import math
import time
from collections.abc import Iterator

from .background import Background, awaited
from .demand import Demand, Place
from .devices import bytes_per_launch, chosen_device, host_device, is_accelerated, is_cpu, on_device, on_host
from .kernel import active_kernel
from .sampler import MOST_LANES, AbstractSampler

FILLING_LANES = 2**13
"""About the number of cores in a GPU. With fewer lanes, a launch takes as long as one replication does."""
_NARROW = 64
"""Samplers choose chunks of at most this width where replications are long."""
_LANE_SLOWNESS = 30
"""How many times longer a replication takes in one thread of a GPU than in one lane of the CPU kernel, on paper."""
_WIDTHS = tuple(MOST_LANES >> shift for shift in (0, 2, 4, 6, 8))
"""Each is compiled afresh, so there are few."""
_TRIAL_LAUNCHES = 4
"""Of one width before a wider one, by when one has been timed."""
_LAUNCHES_SAVED = 16
"""A wider launch is compiled only if at least so many of the present ones are still needed."""
_MOST_GROWTH = 16
"""A launch holds at most this many times the replications so far, on which the guess at those needed rests."""
_SHARE_OF_TIME_LEFT = 1 / 3
"""The most that a wider launch may be expected to take. It must be compiled first, and two run at once."""


def first_place(sampler: AbstractSampler) -> Place:
    """Long replications begin on the CPU kernel, unless the caller chose a device.

    A lane of an accelerator is slow, and only their number makes up for it.
    """
    if not is_accelerated():
        return Place.CPU
    if sampler.width > _NARROW or chosen_device() is not None or host_device() is None:
        return Place.ACCELERATOR
    with on_host():
        return Place.ACCELERATOR if active_kernel() == "jax" else Place.HOST


class Pace:
    """Decides for one sampler."""

    def __init__(self, sampler: AbstractSampler) -> None:
        self._sampler = sampler
        self._most_lanes = math.inf

    def measuring(self) -> Iterator[None]:
        """Find how many lanes fit on the accelerator, if that is not known. It ticks, as this may need compiling."""
        if self._most_lanes < math.inf:
            return
        device = chosen_device()

        def bytes_per_lane() -> int:
            with on_device(device):
                return self._sampler.bytes_per_lane()

        with contextlib.closing(Background(1)) as pool:
            each = yield from awaited(pool.submit(bytes_per_lane))
        self._most_lanes = bytes_per_launch() // each if each else 0

    def wider(self, demand: Demand, count: int) -> Demand | None:
        """What should take the place of `demand` now that `count` replications are done, if anything."""
        if demand.place is Place.CPU or count < self._sampler.least_replications:
            return None
        wanted = demand.needed - count
        if demand.place is Place.HOST:
            most = wanted if wanted >= FILLING_LANES else 0
            least = FILLING_LANES // 2
        else:
            is_due = count - demand.first >= _TRIAL_LAUNCHES * demand.lanes and wanted >= _LAUNCHES_SAVED * demand.lanes
            most = min(wanted, _MOST_GROWTH * count) if is_due else 0
            least = 2 * demand.lanes
        seconds = (demand.deadline - time.monotonic()) * _SHARE_OF_TIME_LEFT
        for lanes in _WIDTHS:
            if least <= lanes <= min(most, self._most_lanes) and _expected_seconds(demand, lanes) <= seconds:
                return dataclasses.replace(demand, place=Place.ACCELERATOR, lanes=lanes, first=count, launch_seconds=0)
        return None


def _expected_seconds(demand: Demand, lanes: int) -> float:
    """Of a launch of so many lanes on the accelerator, from those of the launches now."""
    if is_cpu():
        return demand.launch_seconds * lanes / demand.lanes
    slowness = _LANE_SLOWNESS if demand.place is Place.HOST else 1
    return demand.launch_seconds * slowness * max(lanes, FILLING_LANES) / max(demand.lanes, FILLING_LANES)
