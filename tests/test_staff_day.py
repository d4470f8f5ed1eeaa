"""The day as one: `delivered`, `--carry-over` and `--roster`, against a plain event loop. The forecasts are made up."""

import csv
import io
import json
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from day_truth import day_truth, forecast_of, two_humps
from scipy import stats

import jaxqueue as jq
from jaxqueue.cli import main
from jaxqueue.logs.reading.forecast import read_forecast
from jaxqueue.planning.staffing.erlang import _any_patience, erlang
from jaxqueue.planning.staffing.promise import Promise

SIGMA = math.sqrt(math.log(2))
LOG_NORMAL = stats.lognorm(SIGMA, scale=2**-0.5)
"""Its mean and its deviation are 1."""
GENERAL = {"service": LOG_NORMAL, "patience": stats.lognorm(SIGMA, scale=200 * 2**-0.5)}
CALLS = [3, 8, 5, 0, 4, 2]
ROSTER = [3, 9, 2, 1, 6, 2]


def staff(forecast, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return jq.staff(forecast, **{"service_level": 0.8, "within": 20, "max_seconds": 3600} | options)


def truth_of(table, days, width=900, within=20, service=None, **options):
    agents = table["agents"].tolist()
    return day_truth(table["volume"], table["handle_time_s"], agents, width, within, days, shape=service, **options)


def assert_agrees(table, truth):
    """A simulated table has at least as many days behind it as the truth."""
    slack = math.sqrt(2) if "delivered_error" in table else 1
    for name, (values, errors) in truth.items():
        scores = ((table[name] - values) / errors)[(table["volume"] > 0) | (name == "occupancy")]
        assert (abs(scores) < 4 * slack).all(), name


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"overtime": True},
        {"patience": stats.expon(scale=400), "within": 300},
        {"patience": stats.expon(scale=2000), "within": 1300, "overtime": True},
    ],
)
def test_the_chain_gives_what_an_event_loop_does(options):
    table = staff(forecast_of(CALLS, 700), roster=ROSTER, **options)
    assert "delivered_error" not in table
    assert_agrees(table, truth_of(table, 2000, **options))


def test_the_level_alone_is_simulated_rightly():
    table = staff(forecast_of(CALLS, [1400, 300, 900, 1, 200, 700]))
    assert_agrees(table, {"delivered": truth_of(table, 2000)["delivered"]})


def test_the_event_loop_tells_the_two_rules_apart():
    table = staff(forecast_of(CALLS, 700), roster=ROSTER, overtime=True)
    with pytest.raises(AssertionError):
        assert_agrees(table, truth_of(table, 300))


@pytest.mark.parametrize(
    "options",
    [
        pytest.param(GENERAL, marks=pytest.mark.thorough),
        pytest.param({"overtime": True, "within": 1000}, marks=pytest.mark.thorough),
        pytest.param(GENERAL | {"variation": 0.4}, marks=pytest.mark.thorough),
    ],
)
def test_simulation_gives_what_an_event_loop_does(options):
    table = staff(forecast_of(CALLS, [1400, 300, 900, 1, 200, 700]), roster=ROSTER, **options)
    assert_agrees(table, truth_of(table, 2000, **options))


@pytest.mark.parametrize("options", [{}, pytest.param(GENERAL, marks=pytest.mark.thorough)])
def test_a_forecast_round_the_clock_runs_on_from_day_to_day(options):
    forecast = forecast_of([3, 3, 6, 14], 3 * 3600, width=6 * 3600, opens=0)
    table = staff(forecast, roster=[4, 4, 5, 5], **options)
    assert_agrees(table, truth_of(table, 800, width=6 * 3600, cycles=6, **options))
    assert table["delivered"][0] < staff(forecast[:3], roster=[4, 4, 5], **options)["delivered"][0] - 0.1


@pytest.mark.parametrize("patience", [None, 100])
def test_a_flat_day_round_the_clock_delivers_erlang_s_level(patience):
    table = staff(forecast_of([30] * 24, 600, width=3600), patience=patience)
    assert table["delivered"].to_numpy() == pytest.approx(table["service_level"], abs=1e-5)
    assert table.attrs["warnings"] == []


def test_a_flat_day_round_the_clock_is_simulated_as_steady():
    table = staff(forecast_of([30] * 24, 600 + 1e-3 * np.arange(24), width=3600))
    assert (abs(table["delivered"] - table["service_level"]) < 2 * table["delivered_error"]).all()


def test_a_roster_that_never_clears_its_queue_is_named():
    table = staff(forecast_of([30] * 24, 600, width=3600), roster=[5] * 24)
    assert (table["delivered"].max(), table["mean_wait_s"].min()) == (0, math.inf)
    assert "never clears" in table.attrs["warnings"][0]


@pytest.mark.parametrize("service", [None, pytest.param(LOG_NORMAL, marks=pytest.mark.thorough)])
def test_calls_after_the_last_agent_has_left_wait_for_ever(service):
    table = staff(forecast_of([3, 3], 100), roster=[3, 0], service=service, service_level=None)
    assert (table["delivered"][1], table["mean_wait_s"][1]) == (0, math.inf)
    assert "for ever" in table.attrs["warnings"][0]


def test_closed_hours_end_the_day_and_its_last_agents_stay():
    calls = [5, 9, 7]
    alone = staff(forecast_of(calls, 1200, 3600), roster=[2, 3, 2])
    padded = staff(forecast_of([0] * 22 + calls[:2], 1200, 3600), roster=[0] * 22 + [2, 3])
    across_midnight = staff(
        forecast_of([7] + [0] * 21 + calls[:2], 1200, 3600, opens=0), roster=[2] + [0] * 21 + [2, 3]
    )
    assert across_midnight["mean_wait_s"][[22, 23, 0]].tolist() == alone["mean_wait_s"].tolist()
    assert padded["delivered"][:22].eq(1).all()
    assert padded["mean_wait_s"][23] < alone["mean_wait_s"][1]


def test_each_interval_alone_misses_and_the_warning_names_the_remedy():
    with pytest.warns(UserWarning, match="give --carry-over"):
        table = jq.staff(forecast_of(two_humps(), 1080), service_level=0.8, within=20)
    assert table["service_level"].min() >= 0.8
    assert table["delivered"].min() < 0.25


@pytest.mark.parametrize(
    ("width", "options"),
    [
        (900, {}),
        (900, {"patience": 300, "overtime": True, "max_occupancy": 0.6}),
        (6 * 3600, {}),
        pytest.param(900, {"within": 1200}, marks=pytest.mark.thorough),
    ],
)
def test_carry_over_meets_every_target_with_no_agent_to_spare(width, options):
    forecast = forecast_of([4, 14, 9, 3], 1.2 * width, width)

    def meets(table):
        return table["delivered"].min() >= 0.8 and table["occupancy"].max() <= options.get("max_occupancy", 1)

    table = staff(forecast, carry_over=True, **options)
    assert (meets(table), table.attrs["warnings"]) == (True, [])
    checked = staff(forecast, roster=table["agents"], **options)
    assert checked["delivered"].to_numpy() == pytest.approx(table["delivered"], abs=1e-5)
    for row in np.flatnonzero(table["agents"]):
        assert not meets(staff(forecast, roster=table["agents"] - (table.index == row), **options))


@pytest.mark.thorough
@pytest.mark.parametrize("carry_over", [False, True])
@pytest.mark.parametrize("laws", [{}, GENERAL], ids=["exponential", "log-normal"])
def test_a_two_humped_day_of_long_calls(laws, carry_over):
    table = staff(forecast_of(two_humps(), 1080), carry_over=carry_over, **laws)
    levels, _ = truth_of(table, 2500, **laws)["delivered"]
    assert abs(table["delivered"] - levels).max() < 0.03
    if carry_over:
        assert min(table["delivered"].min() - 0.8, levels.min() - 0.78) >= 0
        assert np.average(levels, weights=table["volume"]) <= 0.85


@pytest.mark.thorough
def test_carry_over_with_variation_and_a_limit_on_occupancy():
    options = {"variation": 0.2, "service": LOG_NORMAL}
    table = staff(forecast_of(two_humps(8, 60), 500), carry_over=True, max_occupancy=0.75, **options)
    assert_agrees(table, truth_of(table, 1000, **options))
    assert table["delivered"].min() >= 0.8
    assert 0.72 < table["occupancy"].max() <= 0.75


@pytest.mark.thorough
@pytest.mark.parametrize(
    "laws", [{"service": jq.Deterministic(1)}, {"service": LOG_NORMAL, "patience": jq.Weibull(2, 90)}]
)
def test_many_intervals_alone_agree_with_a_simulation_of_each(laws):
    rng = np.random.default_rng(0)
    table = staff(forecast_of(np.geomspace(3, 400, 90), rng.uniform(150, 400, 90)), **laws)
    for row in table[::11].itertuples():
        service = jq.Queue(jq.Poisson(1), laws["service"], 9).service.scaled(row.handle_time_s)
        queue = jq.Queue(jq.Poisson(row.volume / 900), service, row.agents, patience=laws.get("patience"))
        found = jq.estimate(queue, jq.ServiceLevel(20), rtol=0.003, seed=1, max_seconds=3600)
        assert abs(row.service_level - found.value) < 4 * math.hypot(0.0025, (found.interval[1] - found.value) / 2)


@pytest.mark.parametrize("seed", range(20))
def test_the_formula_for_any_patience_gives_erlang_a(seed):
    load, patience, within, spare = np.exp(np.random.default_rng(seed).uniform([-2, -4, -4, -0.3], [7, 5, 0, 0.3]))
    promise = Promise(0.8, within, patience=jq.Exponential(patience))
    question = (load, 1.0, load * spare, promise)
    assert _any_patience(*question) == pytest.approx(erlang(*question), abs=2e-4)


def test_fractional_agents():
    forecast = forecast_of([100, 0], 180, 1800)
    table = staff(forecast, fractional=True, shrinkage=0.3)
    assert table["before_shrinkage"].tolist() == pytest.approx([13.03720647, 0], abs=1e-8)
    assert table["agents"][0] == pytest.approx(18.62458067, abs=1e-8)
    assert table["delivered"][0] == staff(forecast)["delivered"][0]
    assert staff(forecast, fractional=True, max_occupancy=0.7)["agents"][0] == pytest.approx(10 / 0.7)


@pytest.mark.parametrize("patience", [60, jq.Uniform(0, 120)])
@pytest.mark.parametrize("calls", [0.5, 100, 3000])
def test_fractional_agents_round_up_to_the_whole_ones(calls, patience):
    forecast = pd.DataFrame({"calls": [calls], "aht (s)": 180})
    options = {"interval": 1800, "patience": patience, "max_seconds": 1e-9}
    fractional = staff(forecast, fractional=True, **options)
    assert math.ceil(fractional["agents"][0]) == staff(forecast, **options)["agents"][0]
    assert fractional["service_level"][0] == pytest.approx(0.8)


def runs(text, **options):
    forecast = read_forecast(pd.read_csv(io.StringIO(text.replace(" ", "\n")), dtype=str), **options)
    return [(run.rows.tolist(), run.is_round_the_clock) for run in forecast.runs]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("Day,Time,Calls Mon,8:00,1 Mon,8:30,1 Tue,8:00,1 Tue,8:30,1", {}, [[0, 1], [2, 3]]),
        ("Day,Time,Calls Mon,8:00,1 Tue,8:00,1 Mon,8:30,1 Tue,8:30,1", {}, [[0, 2], [1, 3]]),
        ("Team,Time,Calls A,8:00,1 B,8:00,1 A,8:30,1 B,8:30,1", {}, [[0, 2], [1, 3]]),
        ("Time,Calls 9:00,1 8:30,1 8:00,1", {}, [[2, 1, 0]]),
        ("Time,Calls 8:00,1 8:30,1 13:00,1 13:30,1", {}, [[0, 1], [2, 3]]),
        ("Day,Time,Calls Mon,23:00,1 Mon,23:30,1 Tue,0:00,1", {}, [[0, 1, 2]]),
        ("Day,Time,Calls Mon,8:00,1 Mon,8:30,1 Tue,9:00,1", {}, [[0, 1], [2]]),
        ("Day,Time,Calls Mon,8:00,1 ,8:30,1 Tue,8:00,1 ,8:30,1", {}, [[0, 1], [2, 3]]),
        ("Time,Mon,Tue 8:00,5,6 8:30,7,8", {}, [[0, 1], [2, 3]]),
        ("Day,8:00,8:30 Mon,5,6 Tue,7,8", {}, [[0, 1], [2, 3]]),
        ("Day,Calls Mon,1 Mon,1 Tue,1", {"width": 1800}, [[0, 1], [2]]),
        ("Note,Calls a,1 b,1 c,1", {"width": 1800}, [[0, 1, 2]]),
    ],
)
def test_rows_that_follow_one_another_make_a_day(text, options, expected):
    assert runs(text, **options) == [(rows, False) for rows in expected]


def test_days_round_the_clock_are_joined_and_teams_are_not():
    rows = " ".join(f"{name},{hour}:00,1" for name in ("Mon", "Tue") for hour in (0, 8, 16))
    assert runs(f"Day,Time,Calls {rows}") == [([0, 1, 2, 3, 4, 5], True)]
    teams = rows.replace("Mon", "Sales").replace("Tue", "Help")
    assert runs(f"Team,Time,Calls {teams}") == [([0, 1, 2], True), ([3, 4, 5], True)]


WITH_AGENTS = "Start,Calls,AHT (s),Agents\n08:00,100,180,20\n08:30,170,180,26\n"


def run(tmp_path, capsys, text, *flags):
    (tmp_path / "in.csv").write_text(text, "utf-8")
    status = main(["staff", str(tmp_path / "in.csv"), "--within=20s", *flags])
    printed = capsys.readouterr()
    return status, printed.out, printed.err


def test_a_roster_is_scheduled_agents_less_shrinkage(tmp_path, capsys):
    status, out, error = run(tmp_path, capsys, WITH_AGENTS, "--roster=agents", "--shrinkage=0.3", "--service-level=0.8")
    rows = list(csv.DictReader(io.StringIO(out)))
    assert (status, [(row["agents"], row["before_shrinkage"]) for row in rows]) == (0, [("20", "14"), ("26", "18")])
    assert list(rows[0])[-5:] == ["service_level", "occupancy", "abandonment", "mean_wait_s", "delivered"]
    assert "1 of 2 intervals miss" in error


def test_an_endless_wait_can_be_written_to_a_workbook(tmp_path, capsys):
    run(tmp_path, capsys, WITH_AGENTS.replace(",26", ",0"), "--roster=agents", f"--output={tmp_path / 'out.xlsx'}")
    assert float(pd.read_excel(tmp_path / "out.xlsx", engine="openpyxl")["mean_wait_s"][1]) == math.inf


def test_a_grid_has_a_roster_for_each_day(tmp_path, capsys):
    text = "Time,Mon calls,Mon agents,Tue calls,Tue agents,AHT (s)\n8:00,10,3,20,5,180\n8:30,30,6,,,180\n"
    _, out, _ = run(tmp_path, capsys, text, "--roster=Tue agents", "--roster=Mon agents", "--json")
    assert [row["agents"] for row in json.loads(out)["intervals"]] == [3, 6, 5, 0]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "give --service-level"),
        (["--roster=agents", "--carry-over"], "give one of them"),
        (["--service-level=0.8", "--fractional", "--carry-over"], "whole agents"),
        (["--roster=staff"], "no column 'staff'"),
        (["--roster=start", "--interval=30min"], "not a number of agents"),
        (["--roster=agents", "--max-seconds=0"], "max_seconds"),
        (["--roster=agents", "--variation=15"], "variation must be a share"),
        (["--roster=agents", "--plot=day.gif"], "must end in"),
    ],
)
def test_bad_flags_exit_2_with_the_cause(tmp_path, capsys, flags, cause):
    status, out, error = run(tmp_path, capsys, WITH_AGENTS, *flags)
    assert (status, out, cause in error) == (2, "", True)


@pytest.mark.parametrize("flags", [[], ["--carry-over"], ["--service=Deterministic(1)"]])
def test_out_of_time_there_are_still_agents_and_the_exit_is_3(tmp_path, capsys, flags):
    status, out, error = run(
        tmp_path, capsys, WITH_AGENTS, "--service-level=0.8", "--max-seconds=1e-9", "--json", *flags
    )
    found = json.loads(out)
    assert [(row["agents"], row["delivered"]) for row in found["intervals"]] == [(14, None), (21, None)]
    assert (status, found["converged"], "raise --max-seconds" in error) == (3, False, True)


def test_the_plot_shows_volume_agents_and_what_is_delivered(tmp_path, capsys):
    from matplotlib.figure import Figure

    table = staff(forecast_of(CALLS, 700))
    volumes, agents, levels = jq.plot.day(table, axes=Figure().subplots(3))
    for ax, name in ((volumes, "volume"), (agents, "agents"), (levels, "delivered")):
        assert ax.patches[-1].get_data().values[:3].tolist() == table[name][:3].tolist()
    text = WITH_AGENTS.replace("08:00", "$\\bad$ 08:00")
    assert run(tmp_path, capsys, text, "--roster=agents", f"--plot={tmp_path / 'day.svg'}")[0] == 0
    assert (tmp_path / "day.svg").stat().st_size
