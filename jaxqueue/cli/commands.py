"""Each command's flags, help and examples. Its work is `run`, in the module of its name."""

import dataclasses
from pathlib import Path
from typing import Annotated

from .flags import (
    FILE,
    MODEL,
    OUTPUT,
    PRECISION,
    QUESTION,
    CommandFlags,
    FileFlags,
    Json,
    LogFlags,
    ModelFlags,
    Plot,
    PrecisionFlags,
    Rtol,
    Seed,
    Servers,
    argument,
    flag,
    switch,
)

_METRICS = (
    "Loss, WaitAbove(t), ResponseAbove(t), ServiceLevel(t), MeanWait, MeanResponse, WaitQuantile(q), "
    "ResponseQuantile(q), Abandonment, MeanBusy, MeanQueueLength, InSystemAtLeast(k), WorkloadAbove(x), "
    "JointTail(workload=, in_system=) or OverflowBy(t, residuals=). In a network, add of=NAME. May be repeated."
)
_SIZED_METRICS = (
    "What to keep down: Loss, WaitAbove(t), ResponseAbove(t), MeanWait, MeanResponse, WaitQuantile(q), "
    "ResponseQuantile(q) or Abandonment. Or what to keep up: ServiceLevel(t)."
)
_CALLS = '--arrivals "Poisson(200/h)" --service "Exponential(3min)"'
_ONE_QUEUE = ("model", "traffic", "growth", "bootstrap")
"""The flags that a command leaves out if it takes one queue as it is."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class EstimateFlags(ModelFlags, PrecisionFlags):
    """Estimate steady-state metrics of a queue, given by its laws or by a log, or of a network.

    Exit status: 0 done, 2 bad input, 3 precision not reached, or the log does not support the result (which is
    still printed).
    """

    examples = (
        f'jaxqueue estimate {_CALLS} --servers 14 --metric "WaitAbove(20s)"',
        "jaxqueue estimate --log calls.csv --servers 8 --waiting-room 0 --metric Loss",
    )

    metric: Annotated[list[str], flag(QUESTION, "TEXT", _METRICS)]
    sensitivity: Annotated[
        bool,
        switch(QUESTION, "--sensitivity", "Also print the % change for +1% in each parameter, and one more server's."),
    ] = False
    plot: Plot = None
    plot_kind: Annotated[
        str | None, flag(OUTPUT, "KIND", "servers, tail, build-up or elasticities. Default: what suits the question.")
    ] = None
    as_json: Json = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class SizeFlags(ModelFlags, PrecisionFlags):
    """Find the fewest servers, the fewest waiting places or the most traffic that meets a target.

    Exit status: 0 done, 2 bad input, 3 search not finished, or the log does not support the answer (what is known is
    still printed).
    """

    examples = (
        f'jaxqueue size {_CALLS} --metric "ServiceLevel(20s)" --target 80%',
        "jaxqueue size --log calls.csv --waiting-room 0 --metric Loss --target 1%",
    )

    metric: Annotated[str, flag(QUESTION, "TEXT", _SIZED_METRICS)]
    target: Annotated[
        str,
        flag(QUESTION, "X", "The most that the metric may be, such as 1e-6, 2% or 20s. For ServiceLevel, the least."),
    ]
    find: Annotated[str, flag(QUESTION, "WHAT", "servers, waiting-room or arrival-rate.")] = "servers"
    station: Annotated[
        str | None, flag(QUESTION, "NAME", "In a network, the station whose servers or room to find.")
    ] = None
    servers: Annotated[str | None, flag(MODEL, "N", "The number of servers, to find a waiting room or a rate.")] = None
    rtol: Annotated[float, flag(PRECISION, "X", "The finest precision at which to tell a count from the target.")] = (
        0.005
    )
    plot: Plot = None
    as_json: Json = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class FitFlags(CommandFlags):
    """Fit a model to a log, check it, and print it ready to paste."""

    examples = ("jaxqueue fit calls.csv --start arrived --duration talk",)

    file: Annotated[Path | None, argument("[FILE]", "The log, if not given by --log.")] = None
    log: LogFlags
    service: Annotated[str | None, flag(MODEL, "LAW", "The service time, for a log that has no durations.")] = None
    cycle: Annotated[
        str | None, flag(MODEL, "day|week", "For the rates by hour. Default: a week if weekdays differ.")
    ] = None
    servers: Annotated[list[int] | None, flag(MODEL, "N", "Where to compare with the replay. May be repeated.")] = None
    plot: Plot = None
    seed: Seed = 0
    as_json: Json = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class StaffFlags(CommandFlags):
    """Find the agents for each interval of a forecast or a log, and what they deliver.

    FILE is a log if a flag such as --duration says so. Prints CSV, unless --output names a file. Times without units
    are seconds.
    """

    examples = ("jaxqueue staff forecast.csv --service-level 80% --within 20s --shrinkage 30%",)

    forecast: Annotated[
        Path | None, argument("[FILE]", "A table of intervals, a grid of days by intervals, or a log.")
    ] = None
    service_level: Annotated[
        str | None, flag(QUESTION, "SHARE", "The share of calls to answer in time, such as 0.8.")
    ] = None
    within: Annotated[str, flag(QUESTION, "TIME", "That time, such as 20s.")]
    carry_over: Annotated[
        bool, switch(QUESTION, "--carry-over", "Meet the target with queues carried between intervals.")
    ] = False
    roster: Annotated[list[str] | None, flag(QUESTION, "COL", "Check these agents, in place of finding any.")] = None
    fractional: Annotated[
        bool, switch(QUESTION, "--fractional", "Give fractional agents that just meet the target.")
    ] = False
    max_occupancy: Annotated[str, flag(QUESTION, "SHARE", "The most of their time that agents may spend on calls.")] = (
        "1"
    )
    overtime: Annotated[bool, switch(MODEL, "--overtime", "Agents who leave finish their calls outside the count.")] = (
        False
    )
    shrinkage: Annotated[str, flag(MODEL, "SHARE", "The share of scheduled agents who are not taking calls.")] = "0"
    patience: Annotated[str | None, flag(MODEL, "TIME|LAW", "How long a caller will wait, on average or as a law.")] = (
        None
    )
    service: Annotated[str | None, flag(MODEL, "LAW", "The law of handle times, stretched to each row's mean.")] = None
    variation: Annotated[
        str | None, flag(MODEL, "SHARE", "The volume's deviation from day to day. Default: the log's, or 0.")
    ] = None
    interval: Annotated[
        str | None, flag(FILE, "TIME", "An interval's length. Default: what the starts show, or 30min for a log.")
    ] = None
    volume: Annotated[
        list[str] | None, flag(FILE, "COL", "A forecast's calls, if the headers do not show them. May be repeated.")
    ] = None
    handle_time: Annotated[str | None, flag(FILE, "COL", "Their mean handle time, likewise.")] = None
    log: LogFlags
    seed: Seed = 0
    max_seconds: Annotated[float | None, flag(PRECISION, "X", "Stop then, and print what is known. Default: 120.")] = (
        None
    )
    output: Annotated[
        Path | None, flag(OUTPUT, "FILE", "A .csv, .tsv or .xlsx to write.", "--output", "--out", "-o")
    ] = None
    plot: Plot = None
    as_json: Json = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class TheoryFlags(ModelFlags, PrecisionFlags):
    """Print the decay rates, asymptotes and bounds that apply to a model, and why the others do not.

    Exit status: 0 done, 2 bad input, 3 a simulation did not reach its precision (the results are still printed).
    """

    examples = (f'jaxqueue theory {_CALLS} --servers 14 --metric "WaitAbove(0)" --target 2%',)
    left_out = (*_ONE_QUEUE, "method")

    metric: Annotated[
        list[str] | None, flag(QUESTION, "TEXT", "Such as WaitAbove(10). May be repeated. Default: MeanWait.")
    ] = None
    target: Annotated[
        str | None, flag(QUESTION, "P", "Add the square-root rule's servers for this chance of delay, such as 2%.")
    ] = None
    simulate: Annotated[
        bool, switch(QUESTION, "--simulate", "Also estimate each metric, and its comparison bounds.")
    ] = False
    servers: Servers = dataclasses.field()
    rtol: Rtol = 0.05
    as_json: Json = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class SampleFlags(ModelFlags):
    """Draw the exact steady state of a loss system or an infinite-server queue.

    Prints a summary, or with --json every draw.
    """

    examples = (f"jaxqueue sample {_CALLS} --servers inf --draws 500",)
    left_out = (*_ONE_QUEUE, "patience")

    draws: Annotated[int, flag(QUESTION, "N", "How many independent draws.")] = 1000
    servers: Servers = dataclasses.field()
    seed: Seed = 0
    as_json: Json = False


@dataclasses.dataclass(frozen=True, kw_only=True)
class BatchFlags(PrecisionFlags):
    """Estimate every row of a table. Run the same command again to resume.

    Exit status: 0 done, 2 bad input or a full disk, 3 some row failed or did not reach its precision, 130 Ctrl-C.
    """

    examples = ("jaxqueue batch scenarios.csv --out results.jsonl --rtol 0.05",)

    scenarios: Annotated[
        Path,
        argument(
            "SCENARIOS",
            "A CSV, TSV or xlsx table with the columns name, arrivals, service, servers, waiting_room, patience "
            "and metric; or model, a TOML file; or log, start and duration in place of arrivals and service. "
            "A column rtol, confidence, seed, method or max_seconds overrides that flag.",
        ),
    ]
    file: FileFlags
    max_seconds: Annotated[float, flag(PRECISION, "X", "The most time for each scenario.")] = 60
    scheduler: Annotated[
        str | None, flag(PRECISION, "ADDRESS", "A Dask scheduler on a trusted network. Default: run in this process.")
    ] = None
    out: Annotated[
        Path,
        flag(
            OUTPUT, "FILE", "Gets each result as a JSON line. Those already there are kept.", "--out", "--output", "-o"
        ),
    ]


@dataclasses.dataclass(frozen=True, kw_only=True)
class InfoFlags(CommandFlags):
    """Show the versions, the devices that an estimate uses, and which kernel is active."""

    examples = ("jaxqueue info --json",)

    as_json: Json = False


COMMANDS: dict[str, type[CommandFlags]] = {
    "estimate": EstimateFlags,
    "size": SizeFlags,
    "fit": FitFlags,
    "staff": StaffFlags,
    "theory": TheoryFlags,
    "sample": SampleFlags,
    "batch": BatchFlags,
    "info": InfoFlags,
}
