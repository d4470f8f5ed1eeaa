"""What a queue needs to know of arrivals whose gaps are not independent."""

import abc
from typing import Any

from .checks import InputError
from .laws import AbstractLaw, as_law
from .term import AbstractTerm


class AbstractArrivals(AbstractTerm):
    """Arrivals that no law of independent gaps describes. No formula or tilt answers for a kind it does not name."""

    @property
    @abc.abstractmethod
    def mean_rate(self) -> float:
        """Customers per unit time, in the long run."""

    def checked_service(self, service: Any) -> AbstractLaw:
        """The service of a queue with these arrivals, as a law."""
        return one_service_law(service)

    def foretell(self, service: AbstractLaw) -> bool:
        """Whether a customer's `service` time depends on the arrivals, or on earlier services."""
        return False

    def is_silent_until(self, time: float) -> bool:
        """Whether it is certain that nobody arrives from time 0 to `time`, that time included."""
        return False


def is_list_of_laws(service: Any) -> bool:
    return isinstance(service, list | tuple) and any(isinstance(law, AbstractLaw) for law in service)


def one_service_law(service: Any) -> AbstractLaw:
    if is_list_of_laws(getattr(service, "laws", service)):
        raise InputError("a list of service laws, one for each phase, needs Slotted arrivals; give one law")
    return as_law("service", service)
