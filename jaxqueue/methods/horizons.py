"""The tilt of Blanchet and Lam for filling the servers by a given time: their equations (15) to (17)."""

import numpy as np

from ..model.checks import Floats
from ..theory.decay import BuildUp


def tilts_by_horizon(build_up: BuildUp, times: Floats, needed: np.ndarray) -> tuple[Floats, Floats]:
    """The theta under which `needed` of those who arrive by each time are then present, and Chernoff's exponent."""
    near = 2 * build_up.tilt + 8 / np.sqrt(build_up.count)
    grid = np.append(np.linspace(0, near, 64, endpoint=False), np.linspace(near, near + 12, 64))
    ages = build_up.tail.ages

    def by_times(from_age: Floats) -> Floats:
        return from_age[0] - np.interp(times, ages, from_age)

    present = np.maximum.accumulate([by_times(build_up.present(theta)) for theta in grid], axis=0)
    # The log moment is the integral of the mean number present over theta.
    moments = np.cumsum(np.vstack([0 * present[0], np.diff(grid)[:, None] * (present[1:] + present[:-1]) / 2]), axis=0)
    thetas = np.array([np.interp(count, column, grid) for count, column in zip(needed, present.T, strict=True)])
    return thetas, (grid[:, None] * needed - moments).max(axis=0)
