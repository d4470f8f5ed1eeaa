"""The tilted sampler of docs/background/rare-loss.md, written by hand in Numba for the paper's model, in two ways.

`tabled` is the same algorithm: it reads jaxqueue's own tables, so other laws would cost it the same. `closed_form`
takes what this one model offers: a tilted gamma is a rescaled squared normal, and a uniform's tail is a subtraction.
Both start empty, which services of at most 1 allow, and so draw a shorter past than jaxqueue does.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numba
import numpy as np

import jaxqueue as jq
from jaxqueue.methods.tilted.aim import solve_aim
from jaxqueue.methods.tilted.base import HARD
from jaxqueue.methods.tilted.loss import window_for
from jaxqueue.methods.tilted.plan import renewal_plan
from jaxqueue.model.checks import Floats
from jaxqueue.theory.decay import BuildUp

from .model import Model
from .numba_loop import compiled, idle_heap, replace_first

Sampler = Callable[[int, int], Floats]
"""The value of each of a number of replications, from a seed."""

_COLUMNS = 256
_LOOK_BACK = 1.4
"""How long before the window to begin. At 1, too few are turned away before it, and the answer is 0.5% high."""

# With no runtime, Numba does not count references to the tables at every customer.
_inlined = numba.njit(_nrt=False, forceinline=True, error_model="numpy", fastmath={"nnan", "nsz", "contract"})


@_inlined
def _closed_form_customer(random: Any, tables: Any, age: float, column: int, needed: int) -> tuple[Any, ...]:
    """One customer further back: its age, column and service, and its likelihood ratio as a factor and a log."""
    tilts, mean_gap = tables
    scale, log_root = tilts[column, needed, 2], tilts[column, needed, 3]
    square = random.standard_normal() ** 2
    age += mean_gap * scale * square
    column, staying = min(int(age * _COLUMNS), _COLUMNS), max(1 - age, 0.0)
    favoured, inverse = tilts[column, needed, 0] * staying, tilts[column, needed, 1]
    total = 1 - staying + favoured
    spot = random.random() * total
    service = age + spot * inverse if spot < favoured else spot - favoured
    return age, column, service, total * (inverse if spot < favoured else 1.0), log_root + square * (1 - scale) / 2


@_inlined
def _bits(value: float) -> int:
    return int(np.float32(value).view(np.int32))


@_inlined
def _quantile(cubics: Any, hazard: float) -> float:
    offset = max(_bits(hazard) - (27 << 23), 0)
    cell, share = offset >> 18, (offset & (2**18 - 1)) * 2.0**-18
    return float(((cubics[cell, 3] * share + cubics[cell, 2]) * share + cubics[cell, 1]) * share + cubics[cell, 0])


@_inlined
def _tabled_customer(random: Any, tables: Any, age: float, before: int, needed: int) -> tuple[Any, ...]:
    """The same, as methods/tilted/block.py does it, with as few logs and exponentials as will do."""
    guide, edges, layout, cells, starts, boosts, levels, maps, switches, gaps, services, unit, per_unit = tables
    row, factor = min(needed, math.ceil(4 * math.sqrt(needed))), 1.0
    hazard = drawn = random.standard_exponential()
    both = levels[starts[before] + row]
    if both:
        level, moved = both & 0xFFFF, drawn
        knot = ((_bits(min(max(cells[before, 3] - age * per_unit, 2.0**-40), 2.0**39)) - (87 << 23)) >> 21) + 1
        if drawn > switches[level, knot]:
            level, moved = both >> 16, min(drawn - switches[level, knot] + switches[both >> 16, knot], 63.0)
        offset = _bits(moved + 2.0**-12) - (115 << 23)
        rise = maps[level, (offset >> 17) + 1] - maps[level, offset >> 17]
        hazard = maps[level, offset >> 17] + rise * (offset & (2**17 - 1)) * 2.0**-17
        factor = rise * 2.0**18 / (1 << (offset >> 23))
    age, log_ratio = age + unit * _quantile(gaps, hazard), drawn - hazard
    bits = _bits(age * per_unit)
    slot = min((max(bits, layout[0]) - layout[0]) >> layout[1], guide.size - 2)
    cell, last = np.int64(guide[slot]), np.int64(guide[slot + 1])
    while cell < last:
        middle = (cell + last + 1) >> 1
        cell, last = (middle, last) if edges[middle] <= bits else (cell, middle - 1)
    threshold, boost = cells[cell, 1] + cells[cell, 2] * (age * per_unit - cells[cell, 0]), boosts[starts[cell] + row]
    if boost == 0 or threshold > 100:
        hazard = random.standard_exponential()
    else:
        staying = math.exp(-threshold)
        total = 1 + boost * staying
        spot = (1 - random.random()) * total
        passes = spot < (1 + boost) * staying
        hazard = -math.log(spot / (1 + boost) if passes else spot - boost * staying)
        factor *= total / (1 + boost) if passes else total
    return age, cell, unit * _quantile(services, hazard), factor, log_ratio


def _sampler(model: Model, customer: Any, tables: Any) -> Sampler:
    servers, mean_gap, window = model.servers, model.mean_gap, window_for(_build_up(model))

    @compiled
    def fill(random: Any, tables: Any, values: Floats) -> None:
        ages, services = np.empty(8 * servers), np.empty(8 * servers)
        empty, levels = idle_heap(servers)
        busy, longest = empty.copy(), empty.copy()
        for replication in range(values.size):
            before = int(random.random() * window)
            count, needed, cell = 0, servers, 0
            age, log_ratio, ratio, oldest = 0.0, 0.0, 1.0, _LOOK_BACK
            while (age < oldest or count < before) and count < ages.size:
                age, cell, service, factor, log_factor = customer(random, tables, age, cell, needed)
                ages[count], services[count] = age, service
                ratio, log_ratio = ratio * factor, log_ratio + log_factor
                needed, count = max(needed - (service > age), 0), count + 1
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
                    now, service = now + mean_gap * random.standard_normal() ** 2 if position else age, random.random()
                is_lost = busy[1] > now
                if position >= -before:
                    lost += is_lost
                    crowded += position == 0 or longest[1] > now
                if not is_lost:
                    replace_first(busy, levels, now + service)
                replace_first(longest, levels, max(longest[1], now + service))
            values[replication] = ratio * math.exp(log_ratio) * lost / crowded

    def run(count: int, seed: int) -> Floats:
        values = np.empty(count)
        fill(np.random.Generator(np.random.SFC64(seed)), tables, values)
        return values

    return run


def _build_up(model: Model) -> BuildUp:
    return BuildUp(jq.Gamma(model.mean_gap, 2), jq.Uniform(0, 1), model.servers)


def closed_form(model: Model) -> Sampler:
    """For each age and number needed, its table has e^theta, the inverse, the gaps' scale and the log of its root."""
    thetas, etas, _ = solve_aim(_build_up(model), np.arange(_COLUMNS) / _COLUMNS, np.arange(model.servers + 1.0), HARD)
    # A gap stays tilted past age 1, so a cap is needed to keep the weights tame.
    scales = np.maximum(1 / (1 + 2 * etas), 0.3)
    rows = np.stack([np.exp(thetas), np.exp(-thetas), scales, np.log(scales) / 2], axis=-1)
    untilted = np.broadcast_to([1.0, 1.0, 1.0, 0.0], rows[:1].shape)
    return _sampler(model, _closed_form_customer, (np.vstack([rows, untilted]), model.mean_gap))


def tabled(model: Model) -> Sampler:
    build_up = _build_up(model)
    plan = renewal_plan(jq.Queue(build_up.gaps, build_up.service, model.servers, 0), jq.Loss(), 1e-4)
    past = jax.device_get(plan.sampler().program.past)
    guide, edges, layout, *by_cell, starts, boosts, levels, maps, switches, sizes = past.aim.buffers()
    gap_tilt = maps.reshape(-1, sizes[0]), switches.reshape(-1, sizes[1])
    laws = past.laws.gaps.polynomials, past.laws.services.polynomials
    tables = guide, edges, layout, np.column_stack(by_cell), starts, np.exp(boosts), levels, *gap_tilt, *laws
    return _sampler(model, _tabled_customer, (*tables, model.mean_gap, 1 / model.mean_gap))
