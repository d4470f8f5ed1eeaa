"""The logs of well-known programs: which columns hold the times, in what units, and which rows are not arrivals."""

import dataclasses
import re
import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .cells import Column, KnownUnit, Mask, folded
from .header import Header
from .spellings import Kind


class Remark(NamedTuple):
    """Rows that are not what they seem, and why."""

    rows: Mask
    reason: str
    leaves_out: bool = True


@dataclasses.dataclass(frozen=True)
class Program:
    """What is known of a table. Columns are named by their folded titles.

    Attributes:
        starts, durations: the columns to choose, best first.
        titles: the program's own names for columns that the file leaves unnamed, by their places.
        evidence: the columns that `remarks` needs, if the table has them.
        remarks: takes those, and the columns of arrival times and of service times that are in use.
    """

    name: str
    starts: Sequence[str]
    durations: Sequence[str]
    units: Mapping[str, KnownUnit] = dataclasses.field(default_factory=dict)
    titles: Mapping[int, str] = dataclasses.field(default_factory=dict)
    evidence: Sequence[str] = ()
    remarks: Callable[[Mapping[str, Column], Sequence[Column], Sequence[Column]], list[Remark]] | None = None


def recognised(header: Header) -> Program | None:
    titles = [folded(title) for title in header.titles]
    tests = (_jmeter, _slurm, _asterisk, _access_log, _nginx_fields, _w3c, _mooncake)
    return next(filter(None, (test(header, titles) for test in tests)), None)


def _all_are(header: Header, place: int, pattern: str) -> bool:
    """Whether a column's first values match, but for the odd one."""
    cells = header.cells(place) if 0 <= place < len(header.titles) else []
    return bool(cells) and sum(bool(re.fullmatch(pattern, cell, re.IGNORECASE)) for cell in cells) >= 0.9 * len(cells)


def _units(program: str, unit: str, *titles: str) -> dict[str, KnownUnit]:
    return dict.fromkeys(titles, KnownUnit(unit, program))


_JMETER = (
    *("timeStamp", "elapsed", "label", "responseCode", "responseMessage", "threadName", "dataType", "success"),
    *("failureMessage", "bytes", "sentBytes", "grpThreads", "allThreads", "URL", "Latency", "IdleTime", "Connect"),
)
_ONLY_JMETER = {"responsecode", "responsemessage", "threadname", "grpthreads", "allthreads", "idletime"}


def _jmeter(header: Header, titles: list[str]) -> Program | None:
    named: dict[int, str] = {}
    start = "timestamp"
    if header.is_numbered:
        success = next((place for place in range(3, 8) if _all_are(header, place, "true|false")), None)
        has_thread = _all_are(header, 5, r".* \d+-\d+")
        has_time = _all_are(header, 0, r"1\d{12}") or (has_thread and header.kinds[0] is Kind.DATE_AND_CLOCK)
        if success is None or not has_time or not _all_are(header, 1, r"\d+") or header.kinds[2] is not Kind.TEXT:
            return None
        # Any field may be switched off, so only the default set shows where the later ones are.
        known = len(_JMETER) if (success, len(titles)) == (7, len(_JMETER)) else 8 if success == 7 else 3
        named = dict(enumerate(_JMETER[:known])) | {success: "success"}
    else:
        bare = [re.sub(r"[\W_]", "", title) for title in titles]
        if not {"timestamp", "elapsed"} <= set(bare) or not ("timeStamp" in header.titles or _ONLY_JMETER & set(bare)):
            return None
        # JMeter writes no fractions, so another program has converted a column that has them.
        if any(re.fullmatch(r"\d*\.\d*[1-9]\d*", cell) for cell in header.cells(bare.index("elapsed"))):
            return None
        start = titles[bare.index("timestamp")]
    units = _units("JMeter", "milliseconds", "elapsed", "latency", "connect", "idletime")
    return Program("JMeter's results", [start], ["elapsed"], units, named)


_STEP = r"^\s*\d[\d_+]*\.\S"
_OWN_STEPS = r"^\s*(batch|extern|interactive)\s*$"


def _slurm(header: Header, titles: list[str]) -> Program | None:
    named = {}
    if header.is_numbered:
        for place in range(len(titles)):
            if any(re.fullmatch(r"\d[\d_+]*\.(ba|ex)[a-z]*\+?", cell) for cell in header.cells(place)):
                named = {place: "JobID"}
        if not named:
            return None
    else:
        has_job = {"jobid", "jobidraw", "jobname"} & set(titles)
        if not (has_job and {"submit", "elapsed", "elapsedraw"} & set(titles)) and not (
            {"JobID", "Start", "End"} <= set(header.titles) or {"Submit", "Elapsed"} <= set(header.titles)
        ):
            return None
    units = _units("sacct", "seconds", "elapsedraw", "cputimeraw") | _units("sacct", "minutes", "timelimitraw")
    for title in ("elapsed", "cputime", "totalcpu", "timelimit"):
        # sacct writes 05:30 for five and a half minutes, and never a bare number.
        if title in titles and header.kinds[titles.index(title)] is not Kind.NUMBER:
            units[title] = KnownUnit("seconds", "sacct")
    evidence = ("jobid", "jobidraw", "jobname", "partition", "state")
    starts = ["submit", "eligible", "start"] if {"elapsed", "elapsedraw"} & set(titles) else []
    return Program("Slurm's sacct", starts, ["elapsed", "elapsedraw"], units, named, evidence, _slurm_remarks)


def _slurm_remarks(evidence: Mapping[str, Column], starts: Sequence[Column], lengths: Sequence[Column]) -> list[Remark]:
    size = len([*starts, *lengths][0])

    def holds(title: str, pattern: str) -> Mask:
        return evidence[title].matches(pattern) if title in evidence else np.zeros(size, bool)

    steps = holds("jobid", _STEP) | holds("jobidraw", _STEP)
    # Fixed widths cut a long id short, and mark it with a plus.
    is_unclear = holds("jobid", r"\+\s*$") if "jobid" in evidence else np.full(size, "jobidraw" not in evidence)
    steps |= is_unclear & (holds("jobname", _OWN_STEPS) | holds("partition", r"^\s*$"))
    unknown = np.any([column.matches(r"^\s*(unknown|none)\s*$") for column in (*starts, *lengths)], axis=0)
    remarks = [
        Remark(steps & ~steps.all(), "steps of jobs, and not jobs"),
        Remark(unknown | (holds("state", r"^\s*pending") & bool(lengths)), "jobs that have not started or not ended"),
        Remark(holds("state", r"^\s*running") & bool(lengths), "jobs that are still running, and so too short", False),
    ]
    if not {"jobname", "partition"} & set(evidence) and evidence.keys() & {"jobid"}:
        remarks.append(Remark(is_unclear, "ids cut short, which may be steps; run sacct with -X or -P", False))
    return remarks


_ASTERISK = (
    *("accountcode", "src", "dst", "dcontext", "clid", "channel", "dstchannel", "lastapp", "lastdata"),
    *("start", "answer", "end", "duration", "billsec", "disposition", "amaflags"),
)
_DISPOSITIONS = "answered|no answer|busy|failed|congestion|cancel"


def _asterisk(header: Header, titles: list[str]) -> Program | None:
    """Master.csv has 16 columns and then some that are optional. Those from start to disposition show what it is."""
    named = {}
    if header.is_numbered:
        first = _ASTERISK.index("start")
        for start in range(len(titles) - 5):
            has_times = header.kinds[start] is header.kinds[start + 2] is Kind.DATE_AND_CLOCK
            has_lengths = header.kinds[start + 3] is header.kinds[start + 4] is Kind.NUMBER
            if has_times and has_lengths and _all_are(header, start + 5, _DISPOSITIONS):
                known = _ASTERISK[: len(titles)] if start == first else _ASTERISK[first:-1]
                named = dict(enumerate(known, 0 if start == first else start))
    if not named and not {"duration", "billsec"} <= set(titles):
        return None
    units = _units("Asterisk", "seconds", "duration", "billsec")
    return Program("Asterisk's call records", ["start", "calldate", "start_stamp"], ["duration"], units, named)


_ACCESS = ["client", "time", "request", "status", "bytes"]
# Apache's %D counts microseconds, and its %T seconds or milliseconds. Few sites' requests take 1,000 of the latter.
_SURELY_MICROSECONDS = 1000


def _access_log(header: Header, titles: list[str]) -> Program | None:
    if header.layout.header is None or titles[: len(_ACCESS)] != _ACCESS:
        return None
    keyed = [place for place, title in enumerate(titles) if title in ("rt", "request_time", "duration")]
    places = keyed or [place for place, title in enumerate(titles) if title.startswith("field ")]
    # nginx writes seconds with three decimals, and by custom its own time before any upstream's.
    decimals = [place for place in places if _all_are(header, place, r"\d{1,6}\.\d{3}")]
    with_units = [place for place in places if header.kinds[place] is Kind.DURATION]
    whole = [place for place in places if _all_are(header, place, r"\d{1,12}")]
    unit = KnownUnit("seconds", "nginx")
    found = [*decimals, *with_units]
    if not found and len(whole) == 1:
        typical = statistics.median(int(cell) for cell in header.cells(whole[0]) if re.fullmatch("[0-9]{1,12}", cell))
        unit = KnownUnit("microseconds" if typical >= _SURELY_MICROSECONDS else None, "Apache", is_sure=False)
        found = whole
    if not found:
        return Program("an access log", ["time"], [])
    title = titles[found[0]] if keyed else "request_time"
    return Program("an access log", ["time"], [title], {title: unit}, {found[0]: title})


def _nginx_fields(header: Header, titles: list[str]) -> Program | None:
    """A log in JSON whose keys are nginx's variables."""
    starts = ["time_iso8601", "time_local", "msec"]
    if "request_time" not in titles or not {"remote_addr", "body_bytes_sent", *starts} & set(titles):
        return None
    if not _all_are(header, titles.index("request_time"), r"0|\d+\.\d+"):
        return None
    # $msec is the time in seconds, to the millisecond.
    units = _units("nginx", "seconds", "request_time", "upstream_response_time", "msec")
    return Program("nginx's log", starts, ["request_time"], units)


def _w3c(header: Header, titles: list[str]) -> Program | None:
    """IIS counts whole milliseconds, where the standard and CloudFront have seconds with decimals."""
    if not {"date", "time", "time-taken"} <= set(titles):
        return None
    is_iis = _all_are(header, titles.index("time-taken"), r"\d+")
    unit = KnownUnit("milliseconds", "IIS") if is_iis else KnownUnit("seconds", "a W3C log")
    return Program("an access log", ["date+time"], ["time-taken"], {"time-taken": unit})


def _mooncake(header: Header, titles: list[str]) -> Program | None:
    """The layout in which traces of language-model requests are published, after those of Mooncake."""
    if not {"timestamp", "input_length", "output_length"} <= set(titles):
        return None
    if not _all_are(header, titles.index("timestamp"), r"\d{1,9}"):
        return None
    unit = KnownUnit("milliseconds", "a Mooncake trace", is_sure=False)
    return Program("a Mooncake trace", ["timestamp"], [], {"timestamp": unit})
