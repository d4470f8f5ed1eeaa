"""How often do all servers fill, and how long do customers wait? Answers for general laws, however rare."""

from typing import TYPE_CHECKING

from .engine.lazy import export_lazily as _export_lazily

# This is the public list: one line for each name. Each is imported when it is first used, so that the command can print
# its help without JAX.
if TYPE_CHECKING:
    from . import plot as plot
    from . import theory as theory
    from .batch import batch as batch
    from .batch import load_results as load_results
    from .comparison import ComparisonBounds as ComparisonBounds
    from .comparison import comparison_bounds as comparison_bounds
    from .estimate import estimate as estimate
    from .logs.fitting.answers import estimate_log as estimate_log
    from .logs.fitting.fit import Fit as Fit
    from .logs.fitting.fit import fit as fit
    from .logs.fitting.resampling import trace_of as trace_of
    from .logs.reading.log import Log as Log
    from .logs.reading.read import read_log as read_log
    from .methods.cycles import Cycles as Cycles
    from .methods.perfect import StationaryDraws as StationaryDraws
    from .methods.perfect import sample_stationary as sample_stationary
    from .model.arrivals import Batches as Batches
    from .model.arrivals import Poisson as Poisson
    from .model.laws import AbstractContinuousLaw as AbstractContinuousLaw
    from .model.laws.closed_form import LogNormal as LogNormal
    from .model.laws.closed_form import Lomax as Lomax
    from .model.laws.closed_form import Pareto as Pareto
    from .model.laws.closed_form import Uniform as Uniform
    from .model.laws.closed_form import Weibull as Weibull
    from .model.laws.discrete import Deterministic as Deterministic
    from .model.laws.discrete import Discrete as Discrete
    from .model.laws.discrete import Empirical as Empirical
    from .model.laws.gamma import Erlang as Erlang
    from .model.laws.gamma import Exponential as Exponential
    from .model.laws.gamma import Gamma as Gamma
    from .model.laws.gamma import HyperExponential as HyperExponential
    from .model.metrics import Abandonment as Abandonment
    from .model.metrics import Average as Average
    from .model.metrics import InSystemAtLeast as InSystemAtLeast
    from .model.metrics import JointTail as JointTail
    from .model.metrics import Loss as Loss
    from .model.metrics import MeanBusy as MeanBusy
    from .model.metrics import MeanQueueLength as MeanQueueLength
    from .model.metrics import MeanResponse as MeanResponse
    from .model.metrics import MeanWait as MeanWait
    from .model.metrics import OverflowBy as OverflowBy
    from .model.metrics import ResponseAbove as ResponseAbove
    from .model.metrics import ResponseQuantile as ResponseQuantile
    from .model.metrics import ServiceLevel as ServiceLevel
    from .model.metrics import WaitAbove as WaitAbove
    from .model.metrics import WaitQuantile as WaitQuantile
    from .model.metrics import WorkloadAbove as WorkloadAbove
    from .model.model_file import read_model as read_model
    from .model.network import CustomerClass as CustomerClass
    from .model.network import Network as Network
    from .model.network import Station as Station
    from .model.queue import Queue as Queue
    from .model.schedule import Schedule as Schedule
    from .model.text import parse as parse
    from .model.trace import Trace as Trace
    from .model.varying import MarkovModulated as MarkovModulated
    from .model.varying import Periodic as Periodic
    from .model.varying import Slotted as Slotted
    from .paths import replay as replay
    from .paths import simulate as simulate
    from .planning import Design as Design
    from .planning import Sensitivity as Sensitivity
    from .planning import Sizing as Sizing
    from .planning import differentiable as differentiable
    from .planning import optimize as optimize
    from .planning import sensitivity as sensitivity
    from .planning import size as size
    from .planning.from_log import size_log as size_log
    from .planning.staffing import staff as staff
    from .process.simulator import Simulator as Simulator
    from .profile import LossProfile as LossProfile
    from .profile import loss_profile as loss_profile
    from .result import Estimate as Estimate

__version__ = "0.2.0"

_export_lazily(__name__)
