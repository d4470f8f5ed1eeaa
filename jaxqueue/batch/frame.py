"""Results as a DataFrame."""

import dataclasses
import math
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from ..model.checks import InputError, shown
from ..result import Estimate
from .results import checked_path, estimate_in, read_records
from .scenario import OPTIONAL, Record, or_inf

if TYPE_CHECKING:
    import pandas as pd

_MODEL = ("arrivals", "service", "servers", "waiting_room", "patience", "metric")
_FIELDS = tuple(field.name for field in dataclasses.fields(Estimate))
_COLUMNS = ("name", *_MODEL, *_FIELDS, "error", "rtol", "method_asked", "max_seconds", "package_version")
_FAILURE = {
    **dict.fromkeys(("value", "log_value", "relative_std_error", "seconds"), math.nan),
    **dict.fromkeys(("interval", "log_interval"), (math.nan, math.nan)),
    **{"method": None, "converged": False, "warnings": (), "replications": 0, "by_interval": ()},
}


def load_results(path: str | os.PathLike[str]) -> "pd.DataFrame":
    """Read a results file as a DataFrame, with the latest result of each name. A batch may still be writing to it.

    Args:
        path: of a file that `batch` or `jaxqueue batch` wrote, in this version or an earlier one.

    Returns:
        The columns `name`, the scenario's, the `Estimate`'s fields, `error` and `package_version`. `method` is the one
        that ran, and `method_asked` the option. `schedule` and `model` are there if any row has one.

    Example:
        >>> import jaxqueue as jq
        >>> import pathlib, tempfile
        >>> row = dict(arrivals="Poisson(1)", service="Exponential(1)", servers=2, waiting_room=0, metric="Loss")
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "results.jsonl")
        ...     _ = jq.batch([row], path)
        ...     jq.load_results(path)["value"].round(6).tolist()
        [0.2]
    """
    found = checked_path(path)
    try:
        with found.open("rb") as file:
            records, _ = read_records(file, found.name)
    except OSError as error:
        raise InputError(f"cannot read {shown(str(path))}: {error.strerror}") from None
    return as_frame(records.values())


def as_frame(records: Iterable[Record]) -> "pd.DataFrame":
    import pandas as pd

    rows = list(map(_row, records))
    used = [key for key in OPTIONAL if any(key in row for row in rows)]
    return pd.DataFrame(rows, columns=[*_COLUMNS, *used])


def _row(record: Record) -> dict[str, Any]:
    asked = record["scenario"]
    return {
        **asked,
        **{key: or_inf(asked[key]) for key in ("servers", "waiting_room", "max_seconds")},
        **(dict.fromkeys(("servers", "waiting_room"), math.nan) if "model" in asked else {}),
        **(_FAILURE if "error" in record else vars(estimate_in(record))),
        **{key: record.get(key) for key in ("name", "error", "package_version")},
        "method_asked": asked["method"],
    }
