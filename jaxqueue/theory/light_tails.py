"""Exact asymptotics of GI/G/1 with light tails.

Asmussen and Collamore, "Exact Asymptotics for a Large Deviations Problem for the GI/G/1 Queue" (1999), sections 2
and 3.
"""

import math
from typing import NamedTuple

from ..model.laws import AbstractDiscreteLaw, AbstractLaw
from ..model.queue import Queue, fixed_queue
from ..process.units import device_unit, is_whole
from .approximation import Approximation
from .cumulant import cumulant, lundberg_root, saddlepoint
from .decay import never_fills
from .ladder import GREATEST_FINENESS, USUAL_FINENESS, idle_transform
from .levels import Level, is_gi_g_1
from .scope import require
from .survival import is_subexponential

PAPER = "Asmussen and Collamore"
_NAME = "the Cramer-Lundberg approximation"
_WIDEST_LATTICE = 0.05
"""On a lattice a tail falls in steps. Gamma times the span is the size of one, which must be small to be ignored."""


class CramerLundberg(NamedTuple):
    """The decay rates and constants of a light-tailed GI/G/1 queue, from `cramer_lundberg`.

    Attributes:
        gamma: the positive root of E exp(gamma (service - gap)) = 1.
        z: E exp(-gamma gap), the ratio by which the tail of the number present falls.
        c_wait: P(wait > x) ~ c_wait exp(-gamma x).
        c_workload: P(workload > x) ~ c_workload exp(-gamma x).
        c_in_system: P(k or more present) ~ c_in_system z^k.
        relative_error: that of the three constants: 0 where either law is exponential, and there is a formula.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(rate=0.5), jq.Exponential(mean=1), servers=1)
        >>> round(jq.theory.cramer_lundberg(queue).gamma, 6)
        0.5
    """

    gamma: float
    z: float
    c_wait: float
    c_workload: float
    c_in_system: float
    relative_error: float


def decay_rate(queue: Queue) -> float:
    """Gamma, for a queue that has one."""
    fixed_queue(queue)
    require(is_gi_g_1(queue), _NAME, "one server, independent gaps, an unlimited room and no patience")
    queue.require_steady_state()
    require(not never_fills(queue.gaps, queue.service, 1), _NAME, "a service that can outlast a gap")
    gamma = None if is_subexponential(queue.service) else lundberg_root(queue.gaps, queue.service)
    require(
        gamma is not None,
        _NAME,
        "a service tail light enough that E exp(gamma (service - gap)) = 1 has a root in reach",
    )
    return gamma or math.nan


def cramer_lundberg(queue: Queue) -> CramerLundberg:
    """Find the exponential decay rates of a GI/G/1 queue, and the constants in front of them.

    With exponential service the wait's constant is z. Otherwise it follows from the transform of an idle period, which
    is exponential for Poisson arrivals and is found numerically for others.

    Args:
        queue: one server with a load under 1, independent gaps, an unlimited room and no patience. Its service must be
            light-tailed, so that E exp(γ (service - gap)) = 1 has a positive root.

    Raises:
        ValueError: naming the assumption that fails.

    Example:
        >>> import jaxqueue as jq
        >>> queue = jq.Queue(jq.Poisson(rate=0.5), jq.Exponential(mean=1), servers=1)
        >>> [round(value, 6) for value in jq.theory.cramer_lundberg(queue)]
        [0.5, 0.5, 0.5, 0.5, 1.0, 0.0]

    References:
        Asmussen and Collamore (1999), "Exact asymptotics for a large deviations problem for the GI/G/1 queue",
        equations (2.3) and (2.6).
    """
    gamma = decay_rate(queue)
    gaps = queue.gaps
    service = queue.service
    shortened = cumulant(gaps, -gamma)
    lengthened = cumulant(service, gamma)
    require(lengthened.log_mgf < 600, _NAME, "a z that a float can hold")
    z = math.exp(shortened.log_mgf)
    error = _lattice_step(gamma, gaps, service)
    c_wait = z
    if not service.is_exponential:
        idle, idle_error = (z, 0.0) if gaps.is_exponential else _idle(gaps, service, gamma)
        c_wait = idle * (gaps.mean - service.mean) / (lengthened.mean - shortened.mean)
        error = error + idle_error
    c_workload = c_wait * math.expm1(lengthened.log_mgf) / (gamma * gaps.mean)
    return CramerLundberg(gamma, z, c_wait, c_workload, c_workload / z, error)


def _idle(gaps: AbstractLaw, service: AbstractLaw, gamma: float) -> tuple[float, float]:
    """The idle period's transform, and how far it moved from that on a coarser lattice."""
    value = idle_transform(gaps, service, gamma, USUAL_FINENESS - 1)
    for fineness in range(USUAL_FINENESS, GREATEST_FINENESS + 1):
        before = value
        value = idle_transform(gaps, service, gamma, fineness)
        if abs(before / value - 1) < 1e-3:
            break
    return value, abs(before / value - 1) + 1e-6


def _lattice_step(gamma: float, *laws: AbstractLaw) -> float:
    if not all(isinstance(law, AbstractDiscreteLaw) for law in laws):
        return 0.0
    unit = device_unit(*laws)
    step = gamma * unit if all(is_whole(law, unit) for law in laws) else 0.0
    require(step < _WIDEST_LATTICE, _NAME, f"times that are not all multiples of {unit:g}, or a tail falls in steps")
    return step


def light_asymptote(queue: Queue, level: Level) -> Approximation:
    """(2.1), (1.1), (1.2), and Theorems 3.1 and 3.2."""
    gamma, z, c_wait, c_workload, _, error = cramer_lundberg(queue)
    time = level.time
    count = level.behind + 1
    service = queue.service
    log_workload = math.log(c_workload) - gamma * time
    log_count = math.log(c_workload) + level.behind * math.log(z)
    parameters = {"gamma": gamma, "z": z}
    warnings = []
    if not level.over_time:
        log_value = math.log(c_wait) - gamma * time
        regime = "light tail"
        source = "(2.1)"
    elif not level.behind:
        log_value = log_workload
        regime = "light tail"
        source = "(1.1)"
    elif not time:
        log_value = log_count
        regime = "light tail"
        source = "(1.2)"
    else:
        ratio = time / count
        plain = cumulant(service, 0.0)
        tilted = cumulant(service, gamma)
        on_lower, on_upper = (math.isclose(ratio, end, rel_tol=1e-7) for end in (service.mean, tilted.mean))
        if on_lower or on_upper or service.mean < ratio < tilted.mean:
            error += _lattice_step(gamma, service)
        if on_lower:
            log_value = log_count - math.log(2)
            regime = "lower boundary"
            source = "Theorem 3.2 (i)"
        elif on_upper:
            log_value = log_workload - math.log(2)
            regime = "upper boundary"
            source = "Theorem 3.2 (ii)"
        elif ratio < service.mean:
            log_value = log_count
            regime = "the count decides"
            source = "Theorem 3.2 (i)"
        elif ratio > tilted.mean:
            log_value = log_workload
            regime = "the workload decides"
            source = "Theorem 3.2 (ii)"
        else:
            tilt = parameters["s"] = saddlepoint(service, ratio, gamma)
            log_mgf, _, variance = cumulant(service, tilt)
            # The paper's (3.1) counts one service too many, and so is larger by a factor exp(log_mgf).
            log_value = log_count + level.behind * log_mgf - tilt * time
            log_value += math.log(gamma / (tilt * (gamma - tilt))) - math.log(2 * math.pi * count * variance) / 2
            regime = "both matter"
            source = "Theorem 3.1"
        for end, on_it in ((plain, on_lower), (tilted, on_upper)):
            if not on_it and abs(ratio - end.mean) < 3 * math.sqrt(end.variance / count):
                warnings.append(f"workload over count is near {end.mean:.4g}, where regimes meet and the limit is slow")
    if not service.is_exponential and _is_low(queue, level, gamma):
        warnings.append("the level is too few services high to smooth out their steps, so it may be far from the limit")
    source = f"{PAPER}, {source}"
    return Approximation(log_value, "asymptote", regime, source, log_value >= 0, error, parameters, tuple(warnings))


class TiltedWalk(NamedTuple):
    height: float
    """That it must usually reach."""
    drift: float
    variance: float
    """Of one step."""


def tilted_walk(queue: Queue, level: Level, gamma: float) -> TiltedWalk:
    """The walk with steps service - gap, under the Cramer-Lundberg tilt."""
    gaps = cumulant(queue.gaps, -gamma)
    services = cumulant(queue.service, gamma)
    height = level.behind * gaps.mean + max(level.time - level.behind * services.mean, 0)
    return TiltedWalk(height, services.mean - gaps.mean, gaps.variance + services.variance)


def _is_low(queue: Queue, level: Level, gamma: float) -> bool:
    height, drift, variance = tilted_walk(queue, level, gamma)
    return height < 3 * cumulant(queue.service, gamma).mean or height * variance < 0.25 * drift**3


def log_chernoff(queue: Queue, level: Level, gamma: float) -> tuple[float, float]:
    """What Kingman's P(wait > x) <= exp(-gamma x) gives for any level, and the saddlepoint tilt that it takes."""
    service = queue.service
    tilt = saddlepoint(service, level.time / level.behind, gamma) if level.behind else gamma
    log_mgf = cumulant(service, gamma).log_mgf
    log_bound = level.behind * (cumulant(service, tilt).log_mgf - log_mgf) - tilt * level.time
    if level.over_time:
        log_bound += log_mgf + math.log(-math.expm1(-log_mgf) / (gamma * queue.gaps.mean))
    return log_bound, tilt
