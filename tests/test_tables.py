"""One small made-up log, saved in the many ways that people save them."""

import datetime as dt

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxqueue import read_log
from jaxqueue.logs.reading import sources

STARTS = [dt.datetime(2024, 3, 13, 0, 5, 7), dt.datetime(2024, 3, 13, 12, 30), dt.datetime(2024, 3, 14, 23, 59, 59)]
TIMES = [start.replace(tzinfo=dt.UTC).timestamp() for start in STARTS]
DURATIONS = [90, 3725, 7.5]
CLEAN = "At,Length,Team\n" + "".join(f"{at},{length},Z\xfcrich\n" for at, length in zip(STARTS, DURATIONS, strict=True))


def frame(at=STARTS, length=DURATIONS, **more):
    return pd.DataFrame({"at": at, "length": length, **more})


def saved(tmp_path, data):
    (tmp_path / "log").write_bytes(data if isinstance(data, bytes) else data.encode())
    return tmp_path / "log"


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    return tmp_path / "log.xlsx"


def assert_clean(log):
    assert (log.times.tolist(), log.durations.tolist()) == (TIMES, DURATIONS)


FILES = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman")
    },
    "one stray byte": CLEAN.encode().replace("\xfc".encode(), b"\xfc", 1),
    "separate accents": CLEAN.replace("\xfc", "u\u0308"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "capitals": CLEAN.upper(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars and spaces": CLEAN.replace(",", " | "),
    "decimal comma": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace("3725", "3.725"),
    "thousands": CLEAN.replace("3725", '"3,725"'),
    "titles and blanks": "Calls, March\nAt,noon\n\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "totals": CLEAN + "Total,3822.5,\n",
    "a line break in a cell": CLEAN.replace("Team", "Team,Note").replace("rich\n", 'rich,"a\nb"\n'),
}


@pytest.mark.parametrize("name", FILES)
def test_files(tmp_path, name):
    assert_clean(read_log(saved(tmp_path, FILES[name]), "at", "length", where={"team": "z\xfcrich"}))


@pytest.mark.parametrize(
    "form",
    [
        *(
            "%Y-%m-%dT%H:%M:%S.%fZ",
            "%Y/%m/%d %H:%M:%S UTC",
            "%d/%m/%Y %H:%M:%S",
            "%d.%m.%y, %H.%M.%S",
            "%m-%d-%y %I:%M:%S%p",
        ),
        *(
            "%d %b %Y %X",
            "%A, %B %d, %Y at %I:%M:%S %p",
            "%d-%b-%y %X",
            "%d/%b/%Y:%X +0000",
            "%y%m%d %X",
            "%y%m%d %H%M%S",
        ),
        *("%Y%m%dT%H%M%SZ", "%Y%m%d%H%M%S", "%Y\u5e74%m\u6708%d\u65e5 %X"),
    ],
)
def test_dates_and_times(form):
    assert_clean(read_log(frame([start.strftime(form) for start in STARTS]), "at", "length"))


@pytest.mark.parametrize(
    "at",
    [
        *([int(time) * scale for time in TIMES] for scale in (1, 10**3, 10**6, 10**9)),
        [time / 86_400 + 25_569 for time in TIMES],
        pd.to_datetime(STARTS).tz_localize("UTC").tz_convert("Asia/Kolkata"),
        ["2024-03-13 01:05:07 CET", "2024-03-13 08:30 EDT", "2024-03-14 23:59:59 GMT+0"],
    ],
)
def test_counts_and_zones(at):
    assert_clean(read_log(frame(at), "at", "length"))


@pytest.mark.parametrize(
    ("header", "cells", "unit", "echo"),
    [
        ("d", ["0:01:30", "01:02:05", "0:00:07.5"], None, "h:mm:ss"),
        ("d", pd.to_timedelta(DURATIONS, "s"), None, "h:mm:ss"),
        ("d", ["0 days 00:01:30", "PT1H2M5S", "7,5 s"], None, "each cell"),
        ("d", ["1m 30s", "1 h 2 min 5 s", "7500ms"], None, "each cell"),
        ("d", ["1:30", "62:05", "0:07.5"], "m:ss", "m:ss (from --duration-unit)"),
        ("Talk (mm:ss)", ["1:30", "1:02:05", "0:07.5"], None, "m:ss (from the header)"),
        ("Stay [Min.]", [1.5, 3725 / 60, 0.125], None, "minutes (from the header)"),
        ("latencyMs", [90_000, 3_725_000, 7500], None, "milliseconds"),
        ("d", [0.025, 3725 / 3600, 7.5 / 3600], "h", "hours (from --duration-unit)"),
        ("min length", DURATIONS, None, "seconds (assumed"),
    ],
)
def test_durations_and_their_echo(header, cells, unit, echo):
    log = read_log(pd.DataFrame({"at": STARTS, header: cells}), "at", header, duration_unit=unit)
    assert_clean(log)
    assert echo in repr(log)


def test_workbooks_with_typed_cells_a_row_of_units_and_other_sheets(tmp_path):
    rows = [
        [None, at.date(), at.time(), length / 60, dt.timedelta(seconds=length)]
        for at, length in zip(STARTS, DURATIONS, strict=True)
    ]
    calls = [["Report"], [], [None, "Day", "Time", "Stay", "Talk"], [None, None, None, "min"], *rows]
    path = workbook(tmp_path, notes=[["Day", "is local"]], calls=calls)
    assert_clean(read_log(path, "day+time", "stay"))
    assert_clean(read_log(path, ("day", "time"), "talk"))
    path = workbook(tmp_path, march=calls, april=calls[:-1])
    with pytest.raises(ValueError, match=r"march, april.*--sheet"):
        read_log(path, "day+time", "stay")
    assert read_log(path, "day+time", "stay", sheet="APRIL").usable == 2


def test_a_typed_length_of_over_a_day(tmp_path):
    book = openpyxl.load_workbook(workbook(tmp_path, log=[["d"], [0.5], [1.5]]))
    for cell in book["log"]["A"]:
        cell.number_format = "h:mm:ss"
    book.save(tmp_path / "log.xlsx")
    assert read_log(tmp_path / "log.xlsx", duration="d").durations.tolist() == [12 * 3600, 36 * 3600]


def test_a_typed_midnight_and_three_decimals_are_not_misread(tmp_path):
    path = workbook(tmp_path, log=[["at", "d"], [dt.datetime(2024, 3, 13), 1.234], [dt.datetime(2024, 3, 13, 1), 5]])
    log = read_log(path, "at", "d")
    assert (log.mean_gap, log.durations.tolist()) == (3600, [1.234, 5])


@pytest.mark.parametrize(
    ("text", "option", "gap", "first"),
    [
        ("at,d\n01/02/2024 9:00,1\n02/02/2024 9:00,1", {"date_order": "month-first"}, 31 * 86_400, 1),
        ("at,d\n24/03/14 9:00,1\n24/03/15 9:00,1", {"date_order": "year-first"}, 86_400, 1),
        ("at,d\n130324 9:00,1\n140324 9:00,1", {"date_order": "day-first"}, 86_400, 1),
        ("at;d\n0;1.500\n5;20", {"decimal": "comma"}, 5, 1500),
        ("at;d\n0;1,500\n5;2,250", {"decimal": "comma"}, 5, 1.5),
        ("at,d\n0,1:30\n5,2:00", {"duration_unit": "h:mm"}, 5, 5400),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(tmp_path, text, option, gap, first):
    with pytest.raises(ValueError, match="--" + next(iter(option)).replace("_", "-")):
        read_log(saved(tmp_path, text), "at", "d")
    log = read_log(saved(tmp_path, text), "at", "d", **option)
    assert (log.mean_gap, log.durations[0]) == (gap, first)


def test_ends_take_the_starts_order_and_pass_midnight_but_are_not_stretched_to_a_day():
    stays = pd.DataFrame({"in": ["12/03/24 23:00", "13/03/24 01:00"], "out": ["12/03/24 23:30", "01/04/24 01:00"]})
    assert read_log(stays, "in", end="out").durations.tolist() == [1800, 19 * 86_400]
    calls = pd.DataFrame(
        {"day": "2024-03-13", "in": ["23:59", "9:00", *["8:00"] * 10], "out": ["0:01", "8:59", *["8:05"] * 10]}
    )
    for end in ("out", "day+out"):
        log = read_log(calls, "day+in", end=end)
        assert (log.durations[:2].tolist(), [lines.tolist() for lines in log.skipped.values()]) == ([120, 300], [[2]])


def test_a_time_zone_sets_the_clock_and_its_summer_time():
    night = frame(["2024-03-31 01:30", "2024-03-31 03:30"], [1, 1])
    assert [read_log(night, "at", time_zone=zone).mean_gap for zone in (None, "Europe/Zurich")] == [7200, 3600]
    unix = frame([1_711_789_200, 1_711_872_000, 1_711_875_600], [1, 2, 3])
    assert read_log(unix, "at", "length", hours="10-11", time_zone="Europe/Zurich").durations.tolist() == [1, 2]
    assert "--time-zone" in read_log(unix, "at", hours="9-10").warnings[0]


def test_skipped_rows_have_their_reasons_and_lines(tmp_path):
    rows = [f'{"soon" if row == 3 else row},{"" if row in (5, 6) else 2},"a\nb"' for row in range(40)]
    log = read_log(
        saved(tmp_path, "\n".join(["Title", "at,d,note", *rows])), "at", "d", start_unit="s", duration_unit="s"
    )
    assert [(each["count"], each["lines"]) for each in log.to_dict()["skipped"]] == [(1, [9]), (2, [13, 15])]
    assert (log.rows, log.usable, len(log.warnings)) == (40, 37, 2)


@pytest.mark.parametrize(
    ("at", "hint"),
    [
        (["1.71037E+12", "1.71037E+12", "1.71038E+12"], "last digits"),
        ([990_201, 990_202, 990_203], "YYMMDD"),
        (["2024-03-13 9:00"] * 10 + ["2024-03-14 9:00"] * 10 + ["2042-03-14 9:00"], "line 21"),
    ],
)
def test_likely_misreadings_are_pointed_out(at, hint):
    assert hint in read_log(frame(at, 1), "at").warnings[0]


def test_filters_by_column():
    calls = frame(range(6), range(6), team=["A", "b", "C", "a", "B", None], level=[1.0, 2, 1, 1, 1, 1])
    for where, kept in [
        ({"team": ["a", "B"], "level": 1}, [0, 3, 4]),
        (["team=a", "Team=c"], [0, 2, 3]),
        (["team!=b", "team!="], [0, 2, 3]),
    ]:
        assert read_log(calls, "at", where=where).times.tolist() == kept


@given(st.integers(0, 23), st.integers(1, 23), st.integers(0, 6), st.integers(0, 6))
def test_hours_and_weekdays_keep_the_right_rows_and_make_no_false_gap(first, length, day, days):
    stamps = pd.date_range("2024-03-04", periods=14 * 24 * 30, freq="2min")
    weekdays = [(day + more) % 7 for more in range(days + 1)]
    log = read_log(pd.DataFrame({"at": stamps[::-1]}), "at", hours=(first, (first + length) % 24), weekdays=weekdays)
    kept = stamps[((stamps.hour - first) % 24 < length) & stamps.day_of_week.isin(weekdays)]
    assert np.array_equal(log.times[::-1], (kept - pd.Timestamp(0)).total_seconds())
    assert set(log.gaps.samples) == {120}


def test_sparse_windows_keep_their_rate():
    """With an arrival every two hours, the gaps that fall inside one-hour windows average 19 minutes."""
    times = 1.7e9 + np.random.default_rng(0).exponential(7200, 12_000).cumsum()
    log = read_log(frame(times, 1), "at", hours="10-11")
    assert abs(log.mean_gap / 7200 - 1) < 4 / log.usable**0.5


@given(
    st.lists(st.floats(0, 1e12), min_size=2, max_size=9),
    st.sampled_from(["{!r}", "{:.6e}", "{:,.2f}", "{:.5f}"]),
    st.booleans(),
)
def test_numbers_are_read_as_python_reads_them(values, form, comma):
    cells = [form.format(value) for value in values if value == 0 or value > 1e-200] + ["0.5", "1"]
    written = [cell.translate(str.maketrans(".,", ",.")) if comma else cell for cell in cells]
    durations = read_log(pd.DataFrame({"d": written}), duration="d").durations
    assert durations.tolist() == pytest.approx([float(cell.replace(",", "")) for cell in cells], rel=1e-15, abs=0)


@given(
    st.lists(
        st.sampled_from([*'0129:,;.-/+ "\n\r\0TZe\xe9', "2024-03-13", "13/03/24", "pm", "min", "at,d\n"]), max_size=30
    )
)
def test_any_text_is_read_or_refused(tmp_path_factory, pieces):
    try:
        log = read_log(saved(tmp_path_factory.getbasetemp(), "at,d\n" + "".join(pieces)), "at", "d")
    except sources.InputError as error:
        assert len(str(error)) < 400
    else:
        assert np.isfinite([log.times, log.durations]).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"start": "att"}, r"did you mean At\? \(its columns are At, Length, Team\)"),
        ({"where": "team=Bern"}, "choose from Z\xfcrich"),
        ({"hours": "10-25"}, "--hours takes"),
        ({"hours": "3-4"}, "0 rows to use within --hours"),
        ({"weekdays": "Mon-Fry"}, "did you mean Friday"),
        ({"time_zone": "../Mars"}, "--time-zone"),
        ({"encoding": "zip"}, "--encoding"),
        ({"duration_unit": "fortnights"}, "--duration-unit"),
        ({"sheet": "one"}, "not a workbook"),
    ],
)
def test_bad_options_name_themselves(tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause):
        read_log(saved(tmp_path, CLEAN), **{"start": "at", "duration": "length"} | options)


def test_files_past_a_limit_are_refused_before_they_are_loaded(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(sources.LARGEST_FILE + 1)
    far = openpyxl.Workbook()
    far.active["A1"], far.active["XFD1048576"] = "at", "stray"
    far.save(tmp_path / "far.xlsx")
    (tmp_path / "long").write_bytes(b"at\n" + b"\n" * sources.MOST_LINES)
    for name, cause in {"huge": "2 GiB", "far.xlsx": "XFD1048576", "long": "lines"}.items():
        with pytest.raises(ValueError, match=cause):
            read_log(tmp_path / name, "at")
