"""`batch`: check every row, skip those already answered, and write each of the rest as it finishes."""

import contextlib
import importlib.util
import os
from collections.abc import Generator, Mapping
from typing import TYPE_CHECKING, Any

from ..engine.kernel import active_kernel
from ..engine.progress import ProgressBar
from ..model.checks import InputError
from .frame import as_frame
from .here import in_this_process
from .results import checked_path, opened
from .rows import read_scenarios
from .scenario import Record, Scenario

if TYPE_CHECKING:
    import pandas as pd


def batch(
    scenarios: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    scheduler: Any = None,
    rtol: float = 0.01,
    confidence: float = 0.95,
    seed: int = 0,
    method: str = "auto",
    max_seconds: float = 60,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> "pd.DataFrame":
    """Estimate every row of a table.

    Each row gets just what `estimate` gives for it. One that fails has an `error`, and the rest go on. Every row is
    checked before the first is run. Quick rows run several at a time, and on an accelerator those of one shape share
    launches, which may change the last digits from those of `estimate`.

    Args:
        scenarios: a CSV, TSV or xlsx file, a DataFrame or a list of dicts, with the columns name, arrivals, service,
            servers, waiting_room, patience and metric. A column model may name a network's file, and log a log.
        out: a file that gets each result as a JSON line when it finishes. Results already there are not made again.
        scheduler: a Dask scheduler's address, or a `dask.distributed.Client`. With None, all runs in this process.
        rtol: as for `estimate`. A column of this name overrides it for a row, and so for the next four.
        confidence: the probability that each interval holds the truth.
        seed: the same for every row, so that rows are compared on common random numbers.
        method: the name of one, as for `estimate`.
        max_seconds: the most time for each row.
        sheet: that of a workbook, or the file in a zip, if there are several.
        encoding: the table's code page, if it is not in Unicode.
        decimal: "point" or "comma", if the numbers do not show it.

    Returns:
        A row for each scenario, in the table's order, with the columns of `load_results`.

    Raises:
        ValueError: before any work, for a bad row or a file that is not ours; later, if `out` cannot be written to.

    Example:
        >>> import jaxqueue as jq
        >>> row = dict(arrivals="Poisson(1)", service="Exponential(1)", waiting_room=0, metric="Loss")
        >>> jq.batch([row | {"servers": 1}, row | {"servers": 2}])["value"].round(6).tolist()
        [0.5, 0.2]
    """
    options = {"rtol": rtol, "confidence": confidence, "seed": seed, "method": method, "max_seconds": max_seconds}
    rows = read_scenarios(scenarios, options, sheet=sheet, encoding=encoding, decimal=decimal)
    records = {}
    bar = ProgressBar()
    with contextlib.closing(bar), contextlib.closing(answered(rows, out, scheduler)) as found:
        for record, _ in found:
            records[record["name"]] = record
            bar.show(len(records) / len(rows), f"{len(records):,} of {len(rows):,} scenarios")
    return as_frame(records[name] for name in rows)


def answered(rows: Mapping[str, Scenario], out: Any, scheduler: Any) -> Generator[tuple[Record, bool], None, None]:
    """Each row's record once it is safe in `out`, and whether it was there already."""
    active_kernel()
    path = None if out is None else checked_path(out)
    if scheduler is not None and importlib.util.find_spec("distributed") is None:
        raise InputError("a scheduler needs Dask; install jaxqueue with its cluster extra: pip install '.[cluster]'")
    with contextlib.ExitStack() as stack:
        results = None if path is None else stack.enter_context(opened(path))
        left = {}
        for name, scenario in rows.items():
            if results and name in results.records and scenario.is_answered_by(results.records[name]):
                yield results.records[name], True
            else:
                left[name] = scenario
        if scheduler is None or not left:
            records = stack.enter_context(contextlib.closing(in_this_process(left)))
        else:
            from .cluster import on_cluster

            records = stack.enter_context(contextlib.closing(on_cluster(left, scheduler)))
        for record in records:
            if results:
                results.add(record)
            yield record, False
