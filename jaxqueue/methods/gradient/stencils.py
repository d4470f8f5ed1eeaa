"""The slope of a function from noisy values at a few wide steps, with the bias that the steps leave.

The slope is that of the polynomial through the values. It differs from the slope of the polynomial of one degree less
by a *correction*, which measures how far the function bends over the steps: Richardson's extrapolation (Richardson and
Gaunt, "The deferred approach to the limit", 1927).
"""

import math
from typing import NamedTuple

import numpy as np

from ...model.checks import Floats

_POLE_FACTOR = 10
"""Near a load of 1 a log metric is like -log(1 - x), the worst case met. A central stencil's error is then about 7 to
10 times the squared correction, both as shares of the slope."""
_SMOOTH_KINK = 0.05
"""That function seems to have a kink of up to half this share of its slope, at the widest steps that are taken."""
_BEYOND_NOISE = 3
"""Standard errors of a correction or a kink that are put down to noise. A run looks at them after every chunk."""


class Difference(NamedTuple):
    slope: float
    noise: float
    """The standard error from sampling."""
    bias: float
    """The size of the error that the steps may leave."""
    kink: float = 0.0
    """The part of that which is shown to come from a kink or a jump."""
    most_kink: float = math.inf
    """The most that the noise leaves room for."""

    @property
    def std_error(self) -> float:
        return math.hypot(self.noise, self.bias)

    def after(self, wider: "Difference") -> "Difference":
        """Shorter steps are noisier. A kink that wider ones showed still counts, unless these rule it out."""
        kink = wider.kink if wider.kink <= self.most_kink < math.inf else 0.0
        return self._replace(bias=max(self.bias, kink), kink=max(self.kink, kink))


class Stencil(NamedTuple):
    """Weights for the values at `offsets`, which are counted in steps."""

    offsets: tuple[int, ...]
    slope: Floats
    corrections: Floats
    """A row for each degree. A stencil to one side has two, since either alone can vanish by chance."""
    kink: Floats | None
    """For half the jump between the slopes to the left and to the right, if the stencil has both sides."""

    @property
    def longest(self) -> float:
        """Its longest step as a share of a central stencil's, so that it reaches no further."""
        return 2 / max(map(abs, self.offsets))

    @property
    def noise(self) -> float:
        """The slope's standard error at a step of 1, for independent values of standard error 1."""
        return float(np.linalg.norm(self.slope))

    def difference(self, values: Floats, covariance: Floats, step: float) -> Difference:
        def read(weights: Floats) -> tuple[float, float]:
            return float(weights @ values) / step, math.sqrt(max(float(weights @ covariance @ weights), 0)) / step

        def beyond_noise(weights: Floats) -> float:
            size, noise = read(weights)
            return math.sqrt(max(size**2 - (_BEYOND_NOISE * noise) ** 2, 0))

        slope, noise = read(self.slope)
        bias = max(map(beyond_noise, self.corrections))
        if self.kink is None:
            return Difference(slope, noise, bias)
        if _POLE_FACTOR * bias < abs(slope):
            bias *= _POLE_FACTOR * bias / abs(slope)
        size, spread = read(self.kink)
        kink = beyond_noise(self.kink)
        kink = kink if kink > _SMOOTH_KINK * abs(slope) else 0.0
        return Difference(slope, noise, max(bias, kink), kink, abs(size) + _BEYOND_NOISE * spread)


CENTRAL = Stencil(
    offsets=(-2, -1, 0, 1, 2),
    slope=np.array([1, -8, 0, 8, -1]) / 12,
    corrections=np.array([[1, -2, 0, 2, -1]]) / 12,
    kink=np.array([-1, 4, -6, 4, -1]) / 4,
)
FORWARD = Stencil(
    offsets=(0, 1, 2, 3, 4),
    slope=np.array([-11, 18, -9, 2, 0]) / 6,
    corrections=np.array([[-4, 12, -12, 4, 0], [-3, 12, -18, 12, -3]]) / 12,
    kink=None,
)
BACKWARD = Stencil((0, -1, -2, -3, -4), -FORWARD.slope, -FORWARD.corrections, None)
