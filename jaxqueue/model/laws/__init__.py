"""Laws of gaps, service times and patience."""

from .base import AbstractContinuousLaw, AbstractDiscreteLaw, AbstractLaw
from .closed_form import LogNormal, Lomax, Pareto, Uniform, Weibull
from .discrete import Deterministic, Discrete, Empirical
from .from_scipy import as_law, scipy_by_name
from .gamma import Erlang, Exponential, Gamma, HyperExponential

__all__ = ["LAWS", "AbstractContinuousLaw", "AbstractDiscreteLaw", "AbstractLaw", "as_law", "scipy_by_name"]

LAWS: tuple[type[AbstractLaw], ...] = (
    Deterministic,
    Discrete,
    Empirical,
    Erlang,
    Exponential,
    Gamma,
    HyperExponential,
    LogNormal,
    Lomax,
    Pareto,
    Uniform,
    Weibull,
)
