"""The chain of `MarkovModulated` arrivals under a tilt.

Given the phases, the number present is Poisson with mean L, the integral of rate times survival over age. The chain
is drawn backward, as Doob's transform for the weight exp((e^theta - 1) L).
"""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from scipy.special import logsumexp

from ...engine.choices import choice_edges, choose
from ...engine.lookup import take
from ...engine.quantiles import LONGEST
from ...model.chains import moves
from ...model.checks import Floats
from ...model.tail import Tail
from ...model.varying import MarkovModulated

_HAZARDS = np.concatenate([np.arange(32) / 32, 1 + np.arange(32) / 8, 5 + np.arange(32) / 2])
"""Of the equilibrium law, at the ages where the tilt may change."""


def _backward_jumps(arrivals: MarkovModulated) -> Floats:
    shares = arrivals.phase_shares
    return moves(arrivals.generator).T * shares / shares[:, None]


@dataclasses.dataclass(frozen=True)
class Favour:
    """log E exp((e^theta - 1) L), counted from each age on, for each phase at that age."""

    theta: float
    logs: Floats


def favour_for(
    arrivals: MarkovModulated,
    tail: Tail,
    count: float,
    log_masses: Floats,
    oldest: float = math.inf,
    ceiling: float = math.inf,
) -> Favour:
    """The tilt that gives the least Chernoff bound on `count` being present, of those younger than `oldest`."""
    ages, jumps = tail.equilibrium_quantile(_HAZARDS), _backward_jumps(arrivals)
    areas = np.maximum(-np.diff(tail.excess(np.minimum(ages, oldest))), 0)
    used = int(np.searchsorted(ages[:-1], oldest))
    spans = np.minimum(np.diff(ages)[:used], 1e6 / max(jumps.max(), 1e-300))
    drifts = (jumps - np.diag(jumps.sum(axis=1))) * spans[:, None, None]

    def at(theta: float) -> Floats:
        gains = math.expm1(theta) * areas[:used, None] * arrivals.rates
        matrices = drifts + gains[:, :, None] * np.eye(len(jumps))
        shifts = np.linalg.eigvals(matrices).real.max(axis=1)
        steps = np.maximum(scipy.linalg.expm(matrices - shifts[:, None, None] * np.eye(len(jumps))), 1e-300)
        logs = np.zeros((ages.size, len(jumps)))
        for cell in reversed(range(used)):
            top = logs[cell + 1].max()
            logs[cell] = np.log(steps[cell] @ np.exp(logs[cell + 1] - top)) + top + shifts[cell]
        return logs

    # Theta lies between those for Poisson arrivals at the greatest rate and at the least.
    area = max(float(areas.sum()), 1e-300)
    low, high = (
        np.clip(math.log(max(count, 1e-9) / area / rate), 0, min(ceiling, 200))
        for rate in (arrivals.rates.max(), arrivals.rates.min() + 1e-6 * arrivals.mean_rate)
    )
    theta = float(low)
    if high > low:
        search = {"bounds": (low, min(high, low + 12)), "options": {"xatol": 0.1 / math.sqrt(count + 1)}}
        theta = scipy.optimize.minimize_scalar(
            lambda theta: logsumexp(log_masses + at(theta)[0]) - theta * count, **search
        ).x
    return Favour(float(theta), at(theta))


class ChainTilt(eqx.Module):
    """Tables by [tilt, phase, cell of age]. In a cell the rates are constant; the last runs on for ever, untilted."""

    ages: np.ndarray
    plain: np.ndarray
    leaving: np.ndarray
    hazards: np.ndarray
    successors: np.ndarray
    log_ratios: np.ndarray

    def __init__(self, arrivals: MarkovModulated, tail: Tail, favours: Sequence[Favour], unit: float) -> None:
        ages = np.minimum(tail.equilibrium_quantile(_HAZARDS) / unit, LONGEST).astype(np.float32).astype(np.float64)
        jumps = _backward_jumps(arrivals) * unit if arrivals.rates.size > 1 else np.full((1, 1), 1 / LONGEST)
        logs = np.array([favour.logs for favour in favours])
        middles = np.concatenate([logs[:, :-1] + logs[:, 1:], 0 * logs[:, -1:]], axis=1).transpose(0, 2, 1) / 2
        rises = np.clip(middles.transpose(0, 2, 1)[:, None] - middles[..., None], -20, 200)
        # A rise that makes a jump all but certain within a cell is cut there, to keep the hazards small.
        widths, plain = np.diff(ages, append=ages[-1]), jumps.sum(axis=1)
        most = np.maximum(30 / np.maximum(widths, 1e-20), 30 * plain[:, None])
        rises -= np.log(np.maximum((jumps[:, None] * np.exp(rises)).sum(axis=-1) / most, 1))[..., None]
        tilted = jumps[:, None] * np.exp(rises)
        leaving = tilted.sum(axis=-1)
        self.ages, self.plain, self.leaving = (array.astype(np.float32) for array in (ages, plain, leaving))
        self.hazards = np.minimum(np.cumsum(leaving * widths, axis=-1) - leaving * widths, 1e37).astype(np.float32)
        self.successors, self.log_ratios = choice_edges(tilted), -rises.astype(np.float32)

    def __call__(self, tilt: Array, phase: Array, draws: Array) -> tuple[Array, Array, Array]:
        """The phase of each stay going back, the age at which it began, and the log likelihood ratio.

        `draws` holds two standard exponentials for each stay.
        """
        leaving, hazards, successors, log_ratios = map(
            jnp.asarray, (self.leaving, self.hazards, self.successors, self.log_ratios)
        )

        def stay(
            carry: tuple[Array, Array, Array], draws: Array
        ) -> tuple[tuple[Array, Array, Array], tuple[Array, ...]]:
            phase, age, cell = carry
            row, rate = hazards[tilt, phase], leaving[tilt, phase, cell]
            reached = hazards[tilt, phase, cell] + rate * (age - take(self.ages, cell)) + draws[0]
            later = jnp.maximum(jnp.sum(row <= reached[:, None], axis=1, dtype=jnp.int32) - 1, cell)
            into_later = (reached - hazards[tilt, phase, later]) / leaving[tilt, phase, later]
            length = jnp.where(later == cell, draws[0] / rate, take(self.ages, later) + into_later - age)
            length = jnp.clip(length, 0, 64 * LONGEST)
            successor = choose(successors[tilt, phase, later], draws[1])
            log_ratio = draws[0] - take(self.plain, phase) * length + log_ratios[tilt, phase, later, successor]
            return (successor, age + length, later), (phase, age + length, log_ratio)

        start = phase, jnp.zeros(phase.shape, jnp.float32), jnp.zeros_like(phase)
        phases, ages, ratios = lax.scan(stay, start, draws)[1]
        return phases, ages, ratios.sum(axis=0)


def perron(arrivals: MarkovModulated, factor: float) -> tuple[float, Floats]:
    """The growth rate of E[factor^arrivals], and each starting phase's share in it. The greatest share is 1."""
    matrix = arrivals.balanced_generator + np.diag((factor - 1) * arrivals.rates)
    growth = float(np.linalg.eigvals(matrix).real.max())
    # Inverse iteration keeps the small entries precise, as a general eigenvector routine does not.
    shifted, vector = (growth + 1e-11 * abs(matrix).max() + 1e-300) * np.eye(len(matrix)) - matrix, np.ones(len(matrix))
    for _ in range(4):
        vector = abs(np.linalg.solve(shifted, vector))
        vector /= vector.max()
    return growth, np.maximum(vector, 1e-100)
