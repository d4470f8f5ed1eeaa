"""The two published importance samplers that work through cycles between visits to a recurrent set.

They are those of Blanchet and Lam, "Rare-Event Simulation for Many-Server Queues" (2014), and of Blanchet, Glynn and
Lam, "Rare Event Simulation for a Slotted Time M/G/s Model" (2009). The queue is checked on a lattice of times. By Kac's
formula, and since the mean length of a cycle is the step of the lattice over the chance of being in the set,

    loss = E[lost in a cycle] / E[arrivals in a cycle] = P(in the set) E[lost in a cycle] / E[arrivals in a step].

So a replication looks at one point of the lattice in steady state, and runs one tilted cycle if it finds the queue in
the set. Replications are then independent, and no ratio of estimates is left to bias the answer.
"""

from .constants import Cycles
from .run import run_cycles

__all__ = ["Cycles", "run_cycles"]
