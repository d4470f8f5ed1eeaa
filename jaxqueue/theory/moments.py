"""Which moments of the wait are finite when service has a power tail."""

import math

from ..model.queue import Queue


def spare_servers(queue: Queue) -> int:
    """How many servers must be held at once by huge jobs for the rest to fall behind."""
    return int(queue.servers) - math.floor(queue.offered_load * (1 + 1e-12))


def wait_tail_index(queue: Queue) -> float:
    """The order from which the wait's moments are infinite: spare servers times (alpha - 1).

    A service in progress has a tail of index alpha - 1, and the least of k such has k times that.
    A finite room or patience cuts the backlog off.
    """
    if not queue.serves_everyone or queue.servers == math.inf:
        return math.inf
    return round(spare_servers(queue) * (queue.service.tail_index - 1), 9)
