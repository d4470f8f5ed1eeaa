"""Scenario tables, the results file, and resuming."""

import errno
import fcntl
import json
import math
import os
import random
import shutil
import subprocess
import sys
import time

import pandas as pd
import pytest
from scipy import stats
from truth import ROOT, queue_of

import jaxqueue as jq
from jaxqueue.batch import lock, results, scenario
from jaxqueue.cli import main

HEADER = "name,arrivals,service,servers,waiting_room,patience,metric"
SAMPLE = ROOT / "tests" / "data" / "results_v1.jsonl"


def erlang_b(load, servers):
    return stats.poisson.pmf(servers, load) / stats.poisson.cdf(servers, load)


def rows(count=3, **cells):
    plain = {"arrivals": "Poisson(4)", "service": "Exponential(1)", "waiting_room": 0, "metric": "Loss"}
    return [{"name": f"s{n}", "servers": n, **plain, **cells} for n in range(1, count + 1)]


def table(folder, scenarios):
    pd.DataFrame(scenarios).to_csv(folder / "scenarios.csv", index=False)
    return str(folder / "scenarios.csv")


def lines(path):
    return [json.loads(line) | {"seconds": None} for line in path.read_text().splitlines()]


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results.jsonl"


def test_each_row_gets_what_estimate_gives_in_any_order(out):
    scenarios = rows(3, service="Uniform(0, 2)", method="crude", rtol=0.05)
    scenarios[1]["seed"] = 2**64 - 1
    frame = jq.batch(scenarios[::-1], out, seed=7)
    assert frame["name"].tolist() == ["s3", "s2", "s1"]
    for row, seed in zip(frame.itertuples(), (7, 2**64 - 1, 7), strict=True):
        queue = queue_of("Poisson(4)", "Uniform(0, 2)", row.servers)
        alone = jq.estimate(queue, jq.Loss(), method="crude", rtol=0.05, seed=seed)
        assert (row.value, row.interval, row.replications) == (alone.value, alone.interval, alone.replications)
        assert abs(row.value / erlang_b(4, row.servers) - 1) < 4 * row.relative_std_error
    pd.testing.assert_frame_equal(jq.load_results(out), frame)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ('name,arrivals,service,servers,waiting_room,metric,rtol\né,Poisson(4),"Gamma(1, 2)",5,0,Loss,0.02\n', "utf-8"),
        ("Plan\r\n\r\n Name ;ARRIVALS;Service;Servers;Waiting Room;Metric;rtol\r\n"
         "é;poisson(4);Gamma(1, 2);5,0;0;loss;0,02\r\n;;;;;;\r\n", "cp1252"),
        ("metric\tname\tarrivals\tservice\tservers\twaiting-room\tpatience\trtol\n"
         "Loss()\té\tPoisson(240/min)\tGamma(1s, 2)\t5.0\t0\tN/A\t2%\n", "utf-16"),
    ],
)  # fmt: skip
def test_tables_are_read_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "plan.csv").write_bytes(text.encode(encoding))
    (row,) = jq.batch(tmp_path / "plan.csv").itertuples()
    assert (row.name, row.service, row.servers, row.rtol) == ("é", "Gamma(mean=1, scv=2)", 5, 0.02)
    assert row.value == pytest.approx(erlang_b(4, 5))


def test_workbooks_and_frames_of_objects(tmp_path):
    frame = pd.DataFrame(rows(2)).assign(waiting_room=[0, None], servers=[3, 5], metric=["Loss", "MeanBusy"])
    frame.to_excel(tmp_path / "plan.xlsx", index=False)
    objects = frame.assign(arrivals=[jq.Poisson(4)] * 2, service=[stats.gamma(2, scale=0.5), jq.Exponential(1)])
    for source in (tmp_path / "plan.xlsx", objects.set_index("name")):
        found = jq.batch(source)
        assert found["value"].tolist() == pytest.approx([erlang_b(4, 3), 4])
        assert (found["name"].tolist(), found["waiting_room"].tolist()) == (["s1", "s2"], [0, math.inf])


def test_a_workbook_cell_in_error_is_pointed_out(tmp_path, caplog):
    pd.DataFrame(rows(1, patience="#DIV/0!")).to_excel(tmp_path / "plan.xlsx", index=False)
    jq.batch(tmp_path / "plan.xlsx")
    assert "cells that show an error" in caplog.text


def test_a_row_of_totals_is_skipped_but_a_scenario_named_total_is_not(tmp_path):
    for last, count in (({"name": "Total", "servers": 3}, 2), (rows(1)[0] | {"name": "Total"}, 3)):
        assert len(jq.batch(table(tmp_path, [*rows(2), last]))) == count


def test_a_row_with_no_name_is_named_by_its_content():
    unnamed = pd.DataFrame(rows(3)).drop(columns="name")
    assert jq.batch(unnamed)["name"].tolist() == jq.batch(unnamed[::-1])["name"].tolist()[::-1]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"service": "Exponentail(1)"}, "line 3 .'s3'.: service: .* did you mean Exponential"),
        ({"servers": 2.5}, "servers must be a whole number"),
        ({"servers": "many"}, "servers must be a number, not 'many'"),
        ({"servers": None}, "servers is empty"),
        ({"waiting_room": None, "metric": "MeanWait"}, "no steady state"),
        ({"metric": "Poisson(1)"}, "metric"),
        ({"metric": "[Loss, MeanBusy]"}, "its own row"),
        ({"arrivals": "Loss"}, "arrivals must be"),
        ({"service": "Exponential(3min)"}, "has a unit"),
        ({"name": "s1"}, "line 1 has this name too"),
        ({"rtol": 5}, "rtol must be below 1"),
        ({"seed": -1}, "seed must be"),
        ({"method": "tilt"}, "did you mean tilted"),
        ({"patiance": "Exponential(1)"}, "rename it patience"),
    ],
)
def test_every_row_is_checked_before_any_work(out, cells, message):
    scenarios = rows(3)
    scenarios[2] |= cells
    with pytest.raises(ValueError, match=message):
        jq.batch(scenarios, out)
    assert not out.exists()


def test_bad_rows_are_listed_together_and_unread_columns_named(caplog):
    with pytest.raises(ValueError, match=r"(?s)line 1 .*line 10 .*and 2 more bad rows"):
        jq.batch(rows(12, metric="Los", capacity=3))
    assert "not read: capacity" in caplog.text
    with pytest.raises(ValueError, match="no column metric"):
        jq.batch(pd.DataFrame(rows()).drop(columns="metric"))


def test_a_row_that_fails_is_recorded_once_and_the_rest_go_on(tmp_path, out, capsys):
    scenarios = rows(3, method="exact")
    scenarios[1] |= {"arrivals": "Gamma(1, 2)", "service": "Uniform(0, 1)"}
    for _ in range(2):
        assert main(["batch", table(tmp_path, scenarios), "--out", str(out)]) == 3
        assert ["error" in line for line in lines(out)] == [False, True, False]
        assert "s2: failed: no exact formula" in capsys.readouterr().out
    frame = jq.load_results(out)
    assert (frame["converged"].tolist(), frame["value"].isna().tolist()) == ([True, False, True], [False, True, False])


def test_a_passing_fault_is_retried_and_ctrl_c_writes_no_half_result(tmp_path, out, monkeypatch):
    faults = [KeyboardInterrupt(), MemoryError("none left")]

    def faulty(*arguments, **options):
        raise faults.pop()

    with monkeypatch.context() as patch:
        patch.setattr(scenario, "step_estimate", faulty)
        assert main(["batch", table(tmp_path, rows()), "--out", str(out)]) == 130
    assert [line["error"] for line in lines(out)] == ["MemoryError: none left"]
    assert jq.batch(rows(), out)["converged"].all()
    assert jq.load_results(out)["error"].isna().tolist() == [True] * 3


def test_only_a_changed_scenario_is_made_again(out):
    jq.batch(rows(3), out)
    before, changed = out.read_bytes(), rows(3, arrivals="poisson(rate=4.0)")
    jq.batch(changed[::-1], out, max_seconds=5)
    assert out.read_bytes() == before
    changed[0]["servers"], changed[2]["seed"] = 9, 1
    jq.batch(changed, out)
    assert out.read_bytes().startswith(before)
    assert [line["name"] for line in lines(out)[3:]] == ["s1", "s3"]
    assert jq.load_results(out)["value"][0] == pytest.approx(erlang_b(4, 9))
    assert jq.batch(rows(3), out)["value"][0] == jq.load_results(out)["value"][0] == pytest.approx(0.8)


def test_a_result_cut_short_is_made_again_only_with_more_time(out):
    for seconds, count in ((0.05, 1), (0.05, 1), (0.01, 1), (0.06, 2)):
        frame = jq.batch(rows(1, service="Uniform(0, 2)"), out, method="crude", rtol=1e-9, max_seconds=seconds)
        assert (len(lines(out)), frame["converged"][0]) == (count, False)


def test_a_file_cut_at_any_byte_is_repaired(out):
    jq.batch(rows(2), out)
    whole, unbroken = out.read_bytes(), lines(out)
    end = whole.index(b"\n")
    for length in [0, 1, 30, end, end + 1, end + 2, len(whole) - 1, *random.Random(0).sample(range(len(whole)), 15)]:
        for zeros in (0, 9) if length > 0 else (0,):
            out.write_bytes(whole[:length] + bytes(zeros))
            assert len(jq.load_results(out)) <= 2
            jq.batch(rows(2), out)
            assert lines(out) == unbroken


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda ours: HEADER.encode(), "not a jaxqueue results file"),
        (lambda ours: b'{"name": "s1", "value": 1}\n', "not a jaxqueue results file"),
        (lambda ours: b'{"name": "s1", "val', "not a jaxqueue results file"),
        (lambda ours: bytes(100), "not a jaxqueue results file"),
        (lambda ours: b"\xff\xfe[" * 9, "not a jaxqueue results file"),
        (lambda ours: ours + b"my notes", "line 3 is not a jaxqueue result"),
        (lambda ours: ours + b'{"mine": 1}', "line 3 is not a jaxqueue result"),
        (lambda ours: ours + ours[:90] + b"\n" + ours, "line 3 is not a jaxqueue result"),
        (lambda ours: ours + ours.replace(b'"interval"', b'"other"'), "line 3 is not a jaxqueue result"),
        (lambda ours: ours.replace(b'"format_version": 1', b'"format_version": 2'), "newer format version 2"),
        (lambda ours: ours + ours.replace(b'"format_version": 1', b'"format_version": 12')[:90], "version 12"),
    ],
)
def test_what_is_not_ours_is_left_as_it_is(out, spoil, message):
    jq.batch(rows(2), out)
    out.write_bytes(content := spoil(out.read_bytes()))
    for use in (lambda: jq.batch(rows(3), out), lambda: jq.load_results(out)):
        with pytest.raises(ValueError, match=message):
            use()
    assert out.read_bytes() == content


def test_a_second_writer_is_refused_under_any_name(tmp_path, out):
    (tmp_path / "link.jsonl").symlink_to(out)
    with results.opened(out):
        for path in (out, tmp_path / "link.jsonl"):
            with pytest.raises(ValueError, match="another batch is writing"):
                jq.batch(rows(), path)
    assert len(jq.batch(rows(), out)) == 3


def failing(code):
    def fail(*arguments):
        raise OSError(code, os.strerror(code))

    return fail


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EINVAL])
def test_a_file_system_without_locks_still_has_one_writer(out, monkeypatch, code):
    monkeypatch.setattr(fcntl, "flock", failing(code))
    monkeypatch.setattr(os, "fsync", failing(errno.EINVAL))
    with results.opened(out), pytest.raises(ValueError, match=f"another batch is writing.*{os.getpid()}"):
        jq.batch(rows(), out)
    for _ in range(2):
        assert jq.batch(rows(), out)["value"][0] == pytest.approx(0.8)


def test_the_marker_of_a_killed_batch_is_removed_or_named(out, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(errno.ENOSYS))
    marker = out.with_name(".results.jsonl.jaxqueue-writer")
    with subprocess.Popen([sys.executable, "-S", "-c", ""]) as ended:
        pass
    for unknown in (f"{ended.pid} another-node", ""):
        marker.write_text(unknown)
        with pytest.raises(ValueError, match=f"delete {marker} and run again"):
            jq.batch(rows(), out)
    marker.write_text(f"{ended.pid} {lock._machine()}")
    assert (len(jq.batch(rows(), out)), marker.exists()) == (3, False)


def test_a_path_that_cannot_be_a_results_file(tmp_path):
    for path, message in ((tmp_path, "not a plain file"), (tmp_path / "no" / "r.jsonl", "cannot write to")):
        with pytest.raises(ValueError, match=message):
            jq.batch(rows(), path)


def test_a_full_disk_keeps_the_earlier_lines(tmp_path, out):
    code = (
        "import resource, sys; from jaxqueue.cli import main; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (1500, 1500)); sys.exit(main())"
    )
    command = ["batch", table(tmp_path, rows(5)), "--out", str(out)]
    # Python would cut short any bytecode that it wrote under this limit, and every later import of it would fail.
    finished = subprocess.run([sys.executable, "-B", "-c", code, *command], capture_output=True, text=True)
    assert (finished.returncode, "Traceback" in finished.stderr) == (2, False)
    assert "cannot write to results.jsonl: File too large. Its 2 earlier results are kept" in finished.stderr
    before = out.read_bytes()
    assert (len(lines(out)), main(command), len(lines(out)), out.read_bytes().startswith(before)) == (2, 0, 5, True)


@pytest.mark.parametrize(
    ("count", "kills", "cells"),
    [
        (300, 1, {}),
        pytest.param(60, 8, {"service": "Uniform(0, 2)", "method": "simulation", "rtol": 0.02}, marks=pytest.mark.slow),
    ],
)
def test_a_batch_killed_at_random_moments_resumes_to_the_same_results(tmp_path, out, count, kills, cells):
    scenarios = [row | {"servers": 4 + n % 12, "seed": n} for n, row in enumerate(rows(count, **cells))]
    command, chance = ["batch", table(tmp_path, scenarios), "--out"], random.Random(1)
    assert main([*command, str(tmp_path / "unbroken.jsonl")]) == 0
    out.touch()
    for _ in range(kills):
        size = out.stat().st_size + chance.randrange(1, 3000)
        with subprocess.Popen([sys.executable, "-m", "jaxqueue", *command, out], stdout=subprocess.DEVNULL) as process:
            while out.stat().st_size < size and process.poll() is None:
                time.sleep(0.001)
            time.sleep(chance.uniform(0, 0.01))
            process.kill()
    assert 0 < len(jq.load_results(out)) < count
    assert main([*command, str(out)]) == 0
    assert lines(out) == lines(tmp_path / "unbroken.jsonl")


def test_the_stored_version_1_sample_opens_and_resumes(out):
    frame = jq.load_results(SAMPLE).set_index("name")
    assert frame.index.tolist() == ["formula", "rare", "daily", "never", "cut short", "failed"]
    assert frame.loc["formula", "value"] == pytest.approx(erlang_b(4, 5))
    assert frame.loc["rare", "interval"][0] < 5.665e-7 < frame.loc["rare", "interval"][1]
    assert [part.method for part in frame.loc["daily", "by_interval"]] == ["crude", "crude"]
    assert (frame.loc["never", "servers"], frame.loc["never", "log_interval"]) == (math.inf, (-math.inf, -math.inf))
    assert frame["converged"].tolist() == [True] * 4 + [False] * 2
    assert frame.loc["failed", "error"].startswith("no exact formula")
    shutil.copy(SAMPLE, out)
    jq.batch(
        [
            {"name": line["name"], **line["scenario"]} | {"servers": line["scenario"]["servers"] or "inf"}
            for line in lines(out)[:5]
        ],
        out,
    )
    assert out.read_bytes() == SAMPLE.read_bytes()


def test_numbers_that_json_cannot_hold_come_back():
    queue = queue_of("Poisson(1)", "Exponential(1)", 500)
    tiny = jq.estimate(queue, jq.Loss())
    endless = jq.estimate(queue_of("Poisson(0.5)", "Pareto(1.5, 1)", 1, None), jq.MeanWait())
    unseen = jq.estimate(queue_of("Poisson(4)", "Uniform(0, 2)", 30), jq.Loss(), method="crude", max_seconds=0.05)
    assert (tiny.value, endless.value, unseen.value) == (0, math.inf, 0)
    for result in (tiny, endless, unseen):
        assert results.estimate_in(json.loads(json.dumps(result.to_dict(), allow_nan=False))) == result


def test_info(capsys, monkeypatch):
    monkeypatch.setenv("JAXQUEUE_KERNEL", "jax")
    assert main(["info"]) == 0
    assert {"jaxqueue", jq.__version__, "cpu:0", "(pure"} <= set(capsys.readouterr().out.split())
    assert main(["info", "--json"]) == 0
    info = json.loads(capsys.readouterr().out)
    assert (info["kernel"], info["devices"][0]["kind"], info["threads"] <= os.cpu_count()) == ("jax", "cpu", True)
