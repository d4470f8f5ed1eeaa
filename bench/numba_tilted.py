"""The tilted sampler of docs/rare-loss.md, written by hand for the paper's model alone.

It takes what that model offers: a tilted gamma is a rescaled squared normal, a uniform's tail is a subtraction, and
services are short enough for it to start empty.
"""

from typing import Any

import numpy as np

import jaxqueue as jq
from jaxqueue.methods.tilted.aim import solve_aim
from jaxqueue.methods.tilted.base import HARD
from jaxqueue.methods.tilted.loss import window_for
from jaxqueue.model.checks import Floats
from jaxqueue.theory.decay import BuildUp

from .model import Model
from .numba_loop import compiled, idle_heap, replace_first

_COLUMNS = 256
_LOOK_BACK = 1.4
"""How long before the window to begin. At 1, too few earlier customers are turned away, and the answer is 0.5% high."""


def plan(model: Model) -> tuple[Floats, int]:
    """For each age and number needed: e^theta, its inverse, the gaps' scale and the log of its root. And the window."""
    build_up = BuildUp(jq.Gamma(model.mean_gap, 2), jq.Uniform(0, 1), model.servers)
    thetas, etas, _ = solve_aim(build_up, np.arange(_COLUMNS) / _COLUMNS, np.arange(model.servers + 1.0), HARD)
    # A gap is tilted by its start's age, and would stay so past age 1. Capping the tilt keeps those weights tame.
    scales = np.maximum(1 / (1 + 2 * etas), 0.3)
    rows = np.stack([np.exp(thetas), np.exp(-thetas), scales, np.log(scales) / 2], axis=-1)
    return np.vstack([rows, np.broadcast_to([1.0, 1.0, 1.0, 0.0], rows[:1].shape)]), window_for(build_up)


@compiled
def _run(random: Any, tilts: Floats, window: int, servers: int, mean_gap: float, values: Floats) -> None:
    ages, services = np.empty(64 * servers), np.empty(64 * servers)
    empty, levels = idle_heap(servers)
    busy, longest = empty.copy(), empty.copy()
    for replication in range(values.size):
        before = int(random.random() * window)
        count, needed, column = 0, servers, 0
        age = log_ratio = 0.0
        ratio, oldest = 1.0, _LOOK_BACK
        while age < oldest or count < before:
            tilt = tilts[column, needed]
            normal = random.standard_normal()
            square = normal * normal
            age += mean_gap * tilt[2] * square
            log_ratio += tilt[3] + 0.5 * square * (1 - tilt[2])
            column, staying = min(int(age * _COLUMNS), _COLUMNS), max(1 - age, 0.0)
            tilt = tilts[column, needed]
            favoured = tilt[0] * staying
            total = 1 - staying + favoured
            spot = random.random() * total
            stays = spot < favoured
            ages[count], services[count] = age, age + spot * tilt[1] if stays else spot - favoured
            ratio *= total * (tilt[1] if stays else 1.0)
            needed, count = max(needed - stays, 0), count + 1
            oldest = age + _LOOK_BACK if count == before else oldest
        if needed:
            values[replication] = 0.0
            continue

        for place in range(empty.size):
            busy[place] = longest[place] = empty[place]
        lost = crowded = 0
        now = 0.0
        for position in range(-count, window - before):
            if position < 0:
                now, service = age - ages[-1 - position], services[-1 - position]
            else:
                normal = random.standard_normal()
                now, service = now + mean_gap * normal * normal if position else age, random.random()
            is_lost = busy[1] > now
            if position >= -before:
                lost += is_lost
                crowded += position == 0 or longest[1] > now
            if not is_lost:
                replace_first(busy, levels, now + service)
            replace_first(longest, levels, max(longest[1], now + service))
        values[replication] = ratio * np.exp(log_ratio) * lost / crowded


def run(model: Model, planned: tuple[Floats, int], count: int, seed: int) -> Floats:
    """The value of each of `count` replications."""
    values = np.empty(count)
    _run(np.random.Generator(np.random.SFC64(seed)), *planned, model.servers, model.mean_gap, values)
    return values
