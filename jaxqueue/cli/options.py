"""The flags that the commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def flag(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


Arrivals = Annotated[str | None, flag("TEXT", "Poisson(rate=10), or a law of gaps: Gamma(mean=0.1, scv=2).")]
Service = Annotated[str | None, flag("LAW", "The service time, such as Uniform(0, 1).")]
Servers = Annotated[str, flag("N", "The number of servers, or inf.")]
WaitingRoom = Annotated[str | None, flag("N", "Waiting places; 0 for a loss system. Default: unlimited.")]
Log = Annotated[Path | None, flag("FILE", "A CSV or TSV log, in place of --arrivals, --service or both.")]
Start = Annotated[str | None, flag("COL[+COL]", "The log's arrival times, or its date and time columns.")]
Duration = Annotated[str | None, flag("COL", "The log's service times, in seconds or h:mm:ss.")]
End = Annotated[str | None, flag("COL[+COL]", "The log's end times, in place of --duration.")]
Where = Annotated[list[str] | None, flag("COL=VALUE", "Use only these rows. May be repeated.")]
DateOrder = Annotated[str | None, flag("ORDER", "day-first or month-first, if the dates do not show it.")]
Seed = Annotated[int, flag("N", "The random seed.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
