"""Rows whose model is more than a plain queue: networks, schedules, batches and logs."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxqueue as jq
from jaxqueue import Batches, Schedule, read_model, trace_of
from jaxqueue.batch.rows import read_scenarios
from jaxqueue.cli import main

OPTIONS = {"rtol": 0.05, "confidence": 0.95, "seed": 0, "method": "auto", "max_seconds": 600}
TANDEM = """
[stations.a]
servers = 1
[stations.b]
servers = 1
[classes.first]
station = "a"
service = "Exponential(1)"
arrivals = "Poisson({rate})"
then = {{second = 1}}
[classes.second]
station = "b"
service = "Exponential(0.5)"
"""


def test_a_row_is_made_again_when_its_model_file_changes(tmp_path):
    (tmp_path / "table.csv").write_text("name,model,metric\nline,line.toml,MeanWait\n")

    def run(text):
        (tmp_path / "line.toml").write_text(text)
        frame = jq.batch(tmp_path / "table.csv", tmp_path / "out.jsonl")
        return frame["value"].item(), len((tmp_path / "out.jsonl").read_text().splitlines())

    # Each station is M/M/1, with a mean wait of its load / (service rate - arrival rate).
    assert run(TANDEM.format(rate=0.5)) == (pytest.approx(0.5 / 0.5 + 0.25 / 1.5), 1)
    assert run("# Only a comment is new.\n" + TANDEM.format(rate=0.5))[1] == 1
    assert run(TANDEM.format(rate=0.8)) == (pytest.approx(0.8 / 0.2 + 0.4 / 1.2), 2)
    loaded = jq.load_results(tmp_path / "out.jsonl")
    assert jq.parse(loaded["model"].item()) == read_model(tmp_path / "line.toml")
    assert loaded["servers"].isna().all()


def test_every_kind_of_row_keeps_its_whole_model(tmp_path):
    rng = np.random.default_rng(0)
    calls = pd.DataFrame({"at": 1.7e9 + rng.exponential(30, 400).cumsum(), "talk": rng.exponential(60, 400)}).round(1)
    calls.to_csv(tmp_path / "calls.csv", index=False)
    (tmp_path / "line.toml").write_text(TANDEM.format(rate=0.5))
    network = read_model(tmp_path / "line.toml")
    log = jq.read_log(tmp_path / "calls.csv", "at", "talk")
    trace = trace_of(log)
    shifts = Schedule([8, 16], width=1.5)
    groups = Batches(jq.Poisson(1), 3)
    plain = {"arrivals": jq.Poisson(4), "service": jq.Exponential(1), "servers": 8}
    from_log = {"log": tmp_path / "calls.csv", "start": "at", "duration": "talk", "growth": 1.5, "servers": 8}
    cases = [
        ({"model": network}, network),
        (plain | {"servers": shifts}, jq.Queue(**plain | {"servers": shifts})),
        (plain | {"arrivals": groups}, jq.Queue(**plain | {"arrivals": groups})),
        (plain | {"model": "M/M/8", "log": "as agreed"}, jq.Queue(**plain)),
        ({"arrivals": trace, "servers": 8}, jq.Queue(trace, None, 8)),
        (from_log, jq.Queue(trace_of(log, growth=1.5), None, 8)),
    ]
    scenarios = read_scenarios([row | {"metric": "WaitQuantile(0.9)"} for row, _ in cases], OPTIONS)
    assert [each.built() for each in scenarios.values()] == [model for _, model in cases]


def test_a_schedule_is_not_answered_by_the_result_for_its_most_servers(tmp_path):
    row = {"name": "a", "arrivals": "Poisson(1)", "service": "Exponential(1)", "servers": 3, "metric": "MeanWait"}
    jq.batch([row], tmp_path / "out.jsonl", **OPTIONS)
    record = json.loads((tmp_path / "out.jsonl").read_text())
    assert read_scenarios([row], OPTIONS)["a"].is_answered_by(record)
    assert not read_scenarios([row | {"servers": "Schedule([2, 3], 5)"}], OPTIONS)["a"].is_answered_by(record)


@pytest.mark.thorough
def test_traces_and_batches_run_and_resume(tmp_path):
    rng = np.random.default_rng(0)
    calls = pd.DataFrame({"at": rng.exponential(2, 20_000).cumsum(), "talk (s)": rng.exponential(1, 20_000)}).round(3)
    calls.to_csv(tmp_path / "calls.csv", index=False)
    (tmp_path / "table.csv").write_text(
        "name,arrivals,service,log,start,duration,servers,metric\n"
        'pairs,"Batches(Poisson(0.25), 2)",Exponential(1),,,,1,MeanResponse\n'
        "logged,,,calls.csv,at,talk (s),1,MeanResponse\n"
    )
    first = jq.batch(tmp_path / "table.csv", tmp_path / "out.jsonl", **OPTIONS)
    replayed = jq.replay(calls["at"], calls["talk (s)"], 1)
    # In pairs at a load of 0.5, the mean response is (2 + 1) / 2 times that of M/M/1.
    truths = [3, (replayed["departure"] - replayed["arrival"]).mean()]
    assert first["value"].tolist() == pytest.approx(truths, rel=0.02)
    written = (tmp_path / "out.jsonl").read_text()
    assert main(["batch", str(tmp_path / "table.csv"), "-o", str(tmp_path / "out.jsonl"), "--rtol", "0.05"]) == 0
    assert (tmp_path / "out.jsonl").read_text() == written


def test_growth_beside_arrivals_is_not_dropped_in_silence(caplog):
    row = {"arrivals": "Poisson(1)", "service": "Exponential(1)", "servers": 3, "metric": "MeanWait"}
    read_scenarios([row | {"log": "", "growth": 2}], OPTIONS)
    assert "growth is read only" in caplog.text


def test_the_new_metrics_come_back_from_the_file(tmp_path):
    row = {"arrivals": "Poisson(0.5)", "service": "Exponential(1)", "servers": 1}
    metrics = ["WaitQuantile(0.3)", "ResponseQuantile(99%)", "ServiceLevel(2)"]
    jq.batch([row | {"metric": metric} for metric in metrics], tmp_path / "out.jsonl")
    values = jq.load_results(tmp_path / "out.jsonl")["value"].tolist()
    assert values == pytest.approx([0, 2 * np.log(100), 1 - 0.5 / np.e])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ({"model": "absent.toml"}, "cannot read the model file"),
        ({"model": "absent.toml", "servers": 3}, "its own servers"),
        ({"model": "Schedule([1, 2], 5)"}, "TOML file or a Network"),
        ({"log": "calls.csv", "servers": 3}, "start is empty"),
        ({"arrivals": "Poisson(1)", "servers": 3}, "service is empty"),
    ],
)
def test_bad_rows_are_refused(row, message):
    with pytest.raises(ValueError, match=message):
        jq.batch([row | {"metric": "MeanWait"}])
