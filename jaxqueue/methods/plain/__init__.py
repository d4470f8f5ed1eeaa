"""Plain simulation: independent replications of the model as it is, for any metric.

A replication warms up and then averages each metric's reading over many customers. The estimate is the mean of those
averages, times the metric's known scale. It is unbiased but for what is left of the start, which is predicted from
theory, checked against the run itself, and reduced or reported. A question with a horizon has no start to forget: its
replication runs until the answer is known. See Asmussen and Glynn, "Stochastic Simulation" (2007), chapters III and IV.

There is one program and one sampler. A *setup* says, for one process, how a replication starts and how long it is.
"""

from .sampler import PlainSampler
from .setups import plain_sampler, short_run_values

__all__ = ["PlainSampler", "plain_sampler", "short_run_values"]
