"""How a `Fit` prints: as text, and as HTML in a notebook."""

from typing import TYPE_CHECKING, Any

from ...display import Table, card
from ...model.laws.discrete import Empirical
from ...model.quantities import with_units
from ...result import written
from .laws import Candidate

if TYPE_CHECKING:
    from .fit import Fit

USE_THE_LOG = "Give estimate or size the log itself (--log), and they will choose traffic that its replay bears out"

_HEADINGS = {
    True: "The fitted model, which the replay bears out as far as the log reaches:",
    False: f"The replay contradicts the fitted model, so do not size from it. {USE_THE_LOG}.\nThe fitted model:",
    None: "The fitted model, which has not been held against the replay:",
}
_MARKS = {True: "ok", False: "FAILS", None: "?"}
_OTHERS = "Other models of the arrivals, not held against the replay"


def as_text(fit: "Fit") -> str:
    lines = [repr(fit.log)]
    for laws in _laws(fit):
        rows = [(*laws.columns[:-1], laws.title), *laws.rows]
        lines += ["", *("{:>9} {:>9} {:>8}  {}".format(*row) for row in rows)]
    lines += ["", *("{:12}{:6}{}".format(*row) for row in _checks(fit).rows)]
    if others := _other_arrivals(fit):
        lines += ["", f"{_OTHERS}:", *(f"  {each}" for each in others)]
    trials = _trials(fit)
    if trials.rows:
        lines += ["", f"{trials.title}:"]
        lines += ["{:>9} {:>10} {:>10} {:>10} {:>10} {:>10}".format(*row) for row in (trials.columns, *trials.rows)]
    flags = " ".join(f'--{name} "{text}"' for name, text in _model(fit).items())
    return "\n".join([*lines, "", _HEADINGS[fit.is_borne_out], flags])


def as_html(fit: "Fit") -> str:
    others = Table(_OTHERS, ("arrivals",), [(each,) for each in _other_arrivals(fit)])
    tables = [_checks(fit), _trials(fit), *_laws(fit), others]
    return card(_HEADINGS[fit.is_borne_out], {**_model(fit), "log": repr(fit.log)}, fit.warnings, tables)


def _model(fit: "Fit") -> dict[str, str]:
    parts = {"arrivals": fit.arrivals, "service": fit.service if fit.service_laws else None, "patience": fit.patience}
    return {name: with_units(part) for name, part in parts.items() if part is not None}


def _laws(fit: "Fit") -> list[Table]:
    samples = (("Gaps", fit.log.gaps, fit.gap_laws), ("Durations", fit.log.service, fit.service_laws))
    return [_ranking(title, own, candidates) for title, own, candidates in samples if own is not None]


def _ranking(title: str, own: Empirical, candidates: tuple[Candidate, ...]) -> Table:
    rows = [("", "", f"{own.scv:.3g}", f"Empirical: the log's own {own.samples.size:,}")]
    rows += [
        (f"{each.bic:,.0f}", f"{each.distance:.3f}", f"{each.law.scv:.3g}", with_units(each.law)) for each in candidates
    ]
    return Table(f"{title}, best first", ("BIC", "distance", "scv", "law"), rows)


def _checks(fit: "Fit") -> Table:
    rows = [(name, _MARKS[each.passed], each.finding) for name, each in fit.checks.items()]
    return Table("Checks", ("check", "", "finding"), rows)


def _other_arrivals(fit: "Fit") -> list[str]:
    varying: list[Any] = [each for each in (fit.periodic, fit.modulated) if each is not None]
    return [with_units(each) for each in varying if each != fit.arrivals and each.rates.size > 1]


def _trials(fit: "Fit") -> Table:
    rows = [
        (
            f"{each.servers:,}",
            f"{each.replay.count:,}",
            f"{each.replay.value:.3g}",
            *(written(log, 3) for log in (each.fitted.log_value, each.resampled.log_value, each.log_erlang_b)),
        )
        for each in fit.trials
    ]
    columns = ("servers", "lost", "replay", "fitted", "resampled", "Erlang B")
    return Table("Share lost with no waiting room", columns, rows)
