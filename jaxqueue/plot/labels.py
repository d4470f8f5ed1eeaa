"""Metrics in plain words, for the axes."""

from collections.abc import Collection

from ..model.metrics import AbstractMetric

_WORDS = {
    "Abandonment": "share who give up waiting",
    "InSystemAtLeast": "share of time with {k} or more present",
    "JointTail": "share of time with work over {workload} and {in_system} or more present",
    "Loss": "share turned away",
    "MeanBusy": "mean number of busy servers",
    "MeanQueueLength": "mean number waiting",
    "MeanResponse": "mean response time",
    "MeanWait": "mean wait",
    "OverflowBy": "chance that anyone is turned away by time {t}",
    "ResponseAbove": "share with a response time over {t}",
    "ResponseQuantile": "response time that {q} stay within",
    "ServiceLevel": "share served within {t}",
    "WaitAbove": "share who wait over {t}",
    "WaitQuantile": "wait that {q} stay within",
    "WorkloadAbove": "share of time with work over {x}",
}
_LEVELS = {"k": "number present", "t": "time", "x": "work"}
_SYMBOLS = {"in_system": "k", "workload": "x"}


def metric_label(metric: AbstractMetric, unit: str | None, varied: Collection[str] = ()) -> str:
    """What a metric measures. `unit` is that of time, and the arguments `varied` are left as symbols."""

    def written(name: str, value: float) -> str:
        if name in varied:
            return _SYMBOLS.get(name, name)
        if name in metric.time_fields:
            return f"{value:g} {unit}" if unit else f"{value:g}"
        return f"{100 * value:.10g}%" if name == "q" else f"{value:,}"

    words = _WORDS.get(type(metric).__name__)
    if words is None:
        return as_text(repr(metric))
    numbers = {name: value for name, value in metric.arguments().items() if isinstance(value, int | float)}
    label = words.format(**{name: written(name, value) for name, value in numbers.items()})
    if metric.of is not None:
        label = f"{as_text(metric.of)}: {label}"
    return with_time_unit(label, unit) if metric.is_time else label


def level_label(metric: AbstractMetric, argument: str, unit: str | None) -> str:
    """One of a metric's arguments, as an axis."""
    symbol = _SYMBOLS.get(argument, argument)
    label = f"{_LEVELS[symbol]}, {symbol}"
    return with_time_unit(label, unit) if argument in metric.time_fields else label


def with_time_unit(label: str, unit: str | None) -> str:
    return f"{label} ({as_text(unit or 'in the unit of service times')})"


def as_text(words: str) -> str:
    """A user's words, which matplotlib must not read as mathematics."""
    return words.replace("$", r"\$")
