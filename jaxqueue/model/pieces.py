"""Any law as a piecewise polynomial quantile function, which is all that formulas and samplers read.

The argument is the cumulative hazard (see `laws.base`). Cells are spaced as floats are, 32 to a
doubling, so they reach survival probabilities of e^-512 and a device finds one by shifting bits.
"""

import copy
import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from .checks import Floats, InputError, shown
from .laws import LAWS
from .laws.base import LARGEST_TIME, AbstractContinuousLaw, AbstractDiscreteLaw, AbstractLaw

CELL_BITS = 5
"""2^5 cells to each doubling of the hazard."""
LEAST_HAZARD = 2.0**-100
GREATEST_HAZARD = 2.0**9

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_NODES = (_NODES + 1) / 2
_WEIGHTS = _WEIGHTS / 2
TO_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True))
"""From a cell's values at its nodes to the coefficients of their cubic."""
_MOST_SUMMARY_ATOMS = 2**14
"""Planning sums over the atoms hundreds of times, so a law with more is joined into fewer first."""
_FURTHEST_MEAN = 1e12
"""Beyond this or its inverse, a law's table overflows or underflows elsewhere than that of a mean of 1."""


def weighted_sum(weights: Floats, values: Floats) -> float:
    """`weights @ values`, for use in a loop.

    BLAS shares a product of over 10,000 terms among threads. On a busy machine each call then waits for the scheduler,
    which takes a thousand times as long as the sum.
    """
    return float(np.einsum("i,i", weights, values))


def float_grid(least: float, greatest: float, bits: int) -> Floats:
    """The floats of `bits` binary places from one power of two to another, both included."""
    octaves = 2.0 ** np.arange(np.log2(least), np.log2(greatest))
    return np.append(np.outer(octaves, 1 + np.arange(2**bits) / 2**bits), greatest)


@dataclasses.dataclass(frozen=True, eq=False)
class Pieces:
    """Cell i covers hazards edges[i] to edges[i + 1].

    `values[i]` holds the quantiles at that cell's four Gauss nodes, or its one value if it is an atom.
    """

    edges: Floats
    values: Floats
    mean: float
    support: tuple[float, float]

    @property
    def is_discrete(self) -> bool:
        return self.values.shape[1] == 1

    @property
    def polynomials(self) -> Floats:
        """Coefficients, lowest first, in the share of the cell that has been crossed."""
        return self.values if self.is_discrete else self.values @ TO_CUBIC.T

    @property
    def node_hazards(self) -> Floats:
        return _node_hazards(self.edges[:-1], self.edges[1:])

    @functools.cached_property
    def log_probs(self) -> Floats:
        """Shaped like `values`: weights that turn a sum over them into an expectation."""
        widths = np.diff(self.edges)[:, None]
        if self.is_discrete:
            with np.errstate(divide="ignore"):
                return np.log(-np.expm1(-widths)) - self.edges[:-1, None]
        weights = np.log(widths * _WEIGHTS) - self.node_hazards
        return weights - logsumexp(weights)

    @functools.cached_property
    def summary(self) -> "Pieces":
        """The law with close atoms joined at their mean, if it has very many. For planning only."""
        if not self.is_discrete or len(self.values) <= _MOST_SUMMARY_ATOMS:
            return self
        _, firsts = np.unique(self.edges[:-1].astype(np.float32).view(np.int32) >> 14, return_index=True)
        probs = np.exp(self.log_probs[:, 0]) + 1e-300
        values = np.add.reduceat(probs * self.values[:, 0], firsts) / np.add.reduceat(probs, firsts)
        return Pieces(np.append(self.edges[firsts], np.inf), values[:, None], self.mean, self.support)

    def log_laplace(self, rates: Floats) -> Floats:
        """log E exp(-rate X) for each rate, with full relative precision near 0 too."""
        values = self.values.ravel()
        log_probs = self.log_probs.ravel()
        probs = np.exp(log_probs)

        def at(rate: float) -> float:
            exponents = -rate * np.minimum(values, LARGEST_TIME / max(rate, 1))
            shortfall = weighted_sum(probs, np.expm1(exponents))
            return float(np.log1p(shortfall) if shortfall > -0.5 else logsumexp(log_probs + exponents))

        return np.array([at(float(rate)) for rate in rates])


@functools.lru_cache(maxsize=16)
def pieces_of(law: AbstractLaw) -> Pieces:
    """The pieces of a law, computed once."""
    if isinstance(law, AbstractDiscreteLaw):
        values, probs = law.atoms()
        edges = np.append(hazard_edges(probs), np.inf)
        return Pieces(edges, values[:, None], law.mean, (float(values[0]), float(values[-1])))
    assert isinstance(law, AbstractContinuousLaw)
    with np.errstate(all="ignore"):
        if (unit_law := of_mean_one(law)) is law:
            return _refined(law)
        try:
            unit = pieces_of(unit_law)
        except InputError:
            return _refined(law)
        return Pieces(unit.edges, np.minimum(law.mean * unit.values, LARGEST_TIME), law.mean, law.support)


def of_mean_one(law: AbstractLaw) -> AbstractLaw:
    """The law of the same shape and a mean of 1, so that a sweep over rates shares what is computed from it.

    A law whose mean is not its one time is given back as it is, and so is a law of one's own.
    """
    is_scaled_by_mean = type(law) in LAWS and law.time_fields == ("mean",)
    if not is_scaled_by_mean or law.mean == 1 or not 1 / _FURTHEST_MEAN < law.mean < _FURTHEST_MEAN:
        return law
    twin = copy.copy(law)
    object.__setattr__(twin, "mean", 1.0)
    return twin


def pieces_on_grid(quantile: Callable[[Floats], Floats], mean: float, support: tuple[float, float]) -> Pieces:
    """Pieces of a bare quantile function, with no cell refined."""
    edges = float_grid(LEAST_HAZARD, GREATEST_HAZARD, CELL_BITS)
    return Pieces(edges, quantile(_node_hazards(edges[:-1], edges[1:])), mean, support)


def hazard_edges(probs: Floats) -> Floats:
    """The cumulative hazard before each of some ordered probabilities. Each tail is summed from its own end."""
    below = np.cumsum(probs[:-1])
    middle = int(np.searchsorted(below, 0.5))
    above = np.cumsum(probs[:middle:-1])[::-1]
    with np.errstate(divide="ignore"):
        return np.maximum.accumulate(np.concatenate([[0.0], -np.log1p(-below[:middle]), -np.log(above)]))


def _node_hazards(starts: Floats, ends: Floats) -> Floats:
    return starts[:, None] + (ends - starts)[:, None] * _NODES


def _refined(law: AbstractContinuousLaw) -> Pieces:
    """Halve each cell until its cubic moves the mean by less than one part in 1e9."""
    # Transforms at high rates are decided far into the left tail, so that gets coarse cells too.
    remote = float_grid(2.0**-1000, LEAST_HAZARD, 0)[:-1]
    edges = np.concatenate([[0.0], remote, float_grid(LEAST_HAZARD, GREATEST_HAZARD, CELL_BITS)])
    starts = edges[:-1]
    ends = edges[1:]
    done_starts = []
    done_values = []
    for halvings_left in reversed(range(17)):
        hazards = np.column_stack([_node_hazards(starts, ends), starts, ends])
        hazards[0, 4] = max(hazards[0, 4], 1e-305)
        distinct, index = np.unique(hazards.ravel(), return_inverse=True)
        times = np.minimum(law.inverse_hazard(distinct), LARGEST_TIME)[index].reshape(hazards.shape)
        if np.isnan(times).any():
            raise InputError(f"the quantiles of {shown(law)} cannot be computed; use less extreme parameters")
        cubic = times[:, :4] @ TO_CUBIC.T
        error = np.maximum(abs(cubic[:, 0] - times[:, 4]), abs(cubic.sum(axis=1) - times[:, 5]))
        rough = (error * np.exp(-starts) * (ends - starts) > 1e-9 * law.mean) & (starts < 32) & (halvings_left > 0)
        done_starts.append(starts[~rough])
        done_values.append(times[~rough, :4])
        if not rough.any():
            break
        middles = (starts[rough] + ends[rough]) / 2
        starts = np.append(starts[rough], middles)
        ends = np.append(middles, ends[rough])
    starts = np.concatenate(done_starts)
    order = np.argsort(starts)
    values = np.maximum.accumulate(np.concatenate(done_values)[order].ravel()).reshape(-1, 4)
    return Pieces(np.append(starts[order], GREATEST_HAZARD), values, law.mean, law.support)
