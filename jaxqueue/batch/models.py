"""The model that a row describes: a queue in its cells, a queue on a log that it names, or a network."""

import functools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..logs.fitting.resampling import checked_growth, trace_of
from ..logs.reading.cells import folded
from ..logs.reading.read import read_log
from ..model.arrivals import grown
from ..model.checks import InputError, shown
from ..model.model_file import read_model
from ..model.network import Network
from ..model.quantities import UnitCheck
from ..model.queue import Queue
from ..model.text import Kind, parse_part
from ..model.trace import Trace

UNLIMITED = ("inf", "+inf", "infinity", "infinite", "unlimited", "none", "\u221e")
SOURCES = ("model", "log")
"""The columns that stand in for `arrivals`."""
LOG_COLUMNS = ("start", "duration", "end", "growth")

_OF_A_QUEUE = ("arrivals", "service", "servers", "waiting_room", "patience", "log")
_CALL = re.compile(r"\s*(network|schedule)\s*\(", re.IGNORECASE)


def is_call(cell: Any) -> bool:
    """Whether a cell is the text form of a network or a schedule, rather than a path or a number."""
    return isinstance(cell, str) and bool(_CALL.match(cell))


def term(row: Mapping[str, Any], key: str, kind: Kind, units: UnitCheck) -> Any:
    """What a cell's text builds."""
    if key not in row:
        raise InputError(f"{key} is empty; every row needs a metric, and arrivals, service and servers, or a model")
    try:
        return parse_part(row[key].replace("\xa0", " "), units, kind)
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


class Models:
    """Builds the models of one table. A path in it starts from `folder`, and each log is read once."""

    def __init__(self, folder: Path) -> None:
        self.warnings: dict[str, None] = {}
        """Each once, in the order met."""
        self._folder = folder
        self._trace = functools.cache(self._read_trace)

    def of(self, row: Mapping[str, Any], units: UnitCheck) -> Queue | Network:
        # Beside arrivals, a column named model or log may be no more than the user's own label.
        model = row.get("model", "")
        if "growth" in row and ("arrivals" in row or "log" not in row):
            self.warnings["growth is read only in rows with a log and no arrivals"] = None
        if model and (is_call(model) or model.lower().endswith(".toml") or not {"arrivals", "log"} & set(row)):
            return self._network(row, units)
        if "log" in row and "arrivals" not in row:
            arrivals = self._trace(*(row.get(key) for key in ("log", "start", "duration", "end")))
            arrivals = grown(arrivals, checked_growth(row.get("growth", 1)))
        else:
            arrivals = term(row, "arrivals", "arrivals", units)
        has_own_service = isinstance(arrivals, Trace) and arrivals.durations is not None
        service = None if has_own_service and "service" not in row else term(row, "service", "law", units)
        servers = row.get("servers")
        if servers is None or is_call(servers):
            servers = term(row, "servers", "servers", units)
        patience = None if folded(row.get("patience", "none")) in UNLIMITED else term(row, "patience", "law", units)
        return Queue(arrivals, service, servers, row.get("waiting_room"), patience)

    def _network(self, row: Mapping[str, Any], units: UnitCheck) -> Network:
        if given := [key for key in _OF_A_QUEUE if key in row]:
            raise InputError(f"a model has its own {', '.join(given)}; leave those cells empty, or the model's")
        if not is_call(row["model"]):
            return read_model(self._path(row["model"]), units)
        network = term(row, "model", "network", units)
        if not isinstance(network, Network):
            raise InputError(f"model must be a TOML file or a Network, not {shown(network)}")
        return network

    def _read_trace(self, log: str, start: str | None, duration: str | None, end: str | None) -> Trace:
        if start is None:
            raise InputError("start is empty; a row with a log needs the name of its column of arrival times there")
        found = read_log(self._path(log), start, duration, end)
        self.warnings |= dict.fromkeys(f"{shown(log)}: {warning}" for warning in found.warnings)
        return trace_of(found)

    def _path(self, cell: str) -> Path:
        return self._folder / Path(cell.strip()).expanduser()
