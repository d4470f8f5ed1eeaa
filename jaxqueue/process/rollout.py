"""The one loop: a source draws inputs, a process steps on them, and observers look on.

All replications of a chunk move together, and are the last axis of every array. A step is as long as suits the
process: a block of customers, a slot, or a stretch of events. Plain simulation and importance sampling differ only in
the source, and a fused kernel would replace one call of `rollout`.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ..engine.streams import Streams


class Source(Protocol):
    """Where a process gets its random inputs: the model's own laws, tilted ones, or a stored past."""

    def init(self, streams: Streams) -> Any:
        """What the source must remember between steps, such as the phase of the arrivals. Often None."""

    def draw(self, state: Any, streams: Streams, index: Array) -> tuple[Any, Any, Array | None]:
        """Its next state, the inputs of step `index`, and their log likelihood ratio (None if they are untilted)."""


class Process(Protocol):
    """The dynamics of a queue."""

    def init(self, streams: Streams) -> Any:
        """The state at the start."""

    def step(self, state: Any, inputs: Any, streams: Streams) -> tuple[Any, Any]:
        """The next state, and the outcome: what became of the step's customers. Metrics read its `record`."""


class Step(NamedTuple):
    """One step, as an observer sees it."""

    number: Array
    found: Any
    """The state of the process before it."""
    inputs: Any
    outcome: Any
    log_weight: Array
    """The log likelihood ratio of all earlier steps."""
    streams: Streams


class Observer(Protocol):
    """Gathers something from a path, and changes nothing in it."""

    def init(self, state: Any, streams: Streams) -> Any:
        """What it holds at first, given the state of the process."""

    def observe(self, held: Any, step: Step) -> Any:
        """What it holds after one more step."""


class Fold(NamedTuple):
    """The observer that starts from a value and applies a function at each step."""

    first: Any
    update: Callable[[Any, Step], Any]

    def init(self, state: Any, streams: Streams) -> Any:
        return self.first

    def observe(self, held: Any, step: Step) -> Any:
        return self.update(held, step)


Observers = Mapping[str, Observer]


class Carry(NamedTuple):
    """A chunk of paths between two steps."""

    number: Array
    """That of the next step. It picks that step's random numbers, and may be negative."""
    source: Any
    state: Any
    observed: dict[str, Any]
    """What each observer holds, under its name."""
    log_weight: Array


def begin(
    process: Process, source: Source, observers: Observers, streams: Streams, index: ArrayLike = 0, state: Any = None
) -> Carry:
    """The carry before step `index`. A `state` takes the place of the process's own start."""
    state = process.init(streams) if state is None else state
    observed = {name: observer.init(state, streams) for name, observer in observers.items()}
    log_weight = jnp.zeros(streams.width, jnp.float32)
    return Carry(jnp.asarray(index, jnp.int32), source.init(streams), state, observed, log_weight)


def rollout(
    process: Process,
    source: Source,
    observers: Observers,
    streams: Streams,
    carry: Carry,
    stop: ArrayLike | None = None,
    is_running: Callable[[Carry], Array] | None = None,
    stride: int = 1,
) -> Carry:
    """Step until the number reaches `stop`, or no replication `is_running`. One that is not running stays as it is.

    A scalar from `is_running` only says when all stop, for a process that rests by itself. An accelerator waits on
    the host whenever it asks whether to go on, so it asks only every `stride` steps. That suits a process whose step is
    short, and changes no result.
    """

    def goes_on(carry: Carry) -> Array:
        is_early = jnp.asarray(True) if stop is None else carry.number < stop
        return is_early if is_running is None else is_early & is_running(carry).any()

    def advance(carry: Carry) -> Carry:
        source_state, inputs, log_ratio = source.draw(carry.source, streams, carry.number)
        state, outcome = process.step(carry.state, inputs, streams)
        step = Step(carry.number, carry.state, inputs, outcome, carry.log_weight, streams)
        observed = {name: observer.observe(carry.observed[name], step) for name, observer in observers.items()}
        log_weight = carry.log_weight if log_ratio is None else carry.log_weight + log_ratio
        later = Carry(carry.number, source_state, state, observed, log_weight)
        if is_running is not None and (running := is_running(carry)).ndim:
            later = jax.tree.map(lambda new, old: jnp.where(running, new, old) if new.ndim else new, later, carry)
        return later._replace(number=carry.number + 1)

    def advance_if_due(_: Array, carry: Carry) -> Carry:
        is_due = goes_on(carry)
        return jax.tree.map(lambda new, old: jnp.where(is_due, new, old), advance(carry), carry)

    def by_steps(carry: Carry) -> Carry:
        return lax.while_loop(goes_on, advance, carry)

    def by_strides(carry: Carry) -> Carry:
        return lax.while_loop(goes_on, lambda carry: lax.fori_loop(0, stride, advance_if_due, carry), carry)

    return by_steps(carry) if stride == 1 else lax.platform_dependent(carry, cpu=by_steps, default=by_strides)
