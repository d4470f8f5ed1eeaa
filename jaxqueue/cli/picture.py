"""What `--plot FILE` draws, and its file."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .. import plot
from ..logs.write import replace_file
from ..model.checks import InputError, shown, suggestion
from ..model.metrics import AbstractMetric, ResponseAbove
from ..model.network import Network
from ..plot.canvas import figure_size, require_matplotlib
from ..profile import loss_profile
from ..theory.levels import is_gi_g_1, level_of
from .question import Question
from .report import Answer

KINDS = ("servers", "tail", "build-up", "elasticities")


def check_plot(path: Path | None) -> None:
    if path is not None:
        try:
            require_matplotlib()
        except ImportError as error:
            raise InputError(f"--plot: {error}") from None


@contextlib.contextmanager
def picture(path: Path, rows: int = 1, columns: int = 1) -> Iterator[Any]:
    """A flat array of axes, saved on leaving. No window is opened."""
    from matplotlib.figure import Figure

    figure = Figure(figure_size(rows, columns), layout="constrained")
    yield figure.subplots(rows, columns, squeeze=False).ravel()
    replace_file(path, lambda draft: figure.savefig(draft, dpi=130))


def checked_kind(kind: str | None, question: Question, has_drivers: bool) -> str:
    """The picture that `estimate` is to draw."""
    queue = question.queue
    if isinstance(queue, Network):
        if kind is not None:
            raise InputError("a network has one picture, of its stations and classes; leave out --plot-kind")
        return "network"
    if queue.schedule:
        raise InputError("--plot needs a fixed number of servers, and not a Schedule")
    are_tails = all(level_of(metric) or isinstance(metric, ResponseAbove) for metric in question.metrics)
    has_one_size = is_gi_g_1(queue) or queue.servers == math.inf
    kind = (kind or ("elasticities" if has_drivers else "tail" if are_tails and has_one_size else "servers")).lower()
    if kind not in KINDS:
        raise InputError(f"--plot-kind {shown(kind)} is unknown; {suggestion(kind, KINDS)}")
    holds, needs = {
        "servers": (queue.servers < math.inf, "a finite --servers"),
        "tail": (are_tails, "a tail, such as --metric 'WaitAbove(10)'"),
        "build-up": (queue.waiting_room == 0, "--waiting-room 0"),
        "elasticities": (has_drivers, "--sensitivity"),
    }[kind]
    if not holds:
        raise InputError(f"the {kind} plot needs {needs}")
    return kind


def draw_answers(path: Path, kind: str, answers: list[Answer], question: Question, settings: dict[str, Any]) -> None:
    """One picture for each metric. `settings` are those of `estimate`."""
    if kind == "network":
        return draw_network(path, question, settings)
    queue = question.queue
    rough = rough_settings(settings)
    answers = answers[:1] if kind == "build-up" else answers
    with picture(path, len(answers)) as axes:
        for ax, answer in zip(axes, answers, strict=True):
            if kind == "servers":
                plot.servers(queue, answer.metric, ax=ax, **marks(question, answer), **rough)
            elif kind == "tail":
                plot.tail(queue, _levels(answer.metric, queue.service.mean), unit=_unit(question), ax=ax, **rough)
            elif kind == "build-up":
                plot.build_up(loss_profile(queue, seed=settings["seed"], max_seconds=settings["max_seconds"]), ax=ax)
            elif answer.drivers:
                plot.elasticities(answer.drivers, ax=ax).set_ylabel(repr(answer.metric).removesuffix("()"))


def draw_network(path: Path, question: Question, settings: dict[str, Any]) -> None:
    # The picture's own metrics may have no formula or tilt, whatever the answer was found by.
    rough = rough_settings(settings) | {"method": "auto", "max_seconds": settings["max_seconds"]}
    with picture(path, 1, 2) as axes:
        plot.network(question.queue, unit=_unit(question), axes=axes, **rough)


def marks(question: Question, answer: Answer) -> dict[str, Any]:
    """The arguments of `plot.servers` that name the unit and mark the replay."""
    of_replay = {"log": question.log, "growth": question.growth} if answer.replayed else {}
    return {"unit": _unit(question), **of_replay}


def _unit(question: Question) -> str | None:
    return "s" if question.is_in_seconds else None


def rough_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """For each point of a curve, so that the whole takes about as long as the answer may."""
    return settings | {"rtol": max(settings["rtol"], 0.05), "max_seconds": settings["max_seconds"] / 8}


def _levels(metric: AbstractMetric, mean_service: float) -> list[AbstractMetric]:
    """Tails like `metric`, from a sixth of its level to a third beyond it."""
    build: Any = type(metric)
    given = metric.arguments()
    if not any(given.values()):
        given = dict.fromkeys(given, 3 * mean_service)
    scaled = [
        build(
            **{
                name: math.ceil(value * sixths / 6) if isinstance(value, int) else value * sixths / 6
                for name, value in given.items()
            }
        )
        for sixths in range(1, 9)
    ]
    return list(dict.fromkeys(scaled))
