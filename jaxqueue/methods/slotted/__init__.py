"""Importance sampling for `Slotted` arrivals with no waiting room.

An event in one slot needs enough customers of the last few batches to be still present, had none been lost. Given the
phases their number is Poisson. So the phases are drawn backward under a tilt, that number is drawn given that it is
large enough, and its customers are spread over the batches by Algorithm C of Blanchet, Glynn and Lam, "Rare Event
Simulation for a Slotted Time M/G/s Model" (2009). The estimator is the slot's reading times the phases' likelihood
ratio times the Poisson tail. It is unbiased wherever a coalescence certificate shows the start to be forgotten.
"""

from .plan import SLOTTED_TILT

__all__ = ["SLOTTED_TILT"]
