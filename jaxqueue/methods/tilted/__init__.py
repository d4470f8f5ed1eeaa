"""Importance sampling for many servers and independent gaps.

A per-arrival metric is E[Y], with Y the reading of an arrival at time 0 in steady state. The past of that arrival is
drawn backward under an exponential tilt that keeps enough customers present, and then run forward through the real
queue. With L the likelihood ratio of all that was drawn, E_tilted[L Y] = E[Y] for any tilt that is chosen before each
draw, so only the start, far in the past, leaves a bias. The tilt is that of Blanchet and Lam, "Rare-Event Simulation
for Many-Server Queues" (2014), run backward from the arrival rather than forward to a horizon.

`loss` and `delay` read the arrival at time 0. `long_queue` goes on to build up a queue under a second tilt.
"""

from .plan import RENEWAL_TILT

__all__ = ["RENEWAL_TILT"]
