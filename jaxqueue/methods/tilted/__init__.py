"""The rare-event samplers. All draw the past of one arrival backward, under the tilt of Blanchet and Lam.

`loss` and `delay` then look at that arrival. `climb` goes on to build up a queue under a second tilt.
"""

from .plan import route_for

__all__ = ["route_for"]
