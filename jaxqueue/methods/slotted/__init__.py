"""`Slotted` arrivals with no waiting room, as counts by the number of slots left.

Blanchet, Glynn and Lam, "Rare Event Simulation for a Slotted Time M/G/s Model".
"""
