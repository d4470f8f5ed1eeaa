"""Importance sampling for `MarkovModulated` and `Periodic` arrivals, which are Poisson once the phases are known.

As in `tilted`, the estimate is E[L * Y] for the reading Y of an arrival at time 0. The likelihood ratio L has three
factors: for where time 0 falls, for the path of phases going back, and for the number of customers who would still be
present, which given the phases is Poisson. Each is exact for what was drawn, so only the start leaves a bias.
Conditioning on the phases follows section 5 of Blanchet, Glynn and Lam, "Rare Event Simulation for a Slotted Time M/G/s
Model" (2009).
"""

from .plan import VARYING_TILT

__all__ = ["VARYING_TILT"]
