"""`fit`: a model of a log, the checks that chose it, and how it fares against the replay."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...model import checks
from ...model.checks import InputError
from ...model.laws import AbstractLaw, as_law
from ...model.metrics import Loss
from ...model.queue import MOST_SIMULATED, Queue
from ...model.varying import MarkovModulated, Periodic
from ...result import Estimate, json_value, written
from ...series import step_estimate
from ...theory import log_erlang_b
from ..reading.log import Log
from .compare import ENOUGH_EVENTS, Replay, Replayed
from .contradiction import FAR, contradiction, most_servers_losing
from .diagnose import FEWEST, Check, Diagnosis
from .laws import Candidate, ranked_laws
from .report import USE_THE_LOG, as_html, as_text

_SERVER_COUNTS = 4


@dataclasses.dataclass(frozen=True)
class Trial:
    """The share lost with so many servers and no waiting room.

    Attributes:
        replay: in the replay, as `value`, `count`, `customers` and `std_error`.
        fitted: by the fitted model.
        resampled: by independent draws of the log's own gaps and durations.
        log_erlang_b: by Erlang B, as a logarithm.
    """

    servers: int
    replay: Replayed
    fitted: Estimate
    resampled: Estimate
    log_erlang_b: float

    def to_dict(self) -> dict[str, Any]:
        estimates = {"fitted": self.fitted.to_dict(), "resampled": self.resampled.to_dict()}
        return {**vars(self), "replay": vars(self.replay), **estimates, "log_erlang_b": json_value(self.log_erlang_b)}


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """A model of a log, in seconds, from `fit`. It prints as a report.

    Attributes:
        log: the log that was fitted.
        arrivals: the model's arrivals.
        service: its law of service. None if the log has no durations and none was given.
        gap_laws: the candidates, best first, each with `law`, `bic` and `distance`.
        service_laws: the same for the durations.
        periodic: rates by hour of the day or, if weekdays differ, of the week from Monday. None for a short log.
        modulated: two phases, calm and busy. None for under 50 rows.
        checks: "rate", "batches" and "correlation", each with `passed`, `finding` and `p_value`.
        trials: the model beside the replay, at each number of servers.
        warnings: every failed check, poor fit and miss of the replay.
        is_borne_out: whether the model passed against the replay. None if it was not tried, or the log is too short.

    Example:
        >>> import jaxqueue as jq
        >>> import numpy as np, pandas as pd
        >>> rng = np.random.default_rng(0)
        >>> calls = pd.DataFrame({"at (s)": rng.uniform(0, 3600, 500), "talk (s)": rng.lognormal(4, 1, 500)})
        >>> model = jq.fit(jq.read_log(calls, start="at (s)", duration="talk (s)"), servers=())
        >>> model.checks["rate"].passed, jq.Queue(model.arrivals, model.service, servers=20).servers
        (True, 20)
    """

    log: Log
    arrivals: Any
    service: AbstractLaw | None
    gap_laws: tuple[Candidate, ...]
    service_laws: tuple[Candidate, ...]
    periodic: Periodic | None
    modulated: MarkovModulated | None
    checks: dict[str, Check]
    trials: tuple[Trial, ...]
    warnings: tuple[str, ...]
    is_borne_out: bool | None = None

    @property
    def patience(self) -> AbstractLaw | None:
        """The law fitted to those who hung up, if the log was read with `wait` and `abandoned`."""
        return self.log.patience

    def to_dict(self) -> dict[str, Any]:
        """The fields as strict JSON values, with laws and arrivals in the text form."""
        terms = {name: getattr(self, name) for name in ("arrivals", "service", "periodic", "modulated")}
        return {
            **self.log.to_dict(),
            **{name: None if term is None else repr(term) for name, term in terms.items()},
            **{
                name: [
                    {"law": repr(each.law), "bic": each.bic, "distance": each.distance, "scv": json_value(each.law.scv)}
                    for each in getattr(self, name)
                ]
                for name in ("gap_laws", "service_laws")
            },
            "gap_scv": self.log.gaps and self.log.gaps.scv,
            "duration_scv": self.log.service and self.log.service.scv,
            "checks": {name: vars(each) | {"p_value": json_value(each.p_value)} for name, each in self.checks.items()},
            "trials": [each.to_dict() for each in self.trials],
            "is_borne_out": self.is_borne_out,
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        return as_text(self)

    def _repr_html_(self) -> str:
        return as_html(self)


def fit(
    log: Log, *, service: Any = None, cycle: str | None = None, servers: Sequence[int] | None = None, seed: int = 0
) -> Fit:
    """Fit arrivals and a law of service to a log, check their assumptions, and hold them against its replay.

    Laws keep the sample's mean, are fitted to binned counts by maximum likelihood, and are ranked by the Bayesian
    information criterion. A rate that varies is fitted as `Periodic` or `MarkovModulated`. Durations are taken as
    independent of each other and of the arrivals; a check says when they are not.

    Args:
        log: from `read_log`.
        service: a law, in seconds, for a log that has no durations. The replay then draws them from it.
        cycle: "day" or "week", for the `Periodic` rates. By default a week if weekdays differ.
        servers: the counts at which to compare with the replay. By default up to four, as far as the log loses 20
            arrivals. With `()` nothing is simulated.
        seed: of the simulations.

    Example:
        >>> import jaxqueue as jq
        >>> import numpy as np, pandas as pd
        >>> rng = np.random.default_rng(0)
        >>> calls = pd.DataFrame({"at (s)": rng.uniform(0, 3600, 500), "talk (s)": rng.lognormal(4, 1, 500)})
        >>> model = jq.fit(jq.read_log(calls, start="at (s)", duration="talk (s)"), servers=())
        >>> type(model.arrivals).__name__, type(model.service).__name__, model.warnings
        ('Poisson', 'LogNormal', ())

    References:
        Schwarz (1978), "Estimating the dimension of a model".
    """
    if not isinstance(log, Log) or log.times is None:
        raise InputError(f"fit takes a log with arrival times, from read_log(..., start=), not {checks.shown(log)}")
    if service is not None and log.durations is not None:
        raise InputError("--service is for a log with no durations; give it or --duration, not both")
    if cycle not in (None, "day", "week"):
        raise InputError(f"--cycle must be day or week, not {checks.shown(cycle)}")
    given = None if service is None else as_law("service", service)
    seed = checks.seed(seed)
    if servers is not None:
        counts = np.atleast_1d(np.array(servers, object))
        servers = [checks.whole("servers", count, at_least=1, at_most=MOST_SIMULATED) for count in counts]

    found = Diagnosis(log, None if cycle is None else cycle == "week")
    gap_laws = ranked_laws(found.gaps)
    service_laws = () if log.durations is None else ranked_laws(log.durations)
    arrivals = found.best(gap_laws[0].law)
    service = service_laws[0].law if service_laws else given
    warnings = [*log.warnings, *(each.finding for each in found.checks.values() if each.passed is False)]
    if log.usable < FEWEST:
        warnings.append(f"{log.usable} rows are too few to tell laws apart, or to check the model")
    for name, best in (("gaps", () if found.advised else gap_laws[:1]), ("durations", service_laws[:1])):
        # Past Kolmogorov's 1% point, and large enough to matter.
        if best and best[0].distance > max(1.63 / math.sqrt(log.usable), 0.02):
            warnings.append(f"no law fits the {name} closely (distance {best[0].distance:.2g}); prefer the log itself")
    trials: tuple[Trial, ...] = ()
    is_borne_out = None
    if service is None:
        warnings.append("the log has no durations, so the model was not held against a replay; give --service")
    elif service.mean and servers != []:
        loss_system = Queue(arrivals, service, 1, 0)
        replay = Replay(log, service, seed=seed)
        trials = _trials(loss_system, replay, servers)
        if objection := _objection(loss_system, replay, trials, bool(found.dependence)):
            is_borne_out = False
            warnings.append(f"{objection}. {USE_THE_LOG}")
        elif log.usable >= FEWEST:
            is_borne_out = True
    if rough := [str(each.servers) for each in trials if not (each.fitted.converged and each.resampled.converged)]:
        warnings.append(f"the estimates at {', '.join(rough)} servers did not converge, and are rough")
    return Fit(
        log,
        arrivals,
        service,
        gap_laws,
        service_laws,
        found.periodic,
        found.modulated,
        found.checks,
        trials,
        tuple(warnings),
        is_borne_out,
    )


def _trials(loss_system: Queue, replay: Replay, servers: Sequence[int] | None) -> tuple[Trial, ...]:
    log = replay.log
    own = loss_system.replace(arrivals=log.gaps, service=log.service or loss_system.service)
    if servers is None:
        most = most_servers_losing(ENOUGH_EVENTS, own, replay)
        spaced = np.linspace(min(own.offered_load, most / 2), most, _SERVER_COUNTS + 1)[1:]
        servers = sorted({math.ceil(count - 1e-9) for count in spaced} - {0})

    def loss(queue: Queue, count: int) -> Estimate:
        return step_estimate(queue.replace(servers=count), Loss(), rtol=0.05, seed=replay.seed, max_seconds=10)

    trials = []
    for count in servers:
        seen = replay.measure(own.replace(servers=count), Loss())
        assert seen is not None
        erlang = log_erlang_b(own.offered_load, count)
        trials.append(Trial(count, seen, loss(loss_system, count), loss(own, count), erlang))
    return tuple(trials)


def _miss(trial: Trial) -> str | None:
    """The side on which the fitted model's loss is both far from the replay's and past its noise."""
    seen = trial.replay
    low, high = trial.fitted.interval
    # A single cluster of events is all noise by the stretches' account, yet a model may all but rule it out.
    is_past_noise = abs(seen.value - trial.fitted.value) > 2 * seen.std_error or seen.value > 10 * high
    if (seen.count or 0) < ENOUGH_EVENTS or not is_past_noise:
        return None
    if seen.value > FAR * high:
        return "low"
    return "high" if seen.value < low / FAR and not seen.by_window else None


def _objection(loss_system: Queue, replay: Replay, trials: Sequence[Trial], is_suspect: bool) -> str | None:
    """The trial at which the fitted model misses the replay by most or, failing that, a miss in its far tail."""

    def distance(trial: Trial, result: Estimate) -> float:
        return abs(math.log(trial.replay.value) - result.log_value)

    if missed := [each for each in trials if _miss(each)]:
        worst = max(missed, key=lambda each: distance(each, each.fitted))
        return (
            f"the fitted model is too {_miss(worst)} at {worst.servers:,} servers: it loses "
            f"{written(worst.fitted.log_value, 3)} where the replay loses {worst.replay.value:.3g}"
        )
    never_full = loss_system.replace(servers=most_servers_losing(1, loss_system, replay) + 1)
    clash = contradiction([(never_full, Loss())], replay, is_suspect=is_suspect)
    return clash and f"the fitted model is too {clash.side}: {clash.finding}"
