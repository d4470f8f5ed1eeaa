"""What can be asked of a queue. All that a metric means is written in its own class: see `base`.

Per-arrival metrics average over every arrival. One that is turned away waits 0; one that abandons waits its patience.
"""

from .average import Average as Average
from .base import AbstractMetric as AbstractMetric
from .means import MeanBusy as MeanBusy
from .means import MeanQueueLength as MeanQueueLength
from .means import MeanResponse as MeanResponse
from .means import MeanWait as MeanWait
from .occupancy import InSystemAtLeast as InSystemAtLeast
from .occupancy import JointTail as JointTail
from .occupancy import WorkloadAbove as WorkloadAbove
from .overflow import OverflowBy as OverflowBy
from .quantiles import ResponseQuantile as ResponseQuantile
from .quantiles import WaitQuantile as WaitQuantile
from .service_level import ServiceLevel as ServiceLevel
from .shares import Abandonment as Abandonment
from .shares import Loss as Loss
from .shares import ResponseAbove as ResponseAbove
from .shares import WaitAbove as WaitAbove

METRICS: tuple[type[AbstractMetric], ...] = tuple(
    kind
    for kind in list(globals().values())
    if isinstance(kind, type) and issubclass(kind, AbstractMetric) and kind not in (AbstractMetric, Average)
)
"""Every metric that has a text form: those imported above, but for a function of one's own."""
