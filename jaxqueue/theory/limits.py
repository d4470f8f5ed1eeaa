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
    """Give what a metric tends to: with one server as its level grows, and with more as the servers and the load grow.

    A limit may be far from the truth at any level of practical use. The result's `kind` says in what sense it holds,
    and its `warnings` give any sign that it is far.

    Args:
        queue: GI/GI/n: independent gaps, an unlimited room and no patience.
        metric: for one server `WaitAbove`, `WorkloadAbove`, `InSystemAtLeast` or `JointTail`. For more, a wait or a
            queue if service is exponential, and `InSystemAtLeast` if service or gaps have a tail index between 1 and 2.

    Raises:
        ValueError: if no theorem covers the model, naming the assumption that fails.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(rate=0.5), jq.Exponential(mean=1), servers=1)
        >>> found = jq.theory.asymptote(queue, jq.JointTail(workload=280, in_system=200))
        >>> found.kind, found.regime, f"{found.value:.3g}"
        ('asymptote', 'both matter', '2.22e-67')

    References:
        Asmussen and Collamore (1999), "Exact asymptotics for a large deviations problem for the GI/G/1 queue", sections
        3 and 4.

        Halfin and Whitt (1981), "Heavy-traffic limits for queues with many exponential servers".

        Li (2017), "Stochastic comparison approach to multi-server queues", chapter 4.
    """
    check_question(queue, metric)
    require_gi_gi_n(queue, "an asymptote")
    if queue.servers > 1:
        return many_server_asymptote(queue, metric)
    level = level_of(metric)
    if level is None:
        raise NoFormulaError(f"an asymptote for one server needs a tail, such as WaitAbove(10), not {metric!r}")
    return (heavy_asymptote if is_subexponential(queue.service) else light_asymptote)(queue, level)
