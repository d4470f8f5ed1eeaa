"""`size`: the fewest servers, the fewest waiting places or the most traffic at which a metric meets a target.

All three are one search (`search`) over the whole-numbered steps of an unknown (`unknowns`), started from the Erlang
model's answer (`erlang`).
"""

from .result import Sizing
from .solve import checked_target, size
from .unknowns import with_servers

__all__ = ["Sizing", "checked_target", "size", "with_servers"]
