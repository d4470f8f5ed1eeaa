"""The two published samplers that work through cycles between visits to a recurrent set.

Kac's formula gives the loss as the mean number lost in a cycle, over the mean arrivals in one. The mean length of a
cycle is the step of the lattice over the chance of being in the set. So a replication looks at one point of the lattice
in steady state, and runs one cycle if it finds the queue in the set. Replications are then independent, and no ratio
of estimates is left to bias the answer.
"""

from .constants import Cycles
from .run import run_cycles

__all__ = ["Cycles", "run_cycles"]
