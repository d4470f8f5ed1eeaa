"""How often do all servers fill, and how long do customers wait? Answers for general laws, however rare."""

from . import plot, theory
from .batch import batch, load_results
from .comparison import ComparisonBounds, comparison_bounds
from .estimate import estimate
from .logs.fitting.fit import Fit, fit
from .logs.reading.log import Log
from .logs.reading.read import read_log
from .methods.cycles import Cycles
from .methods.perfect import StationaryDraws, sample_stationary
from .model.arrivals import Batches, Poisson
from .model.laws import AbstractContinuousLaw
from .model.laws.closed_form import LogNormal, Lomax, Pareto, Uniform, Weibull
from .model.laws.discrete import Deterministic, Discrete, Empirical
from .model.laws.gamma import Erlang, Exponential, Gamma, HyperExponential
from .model.metrics import (
    Abandonment,
    Average,
    InSystemAtLeast,
    JointTail,
    Loss,
    MeanBusy,
    MeanQueueLength,
    MeanWait,
    OverflowBy,
    WaitAbove,
    WorkloadAbove,
)
from .model.network import CustomerClass, Network, Station
from .model.queue import Queue
from .model.schedule import Schedule
from .model.text import parse
from .model.trace import Trace
from .model.varying import MarkovModulated, Periodic, Slotted
from .paths import replay, simulate
from .planning import Design, Sensitivity, Sizing, differentiable, optimize, sensitivity, size
from .planning.staff import staff
from .profile import LossProfile, loss_profile
from .result import Estimate

__version__ = "0.1.0"

__all__ = [
    "Abandonment",
    "AbstractContinuousLaw",
    "Average",
    "Batches",
    "ComparisonBounds",
    "CustomerClass",
    "Cycles",
    "Design",
    "Deterministic",
    "Discrete",
    "Empirical",
    "Erlang",
    "Estimate",
    "Exponential",
    "Fit",
    "Gamma",
    "HyperExponential",
    "InSystemAtLeast",
    "JointTail",
    "Log",
    "LogNormal",
    "Lomax",
    "Loss",
    "LossProfile",
    "MarkovModulated",
    "MeanBusy",
    "MeanQueueLength",
    "MeanWait",
    "Network",
    "OverflowBy",
    "Pareto",
    "Periodic",
    "Poisson",
    "Queue",
    "Schedule",
    "Sensitivity",
    "Sizing",
    "Slotted",
    "Station",
    "StationaryDraws",
    "Trace",
    "Uniform",
    "WaitAbove",
    "Weibull",
    "WorkloadAbove",
    "batch",
    "comparison_bounds",
    "differentiable",
    "estimate",
    "fit",
    "load_results",
    "loss_profile",
    "optimize",
    "parse",
    "plot",
    "read_log",
    "replay",
    "sample_stationary",
    "sensitivity",
    "simulate",
    "size",
    "staff",
    "theory",
]
