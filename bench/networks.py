"""The event process beside Numba loops written for one network each, Cimba, SimPy and Ciw, on the same cores."""

import dataclasses
import functools
import math
import time
from collections.abc import Callable
from concurrent import futures

import jax
import numpy as np

import jaxqueue as jq
from jaxqueue.engine.sampler import worker_count
from jaxqueue.engine.streams import make_keys
from jaxqueue.methods.plain.events import EventSetup
from jaxqueue.methods.plain.setups import plain_sampler

from . import network_cimba, network_models, network_numba, network_python
from .contenders import Timing, in_turn, let_finish, processes, timed
from .output import shown
from .speed import NEVER_REACHED, agreement

Run = Callable[[float, float, int], float]
"""The mean wait in one replication, from the end of its warm-up, its own end and a seed."""

_CUSTOMERS = 40_000
"""In each of the others' replications."""
_SECONDS = 3
"""Of each of our rounds. Numba's take about as long."""


@dataclasses.dataclass(frozen=True)
class Case:
    title: str
    network: jq.Network
    warm_up: float
    """Of the others, chosen by hand and a twentieth of a replication or less. We find our own, and pay for it."""
    loops: dict[str, Run]
    """In Numba. The last is the fastest."""
    loop_replications: int
    cimba: Callable[[], network_cimba.Waits]
    simpy: Run
    ciw: Run

    @property
    def end(self) -> float:
        return _CUSTOMERS / float(self.network.arrival_rates.sum())


def _numba(loop: Callable[..., float], *options: bool) -> Run:
    return lambda warm_up, end, seed: loop(np.random.Generator(np.random.SFC64(seed)), warm_up, end, *options)


def _cases() -> list[Case]:
    priorities = Case(
        title="100 servers, three priorities and patience",
        network=network_models.priorities(),
        warm_up=15.0,
        loops={
            "Numba, abandonments as events": _numba(network_numba.priorities, True),
            "Numba, abandonments noticed late": _numba(network_numba.priorities, False),
        },
        loop_replications=1200,
        cimba=network_cimba.Priorities,
        simpy=network_python.simpy_priorities,
        ciw=network_python.ciw_priorities,
    )
    feedback = Case(
        title="Five stations with feedback",
        network=network_models.feedback(),
        warm_up=200.0,
        loops={"Numba": _numba(network_numba.feedback)},
        loop_replications=400,
        cimba=network_cimba.Feedback,
        simpy=network_python.simpy_feedback,
        ciw=network_python.ciw_feedback,
    )
    return [priorities, feedback]


def _ours(case: Case, seed: int, seconds: float = _SECONDS) -> Timing:
    """A whole `estimate` call, with its planning and warm-up."""
    result = jq.estimate(
        case.network, jq.MeanWait(), method="crude", rtol=NEVER_REACHED, seed=seed, max_seconds=seconds
    )
    let_finish()
    return Timing(result.value, result.relative_std_error, result.seconds, result.replications)


def _on_all_cores(pool: futures.Executor, run: Run, case: Case, seeds: range) -> Timing:
    with pool:
        list(pool.map(functools.partial(run, 0.0, case.warm_up / 10), range(4 * worker_count())))
        return timed(lambda: list(pool.map(functools.partial(run, case.warm_up, case.end), seeds)), _CUSTOMERS)


def _loop(run: Run, case: Case, seed: int) -> Timing:
    seeds = range(seed * case.loop_replications, (seed + 1) * case.loop_replications)
    return _on_all_cores(futures.ThreadPoolExecutor(worker_count()), run, case, seeds)


def _cimba(case: Case) -> Timing:
    run = functools.partial(network_cimba.run_all, case.cimba(), case.warm_up, workers=worker_count())
    run(end=case.warm_up, replications=2)
    return timed(lambda: run(end=case.end, replications=200), _CUSTOMERS)


def _side_by_side(case: Case) -> None:
    jax.clear_caches()
    first, again = (_ours(case, 0, seconds=0.1).seconds for _ in range(2))
    contenders = [functools.partial(_loop, run, case) for run in case.loops.values()]
    ours, *loops = in_turn(functools.partial(_ours, case), *contenders)
    others = dict(zip(case.loops, loops, strict=True))
    others["Cimba"] = _cimba(case)
    others["SimPy"] = _on_all_cores(processes(), case.simpy, case, range(16))
    others["Ciw"] = _on_all_cores(processes(), case.ciw, case, range(6))

    # Every other simulator has the loop's variance for each customer, which so many replications measure well.
    loop = loops[-1]
    nanoseconds = loop.nanoseconds * ours.work / loop.work
    columns = "simulator", "mean wait", "ns/customer", "jaxqueue is faster by", "z"
    with shown(f"{case.title}, by variance times wall time; we compile for {first - again:.1f} s", *columns) as table:
        table.add_row("jaxqueue", f"{ours.value:.4g}", f"{nanoseconds:,.0f}")
        for name, other in others.items():
            error = loop.relative_std_error * math.sqrt(loop.replications / other.replications)
            score = agreement(ours, dataclasses.replace(other, relative_std_error=error))
            speeds = f"{other.nanoseconds:,.0f}", f"{other.nanoseconds / nanoseconds:,.2f}"
            table.add_row(name, f"{other.value:.4g}", *speeds, score)


def _nanoseconds_an_event(servers: int) -> float:
    """Of a core. A customer is two events: it arrives, and then finishes or abandons."""
    sampler = plain_sampler(network_models.priorities(servers), [jq.MeanWait()], tolerance=0.01)
    assert isinstance(sampler.setup, EventSetup)
    events = 2 * servers * sampler.setup.timing.ends[-1] * sampler.width
    sampler.run(make_keys(0), 0)
    began = time.process_time()
    chunks = 0
    while time.process_time() < began + 1:
        chunks += 1
        sampler.run(make_keys(0), chunks * sampler.width)
    return float(1e9 * (time.process_time() - began) / (chunks * events))


def networks() -> None:
    for case in _cases():
        _side_by_side(case)
    with shown("The station with priorities, at other sizes", "servers", "CPU ns/event", "over log2(servers)") as table:
        for servers in (10, 100, 1000, 10_000):
            nanoseconds = _nanoseconds_an_event(servers)
            table.add_row(f"{servers:,}", f"{nanoseconds:.0f}", f"{nanoseconds / math.log2(servers):.1f}")
