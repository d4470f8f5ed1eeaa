"""Arrival processes. A plain law stands for independent gaps of that law."""

from . import traced
from .laws.gamma import Exponential
from .term import AbstractTerm
from .varying import MarkovModulated, Periodic, Slotted


class Poisson(AbstractTerm):
    """Arrivals at random, `rate` of them per unit time."""

    rate: float

    def __init__(self, rate: float) -> None:
        self.rate = traced.number("Poisson rate", rate, above=0)

    @property
    def gaps(self) -> Exponential:
        return Exponential(1 / self.rate)


ARRIVALS = (MarkovModulated, Periodic, Poisson, Slotted)
