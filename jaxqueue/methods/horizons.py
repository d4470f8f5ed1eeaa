"""The tilt for filling the servers by a given time.

Blanchet and Lam, "Rare-Event Simulation for Many-Server Queues" (2014), equations (15) to (17). Let psi_t(theta) be the
log moment generating function of the number who arrive by time t and are then present. The tilt solves
psi_t'(theta) = needed, and Chernoff's exponent is the greatest theta needed - psi_t(theta).
"""

from typing import NamedTuple

import numpy as np

from ..model.checks import Floats
from ..theory.decay import BuildUp

_GRID_POINTS = 64
"""In the usual range of theta, and again beyond it. Any tilt is valid, so a coarse grid costs only variance."""
_FAR_RANGE = 12
"""How much further theta may go. A horizon so near that it needs more has next to no chance of a loss."""


class HorizonTilts(NamedTuple):
    thetas: Floats
    exponents: Floats


def usual_tilt_range(build_up: BuildUp) -> float:
    """The theta that few paths need more than: twice the steady tilt, plus what adds eight Poisson deviations."""
    return 2 * build_up.tilt + 8 / np.sqrt(build_up.count)


def tilts_by_horizon(build_up: BuildUp, times: Floats, needed: np.ndarray) -> HorizonTilts:
    """The theta under which `needed` of those who arrive by each time are then present, and Chernoff's exponent."""
    near = usual_tilt_range(build_up)
    fine = np.linspace(0, near, _GRID_POINTS, endpoint=False)
    grid = np.append(fine, np.linspace(near, near + _FAR_RANGE, _GRID_POINTS))

    def by_times(from_age: Floats) -> Floats:
        return from_age[0] - np.interp(times, build_up.tail.ages, from_age)

    present = np.maximum.accumulate([by_times(build_up.present(theta)) for theta in grid], axis=0)
    # Psi is the integral of the mean number present over theta.
    trapezoids = np.diff(grid)[:, None] * (present[1:] + present[:-1]) / 2
    log_mgfs = np.cumsum(np.vstack([0 * present[0], trapezoids]), axis=0)
    thetas = np.array([np.interp(count, column, grid) for count, column in zip(needed, present.T, strict=True)])
    return HorizonTilts(thetas, (grid[:, None] * needed - log_mgfs).max(axis=0))
