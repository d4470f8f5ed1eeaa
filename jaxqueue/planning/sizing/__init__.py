"""`size`: the fewest servers, the fewest waiting places or the most traffic at which a metric meets a target.

Every `question` is put as a mean reading that must be under a ceiling. One `search` then runs over the whole-numbered
steps of one of the `unknowns`, starting from the `erlang` model's answer.
"""

from .question import check_sizing, checked_find, checked_target
from .result import Sizing
from .solve import size
from .unknowns import with_servers

__all__ = ["Sizing", "check_sizing", "checked_find", "checked_target", "size", "with_servers"]
