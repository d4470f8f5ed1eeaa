"""A queue on the device, and its untilted customers."""

import equinox as eqx
import numpy as np
from jax import Array

from ..engine.lookup import bucket
from ..engine.quantiles import QuantileTable
from ..engine.streams import Stream
from ..model.checks import InputError
from ..model.laws.gamma import Exponential
from ..model.pieces import pieces_of
from ..model.queue import Queue
from ..model.varying import AbstractVarying, PhaseServices
from .blocks import BLOCK, idle
from .phases import Clock, Phases
from .step import Customer, State


class Tables(eqx.Module):
    """A queue as the device sees it: its laws, with times counted in `unit`, and its waiting room."""

    gaps: QuantileTable
    """For varying arrivals, those of Poisson arrivals at the mean rate, which `timed` makes into real ones."""
    phases: Phases | None
    services: QuantileTable
    patiences: QuantileTable | None
    places: np.ndarray
    place_rows: int | None = eqx.field(static=True)

    def __init__(self, queue: Queue, unit: float) -> None:
        if isinstance(queue.service, PhaseServices):
            raise InputError("service that depends on the phase needs estimate() or loss_profile(), and waiting_room=0")
        self.gaps = QuantileTable(pieces_of(queue.gaps if queue.is_renewal else Exponential(queue.mean_gap)), unit)
        self.phases = Phases(queue.arrivals, unit) if isinstance(queue.arrivals, AbstractVarying) else None
        self.services = QuantileTable(pieces_of(queue.service), unit)
        self.patiences = (
            None if queue.effective_patience is None else QuantileTable(pieces_of(queue.effective_patience), unit)
        )
        self.places = np.array(queue.waiting_room or 0, np.int32)
        self.place_rows = queue.waiting_room and bucket(queue.waiting_room)

    def with_empty_room(self, servers: Array) -> State:
        places = None if self.place_rows is None else idle(self.places, self.place_rows, servers.shape[1])
        return State(servers, places)

    def block(self, keys: Array, replications: Array, index: Array, kernel: str, blocks: int = 1) -> Customer:
        """The customers of `blocks` blocks, from number `index` on."""

        def draw(table: QuantileTable, source: Stream) -> Array:
            return table.draw(keys[source], replications, index * BLOCK, blocks * BLOCK, kernel)

        patience = None if self.patiences is None else draw(self.patiences, Stream.PATIENCES)
        return Customer(draw(self.services, Stream.SERVICES), draw(self.gaps, Stream.GAPS), patience)

    def timed(
        self, clock: Clock | None, block: Customer, keys: Array, replications: Array
    ) -> tuple[Clock | None, Customer, Clock | None]:
        """The clock after a block, the block with its real gaps, and the clock before each gap."""
        if self.phases is None or clock is None:
            return None, block, None
        clock, gaps, seen = self.phases.stretch(clock, block.gap, keys[Stream.PHASES], replications)
        return clock, block._replace(gap=gaps), seen
