"""The layouts, units and containers of logs. The files here and in data/logs are made up."""

import bz2
import datetime as dt
import gzip
import io
import json
import lzma
import shlex
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import typer.main

from jaxqueue import read_log
from jaxqueue.cli import main
from jaxqueue.cli.app import app
from jaxqueue.logs.reading import archives, text
from jaxqueue.model.checks import InputError

DATA = Path(__file__).parent / "data" / "logs"
LOSS = ["--waiting-room=0", "--metric=Loss", "--target=1%", "--arrivals=Poisson"]
EPOCH = dt.datetime(1970, 1, 1)


def saved(tmp_path, data, name="log"):
    (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    return tmp_path / name


def run(capsys, *arguments):
    status = main([str(each) for each in arguments])
    printed = capsys.readouterr()
    return status, printed.out, printed.err


@pytest.mark.parametrize(
    ("name", "flags", "servers", "said"),
    [
        ("trace_ms.csv", ["--start=timestamp", "--service=Exponential(mean=5s)"], 26, "--start-unit"),
        ("stays.csv", ["--start=admitted", "--duration=DURATION OF STAY", "--duration-unit=days"], 30, ""),
        ("loadtest.jtl", ["--start=timeStamp", "--duration=elapsed"], 7, ""),
        ("loadtest.jtl", [], 7, "JMeter's results, with --start timeStamp --duration elapsed"),
        ("stray_date.csv", ["--start=start", "--duration=seconds"], 16, "line 21: '2009-01-01 00:00:00'"),
    ],
)
def test_sizes_from_files_that_are_easily_misread(capsys, name, flags, servers, said):
    status, out, error = run(capsys, "size", "--log", DATA / name, *flags, *LOSS, "--json")
    assert (status, json.loads(out)["servers"]) == (0, servers)
    assert said in error


@pytest.mark.parametrize(
    ("name", "columns", "rows", "gap", "duration"),
    [
        ("cdr_noheader.csv", (), 20, 100, 120),
        ("cdr_noheader.csv", (7, 10), 20, 100, 120),
        ("sacct_steps.txt", ("Submit", "Elapsed"), 10, 3600, 1800),
        ("sacct_days.txt", ("Submit", "Elapsed"), 20, 3600, 14_670),
        ("stray_date.csv", (), 55, 68.87, 600),
        ("trace.jsonl", ("timestamp",), 21, 0.3, None),
        ("access.log", (), 20, 2, 0.5),
    ],
)
def test_figures_from_files_that_are_easily_misread(name, columns, rows, gap, duration):
    log = read_log(DATA / name, *columns)
    assert (log.usable, log.mean_gap, log.mean_duration) == (rows, pytest.approx(gap, rel=1e-4), duration)


def test_fit_needs_only_the_file(capsys):
    status, out, error = run(capsys, "fit", DATA / "trace.jsonl", "--json")
    assert (status, json.loads(out)["mean_gap"]) == (0, pytest.approx(0.3))
    assert "with --start timestamp" in error


def clock(seconds):
    days, rest = divmod(int(seconds), 86_400)
    return f"{f'{days}-' * bool(days)}{rest // 3600:02}:{rest // 60 % 60:02}:{rest % 60:02}"


def stamp(seconds, form="%Y-%m-%d %H:%M:%S"):
    return (EPOCH + dt.timedelta(seconds=int(seconds))).strftime(form)


def lines(row, header=None):
    """A writer that makes the text of a row from its number, its Unix time and its duration."""
    return lambda jobs: "\n".join([header] * bool(header) + [row(key, *job) for key, job in enumerate(jobs)]) + "\n"


def parquet(**columns):
    def write(jobs):
        file = io.BytesIO()
        pq.write_table(pa.table({name: make(*np.transpose(jobs)) for name, make in columns.items()}), file, 16)
        return file.getvalue()

    return write


def jmeter(key, at, length):
    return f'{at}000,{length}000,"home, {key}",200,OK,Group 1-{key},text,true,,512,120,5,5,https://a.example/,9,0,3'


def sacct(separator, end=""):
    def row(key, at, length):
        job = f"{900 + key // 4}_{key % 4}" if key % 3 else str(key + 1)
        rest = [stamp(at, "%Y-%m-%dT%H:%M:%S"), clock(length), "COMPLETED"]
        rows = [[job, "work", *rest], [f"{job}.batch", "batch", *rest], [f"{job}.0", "step", *rest]]
        rows += [[f"{key}0_[1-9]", "late", rest[0], "00:00:00", "PENDING"]] * (key % 5 == 0)
        return "\n".join(map(line, rows))

    def line(cells):
        return separator.join(cell.rjust(19 * (separator == " ")) for cell in cells) + end

    rule = "\n" + line(["-" * 19] * 5) if separator == " " else ""
    return lines(row, line(["JobID", "JobName", "Submit", "Elapsed", "State"]) + rule)


def asterisk(more):
    def row(key, at, length):
        answer, outcome = (stamp(at), "ANSWERED") if key % 4 else ("", "NO ANSWER")
        return (
            f'"","1{key}","200","in","""Ann"" <1{key}>","SIP/a-{key}","SIP/b","Dial","SIP/b,20","{stamp(at)}",'
            f'"{answer}","{stamp(at + length)}",{length},{length // 2},"{outcome}","DOCUMENTATION"{more}'
        )

    return lines(row)


def access(tail):
    def row(key, at, length):
        when = stamp(at + 3600, "%d/%b/%Y:%H:%M:%S +0100")
        return f'192.0.2.{key} - ann [{when}] "GET /a?b=\\"{key} HTTP/1.1" 200 512 {tail.format(length)}'

    return lines(row)


WRITERS = {
    "JMeter": lines(jmeter, "timeStamp,elapsed," + ",".join(f"c{place}" for place in range(15))),
    "JMeter, no header": lines(jmeter),
    "JMeter, no header, tabs": lines(lambda key, at, length: f"{at}000\t{length}000\thome\t200\ttrue"),
    "sacct -P": sacct("|"),
    "sacct -p": sacct("|", "|"),
    "sacct": sacct(" ", " "),
    "Asterisk, 16": asterisk(""),
    "Asterisk, 17": asterisk(',"1742202000.1"'),
    "Asterisk, 18": asterisk(',"1742202000.1",""'),
    "nginx": access('"-" "a b/1.0" "-" {}.000 0.001 .'),
    "nginx, keys": access('"-" "a b/1.0" uct="0.001" rt={}.000'),
    "Apache": access('"-" "a b/1.0" {}000000'),
    "Apache, common": access("{}000000"),
    "Traefik": access('"-" "-" 7 "web@file" "http://a.example" {}000ms'),
    "IIS": lines(
        lambda key, at, length: "#Date: soon\n" * (key == 9) + f"{stamp(at)} GET /a 200 {length}000",
        "#Software: IIS\n#Fields: date time cs-method cs-uri-stem sc-status time-taken",
    ),
    "JSON": lines(
        lambda key, at, length: json.dumps({"ts": int(at) * 10**9, "latency_ms": length * 1e3, "ids": [key]})
    ),
    "JSON, nested": lines(
        lambda key, at, length: json.dumps({"span": {"start": stamp(at) + "Z", "run": {"seconds": int(length)}}})
    ),
    "JSON, dotted keys and mixed types": lines(
        lambda key, at, length: json.dumps(
            {"span.start": stamp(at), "duration_s": f"{length}s" if key else int(length)}
        )
    ),
    "Parquet, typed": parquet(
        start=lambda at, length: pa.array(at * 1000, pa.timestamp("ms", "Asia/Kolkata")),
        took=lambda at, length: pa.array(length * 10**9, pa.duration("ns")),
        tags=lambda at, length: [[1, 2]] * len(at),
    ),
    "Parquet, a struct and an end": parquet(
        job=lambda at, length: pa.StructArray.from_arrays([pa.array(at * 10**6, pa.timestamp("us"))], ["arrival"]),
        end=lambda at, length: [stamp(each) for each in at + length],
    ),
    "Parquet, a date and a time": parquet(
        day=lambda at, length: pa.array((at // 86_400).astype(np.int32), pa.date32()),
        time=lambda at, length: pa.array(at % 86_400 * 10**6, pa.time64("us")),
        **{"call.minutes": lambda at, length: length / 60},
    ),
    "a title, a date and a time": lines(
        lambda key, at, length: f"{stamp(at, '%d.%m.%Y;%X')};{key};{length / 3600:.12f}",
        "Report\n\nDate;Time;Wait (s);Talk (h)",
    ),
}


def zipped(**members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


CONTAINERS = [
    bytes,
    gzip.compress,
    bz2.compress,
    lzma.compress,
    lambda data: zipped(**{"README.txt": "Hello", "__MACOSX/._a": "x", "logs/a.gz": gzip.compress(data)}),
]


def made_up_jobs(seed):
    rng = np.random.default_rng(seed)
    times = 1_742_202_000 + rng.integers(1, 20_000, 60).cumsum()
    return list(zip(times, np.ceil(rng.lognormal(8, 2, 60)).astype(int), strict=True))


@pytest.mark.parametrize("name", WRITERS)
def test_each_layout_in_each_container_gives_back_its_log_unaided(tmp_path, monkeypatch, name):
    monkeypatch.setattr(text, "_CHUNK", 2000)
    for seed, pack in enumerate(CONTAINERS):
        jobs = made_up_jobs(seed)
        data = WRITERS[name](jobs)
        log = read_log(saved(tmp_path, pack(data if isinstance(data, bytes) else data.encode())))
        assert np.transpose([log.times, log.durations]) == pytest.approx(np.array(jobs), abs=1e-5, rel=0)
        assert "with --start" in log.warnings[0]
        assert any("-unit" in warning for warning in log.warnings) == name.startswith("Apache")


@pytest.mark.parametrize(("unit", "seconds"), [("us", 1e-6), ("ms", 1e-3), ("s", 1), ("min", 60), ("h", 3600)])
def test_each_unit_by_flag_by_header_and_in_a_sum(unit, seconds):
    times, lengths = np.transpose(made_up_jobs(7)) - [[1_742_202_000], [0]]
    frame = pd.DataFrame({"a": times / seconds, "b": lengths / seconds})
    logs = [
        read_log(frame, "a", "b", start_unit=unit, duration_unit=unit),
        read_log(frame.add_suffix(f"_{unit}"), f"a_{unit}", f"b_{unit}"),
        read_log(frame, "a", f"0.25{unit}*b + b * 7.5e-1 {unit}", start_unit=unit),
    ]
    for log in logs:
        assert (log.times, log.durations, log.warnings) == (pytest.approx(times), pytest.approx(lengths), ())


def test_each_assumed_unit_is_a_warning_that_names_its_flag():
    first, second = read_log(pd.DataFrame({"a": range(0, 900, 100), "b": 30}), "a", "b").warnings
    assert ("--start-unit" in first, "--duration-unit" in second) == (True, True)
    since_boot = pd.DataFrame({"a": np.arange(1, 30) * 10**11 + 7})
    assert "--start-unit" in read_log(since_boot, "a").warnings[0]


DAYS = [f"2025-03-{day:02}" for day in range(1, 21)]
HOURS = [f"{day} 09:30" for day in DAYS]


@pytest.mark.parametrize(
    ("starts", "header", "lengths", "cause"),
    [
        (DAYS, "d", 4, "no clock time.*--duration-unit days"),
        (pd.to_datetime(DAYS), "d", 4, "no clock time.*--duration-unit days"),
        *((HOURS, header, 4, "--duration-unit days") for header in ("Stay", "nights", "DURATION OF STAY")),
        *((HOURS, header, 2.5, "--duration-unit days") for header in ("LOS", "icu_los", "LengthOfStay")),
        (1.7e12 + 250 * np.arange(20), "d", 500, "longer than the whole log.*--duration-unit"),
        (np.arange(20) / 2, "d", "0:20:00", "longer than the whole log.*--start-unit"),
    ],
)
def test_absurd_seconds_are_refused_unless_asked_for(starts, header, lengths, cause):
    frame = pd.DataFrame({"at": starts, header: lengths})
    with pytest.raises(InputError, match=cause):
        read_log(frame, "at", header)
    units = {"start_unit": "s"} if "start" in cause else {"duration_unit": "s"}
    assert read_log(frame, "at", header, **units).usable == 20


def test_stays_in_days_are_refused_by_the_command(capsys):
    flags = ["--start=admitted", "--duration=DURATION OF STAY"]
    status, out, error = run(capsys, "size", "--log", DATA / "stays.csv", *flags, *LOSS)
    assert (status, out, "--duration-unit days" in error) == (2, "", True)


def test_small_whole_request_times_could_be_in_any_unit(tmp_path):
    path = saved(tmp_path, access("{}")([(1_742_202_000 + 60 * key, 40) for key in range(9)]))
    with pytest.raises(InputError, match="--duration-unit s, ms or us"):
        read_log(path)
    assert read_log(path, duration_unit="ms").mean_duration == 0.04


def test_slurm_jobs_with_unknown_times_are_left_out_and_running_ones_pointed_out(tmp_path):
    path = saved(
        tmp_path,
        "JobID|Start|End|Elapsed|State\n"
        "1|2025-03-17T09:00:00|2025-03-17T09:05:30|05:30|COMPLETED\n"
        "2|Unknown|Unknown|00:00|PENDING\n"
        "3|None|2025-03-17T09:00:00|00:00|CANCELLED by 7\n"
        "4+0|2025-03-17T10:00:00|2025-03-17T10:01:00|01:00|FAILED\n"
        "5|2025-03-17T11:00:00|Unknown|02:00|RUNNING\n",
    )
    assert read_log(path, "start", end="end").durations.tolist() == [330, 60]
    log = read_log(path)
    assert (log.durations.tolist(), "still running" in log.warnings[-1]) == ([330, 60, 120], True)


@pytest.mark.parametrize("above", ["", "Calls in March\n\n", "# Version: 2\n# Site: a\n"])
@pytest.mark.parametrize("separator", ",;\t|")
def test_a_file_with_no_header_loses_no_row(tmp_path, separator, above):
    jobs = made_up_jobs(1)
    path = saved(
        tmp_path, above + lines(lambda key, at, length: separator.join(["a", stamp(at), str(length), "2"]))(jobs)
    )
    log = read_log(path, 2, 3)
    assert np.array_equal(np.transpose([log.times, log.durations]), jobs)
    assert read_log(path, duration="3 + 5s*4").durations.tolist() == [length + 10 for _, length in jobs]
    with pytest.raises(InputError, match="no header, so give a column's number"):
        read_log(path, stamp(jobs[0][0]))


def test_rows_above_the_header_are_not_dropped_unsaid(tmp_path):
    rows = [f"{stamp(at)},{length}" for at, length in made_up_jobs(2)]
    log = read_log(saved(tmp_path, "\n".join([*rows[:3], "at,seconds", *rows[3:]])), "at", "seconds")
    assert (log.usable, log.warnings[0][:33]) == (57, "3 rows above the header on line 4")


@pytest.mark.parametrize("rows", [4, 12, 300])
@pytest.mark.parametrize("wrong", ["1970-01-01 00:00", "1900-01-01 00:00", "2024-03-17 09:00", "2052-03-17 09:00"])
def test_a_stray_date_never_sets_the_rate(rows, wrong):
    times = [*pd.date_range("2025-03-17", periods=rows, freq="7h").strftime("%Y-%m-%d %H:%M")]
    log = read_log(pd.DataFrame({"at": [*times[:2], wrong, *times[2:]]}), "at")
    assert (log.mean_gap, wrong in log.warnings[0]) == (7 * 3600, True)


def test_several_strays_a_stray_end_and_many_placeholders():
    times = 1_742_202_000 + 60 * np.arange(100)
    assert read_log(pd.DataFrame({"at": [0, 10**9, *times, 1.8e9, 2e9]}), "at").mean_gap == 60
    stays = pd.DataFrame({"in": times, "out": times + 30 + 365 * 86_400 * (times == times[5])})
    assert read_log(stays, "in", end="out").mean_duration == 30
    with pytest.raises(InputError, match="in 20 of 120 rows, first at line 101, at is 365 days from"):
        read_log(pd.DataFrame({"at": [*times, *(times[:20] + 365 * 86_400)]}), "at")
    with pytest.raises(InputError, match="placeholder"):
        read_log(pd.DataFrame({"at": [*times, *[0] * 30]}), "at")


def test_chance_gaps_and_closed_days_are_no_strays():
    rng = np.random.default_rng(0)
    for rows in rng.integers(4, 60, 100):
        times = 10**9 + rng.exponential(rng.choice([60, 86_400, 30 * 86_400]), rows).cumsum()
        assert read_log(pd.DataFrame({"at": times}), "at").usable == rows
    week = [f"2025-03-{day} {hour}:00" for day in range(10, 15) for hour in range(9, 17)]
    assert read_log(pd.DataFrame({"at": [*week, "2025-03-17 9:00"]}), "at").usable == 41


TOKENS = pd.DataFrame(
    {"In": [1000, 2000], "Out": [10, 20], "talk (s)": [60, 90], "hold": ["0:00:05", "1min"], "a*b+c": 7}
)


@pytest.mark.parametrize(
    ("duration", "seconds"),
    [
        ("0.2ms*In + 30ms*Out", [0.5, 1]),
        ("out*1e+1ms+2s", [2.1, 2.2]),
        ("talk (s) + 2*hold", [70, 210]),
        ("talk (s)+hold", [65, 150]),
        ("a*b+c", [7, 7]),
    ],
)
def test_sums_of_columns(duration, seconds):
    assert read_log(TOKENS, duration=duration).durations.tolist() == seconds


@pytest.mark.parametrize(
    ("duration", "cause"),
    [
        ("1ms*In*Out", "cannot use"),
        ("1ms*In +", "cannot use"),
        ("hold + 2", "cannot use"),
        ("In**2", "cannot use"),
        ("1e999s*In", "cannot use"),
        ("-1ms*In", "cannot use"),
        ("1s + 2s", "names no column"),
        ("1ms*Inn", "did you mean In"),
        ("1ms*__import__('os').getpid()", "no column"),
    ],
)
def test_a_sum_is_parsed_and_never_run(duration, cause):
    with pytest.raises(InputError, match=cause):
        read_log(TOKENS, duration=duration)


def test_unclear_columns_are_shown_with_a_command_that_is_safe_to_paste(tmp_path, capsys):
    title = "-start $(echo a) `echo b` it's; \\"
    rows = lines(
        lambda key, at, length: f"{stamp(at)},{stamp(at + 9)},{length},1\x1b", f"{title},arrival,talk (s),\x1b[2J"
    )
    path = saved(tmp_path, rows(made_up_jobs(3)), "my log.csv")
    status, _, error = run(capsys, "size", "--log", path, *LOSS)
    assert (status, stamp(made_up_jobs(3)[0][0]) in error, "\x1b" in error) == (2, True, False)
    command = error.splitlines()[-1]
    echoed = subprocess.run(["sh", "-c", f"printf '%s\\n' {command}"], capture_output=True, text=True, check=True)
    assert echoed.stdout.splitlines() == shlex.split(command)
    assert f"--start={title}" in shlex.split(command)
    assert run(capsys, *shlex.split(command)[1:])[0] == 0


@pytest.mark.parametrize(
    ("header", "choice"),
    [
        ("arrival,departure,id,price", "--start arrival --end departure"),
        ("created_at,updated_at,wait_s,duration_s", "--start created_at --duration duration_s"),
        ("arrival,service start,id,talk", None),
        ("at,updated,x,y", None),
        ("at,updated,id,tokens", "with --start at"),
        ("opened,closed,talk,handle time", None),
    ],
)
def test_only_a_clear_choice_is_made(tmp_path, header, choice):
    path = saved(tmp_path, lines(lambda key, at, length: f"{stamp(at)},{stamp(at + 9)},7,8", header)(made_up_jobs(4)))
    if choice:
        assert read_log(path).warnings[0].endswith(choice)
    else:
        with pytest.raises(InputError, match="does not show which column"):
            read_log(path)


def test_gaps_are_not_taken_for_times():
    gaps = np.random.default_rng(0).exponential(5, 40)
    with pytest.raises(InputError, match="--start"):
        read_log(pd.DataFrame({"arrival": gaps, "service": 3}))
    assert read_log(pd.DataFrame({"arrival": gaps.cumsum(), "service": 3})).mean_duration == 3


def test_a_zip_of_several_tables_needs_a_name(tmp_path):
    path = saved(tmp_path, zipped(**{"2025/march.csv": "at\n1\n2\n", "2025/april.csv": "at\n1\n4\n"}))
    with pytest.raises(InputError, match=r"march.*april.*--sheet"):
        read_log(path, "at")
    assert read_log(path, "at", sheet="April").mean_gap == 3


@pytest.mark.parametrize("pack", CONTAINERS[1:])
def test_the_limit_applies_to_what_is_unpacked_and_damage_is_refused(tmp_path, monkeypatch, pack):
    data = pack(b"at\n" + b"1\n" * 2**15)
    with pytest.raises(InputError, match="cut short"):
        read_log(saved(tmp_path, data[:-9]), "at")
    monkeypatch.setattr(archives, "LARGEST_FILE", 2**15)
    with pytest.raises(InputError, match="holds more than"):
        read_log(saved(tmp_path, data), "at")


def test_parquet_is_limited_by_its_text_and_refused_when_cut_short(tmp_path, monkeypatch):
    data = parquet(at=lambda at, length: ["1" * 1000] * len(at))(made_up_jobs(5))
    with pytest.raises(InputError, match="Parquet"):
        read_log(saved(tmp_path, data[:-9]), "at")
    monkeypatch.setattr(archives, "LARGEST_FILE", 2**15)
    with pytest.raises(InputError, match="holds more than"):
        read_log(saved(tmp_path, data), "at")


def test_a_broken_line_of_json_is_skipped_and_named(tmp_path):
    log = read_log(saved(tmp_path, WRITERS["JSON"](made_up_jobs(6)) + '\n{"ts": 17'))
    assert (log.usable, [each.tolist() for each in log.skipped.values()]) == (60, [[62]])


@pytest.mark.parametrize("seed", range(8))
def test_chunks_may_end_anywhere(tmp_path, monkeypatch, seed):
    """Plain chunks go to Arrow and the others to the csv module, which must agree on the rows and their lines."""
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(text, "_CHUNK", int(rng.integers(5, 200)))
    end = ["\n", "\r\n", "\r"][seed % 3]
    notes = ["a", '"b,c"', ' "b,c"', '5" disk', f'"d{end}7,7,e"', f"f{end}", f"g{end},,", '"""h"""', "\xe9"]
    written = "at,d,note" + end
    bad = []
    for row in range(200):
        bad += [written.count(end) + 1] * (row % 20 == 7)
        written += f"{row}, {'x' if row % 20 == 7 else row},{rng.choice(notes) if rng.random() < 0.3 else ''}{end}"
    log = read_log(saved(tmp_path, written), "at", "d")
    assert log.times.tolist() == log.durations.tolist() == [row for row in range(200) if row % 20 != 7]
    assert [each.tolist() for each in log.skipped.values()] == [bad]


def test_no_flag_of_any_command_is_half_ignored(capsys):
    checked = 0
    for name, command in typer.main.get_command(app).commands.items():
        for option in command.params:
            if option.opts[0].startswith("--") and not (option.multiple or option.is_flag):
                status, _, error = run(capsys, name, option.opts[0], "7", option.opts[-1], "12")
                assert (status, f"{option.opts[0]} is given more than once" in error) == (2, True)
                checked += 1
    assert checked > 50


def test_a_flag_may_be_given_twice_alike(capsys):
    model = ["--arrivals=Poisson(1)", "--service=Exponential(1)", "--metric=MeanWait"]
    assert run(capsys, "estimate", *model, "--servers=2", "--servers", "2")[0] == 0
