"""A sampler's tables made afresh inside JAX, for laws that have moved since they were planned.

A change of scale multiplies a table. For a change of shape, tables planned at a few shapes are interpolated.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine.hazards import NEVER, HazardTable
from ...engine.quantiles import LONGEST, QuantileTable
from ...engine.scores import ScoreTable
from ...methods.gradient.likelihood import Likelihood
from ...model.checks import Floats
from ...model.pieces import TO_CUBIC, pieces_on_grid
from ...model.tail import tail_of

SHAPE_REACH = math.log(1.5)
"""How far a shape may move, in logs. A judgement: further needs more points, and the tilt planned suits it less."""
_NODES = SHAPE_REACH * np.cos(np.pi * (np.arange(7) + 0.5) / 7)
"""Chebyshev points, between which log quantiles are good to about 1e-6."""
_HAZARDS = pieces_on_grid(lambda hazards: hazards, 1.0, (0, math.inf)).values
"""Those at which a `QuantileTable` is fitted, as [cell, node]."""
_GREATEST_LOG_TIME = 690
"""A little inside the range of float64. It stands for times of 0 and infinity, whose logs could not be interpolated."""
_STEEPEST_RISE = 8
"""Of the hazard within a cell. At the end of a table it jumps to `NEVER`, which no line follows."""


class Shaped(NamedTuple):
    """All that depends on one law's shape. The last three are only of use for the service."""

    log_times: Any
    scores: ScoreTable | None
    log_residuals: Any
    residual_lifts: Any
    load_slopes: Any


def shapes_of(role: str, likelihood_at: Callable[[float], Likelihood], unit: float) -> Shaped:
    """Stacked over the places at which a shape is planned."""

    def logs(quantile: Callable[[Floats], Floats]) -> Floats:
        with np.errstate(all="ignore"):
            log_times = np.log(quantile(_HAZARDS.ravel()) / unit)
        return np.clip(log_times, -_GREATEST_LOG_TIME, _GREATEST_LOG_TIME).reshape(_HAZARDS.shape)

    def planned(place: float) -> Shaped:
        likelihood = likelihood_at(place)
        law = getattr(likelihood.queue, role)
        scores = likelihood.table(role, None)
        assert scores is not None
        residuals = logs(tail_of(law).equilibrium_quantile) if role == "service" else None
        return Shaped(logs(law.inverse_hazard), scores, residuals, likelihood.residual_lifts(), likelihood.load_slopes)

    return jax.tree.map(lambda *leaves: np.stack(leaves).astype(np.float32), *map(planned, _NODES))


def interpolated(shapes: Shaped, place: Array) -> Shaped:
    """By Lagrange's formula."""
    others = np.array([np.delete(_NODES, index) for index in range(_NODES.size)], np.float32)
    weights = jnp.prod((place - others) / (_NODES[:, None].astype(np.float32) - others), axis=1)
    # About the middle one, so that what does not depend on the shape stays exactly as it is.
    middle = _NODES.size // 2
    return jax.tree.map(lambda s: s[middle] + jnp.tensordot(weights, s - s[middle], 1, precision="highest"), shapes)


def replaced(module: Any, **fields: Any) -> Any:
    """Like `dataclasses.replace`, for a module that has its own constructor."""
    values = list(fields.values())
    return eqx.tree_at(
        lambda each: [getattr(each, name) for name in fields], module, values, is_leaf=lambda x: x is None
    )


def _times(log_times: Array) -> Array:
    return jnp.exp(jnp.minimum(log_times, math.log(LONGEST)))


def reshaped(table: QuantileTable, log_times: Array) -> QuantileTable:
    """The table of the law whose log quantiles at `_HAZARDS` are `log_times`."""
    times = _times(log_times)
    rises = jnp.matmul(times - times[:, :1], TO_CUBIC.T.astype(np.float32), precision="highest")
    cubics = rises.at[:, 0].add(times[:, 0])
    support = jnp.asarray(table.support).at[1].set(LONGEST)
    return replaced(table, polynomials=cubics, support=support, lookup=None, spans=None)


def rescaled(table: QuantileTable, factor: Array) -> QuantileTable:
    return replaced(table, polynomials=table.polynomials * factor, support=table.support * factor)


def hazards_at(ages: Any, log_times: Array, offset: Any = 0.0) -> tuple[Array, Array]:
    """The cumulative hazard at each of `ages` plus `offset`, and its slope from there to the next."""
    times = lax.cummax(_times(log_times).ravel())
    hazards = jnp.interp(ages + offset, times, _HAZARDS.ravel().astype(np.float32), right=NEVER)
    rises = jnp.diff(hazards, append=hazards[-1:])
    widths = jnp.diff(ages, append=ages[-1:])
    return hazards, jnp.where(widths > 1e-30, jnp.clip(rises, 0, _STEEPEST_RISE) / jnp.maximum(widths, 1e-30), 0)


def rehazarded(table: HazardTable, log_times: Array, offset: Any = 0.0) -> HazardTable:
    hazards, slopes = hazards_at(table.ages, log_times, offset)
    return replaced(table, hazards=hazards, slopes=slopes)


class Slowed(eqx.Module):
    """The cumulative hazard of `factor` times a law."""

    table: HazardTable
    factor: Array

    def __call__(self, age: Array) -> Array:
        return self.table(age / self.factor)


class Stack(eqx.Module):
    """Pytrees of one structure, of which JAX can pick one. What they share is kept once."""

    shared: Any
    differing: Any

    def __init__(self, trees: Sequence[Any]) -> None:
        trees = jax.device_get(trees)
        differs = jax.tree.map(lambda first, *rest: not all(np.array_equal(first, each) for each in rest), *trees)
        self.shared = eqx.filter(trees[0], differs, inverse=True)
        self.differing = jax.tree.map(lambda *leaves: np.stack(leaves), *(eqx.filter(tree, differs) for tree in trees))

    def __getitem__(self, index: Array) -> Any:
        return eqx.combine(self.shared, jax.tree.map(lambda leaves: leaves[index], self.differing))
