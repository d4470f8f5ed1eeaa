"""`jaxqueue batch`."""

import contextlib
import sys
from pathlib import Path
from typing import Annotated

import typer

from ..batch.results import estimate_in
from ..batch.rows import read_scenarios
from ..batch.run import answered
from . import log_flags, options
from .cache import use_private_cache
from .estimate import NOT_CONVERGED
from .report import warn

INTERRUPTED = 130

_OUT = "Gets each result as a JSON line. Those already there are kept."


def batch_command(
    scenarios: Annotated[
        Path,
        typer.Argument(
            metavar="SCENARIOS",
            help="A CSV, TSV or xlsx table with the columns name, arrivals, service, servers, waiting_room, patience "
            "and metric; or model, a TOML file; or log, start and duration in place of arrivals and service. "
            "A column rtol, confidence, seed, method or max_seconds overrides that flag.",
        ),
    ],
    *,
    out: Annotated[Path, typer.Option("--out", "--output", "-o", metavar="FILE", help=_OUT)],
    scheduler: Annotated[
        str | None, options.flag("ADDRESS", "A Dask scheduler on a trusted network. Default: run in this process.")
    ] = None,
    rtol: options.Rtol = 0.01,
    confidence: options.Confidence = 0.95,
    seed: options.Seed = 0,
    method: options.Method = "auto",
    max_seconds: Annotated[float, options.flag("X", "The most time for each scenario.")] = 60,
    decimal: log_flags.Decimal = None,
    sheet: log_flags.Sheet = None,
    encoding: log_flags.Encoding = None,
) -> None:
    """Estimate every row of a table. Run the same command again to resume.

    Exit status: 0 done, 2 bad input or a full disk, 3 some row failed or did not reach its precision, 130 Ctrl-C.
    """
    options.print_any_text()
    settings = {"rtol": rtol, "confidence": confidence, "seed": seed, "max_seconds": max_seconds}
    rows = read_scenarios(
        scenarios, settings | {"method": method.lower()}, sheet=sheet, encoding=encoding, decimal=decimal
    )
    use_private_cache()
    done = kept = failures = unconverged = 0
    try:
        with contextlib.closing(answered(rows, out, scheduler)) as found:
            for record, is_old in found:
                name = record["name"] if record["name"].isprintable() else repr(record["name"])
                done = done + 1
                kept = kept + is_old
                if "error" in record:
                    failures += 1
                    print(f"{name}: failed:", *record["error"].split(), flush=True)
                else:
                    unconverged += not record["converged"]
                    print(f"{name}: {estimate_in(record)!r}", flush=True)
                    warn(f"{name}: {warning}" for warning in record["warnings"])
    except KeyboardInterrupt:
        print(f"interrupted after {done:,} of {len(rows):,}; run the same command again to resume", file=sys.stderr)
        raise typer.Exit(INTERRUPTED) from None
    counts = {"already there": kept, "not converged": unconverged, "failed": failures}
    notes = "".join(f", {count:,} {what}" for what, count in counts.items() if count)
    print(f"{out}: {done:,} scenario{'s' * (done != 1)}{notes}", file=sys.stderr)
    if failures or unconverged:
        raise typer.Exit(NOT_CONVERGED)
