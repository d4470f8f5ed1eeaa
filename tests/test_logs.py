"""The command, from logs. The small logs here are made up."""

import json
import math

import numpy as np
import pytest
from truth import SHARED, needs_shared

from jaxqueue import Queue, parse, read_log
from jaxqueue.cli import main
from jaxqueue.logs.fitting.compare import Replay

# Each is three arrivals, 90 s and then 30 s apart, that last 60, 45 and 5 s.
SPELLINGS = {
    "iso": ("t,d\n2024-03-13 23:59:00,60\n2024-03-14T00:00:30,45\n2024-03-14 00:01:00.000,5", "t", "d"),
    "zones": ("t,d\n2024-03-14T00:59:00+01:00,60\n2024-03-14T00:00:30Z,45\n2024-03-13T19:01:00-0500,5", "t", "d"),
    "month first": (
        '"Day","At","d"\r\n"03/13/24","11:59 PM","0:01:00"\r\n'
        '"03/14/24","12:00:30 am","00:00:45"\r\n"03/14/24","0:01","0:00:05"\r\n',
        "day+at",
        "D",
    ),
    "day first": ("Title\n\nt;d\n13.03.2024 23:59;60\n;\n14.03.2024 00:00:30; 45\n14.03.2024 00:01;5\n", "t", "d"),
    "compact": ("day\tat\td\n240313\t23:59:00\t60\n240314\t0:00:30\t45\n240314\t0:01:00\t5\n", "day+at", "d"),
    "epoch": ("t,stay (ms)\n1700000000,60000\n1700000090,45000\n1.70000012e9,5000\n", "t", "stay (ms)"),
}


def write(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "log.csv"
    path.write_bytes(text.encode(encoding))
    return path


def run(capsys, path, *flags):
    units = ["--start-unit=s", "--duration-unit=s"] if {"--start=t", "--duration=d"} <= set(flags) else []
    status = main(["estimate", "--log", str(path), "--json", *units, *flags])
    printed = capsys.readouterr()
    return status, printed.out and json.loads(printed.out), printed.err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_give_the_same_log(tmp_path, name, encoding):
    text, start, duration = SPELLINGS[name]
    log = read_log(write(tmp_path, text, encoding), start, duration, duration_unit=None if "(" in duration else "s")
    assert (np.diff(log.times).tolist(), log.durations.tolist(), log.warnings) == ([90, 30], [60, 45, 5], ())


def test_end_columns_filters_and_date_order(tmp_path):
    path = write(
        tmp_path, "day,in,out,kind\n01/02/24,23:59:00,0:01:00,A\n02/02/24,9:00:00,9:00:07,a\n02/02/24,9:30:00,,B\n"
    )
    log = read_log(path, "day+in", end="out", where=[("kind", "A")], date_order="day-first")
    assert (np.diff(log.times).tolist(), log.durations.tolist()) == ([9 * 3600 + 60], [120, 7])
    assert np.diff(read_log(path, "day+in", date_order="month-first").times)[0] > 30 * 86_400


def test_spreadsheet_day_numbers_are_pointed_out(tmp_path):
    assert "day numbers" in read_log(write(tmp_path, "t,d\n45364.91,5\n45364.93,5"), "t", "d").warnings[0]


def test_a_few_bad_rows_are_skipped_and_named(tmp_path):
    log = read_log(write(tmp_path, "t,d\n" + "".join(f"{i},{-1 if i == 7 else 2}\n" for i in range(30))), "t", "d")
    assert (log.rows, log.usable) == (30, 29)
    assert "line 9" in log.warnings[0]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,d\n1,2\n2,2", "its columns are time, d"),
        ("times,d,Times\n1,2,3\n2,2,3", "more than one column"),
        ("times,d\n01/02/24 10:00,2\n02/02/24 10:00,2", "--date-order"),
        ("times,d\n1,03:00\n2,04:00", "h:mm or m:ss"),
        ("times,d\n1,2\nsoon,2", "line 3: 'soon'"),
        ("times,d\n2024-02-30 10:00,2\n2024-02-28 10:00,2", "line 2"),
        ("times,d\n1,2,5\n2,2,5", "line 2 has 3 cells"),
        ('times,d\n1,"2\n2,2', "not valid CSV"),
        ("times,d\n170000000000,2\n170000000100,2", "too large for seconds"),
        ("times,d\n5,2\n5,2", "every gap is zero"),
        ("times,d\n1,2", "at least 2"),
        ("", "empty"),
        ("\x89PNG\r\n\x1a\n\0\0\1\2\3", "neither plain text"),
        ("PK\3\4\0\0", "spreadsheet"),
        (None, "No such file"),
    ],
)
def test_unusable_logs_exit_2_with_the_cause(tmp_path, capsys, text, cause):
    path = tmp_path / "absent.csv" if text is None else write(tmp_path, text)
    status, _, error = run(
        capsys, path, "--start=times", "--duration=d", "--servers=1", "--waiting-room=0", "--metric=Loss"
    )
    assert (status, error.count("\n")) == (2, 1)
    assert cause in error


def made_up_log(tmp_path, gaps, durations):
    return write(
        tmp_path,
        "t,d\n"
        + "".join(f"{time:.3f},{length:.3f}\n" for time, length in zip(np.cumsum(gaps), durations, strict=True)),
    )


@pytest.mark.thorough
def test_every_metric_of_an_independent_log_is_near_its_replay(tmp_path, capsys):
    path = made_up_log(tmp_path, *np.random.default_rng(1).exponential([[1], [3]], (2, 60_000)))
    metrics = ["Loss", "Abandonment", "WaitAbove(1)", "MeanWait", "MeanBusy", "MeanQueueLength", "InSystemAtLeast(5)"]
    flags = ["--start=t", "--duration=d", "--servers=3", "--waiting-room=3", "--patience=Exponential(4)"]
    status, records, error = run(capsys, path, *flags, *(f"--metric={metric}" for metric in metrics))
    assert (status, error) == (0, "")
    for record in records:
        assert record["erlang"]["formula"] == "Erlang A"
        assert record["replay"]["value"] == pytest.approx(record["value"], rel=0.08), record["metric"]


def test_a_log_may_stand_in_for_one_law(tmp_path, capsys):
    path = write(tmp_path, "t,d\n0,1\n2,3\n")
    _, record, _ = run(
        capsys, path, "--duration=d", "--arrivals=Poisson(0.5)", "--servers=2", "--waiting-room=0", "--metric=Loss"
    )
    assert (record["value"], record["replay"]) == (pytest.approx(0.2), None)
    _, record, _ = run(
        capsys, path, "--start=t", "--service=Exponential(2)", "--servers=1", "--waiting-room=0", "--metric=Loss"
    )
    assert record["value"] == pytest.approx(math.exp(-1))


@pytest.mark.parametrize("metric", ["MeanBusy", "InSystemAtLeast(1)", "WorkloadAbove(300)"])
def test_averages_over_time_leave_out_the_closed_hours(tmp_path, metric):
    """Calls of 10 minutes at 10:00, 10:20 and 10:40 on two days: 50 of 100 minutes are busy, up to the last call."""
    rows = [f"2024-03-{day} {clock},600" for day in (13, 14) for clock in ("10:00", "10:20", "10:40", "15:00")]
    log = read_log(write(tmp_path, "\n".join(["t,d", *rows])), "t", "d", hours="10-11")
    seen = Replay(log, log.service).measure(Queue(log.gaps, log.service, 1), parse(metric))
    assert seen.value == pytest.approx(0.25 if "Work" in metric else 0.5)


def test_a_log_with_no_durations_is_replayed_with_drawn_ones(tmp_path, capsys):
    path = write(tmp_path, "t\n0\n1\n2\n10\n")
    flags = ["--start=t", "--service=Deterministic(1.5s)", "--servers=1", "--waiting-room=0", "--metric=Loss"]
    _, record, _ = run(capsys, path, *flags, "--arrivals=poisson")
    assert (record["replay"]["count"], record["fitted"]) == (1, {"arrivals": "Poisson(rate=0.3)"})
    assert record["value"] == pytest.approx(0.45 / 1.45)


BANK = ("bank_calls_1999.txt", "date+vru_exit")
WINDOW = {"hours": "10-11", "weekdays": "Sun-Thu"}
SERVED = {"duration": "ser_time", "duration_unit": "s", "where": {"outcome": "AGENT"}}


@needs_shared
@pytest.mark.parametrize(
    ("source", "options", "usable", "gaps", "durations"),
    [
        (("llm_requests.csv", "TIMESTAMP"), {}, 8819, (0.38965, 172.96), None),
        (BANK, {}, 25_890, (70.042, 91.45), None),
        (BANK, SERVED, 20_899, (85.599, 291.72), (171.50, 1.542)),
        (BANK, WINDOW, 1922, (27.826, 1.023), None),
        (BANK, SERVED | WINDOW, 1542, (34.727, 1.007), (191.61, 1.417)),
        (("ev_charging.xlsx", "Arrival"), {"duration": "Stay (min)"}, 1878, (20_628.75, 93.0), (1974.95, 0.285)),
        (("ev_charging.xlsx", "Arrival"), {"end": "Departure"}, 1878, (20_628.75, 93.0), (1914.95, 0.303)),
        (
            ("fire_dispatches.csv", "incident_date+dispatch_time"),
            {"duration": "time_in_service"},
            43_915,
            (7904.42, 4.573),
            (2833.65, 1.191),
        ),
    ],
)
def test_the_real_logs_give_their_facts(source, options, usable, gaps, durations):
    log = read_log(SHARED / "data" / source[0], source[1], **options)
    # Keeping only the bank's served calls leaves out its hang-ups.
    assert (log.usable, ["hung up" in each for each in log.warnings]) == (usable, [True] * ("where" in options))
    for law, facts in ((log.gaps, gaps), (log.service, durations)):
        assert facts == (law and (pytest.approx(law.mean, rel=3e-5), pytest.approx(law.scv, rel=2e-3)))
