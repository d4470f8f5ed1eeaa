"""A number of servers that follows the clock."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from . import checks
from .checks import Floats, InputError
from .term import AbstractTerm
from .varying import MOST_INTERVALS

MOST_SERVERS = 1_000_000


class Schedule(AbstractTerm):
    """Each of `servers` in turn for a time `width`, over and over. It stands wherever a number of servers does.

    When the count falls, services in progress finish, and none starts until fewer than the count are in progress.
    With `overtime`, idle servers leave first, then those longest in their present service, who finish it outside
    the count.

    Args:
        servers: the count in each shift, from time 0; up to 2,016 of them. Some may be zero.
        width: how long each shift lasts.
        overtime: whether a busy server that goes off duty finishes outside the count.

    Example:
        >>> import jaxqueue as jq
        >>> jq.Schedule([8, 16, 11], width=1800)
        Schedule(servers=[8, 16, 11], width=1800, overtime=False)
    """

    servers: tuple[int, ...] = eqx.field(static=True)
    width: float = eqx.field(static=True)
    overtime: bool = eqx.field(static=True)

    def __init__(self, servers: Sequence[int] | Floats, width: float, overtime: bool = False) -> None:
        counts = checks.numbers("Schedule servers", servers)
        if counts.size > MOST_INTERVALS:
            raise InputError(f"Schedule takes at most {MOST_INTERVALS:,} counts of servers, not {counts.size:,}")
        if not counts.any():
            raise InputError("Schedule servers are all zero, so nobody is ever served; some count must be positive")
        if not isinstance(overtime, bool | np.bool_):
            raise InputError(f"Schedule overtime must be True or False, not {checks.shown(overtime)}")
        self.servers = tuple(
            checks.whole(f"Schedule servers[{i}]", count, at_most=MOST_SERVERS) for i, count in enumerate(counts)
        )
        self.width = checks.number("Schedule width", width, above=0)
        self.overtime = bool(overtime)

    def __repr__(self) -> str:
        width = repr(self.width).removesuffix(".0")
        return f"Schedule(servers={list(self.servers)}, width={width}, overtime={self.overtime})"

    @property
    def period(self) -> float:
        return len(self.servers) * self.width

    @property
    def mean_servers(self) -> float:
        return sum(self.servers) / len(self.servers)

    @property
    def leavers(self) -> int:
        """How many servers go off duty in one period."""
        counts = np.array(self.servers)
        return int(np.maximum(counts - np.roll(counts, -1), 0).sum())


def checked_servers(servers: Any) -> int | float | Schedule:
    """A whole number of servers, infinity or a schedule."""
    if isinstance(servers, Schedule):
        return servers
    if isinstance(servers, float) and servers == math.inf:
        return math.inf
    return checks.whole("servers", servers, at_most=MOST_SERVERS)


def most_servers(servers: float | Schedule) -> float:
    return max(servers.servers) if isinstance(servers, Schedule) else servers


def mean_servers(servers: float | Schedule) -> float:
    return servers.mean_servers if isinstance(servers, Schedule) else servers
