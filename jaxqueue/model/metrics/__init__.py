"""What can be asked of a queue. All that a metric means is written in its own class: see `base`.

Per-arrival metrics average over every arrival. One that is turned away waits 0; one that abandons waits its patience.
"""

from . import means, occupancy, overflow, shares
from .average import Average as Average
from .base import AbstractMetric as AbstractMetric
from .means import MeanBusy as MeanBusy
from .means import MeanQueueLength as MeanQueueLength
from .means import MeanWait as MeanWait
from .occupancy import InSystemAtLeast as InSystemAtLeast
from .occupancy import JointTail as JointTail
from .occupancy import WorkloadAbove as WorkloadAbove
from .overflow import OverflowBy as OverflowBy
from .shares import Abandonment as Abandonment
from .shares import Loss as Loss
from .shares import WaitAbove as WaitAbove

METRICS: tuple[type[AbstractMetric], ...] = tuple(
    kind
    for module in (means, occupancy, overflow, shares)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and issubclass(kind, AbstractMetric) and not name.startswith("Abstract")
)
"""Every metric that has a text form."""
