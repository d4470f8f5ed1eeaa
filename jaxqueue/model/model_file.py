"""A network from a TOML file: the arguments of `Station` and `CustomerClass`, with laws as text."""

import codecs
import contextlib
import inspect
import math
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from .arrivals import ARRIVALS
from .checks import InputError, hint, shown
from .laws import AbstractLaw
from .network import MOST_CLASSES, MOST_STATIONS, CustomerClass, Network, Station
from .quantities import UnitCheck
from .schedule import Schedule
from .text import Kind, parse_part

FORMAT_VERSION = 1
MOST_BYTES = 4 * 2**20
"""Room for some 400,000 samples in Empirical laws, and read in a few seconds."""

_UNLIMITED = ("inf", "infinity", "unlimited", "none")
_A_LAW = 'a law as text, such as "Exponential(mean=30s)"'
_TERMS: dict[str, tuple[Kind, tuple[type, ...], str]] = {
    "service": ("law", (AbstractLaw,), _A_LAW),
    "patience": ("law", (AbstractLaw,), _A_LAW),
    "arrivals": ("arrivals", (AbstractLaw, *ARRIVALS), 'arrivals as text, such as "Poisson(rate=10/h)"'),
    "servers": ("servers", (Schedule,), 'a whole number, inf, or a schedule such as "Schedule([8, 16], width=30min)"'),
}
"""For each key that holds text: the kind of its names, the types that it may build, and what to say otherwise."""


def read_model(path: str | os.PathLike[str], units: UnitCheck | None = None) -> Network:
    """Read a `Network` from a TOML file.

    The file has a table `[stations.NAME]` for each `Station` and `[classes.NAME]` for each `CustomerClass`, with laws
    as text. Either every time and rate in it has a unit, and they become seconds, or none has.

    Args:
        path: of the file, which may hold up to 4 MB.
        units: used by the command, to extend that check of units to other texts, such as a metric's.

    Raises:
        ValueError: for a file that cannot be read or makes no network. The message names the table and the key.

    Example:
        >>> import jaxqueue as jq
        >>> import pathlib, tempfile
        >>> text = '''
        ... stations.desk = {servers = 2}
        ... classes.visit = {station = "desk", arrivals = "Poisson(30/h)", service = "Exponential(3min)"}
        ... '''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "desk.toml")
        ...     _ = path.write_text(text)
        ...     network = jq.read_model(path)
        >>> round(network.loads["desk"], 6)
        1.5
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_model takes the path of a TOML file, not {shown(path)}")
    with _at(os.fspath(path)):
        return network_from(_document(path), units or UnitCheck())


def network_from(document: Mapping[str, Any], units: UnitCheck) -> Network:
    """The network in the tables of a model file."""
    version = document.get("format_version", FORMAT_VERSION)
    _check_is_no_quoted_number("format_version", version)
    if type(version) is not int or version != FORMAT_VERSION:
        raise InputError(
            f"format_version is {shown(version)}, but this jaxqueue reads format_version = {FORMAT_VERSION}; "
            "correct it, or upgrade jaxqueue"
        )
    _check_keys(document, ["format_version", "stations", "classes"])
    return Network(
        _parts(document, "stations", Station, MOST_STATIONS, units),
        _parts(document, "classes", CustomerClass, MOST_CLASSES, units),
    )


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _document(path: str | os.PathLike[str]) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            content = file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the model file: {getattr(error, 'strerror', None) or error}") from None
    if len(content) > MOST_BYTES:
        raise InputError(f"a model file may have up to {MOST_BYTES // 2**20} MiB; build a larger network in Python")
    text = _decoded(content)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists or tables are nested too deep; a model needs only {name = number}") from None
    except ValueError as error:
        raise InputError(f"this is not valid TOML: {str(error)[:200]}{_remedy(text, str(error))}") from None


def _decoded(content: bytes) -> str:
    """Also what TOML forbids but has only one meaning: PowerShell's UTF-16, any line end, a pasted no-break space."""
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        raise InputError("this is not text in UTF-8, as TOML must be; save it in that encoding") from None
    return re.sub("[\u00a0\u202f]", " ", re.sub("\r\n?", "\n", text))


def _remedy(text: str, complaint: str) -> str:
    """The line that tomllib complains of, and what is likely to be wrong with it."""
    number = re.search(r"\(at line (\d+), column \d+\)$", complaint)
    line = text.split("\n")[int(number[1]) - 1 if number else -1].strip()
    if complaint.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        advice = "give each name and each key once"
    elif line.startswith("```"):
        advice = "remove the lines of ``` around it"
    elif re.search("[\u2018\u2019\u201c\u201d]", line):
        advice = 'make its curly quotes straight ones, "'
    elif line.startswith("["):
        advice = 'a name with spaces or accents needs quotes, as in [stations."on hold"]'
    else:
        advice = 'text needs quotes, as in service = "Exponential(3)", and chances look like then = {next = 0.5}'
    return f", in {shown(line)}; {advice}" if line else f"; {advice}"


def _check_keys(table: Mapping[str, Any], known: list[str]) -> None:
    for key in table:
        if key not in known:
            raise InputError(f"unknown key {shown(key)}; {hint(key, known)}")


def _parts(document: Mapping[str, Any], section: str, kind: type, most: int, units: UnitCheck) -> dict[str, Any]:
    tables = document.get(section)
    if not isinstance(tables, Mapping) or not tables:
        raise InputError(f"there must be a table [{section}.NAME] for each of the {section}, and at least one")
    if len(tables) > most:
        raise InputError(f"a network takes at most {most} {section}, not {len(tables):,}")
    parameters = inspect.signature(kind).parameters
    needed = [key for key, parameter in parameters.items() if parameter.default is parameter.empty]
    parts = {}
    for name, table in tables.items():
        place = f"[{section}.{name if name.isidentifier() and len(name) < 60 else shown(name)}]"
        with _at(place):
            if not isinstance(table, Mapping):
                raise InputError(f"this must be a table with {' and '.join(needed)}, not {shown(table)}")
            _check_keys(table, list(parameters))
            if missing := [key for key in needed if key not in table]:
                raise InputError(f"{missing[0]} is missing; each of the {section} needs {' and '.join(needed)}")
        arguments = {key: _value(f"{place} {key}", key, value, units) for key, value in table.items()}
        with _at(place):
            parts[name] = kind(**arguments)
    return parts


def _check_is_no_quoted_number(place: str, value: Any) -> None:
    if isinstance(value, str) and re.fullmatch(r"-?[0-9]{1,20}", value.strip()):
        raise InputError(f"{place} is a number, so write {value.strip()} with no quotes")


def _value(place: str, key: str, value: Any, units: UnitCheck) -> Any:
    if key in ("servers", "waiting_room", "priority", "reserve"):
        _check_is_no_quoted_number(place, value)
    if key in ("servers", "waiting_room") and isinstance(value, str) and value.strip().lower() in _UNLIMITED:
        return math.inf
    if key not in _TERMS or (key == "servers" and isinstance(value, int | float)):
        return value
    kind, types, wanted = _TERMS[key]
    if isinstance(value, str) and value.strip()[:1].isalpha():
        with _at(place), units.within(place):
            term = parse_part(value, units, kind)
        if isinstance(term, types):
            return term
    raise InputError(f"{place} must be {wanted}, not {shown(value)}")
