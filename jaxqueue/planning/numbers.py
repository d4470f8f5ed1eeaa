"""The numbers in a model's text form, each with a name and the model in which it alone is scaled."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..model.arrivals import Batches, grown
from ..model.arrivals_base import AbstractArrivals
from ..model.laws.closed_form import LogNormal
from ..model.laws.from_scipy import Scipy
from ..model.network import Model, Network
from ..model.stations import OUTCOMES
from ..model.varying import MarkovModulated, Periodic, Slotted

_MOST_PHASES_LISTED = 3
"""A longer chain gets only its overall rate, since each number costs several estimates."""


class Number(NamedTuple):
    """A number in a model, or in a part of one."""

    name: str
    value: float
    scaled: Callable[[float], Any]
    """The whole with this number multiplied by a factor."""

    def within(self, prefix: str, rebuilt: Callable[[Any], Any]) -> "Number":
        """The same number of a larger whole, which `rebuilt` makes from the changed part."""
        return Number(f"{prefix} {self.name}".strip(), self.value, lambda factor: rebuilt(self.scaled(factor)))


def numbers_of(model: Model) -> list[Number]:
    """A law given by a list has one, which scales all of it. Service in slots has none, nor has a certain route."""
    if not isinstance(model, Network):
        roles = ["arrivals", "service", "patience"]
        if isinstance(model.arrivals, Slotted):
            roles.remove("service")
        if model.effective_patience is None:
            roles.remove("patience")
        return _of_customers(model, roles)

    def with_class(name: str, kind: Any) -> Network:
        return Network(model.stations, {**model.classes, name: kind})

    return [
        number.within(f"{name}:", functools.partial(with_class, name))
        for name in model.visited
        for number in _of_customers(model.classes[name], ["arrivals", "service", "patience", *OUTCOMES])
    ]


def _replaced(term: Any, argument: str, value: Any) -> Any:
    return type(term)(**term.arguments() | {argument: value})


def _of_customers(customers: Any, roles: list[str]) -> list[Number]:
    return [
        number.within(role, functools.partial(_replaced, customers, role))
        for role in roles
        if (term := getattr(customers, role)) is not None
        for number in (_of_route(term) if role in OUTCOMES else _of_term(term))
        if number.value
    ]


def _of_route(chances: dict[str, float]) -> list[Number]:
    """Those who leave make up for the change or, if none do, the other routes in proportion."""

    def scaled(name: str, factor: float) -> dict[str, float]:
        chance = chances[name]
        others = (1 - chance * factor) / (1 - chance) if math.isclose(sum(chances.values()), 1) else 1.0
        return {each: chances[each] * (factor if each == name else others) for each in chances}

    return [Number(name, chance, functools.partial(scaled, name)) for name, chance in chances.items() if chance < 1]


def _of_term(term: Any) -> list[Number]:
    if isinstance(term, AbstractArrivals):
        return [Number("rate", term.mean_rate, functools.partial(grown, term)), *_of_phases(term)]
    arguments = term.arguments()
    if isinstance(term, LogNormal):
        arguments = {"mean": term.mean, "sd": term.mean * math.sqrt(term.scv)}
    if isinstance(term, Scipy) or not all(isinstance(value, int | float) for value in arguments.values()):
        return [Number("mean", term.mean, term.scaled)]

    def changed(name: str, factor: float) -> Any:
        return type(term)(**arguments | {name: arguments[name] * factor})

    numbers = {name: value for name, value in arguments.items() if isinstance(value, float)}
    return [Number(name, value, functools.partial(changed, name)) for name, value in numbers.items()]


def _of_phases(arrivals: AbstractArrivals) -> list[Number]:
    """The rate at the peak, and for a chain the mean length of each phase."""
    if isinstance(arrivals, Batches) and isinstance(arrivals.arrivals, AbstractArrivals):
        rebuilt = functools.partial(_replaced, arrivals, "arrivals")
        return [number.within("", rebuilt) for number in _of_phases(arrivals.arrivals)]
    if not isinstance(arrivals, MarkovModulated | Periodic) or not np.ptp(arrivals.rates):
        return []
    rates = arrivals.rates

    def with_peak(factor: float) -> Any:
        return _replaced(arrivals, "rates", np.where(rates == rates.max(), factor * rates, rates))

    peak = Number("peak rate", float(rates.max()), with_peak)
    if not isinstance(arrivals, MarkovModulated) or rates.size > _MOST_PHASES_LISTED:
        return [peak]
    generator = arrivals.balanced_generator

    def lengthened(phase: int, factor: float) -> Any:
        return _replaced(
            arrivals, "generator", generator / np.where(np.arange(rates.size) == phase, factor, 1)[:, None]
        )

    lengths = [
        Number(f"time in phase {phase}", float(-1 / generator[phase, phase]), functools.partial(lengthened, phase))
        for phase in range(rates.size)
    ]
    return [peak, *lengths]
