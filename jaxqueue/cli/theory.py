"""`jaxqueue theory`."""

import dataclasses
import json
import math
from collections.abc import Callable
from typing import Any, TypeVar

import typer

from .. import theory
from ..comparison import ComparisonBounds, comparison_bounds
from ..estimate import estimate
from ..methods import questions
from ..model.checks import InputError
from ..model.metrics import AbstractMetric, InSystemAtLeast, MeanWait
from ..model.queue import Queue, fixed_queue
from ..result import Estimate, json_value, written
from ..theory.scope import NoFormulaError
from .cache import use_private_cache
from .commands import TheoryFlags
from .early import share
from .output import FORMAT_VERSION, NOT_CONVERGED, warn
from .question import question_from
from .report import log_lines, name_of

Found = TypeVar("Found")


@dataclasses.dataclass(frozen=True)
class Findings:
    """What is known of one metric. `truth` is from a formula or, if asked for, from simulation."""

    metric: AbstractMetric
    truth: Estimate | None
    approximations: list[theory.Approximation]
    comparison: ComparisonBounds | None

    @property
    def estimates(self) -> list[Estimate]:
        return [each for each in (self.truth, *(self.comparison or ())) if each is not None]


def run(flags: TheoryFlags) -> None:
    settings = {name: value for name, value in flags.settings.items() if name not in flags.left_out}
    question = question_from(flags, flags.metric or ())
    queue = fixed_queue(question.queue)
    reasons: list[str] = []
    metrics = question.metrics or [MeanWait()]
    for each in metrics:
        questions.check(queue, each)
    delay = None if flags.target is None else share("--target", flags.target)
    staffing = None if delay is None else theory.square_root_staffing(queue, delay)
    constants = _tried(reasons, theory.cramer_lundberg, queue) if queue.servers == 1 else None
    scaling = _tried(reasons, theory.scaling, queue) if queue.servers != 1 else None
    if flags.simulate:
        use_private_cache()
    findings = [_findings(queue, each, settings if flags.simulate else None, reasons) for each in metrics]
    warnings = [*(question.log.warnings if question.log else ()), *_warnings(findings)]
    if flags.as_json:
        record = {
            "format_version": FORMAT_VERSION,
            "cramer_lundberg": constants and constants._asdict(),
            "scaling": scaling and scaling._asdict(),
            "square_root_staffing": staffing,
            "metrics": [_record(each) for each in findings],
            "not_applicable": list(dict.fromkeys(reasons)),
        }
        print(json.dumps(record, allow_nan=False))
    else:
        lines = [*log_lines(question), *_model_lines(constants, scaling)]
        if staffing is not None:
            lines.append(f"Square-root rule: {staffing:,} servers for a probability of delay of about {delay:g}")
        lines += [line for each in findings for line in _metric_lines(each)]
        print(*lines, *(f"not applicable: {reason}" for reason in dict.fromkeys(reasons)), sep="\n")
    warn(warnings)
    if not all(result.converged for each in findings for result in each.estimates):
        raise typer.Exit(NOT_CONVERGED)


def _tried(reasons: list[str], theorem: Callable[..., Found], *arguments: Any, **settings: Any) -> Found | None:
    """The theorem's result, or None with the assumption that failed added to `reasons`."""
    try:
        return theorem(*arguments, **settings)
    except NoFormulaError as error:
        reasons.append(str(error))
        return None


def _findings(queue: Queue, metric: AbstractMetric, settings: dict[str, Any] | None, reasons: list[str]) -> Findings:
    limit = _tried(reasons, theory.asymptote, queue, metric)
    bounds = _tried(reasons, theory.bounds, queue, metric)
    if bounds == []:
        reasons.append(f"no explicit bound covers {metric!r} for these laws")
    truth = comparison = None
    try:
        truth = estimate(queue, metric, **(settings or {"method": "exact"}))
    except InputError:
        if settings:
            raise
    if settings and isinstance(metric, InSystemAtLeast):
        comparison = _tried(reasons, comparison_bounds, queue, metric, **settings)
    return Findings(metric, truth, [*([limit] if limit else []), *(bounds or [])], comparison)


def _warnings(findings: list[Findings]) -> list[str]:
    return [
        f"{name_of(each.metric)}: {warning}"
        for each in findings
        for warnings in [found.warnings for found in each.approximations] + [found.warnings for found in each.estimates]
        for warning in warnings
    ]


def _model_lines(constants: theory.CramerLundberg | None, scaling: theory.Scaling | None) -> list[str]:
    lines = []
    if constants:
        values = zip(("gamma", "z", "C_W", "C_V", "C_Q"), constants, strict=False)
        error = f" (constants +-{100 * constants.relative_error:.1g}%)" if constants.relative_error else ""
        lines.append("Cramer-Lundberg: " + ", ".join(f"{name} = {value:.6g}" for name, value in values) + error)
    if scaling:
        scale = f"n^(1/{scaling.alpha:g})"
        lines.append(
            f"{scaling.regime} scaling: the load is n - {scaling.spare:.4g} {scale}, and {scale} = {scaling.scale:.4g}"
        )
        if scaling.exponent is not None:
            lines.append(f"  in the limit, log P(waiting > x {scale}) <= {scaling.exponent:.4g} x^{scaling.power:g}")
    return lines


def _metric_lines(findings: Findings) -> list[str]:
    truth = findings.truth
    lines = [f"{name_of(findings.metric)}: {truth or 'no exact formula; --simulate estimates it'}"]
    for found in findings.approximations:
        note = ", vacuous" if found.vacuous else ""
        if truth and not found.vacuous and math.isfinite(ratio := found.log_value - truth.log_value):
            note = f", {_written(ratio, 3)} times the {'exact value' if truth.method == 'exact' else 'estimate'}"
        lines.append(f"  {found.kind}: {_written(found.log_value, 4)}{note} ({found.regime}; {found.source})")
    for side, bound in findings.comparison._asdict().items() if findings.comparison else ():
        if bound is not None:
            lines.append(f"  {side} bound by comparison: {bound}")
    return lines


def _written(log_value: float, digits: int) -> str:
    return f"10^{log_value / math.log(10):.1f}" if 700 < log_value < math.inf else written(log_value, digits)


def _record(findings: Findings) -> dict[str, Any]:
    comparison = findings.comparison
    return {
        "metric": repr(findings.metric),
        "estimate": findings.truth and findings.truth.to_dict(),
        "approximations": [
            {name: json_value(value) for name, value in (vars(found) | {"value": found.value}).items()}
            for found in findings.approximations
        ],
        "comparison": comparison and {side: bound and bound.to_dict() for side, bound in comparison._asdict().items()},
    }
