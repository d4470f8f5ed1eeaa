"""The Markov chain of calls in progress and calls waiting, over a time in which no rate changes.

When the number of agents falls, more calls may be in progress than there are agents while others wait. So the number
present is not enough: a state is (calls in progress, calls waiting). It is moved on by uniformization.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ...model.checks import Floats
from .promise import TooLargeError, Watch

_NEGLIGIBLE = 1e-10
"""A probability that may be dropped at one step. A day has thousands of steps."""
_JUMPS_IN_A_LEG = 800
"""Between legs the states are fitted to the law again. A leg costs 7 deviations of jumps more than its mean."""
_MOST_STATES = 2**22
_FLOATS_AT_ONCE = 2**18


class Law(NamedTuple):
    """Probabilities, with a first axis for the kinds of day: how busy it is.

    With n = `free.shape[1]` agents, `free[:, b]` is for b < n calls in progress and none waiting, and `full[:, e, q]`
    for n + e in progress and q waiting. `leaving` is the mean number of calls being finished in overtime.
    """

    free: Floats
    full: Floats
    leaving: float = 0.0

    @staticmethod
    def empty(weights: Floats) -> "Law":
        return Law(np.zeros((weights.size, 0)), weights[:, None, None])

    @property
    def agents(self) -> int:
        return self.free.shape[1]

    @property
    def mean_waiting(self) -> float:
        return float(self.full.sum(axis=(0, 1)) @ np.arange(self.full.shape[2]))

    @property
    def mean_busy(self) -> float:
        shares = np.append(self.free.sum(axis=0), self.full.sum(axis=(0, 2)))
        return float(shares @ np.arange(shares.size)) + self.leaving

    def plus(self, other: "Law", times: float = 1.0) -> "Law":
        """For two laws with the same agents."""
        full = _padded(self.full, np.maximum(self.full.shape, other.full.shape))
        full[tuple(map(slice, other.full.shape))] += times * other.full
        return Law(self.free + times * other.free, full, self.leaving + times * other.leaving)

    def distance(self, other: "Law") -> float:
        if self.agents != other.agents:
            return math.inf
        difference = self.plus(other, -1)
        return float(abs(difference.free).sum() + abs(difference.full).sum() + abs(difference.leaving))

    def trimmed(self) -> "Law":
        """Without the longest queues and largest excesses, where those are negligible."""
        extents = [
            max(np.count_nonzero(np.cumsum(self.full.sum(axis=axes)[::-1]) > _NEGLIGIBLE), 1)
            for axes in ((0, 2), (0, 1))
        ]
        return self._replace(full=self.full[:, : extents[0], : extents[1]])

    def interrupted(self, agents: int) -> "Law":
        """With fewer agents, as if calls beyond their number went back into the queue. That is cheap, and cautious."""
        kinds, excesses, lengths = self.full.shape
        present = np.hstack([self.free, np.zeros((kinds, excesses + lengths))])
        for excess in range(excesses):
            present[:, self.agents + excess :][:, :lengths] += self.full[:, excess]
        return Law(present[:, :agents], present[:, None, agents:], self.leaving).trimmed()

    def with_agents(self, agents: int, overtime: bool) -> "Law":
        """Just after the count changes."""
        kinds, excesses, lengths = self.full.shape
        change = agents - self.agents
        if change > 0:
            # Those waiting start, as far as there are agents: the states with e <= change merge by e + q.
            merged = np.zeros((kinds, change + lengths))
            for excess in range(min(excesses, change + 1)):
                merged[:, excess : excess + lengths] += self.full[:, excess]
            full = np.concatenate([merged[:, None, change:], self.full[:, change + 1 :]], axis=1)
            return Law(np.hstack([self.free, merged[:, :change]]), full, self.leaving)
        if change == 0:
            return self
        if kinds * (excesses - change) * lengths > _MOST_STATES:
            raise TooLargeError
        full = np.concatenate([_padded(self.free[:, agents:, None], (kinds, -change, lengths)), self.full], axis=1)
        if not overtime:
            return Law(self.free[:, :agents], full).trimmed()
        leavers = float(full.sum(axis=(0, 2)) @ np.arange(full.shape[1]))
        return Law(self.free[:, :agents], full.sum(axis=1, keepdims=True), self.leaving + leavers)


def _padded(array: Floats, shape: "tuple[int, ...] | Floats") -> Floats:
    padded = np.zeros(tuple(shape))
    padded[tuple(map(slice, array.shape))] = array
    return padded


class Rates(NamedTuple):
    """Of arrivals on each kind of day, of one call's ending, and of one waiting caller's hanging up.

    With `is_tagged` the chain follows those ahead of one more caller. It stops once an agent is free for that caller,
    and loses the mass in which the caller has hung up.
    """

    arrival: Floats
    service: float
    hang_up: float
    is_tagged: bool = False


class Moved(NamedTuple):
    end: Law
    integral: Law
    """Of the law over the time."""


def advance(law: Law, rates: Rates, time: float, watch: Watch, longest_queue: float = math.inf) -> Moved:
    """Arrivals who find the `longest_queue` are lost. Left infinite, the states grow until that is negligible."""
    integral = Law(0 * law.free, 0 * law.full)
    room = 16 + math.ceil(4 * math.sqrt(law.agents))
    while time > 0:
        watch.check()
        kinds, excesses, lengths = law.full.shape
        lengths = max(int(min(lengths + room * rates.arrival.any(), longest_queue)), lengths)
        if kinds * excesses * lengths > _MOST_STATES:
            raise TooLargeError
        start = law._replace(full=_padded(law.full, (kinds, excesses, lengths)))
        jump, pace = _jump_matrix(start, rates)
        legs = max(math.ceil(pace * time / _JUMPS_IN_A_LEG), 1)
        moved = _leg(start, jump, pace, time / legs, rates.service)
        if lengths < longest_queue and moved.integral.full[:, :, -1].sum(axis=1) @ rates.arrival > 100 * _NEGLIGIBLE:
            room *= 3
            continue
        if legs > 1 and legs * moved.end.distance(law) < 1e4 * _NEGLIGIBLE:
            # It has settled, so every later leg is like this one.
            return Moved(moved.end.trimmed(), integral.plus(moved.integral, legs))
        law = moved.end.trimmed()
        integral = integral.plus(moved.integral)
        time = time - time / legs if legs > 1 else 0
    return Moved(law, integral)


def _flat(free: Floats, full: Floats) -> Floats:
    return np.concatenate([free, full.reshape(len(full), -1)], axis=1).ravel()


def _jump_matrix(law: Law, rates: Rates) -> tuple[sparse.dia_array, float]:
    """I + Q / pace, transposed, on the states in the order of `_flat`. No state is left faster than the pace."""
    agents = law.agents
    _, excesses, lengths = law.full.shape
    no_free = np.zeros_like(law.free)
    no_full = np.zeros_like(law.full)
    excess = np.arange(excesses)[:, None]
    waiting = np.arange(lengths)
    finishing = (agents + excess) * rates.service

    arrives = _flat(no_free + rates.arrival[:, None], rates.arrival[:, None, None] * (waiting < lengths - 1) + no_full)
    ends_free = no_free + np.arange(agents) * rates.service * (not rates.is_tagged)
    shortens = _flat(ends_free, no_full + waiting * rates.hang_up + finishing * (excess == 0))
    # An agent over the count who finishes a call takes no other.
    sheds = _flat(no_free, no_full + finishing * (excess > 0))
    leaves = arrives + shortens + sheds + _flat(no_free, no_full + rates.hang_up * rates.is_tagged)
    pace = float(leaves.max()) or rates.service
    diagonals = {-1: arrives / pace, 0: 1 - leaves / pace, 1: shortens / pace}
    if excesses > 1:
        diagonals[lengths] = diagonals.get(lengths, 0) + sheds / pace
    return sparse.dia_array((np.array([*diagonals.values()]), [*diagonals]), shape=(leaves.size,) * 2), pace


def _leg(law: Law, jump: sparse.dia_array, pace: float, time: float, service: float) -> Moved:
    """The law after k jumps has the weight P(N = k) at the end, and P(N > k) / pace in the integral, for Poisson N."""
    mean = pace * time
    counts = np.arange(math.ceil(mean + 6.5 * math.sqrt(mean) + 6))
    more = special.gammainc(counts + 1, mean)
    weights = np.array([-np.diff(more, prepend=1), more / pace])
    vector = _flat(law.free, law.full)
    sums = np.zeros((2, vector.size))
    block = np.empty((min(max(_FLOATS_AT_ONCE // vector.size, 1), counts.size), vector.size))
    for first in range(0, counts.size, len(block)):
        some = weights[:, first : first + len(block)]
        for row in block[: some.shape[1]]:
            row[:] = vector
            vector = jump @ vector
        sums += some @ block[: some.shape[1]]
    leaving = law.leaving * np.array([math.exp(-service * time), time * special.exprel(-service * time)])
    by_kind = sums.reshape(2, len(law.free), -1)
    return Moved(
        *(
            Law(flat[:, : law.agents], flat[:, law.agents :].reshape(law.full.shape), float(calls))
            for flat, calls in zip(by_kind, leaving, strict=True)
        )
    )
