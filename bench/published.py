"""The tables of Blanchet and Lam and of Blanchet, Glynn and Lam, recomputed by every sampler."""

import dataclasses
import functools
import math
import operator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jaxqueue as jq
from jaxqueue.engine.moments import Moments
from jaxqueue.engine.sampler import worker_count
from jaxqueue.engine.streams import make_keys
from jaxqueue.methods.cycles.renewal import CycleSampler

from .output import shown

METHODS = ("crude", "cycles", "tilted")
PRINTED = {10: 5.41e-2, 30: 3.20e-3, 60: 6.26e-5, 80: 4.50e-8, 100: 8.12e-10, 120: 1.30e-10}
"""Blanchet and Lam's Table 1, by their importance sampler."""
PRINTED_SLOTS = {10: (9.65e-2, 4.91e-2), 25: (7.63e-3, 4.76e-3), 50: (2.56e-5, 6.61e-5), 100: (6.90e-10, 5.61e-8)}
"""Section 7 of Blanchet, Glynn and Lam, by theirs: with one phase, and with two."""


def _renewal(servers: int) -> jq.Queue:
    return jq.Queue(jq.Gamma(1 / servers, 2), jq.Uniform(0, 1), servers, 0)


def _measured(queue: jq.Queue, method: str, seconds: float) -> tuple[str, str]:
    """The value with its standard error, and the relative variance times the seconds, once compiled."""
    jq.estimate(queue, jq.Loss(), method=method, rtol=0.004, max_seconds=0.3, seed=1)
    result = jq.estimate(queue, jq.Loss(), method=method, rtol=0.004, max_seconds=seconds)
    if not result.value:
        return "none seen", "-"
    # With few sightings the variance is a guess, so it is marked.
    doubt = "?" if any("too narrow" in warning for warning in result.warnings) else ""
    error = result.relative_std_error
    return f"{result.value:.3g} +- {error:.1%}", f"{error**2 * result.seconds:.1e}{doubt}"


def cycles() -> None:
    columns = [f"{method}{part}" for method in METHODS for part in ("", ": variance x s")]
    with shown("Blanchet and Lam, Table 1", "servers", "printed", *columns) as table:
        for servers, printed in PRINTED.items():
            cells = [cell for method in METHODS for cell in _measured(_renewal(servers), method, 5)]
            table.add_row(str(servers), f"{printed:.3g}", *cells)


def constants(runs: int = 6, each: int = 2**13) -> None:
    """Do the paper's own constants explain its low figures? Change them one at a time."""
    title = f"The median of {runs} runs of {each:,} replications, over the true value"
    with shown(
        title, "servers", "printed", "the paper's constants", "but T = 0.5", "and scale 30", "defaults"
    ) as table:
        for servers in (60, 80, 100, 120):
            queue = _renewal(servers)
            truth = jq.estimate(queue, jq.Loss()).value
            paper = jq.Cycles(
                check_every=1,
                band=1,
                eta=0,
                gamma=0,
                band_floor=1.1,
                first_horizon=1.54,
                horizon_step=1 / servers,
                horizon_scale=1,
                horizons=128,
            )
            sooner = dataclasses.replace(paper, first_horizon=0.5)
            medians = []
            for given in (paper, sooner, dataclasses.replace(sooner, horizon_scale=30), jq.Cycles()):
                sampler = CycleSampler(queue, given, 1e-3)
                with ThreadPoolExecutor(worker_count()) as pool:
                    medians.append(np.median(list(pool.map(functools.partial(_mean, sampler, each), range(runs)))))
            table.add_row(str(servers), *(f"{value / truth:.2g}" for value in (PRINTED[servers], *medians)))


def _mean(sampler: CycleSampler, count: int, seed: int) -> float:
    """The bare estimate, with none of the checks that would refuse it."""
    chunks = (Moments.of(*sampler.run(make_keys(seed), first)) for first in range(0, count, sampler.width))
    total = functools.reduce(operator.add, chunks)
    return total.mean_of("answers") * math.exp(total.log_scale + sampler.log_scale(0))


def _slotted(servers: int, phases: int, per_service: bool) -> jq.Queue:
    slots = 10 // phases
    service = jq.Discrete(np.arange(1.0, slots + 1), [1 / slots] * slots)
    rates = np.array([0.1, 0.2][:phases]) * servers / (service.mean if per_service else 1)
    return jq.Queue(jq.Slotted(rates, [[0.7, 0.3], [0.4, 0.6]] if phases == 2 else [[1.0]]), service, servers, 0)


def slots() -> None:
    columns = [f"{method}{part}" for method in METHODS for part in ("", ": variance x s")]
    title = "Blanchet, Glynn and Lam, section 7: as stated (tilted), and then with the rate read as rho s"
    with shown(title, "phases", "servers", "printed", "as stated", *columns) as table:
        for phases in (1, 2):
            for servers, printed in PRINTED_SLOTS.items():
                stated = jq.estimate(_slotted(servers, phases, True), jq.Loss(), method="tilted")
                cells = [cell for method in METHODS for cell in _measured(_slotted(servers, phases, False), method, 3)]
                table.add_row(str(phases), str(servers), f"{printed[phases - 1]:.3g}", f"{stated.value:.3g}", *cells)

    with shown(
        "Microseconds for a replication of slots, at 5 deviations of spare servers", "servers", *METHODS
    ) as table:
        for servers in (100, 10_000, 100_000):
            rate = (math.sqrt(servers + 6.25) - 2.5) ** 2 / 2
            queue, times = jq.Queue(jq.Slotted([rate]), jq.Discrete([1, 2, 3], [0.25, 0.5, 0.25]), servers, 0), []
            for method in METHODS:
                result = [jq.estimate(queue, jq.Loss(), method=method, rtol=1e-4, max_seconds=t) for t in (0.3, 2)][1]
                times.append(f"{1e6 * result.seconds / result.replications:.0f}")
            table.add_row(f"{servers:,}", *times)
