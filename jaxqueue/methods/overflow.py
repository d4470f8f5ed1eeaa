"""A rare loss by some time, from a given state, for independent gaps: importance sampling of `OverflowBy`.

The time to the horizon is cut into windows of a gap or two, and P(a loss by t) is the sum over windows of P(the first
loss falls in it). A replication picks one window with chance p, runs forward under a tilt aimed at its start, and gives
L * 1{the first loss falls in it} / p, with L the likelihood ratio up to that loss. That is unbiased, and whoever is
then in service has outlasted the window's start, so the weights are bounded. The tilt is that of Blanchet and Lam,
"Rare-Event Simulation for Many-Server Queues" (2014), equations (15) to (17).
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray

from ..engine.hazards import HazardTable
from ..engine.kernel import active_kernel
from ..engine.lookup import Lookup, table, take
from ..engine.program import AbstractProgram, Sizes
from ..engine.quantiles import LONGEST
from ..engine.sampler import AbstractUnbiasedSampler, width_for
from ..engine.streams import Stream, Streams
from ..engine.twins import unrolled_scan
from ..model.checks import Floats
from ..model.metrics import OverflowBy
from ..model.pieces import pieces_of
from ..model.queue import Queue
from ..process.blocks import BLOCK
from ..process.given import GivenStart, departures, still_needed
from ..process.observables import FirstPassage, Passage, on_device
from ..process.recursion import Recursion
from ..process.rollout import Carry, Fold, Step, begin, rollout
from ..process.sources import CustomerSource
from ..process.step import Customer
from ..process.units import ticks, unit_of
from ..theory.decay import BuildUp, log_factor
from ..theory.transform import log_one_minus_exp
from .horizons import tilts_by_horizon
from .method import AbstractPlan, Method
from .proposal import Cells, InitialProposal, fine_at_both_ends
from .tilted.aim import favour_passing
from .tilted.gap_tilt import GapTilt, choose_levels
from .tilted.long_queue import UNTILTED_SHARE
from .tilted.plan import MOST_RARITY

_TILTED = 2**31
"""Where the tilted customers' positions begin in each stream."""
_ARRIVALS_IN_A_WINDOW = 1.5
"""Under the tilt. A shorter window is mostly empty, and in a longer one customers leave after the start aimed at."""
_MOST_WINDOWS = 2**14
"""In one cell of time, so that float32 can still tell their edges apart."""
_CELLS = 512
_DEPARTURES = 64
"""Time is cut into that many cells, each with one tilt, and at this many departures of the given customers."""
_TILTED_COST = 25
_VARIANCE = 20
"""Guesses at the cost of a tilted customer in plain ones, and at the variance over the squared mean."""
_TILTED_SHARE = 1 / 20
"""A path is tilted from when its arrivals, all told, have this chance of leaving someone in service at the window."""
_WIDTH = 256
"""Replications in a chunk on a CPU. A judgement: a wider chunk waits longer for its slowest path."""


class _TiltedBlock(NamedTuple):
    customers: Customer
    times: Array
    log_ratios: Array
    """Of the block up to each arrival, that customer's own service left out."""


class _WindowSource(NamedTuple):
    """Customers tilted to be in service when the window `opens`. Its state is the time of the last arrival."""

    program: "WindowProgram"
    time: Array
    opens: Array
    boost: Array

    def init(self, streams: Streams) -> Array:
        return self.time

    def draw(self, time: Array, streams: Streams, index: Array) -> tuple[Array, _TiltedBlock, Array]:
        program = self.program

        def threshold(time: Array) -> Array:
            return program.service(jnp.maximum(self.opens - time, 0))

        def one_more(so_far: tuple[Array, Array, Array], draws: tuple[Array, Array]) -> tuple[Any, _TiltedBlock]:
            elapsed, passing, log_ratio = so_far
            gap_draw, service_draw = draws
            level = program.level_of(jax.nn.softplus(self.boost - passing))
            gap_hazard, gap_ratio = program.gaps(gap_draw, level, jnp.float32(jnp.inf), level)
            gap = program.laws.gaps(gap_hazard)
            arrival = time + (elapsed + gap)
            passing = threshold(arrival)
            hazard, service_ratio = favour_passing(service_draw, passing, self.boost)
            later = elapsed + gap, passing, log_ratio + gap_ratio + service_ratio
            return later, _TiltedBlock(Customer(hazard, gap), arrival, log_ratio + gap_ratio)

        position = np.uint32(_TILTED) + index.astype(jnp.uint32) * np.uint32(BLOCK)
        draws = (
            streams.exponentials(Stream.GAPS, position, BLOCK),
            streams.exponentials(Stream.SERVICES, position, BLOCK),
        )
        zeros = jnp.zeros_like(time)
        (_, _, log_ratio), block = unrolled_scan(one_more, (zeros, threshold(time), zeros), draws)
        # The scan leaves each service as its hazard, since one look-up for the whole block is cheaper.
        customers = block.customers._replace(service=program.laws.services(block.customers.service))
        return block.times[-1], block._replace(customers=customers), log_ratio


class _FirstLoss(NamedTuple):
    time: Array
    """Infinity until there is one."""
    log_ratio: Array


def _first_loss(held: _FirstLoss, step: Step) -> _FirstLoss:
    lost = step.outcome.record.lost
    rows = jnp.arange(BLOCK, dtype=jnp.int32)[:, None]
    is_first = rows == jnp.where(lost, rows, BLOCK).min(axis=0)
    log_ratio = step.log_weight + jnp.where(is_first, step.inputs.log_ratios, 0).sum(axis=0)
    return _FirstLoss(jnp.where(is_first, step.inputs.times, jnp.inf).min(axis=0), log_ratio)


class WindowProgram(AbstractProgram):
    laws: CustomerSource
    process: Recursion
    losses: FirstPassage
    proposal: InitialProposal
    """Its tilts number the cells of time."""
    edges: np.ndarray
    windows: np.ndarray
    """How many each cell has."""
    boosts: np.ndarray
    reach: np.ndarray
    """How long before its window a path starts to be tilted."""
    service: HazardTable
    level_of: Lookup
    gaps: GapTilt

    def run(self, streams: Streams) -> tuple[Array, Array]:
        """The terms of the log weight, and whether the first loss fell in the window."""
        picks, spots = streams.exponentials(Stream.START, 0, 2)
        chosen = self.proposal(picks, spots)
        opens, closes = self._window(chosen.tilt, jnp.exp(-spots))

        # A plain block may overshoot the window's start. A loss in it then counts with no ratio to pay.
        state, passage = self._run_plain(streams, opens - self.reach)
        source = _WindowSource(self, passage.time, opens, take(self.boosts, chosen.tilt))
        observers = {"loss": Fold(_FirstLoss(passage.first, jnp.zeros_like(opens)), _first_loss)}

        def is_running(carry: Carry) -> Array:
            return (carry.source <= closes) & (carry.observed["loss"].time == jnp.inf)

        carry = begin(self.process, source, observers, streams, state=state)
        loss = rollout(self.process, source, observers, streams, carry, is_running=is_running).observed["loss"]
        return jnp.stack([chosen.log_ratio, loss.log_ratio]), (loss.time > opens) & (loss.time <= closes)

    def _window(self, cell: Array, uniform: Array) -> tuple[Array, Array]:
        low = take(self.edges, cell)
        high = take(self.edges, cell + 1)
        windows = take(self.windows, cell)
        window = jnp.minimum(jnp.floor(windows * uniform), windows - 1)

        def edge(number: Array) -> Array:
            return jnp.where(number == windows, high, low + (high - low) * (number / windows))

        # The first window holds time 0 itself, at which a gap of zero brings an arrival.
        return jnp.where(edge(window) > 0, edge(window), -1 / LONGEST), edge(window + 1)

    def _run_plain(self, streams: Streams, until: Array) -> tuple[Any, Passage]:
        """Whole blocks, each begun by the time `until` and before any loss."""
        observers = {
            "passage": Fold(
                self.losses.init(None, streams), lambda held, step: self.losses.read(held, step.outcome, streams)[0]
            )
        }

        def is_running(carry: Carry) -> Array:
            passage = carry.observed["passage"]
            return (passage.time <= until) & (passage.first == jnp.inf)

        carry = begin(self.process, self.laws, observers, streams)
        carry = rollout(self.process, self.laws, observers, streams, carry, is_running=is_running)
        return carry.state, carry.observed["passage"]


@dataclasses.dataclass(frozen=True)
class WindowPlan(AbstractPlan):
    queue: Queue
    metric: OverflowBy
    build_up: BuildUp
    edges: Floats
    thetas: Floats
    cells: Cells
    """Their masses are their numbers of windows."""

    @property
    def cost(self) -> float:
        # The tilted part lasts about ten services at most.
        tilted = self.build_up.count + min(self._customers, 10 * self.build_up.load)
        return _VARIANCE * (self._customers + _TILTED_COST * tilted)

    @property
    def plain_cost(self) -> float:
        return self._customers * math.exp(min(-self.cells.log_total, MOST_RARITY))

    @property
    def _customers(self) -> float:
        return self.metric.t / self.queue.mean_gap + BLOCK

    def sampler(self, sharing: Sequence[Any] = ()) -> "WindowSampler":
        return WindowSampler(self)


def window_plan(queue: Queue, metric: OverflowBy, tolerance: float) -> WindowPlan:
    build_up = BuildUp(queue.gaps, queue.service, queue.servers)

    def tilts(edges: Floats) -> tuple[Floats, Floats, Floats]:
        """Each cell's theta, exponent and tilted number of arrivals, at their most favourable."""
        needed = still_needed(queue, metric, edges[:-1])
        thetas, exponents = tilts_by_horizon(build_up, edges[1:], needed)
        rates = build_up.growth.rate(log_factor(thetas, build_up.tail.hazards[:1])) / queue.mean_gap
        return thetas, exponents + np.log1p(-np.expm1(-thetas) * np.sqrt(2 * np.pi * needed)), rates * np.diff(edges)

    edges = np.zeros(2)
    if metric.t:
        # With all servers busy, the chance of a loss changes by a factor between one departure and the next.
        finest = queue.service.mean / queue.servers / 4
        edges = np.union1d(fine_at_both_ends(metric.t, finest, _CELLS), departures(metric, _DEPARTURES))
    # Join cells shorter than a window, working back from the horizon.
    *_, arrivals = tilts(edges)
    spans = np.append(0.0, np.cumsum(arrivals[::-1])) / _ARRIVALS_IN_A_WINDOW
    _, kept = np.unique(np.floor(spans), return_index=True)
    edges = np.append(0.0, edges[::-1][kept[(kept < spans.size - 1) | (kept == 0)]][::-1])
    thetas, exponents, arrivals = tilts(edges)
    windows = np.clip(np.rint(arrivals / _ARRIVALS_IN_A_WINDOW), 1, _MOST_WINDOWS)
    numbers = np.arange(windows.size)
    cells = Cells(0 * numbers, np.log(windows), -exponents, tilts=numbers)
    return WindowPlan(queue, metric, build_up, edges, thetas, cells)


def can_overflow_by_tilt(queue: Queue) -> bool:
    return bool(queue.waiting_room == 0 and queue.servers and queue.service.mean)


OVERFLOW_TILT = Method((OverflowBy,), lambda queue: queue.is_renewal and can_overflow_by_tilt(queue), window_plan)


class WindowSampler(AbstractUnbiasedSampler):
    name = "tilted"

    def __init__(self, plan: WindowPlan) -> None:
        queue = plan.queue
        unit = unit_of(queue)
        tail = plan.build_up.tail
        growth = plan.build_up.growth
        thetas = np.maximum(plan.thetas, 1e-9)
        usual, greatest = growth.eta(np.array([thetas[np.argmax(plan.cells.log_chances)], thetas.max()]))
        arrivals = plan.build_up.load + plan.build_up.count
        etas = choose_levels(growth, float(usual), float(greatest), arrivals)
        lasting = tail.equilibrium_quantile(np.array([math.log(arrivals / _TILTED_SHARE)]))[0]
        # A plain block runs on past the time at which it was begun.
        reach = lasting + 2 * BLOCK * queue.mean_gap
        self.width = width_for(_WIDTH, 8 * (int(queue.servers) + BLOCK))
        program = WindowProgram(
            sizes=Sizes(self.width, active_kernel()),
            laws=CustomerSource.of(queue, unit, from_time_zero=True),
            process=Recursion.of(queue, GivenStart(queue, plan.metric, unit), gaps_lead=True),
            losses=FirstPassage(on_device(OverflowBy(plan.metric.t), unit)),
            proposal=InitialProposal(plan.cells, 0.0, unit),
            edges=table(ticks(plan.edges, unit)),
            windows=table(np.rint(np.exp(plan.cells.log_masses))),
            boosts=table(thetas + log_one_minus_exp(-thetas)),
            reach=np.array(min(reach / unit, LONGEST), np.float32),
            service=HazardTable(tail, tail.ages, unit),
            level_of=Lookup(growth.log_factor(np.append(0.0, (etas[1:] + etas[:-1]) / 2))),
            gaps=GapTilt(pieces_of(queue.gaps).summary, etas, UNTILTED_SHARE / arrivals, unit),
        )
        self.program = jax.device_put(program)

    def run(self, keys: NDArray[np.uint32], first: int) -> tuple[Floats, Floats]:
        log_ratios, hits = self.program.fetch(keys, first)
        return log_ratios.sum(axis=0), hits[None]
