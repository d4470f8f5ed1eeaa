"""`loss_profile`: the system as a lost customer finds it, and the way that it got there."""

import dataclasses
import math
import time

import numpy as np

from .display import card
from .engine.driver import Run, drive
from .estimate import checked_goal, report
from .methods import questions
from .methods.occupancy import mean_counts
from .methods.selector import select
from .model import checks
from .model.checks import Floats, InputError
from .model.metrics import Loss
from .model.queue import Queue, fixed_queue
from .model.tail import tail_of
from .process.slots import is_counted
from .result import Estimate


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LossProfile:
    """Q(t, y), the mean number in service at time t with more than y left, given a loss at time 0. From `loss_profile`.

    Attributes:
        times: the values of t, rising to 0.
        residuals: the values of y, rising from 0.
        path: Q as [times, residuals]. NaN if no loss was seen.
        path_std_error: the standard error of each entry.
        loss: the estimate of `Loss` from the same replications.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(20), jq.Uniform(0, 1), servers=40, waiting_room=0)
        >>> build_up = jq.loss_profile(queue, points=11)
        >>> build_up.path.shape, round(float(build_up.path[-1, 0]))
        ((11, 11), 40)
    """

    times: Floats
    residuals: Floats
    path: Floats
    path_std_error: Floats
    loss: Estimate

    @property
    def profile(self) -> Floats:
        """Q(0, y). Over the servers, it is the survival function of the time left of a service at a loss."""
        return self.path[-1]

    @property
    def profile_std_error(self) -> Floats:
        """The standard error of each entry of `profile`."""
        return self.path_std_error[-1]

    @property
    def converged(self) -> bool:
        """Whether `loss` did."""
        return self.loss.converged

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of `loss`."""
        return self.loss.warnings

    def __repr__(self) -> str:
        rise = f"{self.path[0, 0]:.4g} busy at t = {self.times[0]:.4g}, {self.path[-1, 0]:.4g} at the loss"
        return f"LossProfile({self.times.size} x {self.residuals.size}: {rise}; Loss {self.loss})"

    def _repr_html_(self) -> str:
        return card(repr(self), warnings=self.warnings)


def loss_profile(
    queue: Queue,
    *,
    span: float | None = None,
    points: int = 21,
    rtol: float = 0.02,
    seed: int = 0,
    max_seconds: float = 60,
) -> LossProfile:
    """Find the residual times at a loss and the mean path to it, averaged over lost customers.

    It is found by importance sampling, however rare the loss. For Poisson arrivals the profile is the service's
    equilibrium law.

    Args:
        queue: with `waiting_room=0` and a fixed number of servers.
        span: how far back the times go, and how far the residuals go. The default covers nearly all services.
        points: how many of each, evenly spaced. With `Slotted` arrivals they are whole slots, and may be fewer.
        rtol: as for `estimate`, of the loss itself. No entry's error is then more than about that share of the servers.
        seed, max_seconds: as for `estimate`.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(20), jq.Uniform(0, 1), servers=40, waiting_room=0)
        >>> build_up = jq.loss_profile(queue, points=11)
        >>> build_up.profile[::5].round().tolist()
        [40.0, 10.0, 0.0]

    References:
        Blanchet and Lam (2014), "Rare-event simulation for many-server queues". This is the mean of the paths in its
        Figure 5, lined up at the loss.
    """
    began = time.monotonic()
    goal = checked_goal(rtol, 0.95, seed, "tilted", max_seconds)
    if fixed_queue(queue).waiting_room != 0:
        raise InputError(f"loss_profile needs a loss system, with waiting_room=0, not {queue.waiting_room}")
    questions.check(queue, Loss())
    if known := questions.known(queue, Loss(), by_formula=False):
        raise InputError(
            f"there is no loss profile: the loss is {math.exp(known.log_value):g} by the model's shape alone"
        )
    points = checks.whole("points", points, at_least=2, at_most=101)
    if span is None:
        usual = float(tail_of(queue.service).equilibrium_quantile(np.array([4.0]))[0])
        span = (
            queue.service.support[1] if queue.service.support[1] < 1.5 * usual else min(usual, 10 * queue.service.mean)
        )
    step = checks.number("span", span, above=0) / (points - 1)
    if is_counted(queue):
        step = math.ceil(step)
        points = math.ceil(span / step) + 1

    try:
        plan = select(queue, Loss(), "tilted", goal.tolerance)
        assert plan is not None
        run = drive(plan.occupancy_sampler(step, points), goal)
    except KeyboardInterrupt:
        run = Run("tilted", 0, (), interrupted=True)
    path = errors = np.full((points, points), np.nan)
    if run.moments and run.moments.mean[0]:
        path, errors = mean_counts(run.moments, points)
    loss = report(queue, Loss(), run, goal, time.monotonic() - began)
    grid = step * np.arange(float(points))
    return LossProfile(grid - grid[-1], grid, path, errors, loss)
