"""Laplace transforms of laws, in logarithms."""

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import gammaln, xlogy

from ..model.checks import Floats, shown
from ..model.laws import AbstractLaw
from ..model.pieces import pieces_of
from .scope import NoFormulaError

_ONE_BY_ONE = 64
"""A shorter doubling would hardly have more rates than the interpolant has nodes."""
_DEGREE = 24
"""Seen from one doubling, a singularity at rate 0 lets the error fall by 3 + sqrt(8) a degree: 1e-18 in all."""


def log_laplace(law: AbstractLaw, rates: Floats) -> Floats:
    """log E exp(-rate X) for each of `rates`, which are positive."""
    closed_form = law.log_laplace(rates)
    if closed_form is not None:
        return closed_form
    pieces = pieces_of(law)
    if not pieces.is_discrete:
        exponents = pieces.log_probs - rates.max() * np.minimum(pieces.values, 1e300 / max(rates.max(), 1))
        if exponents[0].max() > exponents.max() - 30:
            raise NoFormulaError(f"the transform of {shown(law)} at rate {rates.max():.3g} lies beyond its table")
    return pieces.log_laplace(rates)


def log_laplace_at_multiples(law: AbstractLaw, rate: float, count: int) -> Floats:
    """The log transform at rate, 2 rate, ..., count rate.

    It is analytic, so each long doubling of the rate is interpolated at Chebyshev points.
    """
    multiples = np.arange(1.0, count + 1)
    parts = [log_laplace(law, rate * multiples[:_ONE_BY_ONE])]
    done = _ONE_BY_ONE
    while done < count:
        stretch = multiples[done : 2 * done]
        curve = Chebyshev.interpolate(lambda at: log_laplace(law, rate * at), _DEGREE, [done, stretch[-1]])
        parts.append(curve(stretch))
        done *= 2
    return np.concatenate(parts)


def log_poisson(counts: Floats, mean: float) -> Floats:
    """The log of each count's Poisson probability."""
    return xlogy(counts, mean) - mean - gammaln(counts + 1)


def log_one_minus_exp(logs: Floats | float) -> Floats:
    """log(1 - e^x) for x <= 0, precise at both ends."""
    with np.errstate(divide="ignore"):
        return np.where(logs > -0.693, np.log(-np.expm1(logs)), np.log1p(-np.exp(logs)))
