"""The flags that the commands share."""

import io
import sys
from pathlib import Path
from typing import Annotated, Any

import typer


def flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


METRIC_NAMES = (
    "Loss, WaitAbove(t), ResponseAbove(t), ServiceLevel(t), MeanWait, MeanResponse, WaitQuantile(q), "
    "ResponseQuantile(q), Abandonment, MeanBusy, MeanQueueLength, InSystemAtLeast(k), WorkloadAbove(x), "
    "JointTail(workload=, in_system=) or OverflowBy(t, residuals=)"
)

Arrivals = Annotated[
    str | None,
    flag(
        "TEXT",
        "Poisson(rate=10), a law of gaps such as Gamma(mean=0.1, scv=2), MarkovModulated(rates=, generator=), "
        "Periodic(rates=, width=), Batches(arrivals, size) or Slotted(rates=, transition=). "
        "With --log, a bare name or best is fitted to it.",
    ),
]
Service = Annotated[
    str | None, flag("LAW", "The service time, such as Uniform(0, 6min). With --log, a bare name is fitted.")
]
Servers = Annotated[str, flag("N", "The number of servers, or inf.")]
AnyServers = Annotated[str | None, flag("N", "The number of servers, inf, or Schedule(servers=, width=).")]
Model = Annotated[Path | None, flag("FILE", "A network of stations and classes, as TOML, in place of the flags above.")]
WaitingRoom = Annotated[str | None, flag("N", "Waiting places; 0 for a loss system. Default: unlimited.")]
Patience = Annotated[
    str | None, flag("TIME|LAW", "How long a customer will wait, on average or as a law. Default: for ever.")
]
Metrics = Annotated[list[str], flag("TEXT", f"{METRIC_NAMES}. In a network, add of=NAME. May be repeated.")]
Method = Annotated[str, flag("NAME", "auto, exact, simulation, crude, tilted or cycles.")]
Rtol = Annotated[float, flag("X", "The interval's half-width over the value.")]
Confidence = Annotated[float, flag("X", "The interval's confidence level.")]
MaxSeconds = Annotated[float, flag("X", "Stop then, and print what is known.")]
Seed = Annotated[int, flag("N", "The random seed.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Traffic = Annotated[
    str | None,
    flag(
        "KIND",
        "How to draw from the log: independent (gap by gap), trace (in blocks), or by default auto, which takes the "
        "first if the replay bears it out.",
    ),
]
Growth = Annotated[float | None, flag("X", "What if the traffic grows X times: every gap is divided by X.")]
Bootstrap = Annotated[
    int | None, flag("N", "Redraw the log's days N times, such as 30, to show the error from its being finite.")
]


def print_any_text(encoding: str | None = None) -> None:
    """Names and cells from a user's file may be in any script, whatever the locale can show."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
