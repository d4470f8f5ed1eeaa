"""The checks on flags that need no JAX. They come first, since importing it takes a second or two."""

import contextlib
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TypeGuard

from ..logs.write import SUFFIXES, check_output
from ..methods.options import checked_options
from ..model import checks
from ..model.checks import InputError, shown
from ..model.syntax import Reader
from ..model.vocabulary import Kind, respelled
from .commands import BatchFlags, EstimateFlags, FitFlags, SizeFlags, StaffFlags
from .flags import CommandFlags, ModelFlags, PrecisionFlags

KINDS: dict[str, Kind] = {
    "--arrivals": "arrivals",
    "--service": "law",
    "--patience": "law",
    "--metric": "metric",
    "--servers": "servers",
}
"""The flags that take a term of the text form."""
_PICTURES = (".png", ".svg", ".pdf")


def check(flags: CommandFlags) -> None:
    if isinstance(flags, PrecisionFlags):
        checked_options(**flags.settings)
    if plot := getattr(flags, "plot", None):
        check_output(plot, _PICTURES)
    if isinstance(flags, EstimateFlags) and flags.plot_kind is not None and flags.plot is None:
        raise InputError("--plot-kind needs --plot FILE")
    if isinstance(flags, ModelFlags):
        _check_model(flags)
    for flag in KINDS:
        given = getattr(flags, flag.removeprefix("--"), None)
        for text in given if isinstance(given, list) else [given]:
            if _is_term(text, flag, flags):
                with naming(flag):
                    reader = Reader(text)
                    respelled(reader.call(), KINDS[flag])
                    reader.take("end", "the end")
    if isinstance(flags, FitFlags):
        _check_one_file(flags.file, flags.log.log, "give one log, as in: jaxqueue fit FILE")
    if isinstance(flags, StaffFlags):
        _check_one_file(flags.forecast, flags.log.log, "give one forecast or log, as in: jaxqueue staff FILE")
        if flags.output is not None:
            check_output(flags.output, SUFFIXES, flags.forecast or flags.log.log)
    if isinstance(flags, BatchFlags):
        _check_exists(flags.scenarios)


@contextlib.contextmanager
def naming(flag: str) -> Iterator[None]:
    """Say which flag an error in this block is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None


def count(flag: str, text: str | None) -> float | None:
    """The value of --servers or --waiting-room. "inf", "unlimited" and "none" are infinite."""
    if text is None:
        return None
    try:
        value = float("inf" if text.strip().lower() in ("unlimited", "none") else text)
    except ValueError:
        raise InputError(f"{flag} must be a whole number or inf, not {shown(text)}") from None
    if value == float("inf"):
        return value
    # The model knows how many it can take.
    name = flag.removeprefix("--").replace("-", "_")
    return checks.whole(name, int(value) if value.is_integer() else value, at_most=int(sys.float_info.max))


def share(flag: str, text: str) -> float:
    try:
        return float(text.strip()[:-1]) / 100 if text.strip().endswith("%") else float(text)
    except ValueError:
        raise InputError(f"{flag} must be a share, such as 0.8 or 80%, not {shown(text)}") from None


def _is_term(text: object, flag: str, flags: CommandFlags) -> TypeGuard[str]:
    """Whether a value can only be one term: not a count, a time, a list, or what to fit to a log."""
    if not isinstance(text, str) or not text.lstrip()[:1].isalpha():
        return False
    has_log = isinstance(flags, ModelFlags) and flags.log.log is not None
    may_be_bare = flag == "--servers" or (has_log and flag in ("--arrivals", "--service"))
    return not may_be_bare or re.search(r"\(\s*[^\s)]", text) is not None


def _check_model(flags: ModelFlags) -> None:
    if flags.bootstrap is not None:
        checks.whole("--bootstrap", flags.bootstrap, at_least=10, at_most=10_000)
    if flags.model is not None:
        own = {name: getattr(flags, name) for name in ("arrivals", "service", "servers", "waiting_room", "patience")}
        for name, value in (own | {"traffic": flags.traffic} | vars(flags.log)).items():
            if value not in (None, []):
                raise InputError(f"--model holds the whole model, so leave out {_flag(name)} and edit the file")
        return
    if not isinstance(flags, SizeFlags):
        if flags.servers is None:
            raise InputError("give --servers, or a network with --model FILE")
        if "(" not in flags.servers:
            count("--servers", flags.servers)
    count("--waiting-room", flags.waiting_room)
    if flags.log.log is not None:
        return _check_exists(flags.log.log)
    if flags.traffic is not None:
        raise InputError("--traffic says how to draw from a log; give --log FILE")
    for name, value in vars(flags.log).items():
        if value:
            raise InputError(f"{_flag(name)} describes a log; give --log FILE")
    # A trace may hold its own durations.
    is_trace = flags.arrivals is not None and flags.arrivals.lstrip().lower().startswith("trace")
    if flags.arrivals is None or (flags.service is None and not is_trace):
        raise InputError(f"give {'--arrivals' if flags.arrivals is None else '--service'}, or a log with --log FILE")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _check_one_file(given: Path | None, log: Path | None, remedy: str) -> None:
    files = [file for file in (given, log) if file is not None]
    if len(files) != 1:
        raise InputError(remedy)
    _check_exists(files[0])


def _check_exists(path: Path) -> None:
    """Whatever else is wrong with a file is for its reader to say."""
    with contextlib.suppress(RuntimeError):
        path = path.expanduser()
    try:
        path.stat()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {shown(str(path))}: {getattr(error, 'strerror', error)}") from None
