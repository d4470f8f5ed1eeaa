"""Exact steady-state draws, by dominated coupling from the past.

After Blanchet and Dong, "Perfect Sampling for Infinite Server and Loss Systems" (2015). The infinite-server queue at
time 0 depends on finitely many past customers, and `levels` finds how many without drawing the rest. It holds every
customer of the loss system, so once it has stayed within the servers for long enough, the loss system is the same from
any earlier state. The state at time 0 is then that of a queue begun infinitely long ago, which is the steady state.
Looking further back keeps every customer already drawn, and no draw is given up, so none is favoured.
"""

from .sample import StationaryDraws, sample_stationary

__all__ = ["StationaryDraws", "sample_stationary"]
