"""The one model that every contender runs."""

import dataclasses

SERVICE_MEAN = 0.5


@dataclasses.dataclass(frozen=True)
class Model:
    """Gamma gaps of scv 2 and Uniform(0, 1) service, as in Blanchet and Lam's example.

    A loss system measures the share lost. With `waits`, the room is unlimited and the mean wait is measured.
    """

    servers: int
    load: float
    """Per server."""
    waits: bool = False

    @property
    def mean_gap(self) -> float:
        return SERVICE_MEAN / (self.load * self.servers)

    def __str__(self) -> str:
        return f"{'mean wait' if self.waits else 'loss'}, {self.servers} servers at load {self.load:g}"


PAPER = Model(100, 0.5)
