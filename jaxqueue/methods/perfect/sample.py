"""`sample_stationary`: check that exact draws are affordable, then make them on all cores."""

import collections
import dataclasses
import math
import threading
from typing import NamedTuple

import numpy as np

from ...engine.background import Background
from ...engine.devices import chosen_device, on_device
from ...engine.progress import ProgressBar
from ...engine.sampler import LANES, worker_count
from ...model import checks
from ...model.checks import Floats, InputError
from ...model.queue import MOST_SIMULATED, Queue, fixed_queue
from ...model.tail import tail_of
from ...theory.decay import never_fills
from ...theory.relaxation import bulk_scv
from .search import Search, Setup

MOST_DRAWS = 10_000_000
"""A draw's number must fit in the 24 bits under `stream.ATTEMPT_SHIFT`."""
MOST_RESIDUALS = 2**28
"""Of all draws together: 2 GiB of float64."""

_BATCH = 1024
"""Draws that one thread searches together. More would fill the deep passes better, and share the cores less evenly."""
_USUAL_DEPTH = 2**21
"""The most customers that the middle draw may need. These three limits trade what is refused for how long it takes."""
_ALL_CUSTOMERS = 2**33
"""The most that all draws together may need."""
_RARE_DEPTH = 2**27
"""No draw should need more for the sake of one old customer. It is three levels short of what can be numbered."""
_RARE_DEPTH_CHANCE = 0.1
_OVERLOAD = 3.5
"""Deviations of the number present by which the load may pass the servers. Past that it is hardly ever under them."""


class _Batch(NamedTuple):
    residuals: Floats
    ages: Floats
    coalescence_times: Floats


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class StationaryDraws:
    """Independent draws of the state at a fixed time, in steady state, from `sample_stationary`.

    Each array has a row for each draw.

    Attributes:
        busy: the number of busy servers.
        residuals: the service time left at each server, longest first, and 0 where idle. With infinitely many servers
            there are as many columns as the busiest draw needs.
        age: the time since the last arrival, whether or not it was served.
        coalescence_time: how far back lies the latest time before which nothing can have affected the state.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Gamma(mean=0.1, scv=2), jq.Uniform(0, 1), servers=8, waiting_room=0)
        >>> draws = jq.sample_stationary(queue, 1000)
        >>> bool((draws.busy == (draws.residuals > 0).sum(axis=1)).all())
        True
    """

    busy: np.ndarray
    residuals: Floats
    age: Floats
    coalescence_time: Floats

    def __repr__(self) -> str:
        error = f" (standard error {self.busy.std(ddof=1) / self.busy.size**0.5:.2g})" if self.busy.size > 1 else ""
        return (
            f"{self.busy.size:,} exact draws: {self.busy.mean():.6g} busy on average{error}, "
            f"from {self.busy.min()} to {self.busy.max()}; mean coalescence time {self.coalescence_time.mean():.4g}"
        )


def sample_stationary(queue: Queue, draws: int, *, seed: int = 0) -> StationaryDraws:
    """Draw the steady state of a loss system or an infinite-server queue, with no warm-up and no bias.

    This is perfect sampling, by dominated coupling from the past.

    Args:
        queue: with independent gaps, and either `waiting_room=0` or infinitely many servers.
        draws: how many, up to 10,000,000.
        seed: more draws with the same seed extend the earlier ones.

    Raises:
        ValueError: if customers can wait, or if the draws would take too long, as in an overloaded system.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Gamma(mean=0.1, scv=2), jq.Uniform(0, 1), servers=8, waiting_room=0)
        >>> draws = jq.sample_stationary(queue, 1000)
        >>> draws.residuals.shape
        (1000, 8)

    References:
        Blanchet and Dong (2015), "Perfect sampling for infinite server and loss systems".
    """
    queue = fixed_queue(queue)
    draws = checks.whole("draws", draws, at_least=1, at_most=MOST_DRAWS)
    seed = checks.seed(seed)
    _refuse_by_shape(queue, draws)
    if queue.servers == 0 or queue.service.mean == 0:
        ages = tail_of(queue.gaps).equilibrium_quantile(np.random.default_rng(seed).standard_exponential(draws))
        return _gathered(queue, [_Batch(np.zeros((draws, 0)), ages, np.zeros(draws))])
    setup = Setup(queue, min(draws, _BATCH))
    _refuse_by_cost(setup, draws)

    stop = threading.Event()
    device = chosen_device()

    def batch(first: int) -> _Batch:
        search = Search(setup, seed, stage=0, first=first, count=min(_BATCH, draws - first))
        with on_device(device):
            while search.unknown.any() and not stop.is_set():
                search.advance()
        return _Batch(search.residuals, search.ages, search.coalescence_times)

    batches = []
    bar = ProgressBar()
    pool = Background(worker_count())
    try:
        pending = collections.deque(pool.submit(batch, first) for first in range(0, draws, _BATCH))
        while pending:
            batches.append(pending.popleft().result())
            bar.show(len(batches) * _BATCH / draws, f"{min(len(batches) * _BATCH, draws):,} exact draws")
    finally:
        # An interrupted call returns nothing: the draws that finish first are not typical.
        stop.set()
        pool.close()
        bar.close()
    return _gathered(queue, batches)


def _gathered(queue: Queue, batches: list[_Batch]) -> StationaryDraws:
    ages = np.concatenate([batch.ages for batch in batches])
    times = np.concatenate([batch.coalescence_times for batch in batches])
    slots = max(batch.residuals.shape[1] for batch in batches) if queue.servers == math.inf else int(queue.servers)
    residuals = np.zeros((ages.size, slots))
    busy = np.zeros(ages.size, int)
    end = ages.size
    # Each batch is let go as it is copied, so little is held beyond the result.
    while batches:
        part = batches.pop().residuals
        rows = slice(end - len(part), end)
        residuals[rows, : part.shape[1]] = part
        busy[rows] = np.count_nonzero(part, axis=1)
        end = rows.start
    return StationaryDraws(busy, residuals, ages, times)


def _too_slow(reason: str) -> InputError:
    return InputError(f"exact draws would take too long: {reason}; use estimate() (jaxqueue estimate) instead")


def _refuse_by_shape(queue: Queue, draws: int) -> None:
    load = queue.offered_load
    can_fill = not never_fills(queue.gaps, queue.service, queue.servers)
    if can_fill and queue.waiting_room != 0:
        raise InputError(
            "exact draws are for queues where nobody waits; use waiting_room=0 (--waiting-room 0), "
            "infinitely many servers, or estimate()"
        )
    spread = math.sqrt(load * (1 + bulk_scv(queue.gaps)) / 2)
    if can_fill and queue.servers and load > queue.servers + _OVERLOAD * spread:
        raise _too_slow(
            f"a load of {load:.6g} overloads {queue.servers:,} servers, so its past is hardly ever forgotten"
        )
    slots = load + 5 * spread if queue.servers == math.inf else queue.servers
    if slots > MOST_SIMULATED or slots * draws > MOST_RESIDUALS:
        raise InputError(
            f"{draws:,} draws of {slots:,.0f} servers are too many; the limits are {MOST_SIMULATED:,} servers "
            f"and {MOST_RESIDUALS:,} residual times in all"
        )


def _refuse_by_cost(setup: Setup, draws: int) -> None:
    """Decide from the model alone. Giving up on the very draws that prove slow would bias the ones returned."""
    if draws * setup.levels.chance_beyond(_RARE_DEPTH) > _RARE_DEPTH_CHANCE:
        raise _too_slow(
            f"the service tail is so long that one of {draws:,} draws may hold a customer "
            f"over {_RARE_DEPTH:,} arrivals old"
        )
    affordable = min(max(_USUAL_DEPTH, 16 * setup.levels.base), _ALL_CUSTOMERS // draws)
    pilot = Search(setup, seed=0, stage=1, first=0, count=LANES)
    while pilot.unknown.mean() > 0.5:
        if pilot.next_customers > affordable:
            queue = setup.queue
            raise _too_slow(
                f"at a load of {queue.offered_load:.6g} on {queue.servers:,} servers, most of {draws:,} draws "
                f"would each need over {affordable:,} customers of their past"
            )
        pilot.advance()
