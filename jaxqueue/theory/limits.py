"""The limit theorem that suits a model."""

from ..model.metrics import AbstractMetric
from ..model.queue import Queue
from .approximation import Approximation
from .heavy_tails import heavy_asymptote
from .levels import level_of
from .light_tails import light_asymptote
from .many_servers import many_server_asymptote, require_gi_gi_n
from .scope import NoFormulaError, check_question
from .survival import is_subexponential


def asymptote(queue: Queue, metric: AbstractMetric) -> Approximation:
    """What a metric tends to: with one server as its level grows, and with more as the servers and the load grow.

    Raises:
        ValueError: if no theorem covers the model, naming the assumption that fails.

    >>> from jaxqueue import Exponential, JointTail, Poisson
    >>> found = asymptote(Queue(Poisson(rate=0.5), Exponential(mean=1), 1), JointTail(workload=280, in_system=200))
    >>> found.kind, found.regime, f"{found.value:.3g}"
    ('asymptote', 'both matter', '2.22e-67')
    """
    check_question(queue, metric)
    require_gi_gi_n(queue, "an asymptote")
    if queue.servers > 1:
        return many_server_asymptote(queue, metric)
    level = level_of(metric)
    if level is None:
        raise NoFormulaError(f"an asymptote for one server needs a tail, such as WaitAbove(10), not {metric!r}")
    return (heavy_asymptote if is_subexponential(queue.service) else light_asymptote)(queue, level)
