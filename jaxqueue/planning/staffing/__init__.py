"""Agents for each interval of a forecast or a log, and what they deliver when the day runs as one."""

from .alone import fewest_agents
from .promise import Promise
from .staff import staff
from .table import with_shrinkage

__all__ = ["Promise", "fewest_agents", "staff", "with_shrinkage"]
