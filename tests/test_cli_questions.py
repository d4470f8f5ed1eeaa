"""The flags of estimate and size for what is sought, for percentiles, schedules and networks."""

import json

import pytest

from jaxqueue.cli import main

CALLS = ["--arrivals=Poisson(100/30min)", "--service=Exponential(180s)"]
TANDEM = """
[stations.first]
servers = 1
[stations.second]
servers = 1
[classes.a]
station = "first"
arrivals = "Poisson(0.5)"
service = "Exponential(1)"
then = { b = 1 }
[classes.b]
station = "second"
service = "Exponential(1.5)"
"""


def record(capsys, *flags):
    assert main([*flags, "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.fixture
def tandem(tmp_path):
    (tmp_path / "tandem.toml").write_text(TANDEM)
    return f"--model={tmp_path / 'tandem.toml'}"


def test_size_finds_a_waiting_room_or_a_rate(capsys):
    single = ["--arrivals=Poisson(0.9)", "--service=Exponential(1)", "--servers=1", "--metric=Loss", "--target=1e-6"]
    assert record(capsys, "size", *single, "--find=waiting-room")["waiting_room"] == 109
    rate = ["size", *CALLS, "--servers=14", "--metric=ServiceLevel(20s)", "--target=80%", "--find=arrival-rate"]
    assert 1800 * record(capsys, *rate)["arrival_rate"] == pytest.approx(108.68, abs=0.005)
    main(rate)
    printed = capsys.readouterr().out
    assert "217.37 an hour" in printed and printed.count("With ") == 1


def test_a_time_for_patience_is_an_exponential_mean_and_abandonment_is_shown(capsys):
    flags = ["size", *CALLS, "--metric=WaitAbove(20s)", "--target=20%"]
    found = record(capsys, *flags, "--patience=30s")
    assert found["estimate"]["value"] == record(capsys, *flags, "--patience=Exponential(30s)")["estimate"]["value"]
    main([*flags, "--patience=30s"])
    printed = capsys.readouterr()
    assert "8 servers" in printed.out and "Abandonment: 0.2968" in printed.out and "ServiceLevel" in printed.err


def test_a_percentile_takes_and_shows_its_unit(capsys):
    found = record(capsys, "size", *CALLS, "--metric=WaitQuantile(0.99)", "--target=0.5min")
    same = record(capsys, "size", *CALLS, "--metric=WaitAbove(30s)", "--target=1%")
    assert (found["servers"], found["target"]) == (same["servers"], 30)
    main(["estimate", *CALLS, "--servers=12", "--metric=WaitQuantile(0.99)", "--metric=ServiceLevel(20s)"])
    assert [line.endswith("in seconds") for line in capsys.readouterr().out.splitlines()] == [True, False]


@pytest.mark.thorough
def test_a_model_file_is_estimated_and_sized_by_station(capsys, tandem, tmp_path):
    """Two M/M/1 queues in tandem, with responses of 2 and 6."""
    picture = tmp_path / "network.svg"
    response = record(capsys, "estimate", tandem, "--metric=MeanResponse")
    assert response["value"] == pytest.approx(8, rel=4 * response["relative_std_error"] + 1e-9)
    found = record(capsys, "size", tandem, "--station=second", "--metric=MeanResponse", "--target=3.6")
    assert (found["servers"], found["station"]) == (3, "second")
    busy = record(capsys, "estimate", tandem, "--metric=MeanBusy(of=second)", "--growth=1.2", f"--plot={picture}")
    assert busy["value"] == pytest.approx(0.9, rel=4 * busy["relative_std_error"] + 1e-9)
    assert "second" in picture.read_text()


@pytest.mark.thorough
def test_each_interval_of_a_schedule_and_a_cycle_together_is_printed(capsys):
    flags = ["--arrivals=Periodic([60/h, 180/h], width=1h)", "--service=Exponential(3min)", "--metric=WaitAbove(0)"]
    assert main(["estimate", *flags, "--servers=Schedule([6, 9, 11, 13], width=30min)", "--rtol=0.05"]) == 0
    names = [line.split(": ")[0] for line in capsys.readouterr().out.splitlines()[1:]]
    assert names == ["  from 0:00", "  from 0:30", "  from 1:00", "  from 1:30"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["estimate", *CALLS], "give --servers"),
        (["estimate", *CALLS, "--servers=12", "--traffic=trace"], "give --log"),
        (["estimate", *CALLS, "--servers=12", "--patience=0"], "--waiting-room 0"),
        (["estimate", *CALLS, "--servers=Exponential(1s)"], "--servers"),
        (["estimate", "MODEL", "--servers=3"], "leave out --servers"),
        (["size", *CALLS, "--target=1s", "--find=waiting-room"], "needs --servers"),
        (["size", *CALLS, "--target=1s", "--find=room"], "waiting_room"),
        (["size", *CALLS, "--target=1s", "--station=first"], "give --model"),
        (["size", "MODEL", "--target=1", "--station=frist"], "first"),
    ],
)
def test_flags_that_do_not_go_together_exit_2(capsys, tandem, flags, cause):
    status = main([*(tandem if flag == "MODEL" else flag for flag in flags), "--metric=MeanWait"])
    error = capsys.readouterr().err
    assert (status, error.count("\n"), cause in error) == (2, 1, True), error
