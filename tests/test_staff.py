"""From a forecast to agents. The forecasts here are made up."""

import csv
import datetime as dt
import io
import json
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from truth import SHARED, event_loop, needs_shared

import jaxqueue as jq
from jaxqueue.cli import main
from jaxqueue.planning.staffing import Promise, fewest_agents, with_shrinkage

CLEAN = "Start,Calls,AHT\n08:00,100,180\n08:30,0,\n09:00,2860,90\n"


def run(tmp_path, capsys, text, *flags):
    (tmp_path / "in.csv").write_text(text, "utf-8")
    level = [] if any(flag.startswith("--service-level") for flag in flags) else ["--service-level=0.8"]
    status = main(["staff", str(tmp_path / "in.csv"), *level, "--within=20s", *flags])
    printed = capsys.readouterr()
    return status, printed.out, printed.err


def agents(text):
    return [int(row["agents"]) for row in csv.DictReader(io.StringIO(text))]


@needs_shared
@pytest.mark.parametrize(("shrinkage", "needed"), [("0", [14, 21, 0, 148, 65]), ("0.3", [20, 30, 0, 212, 93])])
def test_the_shared_forecast(capsys, shrinkage, needed):
    path = SHARED / "data" / "forecast_made_up.csv"
    assert main(["staff", str(path), "--service-level=0.8", "--within=20s", "--shrinkage", shrinkage]) == 0
    assert agents(capsys.readouterr().out) == needed


@given(st.integers(0, 5000), st.integers(0, 99))
def test_shrinkage_is_exact(count, percent):
    assert with_shrinkage(21, 0.3) == 30
    assert with_shrinkage(count, percent / 100) == math.ceil(count / (1 - Fraction(percent, 100)))


@given(st.floats(0.01, 500), st.floats(0.3, 0.999), st.floats(0, 2), st.sampled_from([1, 0.85]))
def test_erlang_c_against_its_recursion(load, level, within, occupancy):
    count, blocked = 0, 1.0
    while True:
        count += 1
        blocked = load * blocked / (count + load * blocked)
        if count > load and load / count <= occupancy:
            late = blocked / (1 - load / count * (1 - blocked)) * math.exp((load - count) * within)
            if 1 - late >= level:
                break
    found, _ = fewest_agents(load, jq.Exponential(1), Promise(level, within, occupancy))
    assert (found.agents, found.service_level) == (count, pytest.approx(1 - late))


@pytest.mark.parametrize(
    ("service", "patience"),
    [
        (stats.expon(), stats.expon(scale=0.5)),
        pytest.param(stats.lognorm(1, scale=0.6), stats.uniform(0, 1), marks=pytest.mark.slow),
        pytest.param(stats.uniform(0, 2), stats.rv_discrete(values=([0.1, 2], [0.4, 0.6])), marks=pytest.mark.slow),
        pytest.param(stats.gamma(0.5, scale=2), None, marks=pytest.mark.slow),
    ],
)
def test_the_service_level_counts_only_answered_calls(service, patience):
    forecast = pd.DataFrame({"calls": [8]})
    row = jq.staff(forecast, service_level=0.7, within=0.3, service=service, patience=patience, interval=2).iloc[0]
    rng, size = np.random.default_rng(0), 100_000
    times, services = rng.exponential(1 / 4, size).cumsum(), service.rvs(size, random_state=rng)
    patiences = patience and stats.uniform.rvs(size=size, random_state=rng)

    def levels(count):
        outcomes = event_loop(times, services, int(count), None, patience and patience.ppf(patiences))
        return np.reshape([kind == "served" and wait <= 0.3 for kind, wait in outcomes], (50, -1)).mean(axis=1)

    enough = levels(row["agents"])
    assert abs(enough.mean() - row["service_level"]) < 4 * math.hypot(
        stats.sem(enough), 0 if service.dist.name == "expon" else 0.006
    )
    assert levels(row["agents"] - 1).mean() < 0.7 < enough.mean()


@pytest.mark.parametrize("law", ["Exponential(1)", "Gamma(mean=5min, scv=1)"])
def test_a_service_law_is_stretched_to_each_handle_time(tmp_path, capsys, law):
    assert agents(run(tmp_path, capsys, CLEAN, "--service", law)[1]) == [14, 0, 148]


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("Week 12\n\nSTART;VOLUME;Handle time (min)\n8:00;100;3\n8:30;0;\n9:00;2.860,0;1,5\nTotal;2960;\n", []),
        (
            "Interval\tCalls offered\tCalls answered\tAHT\n"
            "8 AM - 8:30 AM\t100\t9\t0:03:00\n8:30 AM\t0\t0\t0\n9 AM\t2860\t9\t0:01:30",
            [],
        ),
        (
            "When,Calls per hour,avg_handle_time\n"
            "2024-03-13T23:00,200,3:00\n2024-03-13T23:30,0,\n2024-03-14T00:00,5720,1:30",
            [],
        ),
        (CLEAN.replace("180", "03:00:00").replace("90", "01:30:00"), ["--duration-unit=m:ss"]),
        ("n,len\n100,180\n0,\n2860,90", ["--volume=n", "--handle-time=len", "--interval=30min"]),
    ],
)
def test_spellings_need_the_same_agents(tmp_path, capsys, text, flags):
    assert agents(run(tmp_path, capsys, text, *flags)[1]) == [14, 0, 148]


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        (CLEAN.replace("100", "n/a"), [], "line 2: 'n/a'"),
        (CLEAN.replace("180", ""), [], "handle time above 0"),
        (CLEAN.replace("180", "03:00:00").replace("90", "01:30:00"), [], "--duration-unit m:ss"),
        (CLEAN.replace("2860", '"2,860"'), [], "--decimal"),
        (CLEAN.replace("09:00", "09:10"), [], "--interval"),
        (CLEAN.replace("Calls", "n"), [], "--volume, one of Start, n, AHT"),
        (CLEAN.replace("2860", "1e12"), [], "check the units"),
        (CLEAN, ["--service-level=80"], "write 0.8"),
        (CLEAN, ["--shrinkage=1"], "shrinkage"),
        (CLEAN, ["--patience=120"], "--within has a unit but --patience has none"),
        (CLEAN, ["--output=agents.pdf"], "must end in"),
    ],
)
def test_unusable_forecasts_exit_2_with_the_cause(tmp_path, capsys, text, flags, cause):
    status, out, error = run(tmp_path, capsys, text, *flags)
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert cause in error


def test_the_forecast_is_never_overwritten(tmp_path, capsys):
    assert run(tmp_path, capsys, CLEAN, "--output", str(tmp_path / "in.csv"))[0] == 2
    assert (tmp_path / "in.csv").read_text() == CLEAN


def test_formulas_stay_text_and_the_output_can_be_read_again(tmp_path, capsys):
    notes = ["=1+1", "@SUM(A1)", "-2+3;=4"]
    text = "=Team,Start,Calls,AHT\n" + "".join(
        f"{note},{row}\n" for note, row in zip(notes, CLEAN.split()[1:], strict=True)
    )
    for name in ("out.xlsx", "out.csv"):
        _, out, _ = run(tmp_path, capsys, text, "--output", str(tmp_path / name), "--json")
        assert [row["=Team"] for row in json.loads(out)["intervals"]] == notes
        assert jq.staff(tmp_path / name, service_level=0.8, within=20)["agents"].tolist() == [14, 0, 148]
    cells = openpyxl.load_workbook(tmp_path / "out.xlsx").active["A"]
    assert [(cell.value, cell.data_type) for cell in cells] == [(note, "s") for note in ("=Team", *notes)]
    written = [row[0] for row in csv.reader((tmp_path / "out.csv").read_text().splitlines())]
    assert written == ["'=Team", "'=1+1", "'@SUM(A1)", "'-2+3;'=4"]


def test_labels_are_printed_in_utf_8_whatever_the_locale(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.stdout", stream := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True))
    assert run(tmp_path, capsys, CLEAN.replace("Start", "D\xe9but"))[0] == 0
    assert stream.buffer.getvalue().decode().startswith("D\xe9but,")


def test_endless_patience_needs_what_erlang_c_does(tmp_path, capsys):
    assert agents(run(tmp_path, capsys, CLEAN, "--patience=1000d")[1]) == [14, 0, 148]


def test_typed_cells():
    forecast = pd.DataFrame(
        {"Start": [dt.time(8), dt.time(8, 30)], "Calls": [100.0, 170.0], "AHT": pd.Timedelta("3min")}
    )
    assert jq.staff(forecast, service_level=0.8, within=20, max_occupancy=0.8)["agents"].tolist() == [14, 22]


GRIDS = Path(__file__).parent / "data" / "logs"
SERVICE = "--service=Exponential(mean=180s)"


def by_day(text):
    days = {}
    for row in csv.DictReader(io.StringIO(text)):
        days.setdefault(next(iter(row.values())), []).append(int(row["agents"]))
    return days


@pytest.mark.parametrize(
    ("name", "flags", "needed"),
    [
        ("grid_total.csv", [], {"Mon": [14, 21], "Tue": [21, 14], "Wed": [14, 14]}),
        ("grid_days.csv", [SERVICE, "--interval=30min"], {"Mon": [14, 21, 14], "Tue": [21, 14, 14]}),
        ("grid_days.csv", [SERVICE], {"Mon": [14, 21, 14], "Tue": [21, 14, 14]}),
        ("grid.csv", [SERVICE, "--volume=Mon", "--volume=Tue"], {"Mon": [14, 21, 14], "Tue": [21, 14, 14]}),
        ("grid.csv", [SERVICE, "--volume=Tue"], {"08:00": [21], "08:30": [14], "09:00": [14]}),
    ],
)
def test_grids_give_a_row_for_each_day_and_interval(tmp_path, capsys, name, flags, needed):
    assert by_day(run(tmp_path, capsys, (GRIDS / name).read_text(), *flags)[1]) == needed


@pytest.mark.filterwarnings("ignore:with queues carried over")
@pytest.mark.parametrize("total", ["Total", "Total calls", "Week", "Average", "Calls"])
@pytest.mark.parametrize("days_across", [False, True])
@pytest.mark.parametrize(
    "days",
    [["Monday", "Tuesday", "Sun"], ["2025-03-17", "2025-03-18", "2025-03-19"], ["Mo 17.03.", "Di 18.03.", "Mi 19.03."]],
)
def test_a_grid_either_way_round_is_its_long_table_and_totals_are_not_staffed(
    tmp_path, capsys, days, days_across, total
):
    calls = np.random.default_rng(0).integers(0, 300, (3, 4))
    grid = pd.DataFrame(calls, days, ["8:00-8:15", "8:15-8:30", "8:30-8:45", "8:45-9:00"])
    grid = grid.T if days_across else grid
    grid[total] = grid.sum(axis=1)
    grid.loc["" if total == "Calls" else total] = grid.sum()
    long = pd.DataFrame({"calls": calls.ravel()})
    needed = jq.staff(long, service_level=0.8, within=20, interval=900, service=jq.Exponential(180))["agents"]
    found = by_day(run(tmp_path, capsys, "Call forecast\n" + grid.to_csv(), SERVICE)[1])
    assert found == dict(zip(days, needed.to_numpy().reshape(3, 4).tolist(), strict=True))


def test_each_day_may_have_its_handle_times_and_closed_hours(tmp_path, capsys):
    text = "Time,Fri calls,Fri AHT,Sat calls,Sat AHT\n8:00,100,180,2860,90\n8:30,165,180,,\n"
    assert by_day(run(tmp_path, capsys, text)[1]) == {"Fri calls": [14, 21], "Sat calls": [148, 0]}


@pytest.mark.parametrize(
    ("text", "flags", "status", "said"),
    [
        ("Time,Mon,Tue,Total\n8:00,1,2,3\n8:30,2,2,4\n", ["--volume=Total"], 2, "never staffed"),
        ("Day,8:00,8:30\nMon,100,165\nAHT,180,180\n", [], 2, "not a row of volumes"),
        ("Time,Sales,Help,Total calls\n8:00,1,2,3\n8:30,2,2,4\n", [], 0, "give --volume for each"),
        ("Time,Mon,Tue,Calls\n8:00,1,0,100\n8:30,0,1,165\n", [], 0, "2 intervals of 30 min; volume from Calls"),
        ("Day,Early,Late,Total calls\nMon,1,2,3\nTue,2,2,4\n", ["--interval=4h"], 2, "sum of Early, Late"),
        ("Day,Time,Calls\nMon,8:00,5\nMon,8:30,5\nTue,8:00,5\nAll days,8:00,10\n", [], 0, "3 intervals"),
        ("Time,Total calls,0-10 s,10-20 s\n8:00,9,2,3\n8:30,9,2,4\n", [], 0, "volume from Total calls"),
        ("Time,A,B\n8:00,100,165\n8:30,100,165\n", ["--volume=A+B"], 2, "not added up"),
        (CLEAN, [], 0, "--duration-unit"),
    ],
)
def test_what_may_be_misread_in_a_forecast_is_said(tmp_path, capsys, text, flags, status, said):
    found, _, error = run(tmp_path, capsys, text, SERVICE, *flags)
    assert (found, said in error) == (status, True)
