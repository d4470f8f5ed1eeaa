"""How often do all servers fill, and how long do customers wait? Answers for general laws, however rare."""

from . import theory
from .estimate import estimate
from .model.arrivals import Poisson
from .model.laws.closed_form import LogNormal, Lomax, Pareto, Uniform, Weibull
from .model.laws.discrete import Deterministic, Discrete, Empirical
from .model.laws.gamma import Erlang, Exponential, Gamma, HyperExponential
from .model.metrics import Abandonment, InSystemAtLeast, Loss, MeanBusy, MeanQueueLength, MeanWait, WaitAbove
from .model.queue import Queue
from .model.text import parse
from .result import Estimate
