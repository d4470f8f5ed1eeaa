"""`jaxqueue batch`."""

import contextlib
import sys

import typer

from ..batch.results import estimate_in
from ..batch.rows import read_scenarios
from ..batch.run import answered
from .cache import use_private_cache
from .commands import BatchFlags
from .output import INTERRUPTED, NOT_CONVERGED, warn


def run(flags: BatchFlags) -> None:
    rows = read_scenarios(flags.scenarios, flags.settings, **vars(flags.file))
    use_private_cache()
    done = kept = failures = unconverged = 0
    try:
        with contextlib.closing(answered(rows, flags.out, flags.scheduler)) as found:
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
    print(f"{flags.out}: {done:,} scenario{'s' * (done != 1)}{notes}", file=sys.stderr)
    if failures or unconverged:
        raise typer.Exit(NOT_CONVERGED)
