"""Poisson, binomial and hypergeometric draws in float32, at a cost that hardly depends on their size.

Chances are taken as ratios to that of a nearby count, by Stirling's series. A log factorial itself would lose the
digits that matter from a few thousand on.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln, xlogy

from ..model.checks import Floats
from ..model.pieces import hazard_edges
from .lookup import bisected, table
from .streams import exponentials, threefry

_NODES, _WEIGHTS = (part.astype(np.float32) for part in np.polynomial.legendre.leggauss(20))
"""Gauss's rule for `log_poisson_tail`, whose integrand is smooth and falls by e^-`_DECAY` over its range."""
_DECAY = 14
"""What is left out of that integral is about e^-14 of it, a millionth."""
_LAST_DRAW = 64
"""No standard exponential that is drawn gets this far."""
_LEAST_DEPTH = 6
"""Small tables take as many steps of bisection as this, so that they share a compilation."""
_HAT_SLOPE = 1.7155277699214135
"""2 sqrt(2 / e), from Stadlober's bound on the width of the hat."""
_HAT_OFFSET = 0.8989161620588988
"""3 - 2 sqrt(3 / e), likewise."""
_STIRLING_AT_ONE = 0.08106147
"""1 - log(2 pi) / 2. The series is too rough there."""
_ATTEMPTS_AT_ONCE = 16
"""Of rejection on an accelerator, which waits on the host after each round. The last of thousands of lanes needs 30."""


class SplittableKey(NamedTuple):
    """A stream that splits, for draws whose number is not known ahead."""

    key: Array
    replications: Array

    def fork(self, a: Array | int, b: Array | int = 0) -> "SplittableKey":
        """An independent stream for each pair of numbers."""
        words = threefry(self.key, *(jnp.asarray(word).astype(jnp.uint32) for word in (a, b)))
        return SplittableKey(jnp.stack(words), self.replications)

    def exponentials(self, count: int) -> Array:
        return exponentials(self.key, self.replications, 0, count)


class PoissonTable(eqx.Module):
    """Poisson laws for a fixed array of means, drawn by inversion."""

    edges: np.ndarray
    """The cumulative hazards of all the laws, one after another."""
    firsts: np.ndarray
    lasts: np.ndarray
    shifts: np.ndarray
    """From an index in `edges` to its count."""
    depth: int = eqx.field(static=True)

    def __init__(self, means: Floats) -> None:
        # Ten deviations leave out about e^-50. The 30 is for small means, whose tails are longer than a normal's.
        reach = 10 * np.sqrt(means.ravel()) + 30
        lows = np.maximum(np.floor(means.ravel() - reach), 0)
        rows = []
        for mean, low, high in zip(means.ravel(), lows, means.ravel() + reach, strict=True):
            counts = np.arange(low, high)
            edges = hazard_edges(np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1)))
            rows.append(edges[edges < _LAST_DRAW])
        ends = np.cumsum([row.size for row in rows])
        firsts = np.append(0, ends[:-1])
        self.edges = table(np.concatenate(rows))
        self.depth = max(int((ends - firsts).max()).bit_length(), _LEAST_DEPTH)
        self.firsts = firsts.reshape(means.shape).astype(np.int32)
        self.lasts = (ends - 1).reshape(means.shape).astype(np.int32)
        self.shifts = (lows - firsts).reshape(means.shape).astype(np.int32)

    def __call__(self, columns: Array, draws: Array) -> Array:
        """For each replication, a count for each mean in its column, from as many standard exponentials."""
        first = jnp.asarray(self.firsts)[:, columns]
        last = jnp.asarray(self.lasts)[:, columns]
        shift = jnp.asarray(self.shifts)[:, columns]
        return (bisected(self.edges, draws, first, last, self.depth) + shift).astype(jnp.float32)


def _stirling(n: Array) -> Array:
    """What Stirling's formula leaves out of log n!, for n of 1 or more."""
    return jnp.where(n < 1.5, _STIRLING_AT_ONE, (1 / 12 - (1 / 360 - 1 / 1260 / n**2) / n**2) / n)


def _log_rise(count: Array, steps: Array) -> Array:
    """log((count + steps)! / count!) - steps log(count + 1)."""
    n = count + 1
    return (n + steps - 0.5) * jnp.log1p(steps / n) - steps + _stirling(n + steps) - _stirling(n)


class _Rejection(NamedTuple):
    attempt: Array
    done: Array
    value: Array


def _accepted(key: SplittableKey, propose: Callable[[Array], tuple[Array, Array]], done: Array, value: Array) -> Array:
    """Each replication's first accepted proposal, made from two standard exponentials. Those `done` keep `value`."""

    def attempt(now: _Rejection) -> _Rejection:
        proposal, is_good = propose(key.fork(now.attempt).exponentials(2))
        return _Rejection(now.attempt + 1, now.done | is_good, jnp.where(now.done, now.value, proposal))

    def several_attempts(now: _Rejection) -> _Rejection:
        attempts = now.attempt + jnp.arange(_ATTEMPTS_AT_ONCE, dtype=jnp.int32)
        proposals, are_good = jax.vmap(lambda each: propose(key.fork(each).exponentials(2)))(attempts)
        first_good = jnp.take_along_axis(proposals, are_good.argmax(axis=0)[None], axis=0)[0]
        value = jnp.where(now.done, now.value, first_good)
        return _Rejection(now.attempt + _ATTEMPTS_AT_ONCE, now.done | are_good.any(axis=0), value)

    def repeated(step: Callable[[_Rejection], _Rejection]) -> Callable[[_Rejection], Array]:
        return lambda start: lax.while_loop(lambda now: ~now.done.all(), step, start).value

    start = _Rejection(jnp.int32(0), done, value)
    return lax.platform_dependent(start, cpu=repeated(attempt), default=repeated(several_attempts))


def _by_ratio_of_uniforms(
    key: SplittableKey,
    mean: Array,
    variance: Array,
    mode: Array,
    ends: tuple[Array, Array],
    log_ratio: Callable[[Array], Array],
) -> Array:
    """Stadlober, "The Ratio of Uniforms Approach for Generating Discrete Random Variates" (1990).

    `log_ratio` gives the chance some steps from the mode, over that of the mode. With no variance the mean is drawn.
    """
    width = _HAT_SLOPE * jnp.sqrt(variance + 0.5) + _HAT_OFFSET
    least, greatest = ends

    def propose(draws: Array) -> tuple[Array, Array]:
        count = mode + jnp.floor(mean - mode + 0.5 + width * (jnp.exp(-draws[1]) - 0.5) * jnp.exp(draws[0]))
        return count, (count >= least) & (count <= greatest) & (-2 * draws[0] <= log_ratio(count - mode))

    return _accepted(key, propose, ~(variance > 0), jnp.rint(mean))


def binomial(key: SplittableKey, trials: Array, chance: Array) -> Array:
    """How many of the `trials` succeed."""
    mode = jnp.minimum(jnp.floor((trials + 1) * chance), trials)
    slope = jnp.log(chance / (1 - chance) * (trials - mode + 1) / (mode + 1))

    def log_ratio(steps: Array) -> Array:
        return steps * slope - _log_rise(mode, steps) - _log_rise(trials - mode, -steps)

    mean = trials * chance
    return _by_ratio_of_uniforms(key, mean, mean * (1 - chance), mode, (0 * mean, trials), log_ratio)


def hypergeometric(key: SplittableKey, good: Array, bad: Array, taken: Array) -> Array:
    """How many are good, of those `taken` at random."""
    total = jnp.maximum(good + bad, 1)
    low = jnp.maximum(taken - bad, 0)
    high = jnp.minimum(taken, good)
    mode = jnp.clip(jnp.floor((taken + 1) * (good + 1) / (total + 2)), low, high)
    # At the mode, `mode` of the good are taken. Each step up takes one more of them, and leaves one more of the bad.
    bad_left = bad - taken + mode
    good_left = good - mode
    bad_taken = taken - mode
    slope = jnp.log((good_left + 1) / (mode + 1) * (bad_taken + 1) / (bad_left + 1))

    def log_ratio(steps: Array) -> Array:
        of_good = _log_rise(mode, steps) + _log_rise(good_left, -steps)
        of_bad = _log_rise(bad_left, steps) + _log_rise(bad_taken, -steps)
        return steps * slope - (of_good + of_bad)

    mean = taken * (good / total)
    variance = mean * (bad / total) * (total - taken) / jnp.maximum(total - 1, 1)
    return _by_ratio_of_uniforms(key, mean, variance, mode, (low, high), log_ratio)


def poisson_at_least(key: SplittableKey, mean: Array, least: Array) -> Array:
    """A Poisson given that it is `least` or more. In the tail, proposals are geometric, along a chord of the log."""
    mean = jnp.maximum(mean, 1e-30)
    is_tail = least > mean
    mode = jnp.floor(mean)

    def log_ratio(base: Array, steps: Array) -> Array:
        return steps * jnp.log(mean / (base + 1)) - _log_rise(base, steps)

    touch = jnp.maximum(least, jnp.floor(mean + jnp.sqrt(mean)))

    def propose(draws: Array) -> tuple[Array, Array]:
        count = least + jnp.floor(draws[0] / jnp.log((touch + 1) / mean))
        return count, draws[1] >= _log_rise(touch, count - touch)

    ends = jnp.maximum(least, 0), mean + jnp.inf
    variance = jnp.where(is_tail, 0, mean)
    body = _by_ratio_of_uniforms(key.fork(0), mean, variance, mode, ends, lambda steps: log_ratio(mode, steps))
    return _accepted(key.fork(1), propose, ~is_tail, body)


def log_poisson_tail(mean: Array, least: Array) -> Array:
    """log P(Poisson(mean) >= least), to about 1e-5 of the larger of 1 and itself.

    The incomplete gamma integral, or its complement, is taken over the log of the mean by Gauss's rule.
    """
    mean = jnp.maximum(mean, 1e-30)
    count = jnp.maximum(least, 1)
    is_tail = count > mean
    apart = abs(count - mean)
    # The exponent has a linear term and a curved one. The range ends where either has reached the decay.
    bend = jnp.sqrt(2 * _DECAY / mean) + _DECAY / mean
    curved = jnp.where(is_tail, jnp.minimum(bend, (_DECAY + mean) / count), jnp.log1p(bend))
    reach = jnp.minimum(_DECAY / apart, curved)
    logs = reach[..., None] * (_NODES + 1) / 2
    signed = jnp.where(is_tail[..., None], -logs, logs)
    integrand = jnp.exp(-apart[..., None] * logs - mean[..., None] * (jnp.expm1(signed) - signed))
    area = reach / 2 * jnp.sum(_WEIGHTS * integrand, axis=-1)
    log_over = jnp.where(apart < mean / 2, jnp.log1p((count - mean) / mean), jnp.log(count) - jnp.log(mean))
    log_part = count - mean - count * log_over + jnp.log(count / (2 * np.pi)) / 2 - _stirling(count) + jnp.log(area)
    return jnp.where(least < 1, 0, jnp.where(is_tail, log_part, jnp.log1p(-jnp.exp(jnp.minimum(log_part, -0.1)))))


def poisson_tail_error(log_tail: float) -> float:
    """The relative error that `log_poisson_tail` leaves in a weight of about exp(log_tail)."""
    return 1e-4 + 1e-6 * abs(log_tail)
