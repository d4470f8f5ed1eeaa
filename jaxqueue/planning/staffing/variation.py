"""How busy a day is: a gamma factor of mean 1 on its rates, whose coefficient of variation is the `variation`.

See Whitt, "Dynamic staffing in a telephone call center aiming to immediately answer all calls", 1999.
"""

import math

import numpy as np
from scipy import special

from ...model.checks import Floats

_REACH = 3.6
"""In normal deviations. It leaves out 3 days in 10,000."""
_WIDEST_STEP = 0.8
_STEP = 0.35
"""In the queue's own deviations, sqrt(load). The level falls from 90% to 10% over about two of them."""
_MOST_STEPS = 64
_USUAL_VARIATION = 0.2
"""The one at which groups are weighted best. At any other the fit is only a little noisier."""
_MOST_VARIATION = 0.99


def factors_at(variation: float | Floats, shares: Floats, *, by_call: bool = False) -> Floats:
    """Quantiles of the factor over days or, `by_call`, over calls, more of which come on busy days."""
    scale = np.maximum(variation, 1e-6) ** 2
    return np.where(np.asarray(variation) > 0, scale * special.gammaincinv(1 / scale + by_call, shares), 1.0)


def as_callers_find(variation: float, load: float) -> tuple[Floats, Floats]:
    """Factors and weights with which to average a share of calls: the trapezoid rule in the normal score."""
    if not variation:
        return np.ones(1), np.ones(1)
    steps = min(math.ceil(_REACH / min(_WIDEST_STEP, _STEP / (variation * math.sqrt(load)))), _MOST_STEPS)
    scores = np.linspace(-_REACH, _REACH, 2 * steps + 1)
    return factors_at(variation, special.ndtr(scores), by_call=True), special.softmax(-(scores**2) / 2)


def fitted_variation(days: Floats, sums: Floats, squares: Floats) -> float:
    """From groups of counts with one mean each: the number of days, and the sum of the counts and of their squares.

    Given a group's sum, its counts are Dirichlet-multinomial. So two of its calls share a day with the chance
    (1 + v) / (d + v), for d days and a squared variation v, whatever the mean. The v that balances this over the
    groups is found.
    """
    from scipy import optimize

    same_day = (squares - sums) / (sums * (sums - 1))
    means = sums / days
    weights = days**2 * (means / (1 + _USUAL_VARIATION**2 * means)) ** 2

    def excess(variation: float) -> float:
        return float(weights @ (same_day - (1 + variation**2) / (days + variation**2)))

    if excess(0) <= 0 or excess(_MOST_VARIATION) >= 0:
        return 0.0 if excess(0) <= 0 else _MOST_VARIATION
    return float(optimize.brentq(excess, 0, _MOST_VARIATION))
