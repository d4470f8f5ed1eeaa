"""Importance sampling of the chain of `MarkovModulated` arrivals.

Given the phases, the number present is Poisson with mean L, the integral of rate times survival over age. So
E exp(theta N) = E exp((e^theta - 1) L), and the chain is drawn backward, as Doob's h-transform for that weight. A stay
of length t that ends in a jump has the likelihood ratio

    (plain rate of that jump / tilted rate) exp(tilted hazard of leaving over t - plain rate of leaving * t).

It is computed from the rates that are sampled, so any table gives an unbiased estimate.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from scipy.special import logsumexp

from ...engine.choices import choice_edges, choose
from ...engine.lookup import take
from ...engine.quantiles import LONGEST
from ...engine.twins import unrolled_scan
from ...model.chains import moves
from ...model.checks import Floats
from ...model.tail import Tail
from ...model.varying import MarkovModulated

_HAZARDS = np.concatenate([np.arange(32) / 32, 1 + np.arange(32) / 8, 5 + np.arange(32) / 2])
"""Of the equilibrium law, at the ages where the tilt may change: closest where most of those present arrived."""
_MOST_JUMPS = 1e6
"""A cell is cut to this many stays for the matrix exponential. The chain has long since mixed by then."""
_GREATEST_LOG = 200
"""For theta and for the log of a rate's boost. Sums of a few such exponentials stay far inside float64."""
_WIDEST_SEARCH = 12
"""Over the least theta. A phase with next to no arrivals would stretch the search to tilts that are never best."""
_LEAST_RISE = -20
"""No jump is made over e^20 times rarer, which bounds its likelihood ratio."""
_SURE_HAZARD = 30
"""A hazard at which a jump within a cell is all but certain. A greater one would only cost float32 its digits."""


def _backward_jumps(arrivals: MarkovModulated) -> Floats:
    """The rates of the time-reversed chain."""
    shares = arrivals.phase_shares
    return moves(arrivals.generator).T * shares / shares[:, None]


@dataclasses.dataclass(frozen=True)
class Favour:
    """log E exp((e^theta - 1) L), counted from each age on, for each phase at that age: the h of the transform."""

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
    ages = tail.equilibrium_quantile(_HAZARDS)
    jumps = _backward_jumps(arrivals)
    areas = np.maximum(-np.diff(tail.excess(np.minimum(ages, oldest))), 0)
    used = int(np.searchsorted(ages[:-1], oldest))
    spans = np.minimum(np.diff(ages)[:used], _MOST_JUMPS / max(jumps.max(), 1e-300))
    drifts = (jumps - np.diag(jumps.sum(axis=1))) * spans[:, None, None]

    def logs_at(theta: float) -> Floats:
        """By Feynman and Kac: a matrix exponential for each cell, with its growth taken out to keep it finite."""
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

    def poisson_theta(rate: float) -> float:
        return np.clip(math.log(max(count, 1e-9) / area / rate), 0, min(ceiling, _GREATEST_LOG))

    def log_bound(theta: float) -> float:
        return logsumexp(log_masses + logs_at(theta)[0]) - theta * count

    low = poisson_theta(arrivals.rates.max())
    high = poisson_theta(arrivals.rates.min() + 1e-6 * arrivals.mean_rate)
    theta = float(low)
    if high > low:
        # To within what moves the mean number present by a tenth of a Poisson deviation.
        options = {"xatol": 0.1 / math.sqrt(count + 1)}
        bounds = low, min(high, low + _WIDEST_SEARCH)
        theta = scipy.optimize.minimize_scalar(log_bound, bounds=bounds, options=options).x
    return Favour(float(theta), logs_at(theta))


class Stays(NamedTuple):
    """The chain's path going back, as [stays, replications]."""

    phases: Array
    ages: Array
    """At which each stay began."""
    log_ratio: Array
    """Of the whole path."""


class _Position(NamedTuple):
    phase: Array
    age: Array
    cell: Array


class ChainTilt(eqx.Module):
    """Tables by [tilt, phase, cell of age]. In a cell the rates are constant; the last runs on for ever, untilted."""

    ages: np.ndarray
    plain: np.ndarray
    """The untilted rate of leaving each phase."""
    leaving: np.ndarray
    hazards: np.ndarray
    """The tilted rate of leaving, integrated up to each cell."""
    successors: np.ndarray
    log_ratios: np.ndarray
    """Of each jump's plain rate to its tilted one."""

    def __init__(self, arrivals: MarkovModulated, tail: Tail, favours: Sequence[Favour], unit: float) -> None:
        ages = np.minimum(tail.equilibrium_quantile(_HAZARDS) / unit, LONGEST).astype(np.float32).astype(np.float64)
        jumps = _backward_jumps(arrivals) * unit if arrivals.rates.size > 1 else np.full((1, 1), 1 / LONGEST)
        logs = np.array([favour.logs for favour in favours])
        middles = np.concatenate([logs[:, :-1] + logs[:, 1:], 0 * logs[:, -1:]], axis=1).transpose(0, 2, 1) / 2
        rises = np.clip(middles.transpose(0, 2, 1)[:, None] - middles[..., None], _LEAST_RISE, _GREATEST_LOG)
        widths = np.diff(ages, append=ages[-1])
        plain = jumps.sum(axis=1)
        most = np.maximum(_SURE_HAZARD / np.maximum(widths, 1e-20), _SURE_HAZARD * plain[:, None])
        rises -= np.log(np.maximum((jumps[:, None] * np.exp(rises)).sum(axis=-1) / most, 1))[..., None]
        tilted = jumps[:, None] * np.exp(rises)
        leaving = tilted.sum(axis=-1)
        self.ages = ages.astype(np.float32)
        self.plain = plain.astype(np.float32)
        self.leaving = leaving.astype(np.float32)
        self.hazards = np.minimum(np.cumsum(leaving * widths, axis=-1) - leaving * widths, 1e37).astype(np.float32)
        self.successors = choice_edges(tilted)
        self.log_ratios = -rises.astype(np.float32)

    def __call__(self, tilt: Array, phase: Array, draws: Array) -> Stays:
        """The path back from `phase`. `draws` holds two standard exponentials for each stay."""
        leaving = jnp.asarray(self.leaving)
        hazards = jnp.asarray(self.hazards)
        successors = jnp.asarray(self.successors)
        log_ratios = jnp.asarray(self.log_ratios)

        def stay(position: _Position, draws: Array) -> tuple[_Position, Stays]:
            phase, age, cell = position
            lasting, pick = draws
            row = hazards[tilt, phase]
            rate = leaving[tilt, phase, cell]
            reached = hazards[tilt, phase, cell] + rate * (age - take(self.ages, cell)) + lasting
            later = jnp.maximum(jnp.sum(row <= reached[:, None], axis=1, dtype=jnp.int32) - 1, cell)
            into_later = (reached - hazards[tilt, phase, later]) / leaving[tilt, phase, later]
            length = jnp.where(later == cell, lasting / rate, take(self.ages, later) + into_later - age)
            length = jnp.clip(length, 0, 64 * LONGEST)
            successor = choose(successors[tilt, phase, later], pick)
            log_ratio = lasting - take(self.plain, phase) * length + log_ratios[tilt, phase, later, successor]
            return _Position(successor, age + length, later), Stays(phase, age + length, log_ratio)

        start = _Position(phase, jnp.zeros(phase.shape, jnp.float32), jnp.zeros_like(phase))
        _, stays = unrolled_scan(stay, start, draws)
        return stays._replace(log_ratio=stays.log_ratio.sum(axis=0))


def perron(arrivals: MarkovModulated, factor: float) -> tuple[float, Floats]:
    """The growth rate of E[factor^arrivals], and each starting phase's share in it. The greatest share is 1.

    They are the Perron-Frobenius eigenvalue and right eigenvector of the generator plus (factor - 1) diag(rates).
    """
    matrix = arrivals.balanced_generator + np.diag((factor - 1) * arrivals.rates)
    growth = float(np.linalg.eigvals(matrix).real.max())
    # Inverse iteration keeps the small entries precise, as a general eigenvector routine does not.
    # The shift is so near the eigenvalue that a few rounds are enough.
    shifted = (growth + 1e-11 * abs(matrix).max() + 1e-300) * np.eye(len(matrix)) - matrix
    vector = np.ones(len(matrix))
    for _ in range(4):
        vector = abs(np.linalg.solve(shifted, vector))
        vector /= vector.max()
    return growth, np.maximum(vector, 1e-100)
