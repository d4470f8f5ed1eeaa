"""Poisson, binomial and hypergeometric draws in float32, at a cost that hardly depends on their size.

Chances are taken as ratios to that of a nearby count, by Stirling's series. A log factorial itself would lose the
digits that matter from a few thousand on.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import gammaln, xlogy

from ..model.checks import Floats
from ..model.pieces import hazard_edges
from .lookup import table, take
from .streams import exponentials, threefry

_NODES, _WEIGHTS = (part.astype(np.float32) for part in np.polynomial.legendre.leggauss(20))


class SplittableKey(NamedTuple):
    """A stream that splits, for draws whose number is not known ahead."""

    key: Array
    replications: Array

    def fork(self, a: Array | int, b: Array | int = 0) -> "SplittableKey":
        words = threefry(self.key, *(jnp.asarray(word).astype(jnp.uint32) for word in (a, b)))
        return SplittableKey(jnp.stack(words), self.replications)

    def exponentials(self, count: int) -> Array:
        return exponentials(self.key, self.replications, 0, count)


class PoissonTable(eqx.Module):
    """Poisson laws for a fixed array of means, drawn by inversion."""

    edges: np.ndarray
    firsts: np.ndarray
    lasts: np.ndarray
    shifts: np.ndarray
    depth: int = eqx.field(static=True)

    def __init__(self, means: Floats) -> None:
        reach = 10 * np.sqrt(means.ravel()) + 30
        lows = np.maximum(np.floor(means.ravel() - reach), 0)
        rows = []
        for mean, low, high in zip(means.ravel(), lows, means.ravel() + reach, strict=True):
            counts = np.arange(low, high)
            edges = hazard_edges(np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1)))
            rows.append(edges[edges < 64])
        ends = np.cumsum([row.size for row in rows])
        firsts = np.append(0, ends[:-1])
        self.edges, self.depth = table(np.concatenate(rows)), max(int((ends - firsts).max()).bit_length(), 6)
        self.firsts, self.lasts, self.shifts = (
            array.reshape(means.shape).astype(np.int32) for array in (firsts, ends - 1, lows - firsts)
        )

    def __call__(self, columns: Array, draws: Array) -> Array:
        """For each replication, a count for each mean in its column, from as many standard exponentials."""
        cell, last, shift = (jnp.asarray(array)[:, columns] for array in (self.firsts, self.lasts, self.shifts))
        for power in reversed(range(self.depth)):
            ahead = jnp.minimum(cell + 2**power, last)
            cell = jnp.where(take(self.edges, ahead) <= draws, ahead, cell)
        return (cell + shift).astype(jnp.float32)


def _stirling(n: Array) -> Array:
    """What Stirling's formula leaves out of log n!, for n of 1 or more."""
    return jnp.where(n < 1.5, 0.08106147, (1 / 12 - (1 / 360 - 1 / 1260 / n**2) / n**2) / n)


def _log_rise(count: Array, steps: Array) -> Array:
    """log((count + steps)! / count!) - steps log(count + 1)."""
    n = count + 1
    return (n + steps - 0.5) * jnp.log1p(steps / n) - steps + _stirling(n + steps) - _stirling(n)


def _accepted(dice: SplittableKey, propose: Callable[[Array], tuple[Array, Array]], done: Array, value: Array) -> Array:
    """Each replication's first accepted proposal, made from two standard exponentials. Those `done` keep `value`."""

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, done, value = carry
        proposal, is_good = propose(dice.fork(number).exponentials(2))
        return number + 1, done | is_good, jnp.where(done, value, proposal)

    return lax.while_loop(lambda carry: ~carry[1].all(), attempt, (jnp.int32(0), done, value))[2]


def _by_ratio_of_uniforms(
    dice: SplittableKey,
    mean: Array,
    variance: Array,
    mode: Array,
    ends: tuple[Array, Array],
    log_ratio: Callable[[Array], Array],
) -> Array:
    """Stadlober, "The Ratio of Uniforms Approach for Generating Discrete Random Variates".

    `log_ratio` gives the chance some steps from the mode, over that of the mode. With no variance the mean is drawn.
    """
    width = 1.7155277699214135 * jnp.sqrt(variance + 0.5) + 0.8989161620588988

    def propose(draws: Array) -> tuple[Array, Array]:
        count = mode + jnp.floor(mean - mode + 0.5 + width * (jnp.exp(-draws[1]) - 0.5) * jnp.exp(draws[0]))
        return count, (count >= ends[0]) & (count <= ends[1]) & (-2 * draws[0] <= log_ratio(count - mode))

    return _accepted(dice, propose, ~(variance > 0), jnp.rint(mean))


def binomial(dice: SplittableKey, trials: Array, chance: Array) -> Array:
    mode = jnp.minimum(jnp.floor((trials + 1) * chance), trials)
    slope = jnp.log(chance / (1 - chance) * (trials - mode + 1) / (mode + 1))

    def log_ratio(steps: Array) -> Array:
        return steps * slope - _log_rise(mode, steps) - _log_rise(trials - mode, -steps)

    mean = trials * chance
    return _by_ratio_of_uniforms(dice, mean, mean * (1 - chance), mode, (0 * mean, trials), log_ratio)


def hypergeometric(dice: SplittableKey, good: Array, bad: Array, taken: Array) -> Array:
    """How many are good, of those `taken` at random."""
    total, low, high = jnp.maximum(good + bad, 1), jnp.maximum(taken - bad, 0), jnp.minimum(taken, good)
    mode = jnp.clip(jnp.floor((taken + 1) * (good + 1) / (total + 2)), low, high)
    rising, falling = (mode, bad - taken + mode), (good - mode, taken - mode)
    slope = jnp.log((falling[0] + 1) / (rising[0] + 1) * (falling[1] + 1) / (rising[1] + 1))

    def log_ratio(steps: Array) -> Array:
        pairs = zip(rising, falling, strict=True)
        return steps * slope - sum(_log_rise(up, steps) + _log_rise(down, -steps) for up, down in pairs)

    mean = taken * (good / total)
    variance = mean * (bad / total) * (total - taken) / jnp.maximum(total - 1, 1)
    return _by_ratio_of_uniforms(dice, mean, variance, mode, (low, high), log_ratio)


def poisson_at_least(dice: SplittableKey, mean: Array, least: Array) -> Array:
    """A Poisson given that it is `least` or more. In the tail, proposals are geometric, along a chord of the log."""
    mean = jnp.maximum(mean, 1e-30)
    is_tail, mode = least > mean, jnp.floor(mean)

    def log_ratio(base: Array, steps: Array) -> Array:
        return steps * jnp.log(mean / (base + 1)) - _log_rise(base, steps)

    touch = jnp.maximum(least, jnp.floor(mean + jnp.sqrt(mean)))

    def propose(draws: Array) -> tuple[Array, Array]:
        count = least + jnp.floor(draws[0] / jnp.log((touch + 1) / mean))
        return count, draws[1] >= _log_rise(touch, count - touch)

    ends, variance = (jnp.maximum(least, 0), mean + jnp.inf), jnp.where(is_tail, 0, mean)
    body = _by_ratio_of_uniforms(dice.fork(0), mean, variance, mode, ends, lambda steps: log_ratio(mode, steps))
    return _accepted(dice.fork(1), propose, ~is_tail, body)


def log_poisson_tail(mean: Array, least: Array) -> Array:
    """log P(Poisson(mean) >= least), to about 1e-5 of the larger of 1 and itself.

    The incomplete gamma integral, or its complement, is taken over the log of the mean by Gauss's rule.
    """
    mean, count = jnp.maximum(mean, 1e-30), jnp.maximum(least, 1)
    is_tail, apart, bend = count > mean, abs(count - mean), jnp.sqrt(28 / mean) + 14 / mean
    reach = jnp.minimum(14 / apart, jnp.where(is_tail, jnp.minimum(bend, (14 + mean) / count), jnp.log1p(bend)))
    logs = reach[..., None] * (_NODES + 1) / 2
    signed = jnp.where(is_tail[..., None], -logs, logs)
    area = (
        reach
        / 2
        * jnp.sum(
            _WEIGHTS * jnp.exp(-apart[..., None] * logs - mean[..., None] * (jnp.expm1(signed) - signed)), axis=-1
        )
    )
    log_over = jnp.where(apart < mean / 2, jnp.log1p((count - mean) / mean), jnp.log(count) - jnp.log(mean))
    log_part = count - mean - count * log_over + jnp.log(count / (2 * np.pi)) / 2 - _stirling(count) + jnp.log(area)
    return jnp.where(least < 1, 0, jnp.where(is_tail, log_part, jnp.log1p(-jnp.exp(jnp.minimum(log_part, -0.1)))))
