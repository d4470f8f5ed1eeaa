"""The Markov chains that modulate arrivals: checking one, and its steady state."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from . import checks, traced
from .checks import Floats, InputError

MOST_PHASES = 64


def checked_chain(name: str, rows: Any, phases: int, row_sum: int) -> Floats:
    """A read-only, irreducible generator (`row_sum` 0) or transition matrix (`row_sum` 1)."""
    if phases > MOST_PHASES:
        raise InputError(f"{name} would have {phases:,} phases; it takes at most {MOST_PHASES}")
    is_traced = traced.is_traced(rows)
    try:
        rows = jnp.asarray(rows, float) if is_traced else rows
        shape = np.shape(rows)
    except (TypeError, ValueError):
        shape = ()
    if shape != (phases, phases):
        raise InputError(
            f"{name} must be {phases} rows of {phases} numbers, as there are {phases} rates, not {checks.shown(rows)}"
        )
    if is_traced:
        return rows
    matrix = np.array([checks.numbers(f"{name}[{i}]", row, at_least=-np.inf) for i, row in enumerate(rows)])
    for i, j in np.argwhere((moves(matrix) if row_sum == 0 else matrix) < 0):
        raise InputError(f"{name}[{i}][{j}] must be 0 or more, not {matrix[i, j]:g}")
    for i, row in enumerate(matrix):
        if abs(row.sum() - row_sum) > 1e-5 * abs(row).max():
            advice = f"; its diagonal entry would be {0 - moves(matrix)[i].sum():.7g}" if row_sum == 0 else ""
            rule = f"each row of {name} must sum to {'1' if row_sum else 'zero'}"
            raise InputError(f"{rule}, but row {i} sums to {row.sum():.7g}{advice}")
    reaches = np.linalg.matrix_power((moves(matrix) > 0) | np.eye(phases, dtype=bool), phases)
    for i, j in np.argwhere(~reaches):
        raise InputError(
            f"{name} is reducible: phase {j} cannot be reached from phase {i}; "
            "connect them, or leave out the phases that do not recur"
        )
    matrix.flags.writeable = False
    return matrix


def moves(matrix: Floats) -> Floats:
    """The entries off the diagonal, which define the chain whatever the diagonal's rounding."""
    return matrix * (1 - np.eye(len(matrix)))


def steady_shares(matrix: Floats) -> Floats:
    """By the state reduction of Grassmann, Taksar and Heyman (1985), which subtracts nothing and keeps rare phases."""
    rates = moves(matrix)
    if traced.is_traced(matrix):
        # That works in place, which JAX cannot. One balance equation is redundant, so adding the total to each is safe.
        balance = rates - jnp.diag(rates.sum(axis=1))
        scale = abs(balance).max() + (len(rates) == 1)
        shares: Any = jnp.linalg.solve(balance.T / scale + 1, jnp.ones(len(rates)))
        return shares
    for last in range(len(rates) - 1, 0, -1):
        rates[:last, last] /= rates[last, :last].sum()
        rates[:last, :last] += np.outer(rates[:last, last], rates[last, :last])
    shares = np.ones(len(rates))
    for phase in range(1, len(rates)):
        shares[phase] = shares[:phase] @ rates[:phase, phase]
    return shares / shares.sum()
