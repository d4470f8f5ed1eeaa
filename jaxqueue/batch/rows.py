"""From a table to checked scenarios."""

import dataclasses
import difflib
import hashlib
import json
import logging
import math
import os
import re
import unicodedata
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..estimate import check_estimable, checked_goal
from ..logs.reading.cells import Column, folded
from ..logs.reading.numbers import checked_decimal, numbers
from ..logs.reading.table import TOTAL, Table, listed, read_table
from ..model.checks import InputError, shown
from ..model.laws import as_law
from ..model.quantities import UnitCheck
from .models import LOG_COLUMNS, SOURCES, UNLIMITED, Models, is_call, term
from .scenario import OPTIONAL, Scenario

MOST_ROWS = 1_000_000
"""About what a spreadsheet holds. Every row is checked and kept in memory before the first is run."""

_COLUMNS = ("name", *(field.name for field in dataclasses.fields(Scenario) if field.name not in OPTIONAL))
_NUMBERS = ("servers", "waiting_room", "rtol", "confidence", "seed", "max_seconds", "growth")
_MISSING = ("", "-", "\u2013", "\u2014", "na", "n/a", "nan", "null")
_ERRORS_SHOWN = 10


def read_scenarios(
    source: Any,
    options: Mapping[str, Any],
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, Scenario]:
    """Every row by its name, or one error that lists the bad ones. `options` fill the cells that are empty."""
    if not isinstance(options["method"], str):
        raise InputError(f"method must be a name, such as 'cycles', not {shown(options['method'])}")
    checked_goal(**options)
    decimal = checked_decimal(decimal)
    table = read_table(
        _with_own_laws(source),
        recognises=lambda cell: _key(cell, (*_COLUMNS, *SOURCES)) is not None,
        sheet=sheet,
        encoding=encoding,
        most_lines=MOST_ROWS,
        has_totals=False,
    )
    columns = _columns(table)
    cells = {key: _numbers(table, each, decimal) if key in _NUMBERS else list(each) for key, each in columns.items()}
    scenarios: dict[str, Scenario] = {}
    lines: dict[str, int] = {}
    errors = []
    models = Models(Path(source).expanduser().parent if isinstance(source, str | os.PathLike) else Path())
    for index, line in enumerate(table.lines.tolist()):
        row = {key: values[index] for key, values in cells.items()}
        name = unicodedata.normalize("NFC", row.pop("name", ""))
        row = {key: cell for key, cell in row.items() if not isinstance(cell, str) or folded(cell) not in _MISSING}
        if not {"arrivals", "service", *SOURCES} & set(row) and (TOTAL.fullmatch(folded(name)) or not (name or row)):
            continue
        try:
            scenario = _scenario({**options, **row}, models)
            name = name or _digest(scenario)
            if lines.setdefault(name, line) != line:
                raise InputError(f"line {lines[name]} has this name too; give each row its own")
            scenarios[name] = scenario
        except InputError as error:
            errors.append(f"line {line}{f' ({shown(name)})' if name else ''}: {error}")
    _warn(*models.warnings)
    if errors:
        more = [f"and {len(errors) - _ERRORS_SHOWN:,} more bad rows"] * (len(errors) > _ERRORS_SHOWN)
        raise InputError(f"{table.name} " + ".\n".join(errors[:_ERRORS_SHOWN] + more))
    if not scenarios:
        raise InputError(f"{table.name} has no scenarios below its header")
    if _has_error_cells(source):
        _warn(f"{table.name} has cells that show an error, such as #DIV/0!; any in the table are read as empty")
    if table.doubt and not all(map(str.isascii, scenarios)):
        _warn(table.doubt)
    return scenarios


def _warn(*warnings: str) -> None:
    for warning in warnings:
        logging.getLogger("jaxqueue").warning("warning: %s", warning)


def _has_error_cells(source: Any) -> bool:
    """The workbook reader gives these as empty, and an empty waiting room or patience is unlimited."""
    path = os.path.expanduser(source) if isinstance(source, str | os.PathLike) else ""
    if not (os.path.isfile(path) and zipfile.is_zipfile(path)):
        return False
    with zipfile.ZipFile(path) as book:
        return any(b' t="e"' in book.read(part) for part in book.namelist() if part.startswith("xl/worksheets/"))


def _with_own_laws(source: Any) -> Any:
    """A DataFrame's cells are read as they print, and a frozen `scipy.stats` law prints no parameters."""
    import pandas as pd

    def own(cell: Any) -> Any:
        return as_law("a cell", cell) if hasattr(cell, "dist") else cell

    if isinstance(source, list | tuple) and all(isinstance(row, Mapping) for row in source):
        source = pd.DataFrame(source, dtype=object)
    if not isinstance(source, pd.DataFrame):
        return source
    frame = source.copy()
    for place, dtype in enumerate(source.dtypes):
        if dtype.kind == "O" and any(hasattr(cell, "dist") for cell in source.iloc[:, place]):
            frame.isetitem(place, source.iloc[:, place].map(own).to_numpy())
    return frame


def _letters(title: str) -> str:
    return re.sub(r"[\W_]", "", folded(title))


def _key(title: str, known: tuple[str, ...]) -> str | None:
    return next((key for key in known if _letters(key) == _letters(title)), None)


def _columns(table: Table) -> dict[str, Column]:
    """A misspelt column would quietly take its default, so one that is nearly ours is an error."""
    titles = {_letters(column.name) for column in table.columns}
    known = (*_COLUMNS, *SOURCES, *(LOG_COLUMNS if "log" in titles else ()))
    columns: dict[str, Column] = {}
    for column in table.columns:
        if (key := _key(column.name, known)) and columns.setdefault(key, column) is not column:
            raise InputError(f"{table.name} has more than one column named {key}; rename one")
    absent = {_letters(key): key for key in _COLUMNS if key not in columns}
    others = [column.name for column in table.columns if not _key(column.name, known) and any(column)]
    for title in others:
        bare = _letters(re.sub(r"[(\[].*", "", title))[:100]
        for near in difflib.get_close_matches(bare, absent, n=1, cutoff=0.8):
            raise InputError(
                f"{table.name} has a column {shown(title)}; rename it {absent[near]}, or to something less like that"
            )
    needed = ["metric"] if titles & set(SOURCES) else ["arrivals", "servers", "metric"]
    if missing := [key for key in needed if key not in columns]:
        raise InputError(
            f"{table.name} has no column {' or '.join(missing)}; it needs metric, and arrivals, service and servers, "
            "or model. Its columns are " + (", ".join(listed([column.name for column in table.columns])) or "none")
        )
    if unread := listed(others):
        _warn(f"these columns of {table.name} are not read: {', '.join(unread)}")
    return columns


def _numbers(table: Table, column: Column, decimal: str | None) -> list[Any]:
    """Each cell's number, or else its text, for the checks to refuse."""
    cells = [cell if is_call(cell) else folded(cell) for cell in column]
    bare = Column(column.name)
    bare.extend(["" if is_call(cell) else cell.removesuffix("%") for cell in cells])
    values, warnings = numbers(table, bare, decimal)
    _warn(*warnings)

    def read(cell: str, value: float) -> Any:
        if cell.isascii() and cell.isdigit() and len(cell) < 30:
            # A seed can have more digits than a float holds.
            return int(cell)
        if math.isnan(value):
            return math.inf if cell in UNLIMITED else cell
        return float(f"{value / 100:.15g}") if cell.endswith("%") else value

    return list(map(read, cells, values.tolist()))


def _scenario(row: Mapping[str, Any], models: Models) -> Scenario:
    units = UnitCheck()
    model = models.of(row, units)
    metric = term(row, "metric", "metric", units)
    if isinstance(metric, list):
        raise InputError("metric is a list; give each metric its own row")
    check_estimable(model, metric)
    method = folded(row["method"])
    seconds = row["max_seconds"]
    goal = checked_goal(row["rtol"], row["confidence"], row["seed"], method, seconds)
    return Scenario.of(
        model,
        metric,
        rtol=goal.rtol,
        confidence=goal.confidence,
        seed=goal.seed,
        method=method,
        max_seconds=None if seconds == math.inf else float(seconds),
    )


def _digest(scenario: Scenario) -> str:
    """A name for a row that has none. Its line's number would change when the rows were sorted."""
    return hashlib.sha256(json.dumps(scenario.to_dict() | {"max_seconds": None}).encode()).hexdigest()[:12]
