"""Arrivals that are Poisson given a phase, which follows a Markov chain or the clock."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np

from . import checks, traced
from .arrivals_base import AbstractArrivals, is_list_of_laws
from .chains import checked_chain, moves, steady_shares
from .checks import Floats, InputError
from .laws import AbstractDiscreteLaw, AbstractLaw, as_law
from .laws.base import merge_atoms
from .laws.discrete import Discrete

MOST_INTERVALS = 2016
"""A week of five-minute intervals."""
MOST_SLOTS = 1000

Matrix = Sequence[Sequence[float]] | Floats


class AbstractVarying(AbstractArrivals):
    """`rates[i]` is the arrival rate in phase i. Some may be zero."""

    rates: Floats

    @property
    @abc.abstractmethod
    def phase_shares(self) -> Floats:
        """The share of time spent in each phase."""

    @property
    def mean_rate(self) -> float:
        return traced.plain(self.phase_shares @ self.rates)

    @property
    def arrival_shares(self) -> Floats:
        """The share of arrivals that come in each phase."""
        return self.phase_shares * self.rates / self.mean_rate

    def is_silent_until(self, time: float) -> bool:
        return time == 0


def _checked_rates(kind: str, rates: Any) -> Floats:
    array = traced.numbers(f"{kind} rates", rates)
    if not (traced.is_traced(array) or array.any()):
        raise InputError(f"{kind} rates are all zero, so nobody ever arrives; some rate must be positive")
    return array


class MarkovModulated(AbstractVarying):
    """Poisson arrivals whose rate follows a Markov chain, as in bursts: a Markov-modulated Poisson process.

    The chain runs in continuous time, whatever the queue does, and must be able to reach every phase from every other.

    Args:
        rates: the arrival rate in each of up to 64 phases. Some may be zero.
        generator: `generator[i][j]` is the rate of moving from phase i to phase j. Each row sums to zero, so phase i
            lasts `-1 / generator[i][i]` on average.

    Example:
        >>> import jaxqueue as jq
        >>> bursts = jq.MarkovModulated(rates=[2, 10], generator=[[-1, 1], [3, -3]])
        >>> bursts.phase_shares.tolist(), bursts.mean_rate
        ([0.75, 0.25], 4.0)

    References:
        Fischer and Meier-Hellstern (1993), "The Markov-modulated Poisson process (MMPP) cookbook".
    """

    generator: Floats

    def __init__(self, rates: Sequence[float] | Floats, generator: Matrix) -> None:
        self.rates = _checked_rates("MarkovModulated", rates)
        self.generator = checked_chain("MarkovModulated generator", generator, self.rates.size, 0)

    @property
    def phase_shares(self) -> Floats:
        return steady_shares(self.generator)

    @property
    def balanced_generator(self) -> Floats:
        """With rows that sum to exactly zero."""
        return moves(self.generator) - np.diag(moves(self.generator).sum(axis=1))


class Periodic(AbstractVarying):
    """Poisson arrivals whose rate follows the clock, through a cycle that repeats.

    A metric is the average over the cycle in the long run, and an estimate's `by_interval` gives each interval's.

    Args:
        rates: the arrival rate in each interval in turn, from time 0; up to 2,016 of them. Some may be zero.
        width: how long each interval lasts.

    Example:
        >>> import jaxqueue as jq
        >>> jq.Periodic(rates=[0, 30, 15], width=8).mean_rate
        15.0
    """

    width: float

    def __init__(self, rates: Sequence[float] | Floats, width: float) -> None:
        self.rates = _checked_rates("Periodic", rates)
        if self.rates.size > MOST_INTERVALS:
            raise InputError(f"Periodic takes at most {MOST_INTERVALS:,} rates, not {self.rates.size:,}")
        self.width = traced.number("Periodic width", width, above=0)

    @property
    def phase_shares(self) -> Floats:
        return np.full(self.rates.size, 1 / self.rates.size)

    def is_silent_until(self, time: float) -> bool:
        return bool(time <= np.argmax(self.rates > 0) * self.width)


class Slotted(AbstractVarying):
    """A Poisson batch at each whole time, whose mean follows a Markov chain.

    Service lasts a whole number of slots, up to 1,000, and may have a law for each phase. It needs a `Queue` with a
    fixed number of servers.

    Args:
        rates: the mean size of a batch in each phase. Some may be zero.
        transition: `transition[i][j]` is the chance of moving from phase i to phase j between two slots. With one
            rate it may be left out.

    Example:
        >>> import jaxqueue as jq
        >>> jq.Slotted(rates=[2, 4], transition=[[0.5, 0.5], [0.5, 0.5]]).mean_rate
        3.0
    """

    transition: Floats

    def __init__(self, rates: Sequence[float] | Floats, transition: Matrix = ((1.0,),)) -> None:
        self.rates = _checked_rates("Slotted", rates)
        self.transition = checked_chain("Slotted transition", transition, self.rates.size, 1)

    @property
    def phase_shares(self) -> Floats:
        return steady_shares(self.transition)

    @property
    def balanced_transition(self) -> Floats:
        """With rows that sum to exactly 1."""
        return self.transition / self.transition.sum(axis=1, keepdims=True)

    def is_silent_until(self, time: float) -> bool:
        return time < 1

    def checked_service(self, service: Any) -> AbstractLaw:
        """One law, or a list with one for each phase."""
        service = service.laws if isinstance(service, PhaseServices) else service
        if not is_list_of_laws(service):
            return _in_slots(service)
        if len(service) != self.rates.size:
            raise InputError(f"service has {len(service)} laws for {self.rates.size} phases; give one for each")
        return PhaseServices(tuple(map(_in_slots, service)), self.arrival_shares)

    def foretell(self, service: AbstractLaw) -> bool:
        return isinstance(service, PhaseServices)


class PhaseServices(AbstractDiscreteLaw):
    """A service law for each phase of slotted arrivals. As one law, it is that of a customer taken at random."""

    laws: tuple[AbstractDiscreteLaw, ...]
    shares: Floats

    def __repr__(self) -> str:
        return repr(list(self.laws))

    @property
    def mean(self) -> float:
        return traced.plain(self.shares @ traced.arrays_for(self).array([law.mean for law in self.laws]))

    def listed_atoms(self) -> tuple[Floats, Floats]:
        if not traced.is_traced(self):
            return self.atoms()
        values, probs = zip(*(law.listed_atoms() for law in self.laws), strict=True)
        weighted = [share * each for share, each in zip(self.shares, probs, strict=True)]
        return traced.arrays_for(self).concatenate(values), traced.arrays_for(self).concatenate(weighted)

    def atoms(self) -> tuple[Floats, Floats]:
        values, probs = zip(*(law.atoms() for law in self.laws), strict=True)
        return merge_atoms(
            np.concatenate(values), np.concatenate([p * share for p, share in zip(probs, self.shares, strict=True)])
        )


def as_one_law(service: AbstractLaw) -> AbstractLaw:
    """The service of a customer taken at random, as a law that any arrivals can have."""
    return Discrete(*service.atoms()) if isinstance(service, PhaseServices) else service


def _in_slots(service: Any) -> AbstractDiscreteLaw:
    law = as_law("service", service)
    rule = f"with Slotted arrivals, service must be a whole (integer) number of slots from 1 to {MOST_SLOTS:,}"
    if not isinstance(law, AbstractDiscreteLaw):
        raise InputError(f"{rule}, but {checks.shown(law)} is continuous; use Discrete or Deterministic")
    if traced.is_traced(law):
        return law
    values = law.atoms()[0]
    for value in values[(values != np.rint(values)) | (values < 1) | (values > MOST_SLOTS)]:
        raise InputError(f"{rule}, but it can be {value:.10g}; round it, or change the length of a slot")
    return law
