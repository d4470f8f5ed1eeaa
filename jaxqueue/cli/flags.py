"""The flags that commands share, each declared once. Like all that `--help` imports, this imports no JAX.

A field is a flag, or with `Annotated[..., argument(...)]` an argument. One that is itself such a class stands for all
of its own.
"""

import dataclasses
from pathlib import Path
from typing import Annotated, Any, ClassVar

import typer

QUESTION = "The question"
MODEL = "The model"
LOG = "From a log"
FILE = "Reading the file"
PRECISION = "Precision and time"
OUTPUT = "Output"
GROUPS = (QUESTION, MODEL, LOG, FILE, PRECISION, OUTPUT)
"""The headings of `--help`, in order."""


def flag(group: str, metavar: str, text: str, *names: str) -> Any:
    """One that takes a value. It is named after its field, unless `names` are given."""
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=group)


def switch(group: str, name: str, text: str) -> Any:
    return typer.Option(name, help=text, rich_help_panel=group)


def argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text)


Seed = Annotated[int, flag(PRECISION, "N", "The random seed.")]
Json = Annotated[bool, switch(OUTPUT, "--json", "Print JSON.")]
Plot = Annotated[Path | None, flag(OUTPUT, "FILE", "Also draw a picture, as .png, .svg or .pdf.")]
Servers = Annotated[str, flag(MODEL, "N", "The number of servers, or inf.")]


@dataclasses.dataclass(frozen=True, kw_only=True)
class FileFlags:
    """How a table was saved."""

    decimal: Annotated[str | None, flag(FILE, "MARK", "point or comma, if the numbers do not show it.")] = None
    sheet: Annotated[
        str | None, flag(FILE, "NAME", "The sheet of a workbook or the file in a zip, if there are several.")
    ] = None
    encoding: Annotated[
        str | None, flag(FILE, "NAME", "The code page, such as cp1251, if the file is not in Unicode.")
    ] = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class LogFlags(FileFlags):
    """The flags that describe a log. Each but `log` is an argument of `read_log`."""

    log: Annotated[
        Path | None,
        flag(
            LOG,
            "FILE",
            "A log (CSV, xlsx, JSON Lines, Parquet, access log), in place of --arrivals, --service or both.",
        ),
    ] = None
    start: Annotated[
        str | None,
        flag(LOG, "COL[+COL]", "The log's arrival times, or its date and time columns. Default: the clear one."),
    ] = None
    duration: Annotated[
        str | None, flag(LOG, "COL", "The log's service times, or a sum such as '30ms*tokens + 1s'. Default: likewise.")
    ] = None
    end: Annotated[str | None, flag(LOG, "COL[+COL]", "The log's end times, in place of --duration.")] = None
    where: Annotated[
        list[str] | None, flag(LOG, "COL=VALUE", "Use only these rows; != leaves them out. May be repeated.")
    ] = None
    wait: Annotated[str | None, flag(LOG, "COL", "Each caller's wait. With --abandoned, patience is fitted to it.")] = (
        None
    )
    abandoned: Annotated[
        list[str] | None,
        flag(LOG, "COL=VALUE", "The rows of callers who hung up. They count as demand. May be repeated."),
    ] = None
    hours: Annotated[
        str | None, flag(LOG, "FROM-TO", "Use only these clock times: 10-11 is from 10:00 up to 11:00.")
    ] = None
    weekdays: Annotated[str | None, flag(LOG, "DAYS", "Use only these days, such as Mon-Fri or Sat,Sun.")] = None
    duration_unit: Annotated[
        str | None, flag(FILE, "UNIT", "ms, s, min, h, days, m:ss or h:mm. Default: the header's, or else s.")
    ] = None
    start_unit: Annotated[
        str | None, flag(FILE, "UNIT", "For times that are plain numbers: ms, s, min, h, days or spreadsheet.")
    ] = None
    date_order: Annotated[
        str | None, flag(FILE, "ORDER", "day-first, month-first or year-first, if the dates do not show it.")
    ] = None
    time_zone: Annotated[
        str | None, flag(FILE, "ZONE", "The local clock, such as Europe/Zurich. Default: as written.")
    ] = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class CommandFlags:
    """All the flags of a command. A subclass's docstring is its help."""

    examples: ClassVar[tuple[str, ...]]
    left_out: ClassVar[tuple[str, ...]] = ()
    """Inherited flags that it does not offer. They keep their defaults."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelFlags(CommandFlags):
    """A queue by its laws or from a log, or a network from its file."""

    arrivals: Annotated[
        str | None,
        flag(
            MODEL,
            "TEXT",
            "Poisson(rate=10), a law of gaps such as Gamma(mean=0.1, scv=2), MarkovModulated(rates=, generator=), "
            "Periodic(rates=, width=), Batches(arrivals, size) or Slotted(rates=, transition=). "
            "With --log, a bare name or best is fitted to it.",
        ),
    ] = None
    service: Annotated[
        str | None, flag(MODEL, "LAW", "The service time, such as Uniform(0, 6min). With --log, a bare name is fitted.")
    ] = None
    servers: Annotated[str | None, flag(MODEL, "N", "The number of servers, inf, or Schedule(servers=, width=).")] = (
        None
    )
    waiting_room: Annotated[
        str | None, flag(MODEL, "N", "Waiting places; 0 for a loss system. Default: unlimited.")
    ] = None
    patience: Annotated[
        str | None, flag(MODEL, "TIME|LAW", "How long a customer will wait, on average or as a law. Default: for ever.")
    ] = None
    model: Annotated[
        Path | None, flag(MODEL, "FILE", "A network of stations and classes, as TOML, in place of the flags above.")
    ] = None
    log: LogFlags
    traffic: Annotated[
        str | None,
        flag(
            LOG,
            "KIND",
            "How to draw from the log: independent (gap by gap), trace (in blocks), or by default auto, which takes "
            "the first if the replay bears it out.",
        ),
    ] = None
    growth: Annotated[
        float | None, flag(MODEL, "X", "What if the traffic grows X times: every gap is divided by X.")
    ] = None
    bootstrap: Annotated[
        int | None,
        flag(LOG, "N", "Redraw the log's days N times, such as 30, to show the error from its being finite."),
    ] = None


Rtol = Annotated[float, flag(PRECISION, "X", "The interval's half-width over the value.")]


@dataclasses.dataclass(frozen=True, kw_only=True)
class PrecisionFlags(CommandFlags):
    """The options of `estimate`."""

    rtol: Rtol = 0.01
    confidence: Annotated[float, flag(PRECISION, "X", "The interval's confidence level.")] = 0.95
    seed: Seed = 0
    method: Annotated[str, flag(PRECISION, "NAME", "auto, exact, simulation, crude, tilted, splitting or cycles.")] = (
        "auto"
    )
    max_seconds: Annotated[float, flag(PRECISION, "X", "Stop then, and print what is known.")] = 60

    @property
    def settings(self) -> dict[str, Any]:
        """As keyword arguments."""
        given = {field.name: getattr(self, field.name) for field in dataclasses.fields(PrecisionFlags)}
        return given | {"method": self.method.lower()}
