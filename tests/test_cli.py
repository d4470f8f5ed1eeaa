"""The command, from flags."""

import json
import os
import stat
import subprocess
import sys

import pytest

from jaxqueue.cli import main

MODEL = {
    "--arrivals": "Gamma(mean=0.1, scv=2)",
    "--service": "Uniform(0, 1)",
    "--servers": "10",
    "--waiting-room": "0",
    "--metric": "Loss",
}


def arguments(**changes):
    flags = MODEL | {f"--{name.replace('_', '-')}": value for name, value in changes.items()}
    return ["estimate", *(f"{flag}={value}" for flag, value in flags.items() if value is not None)]


@pytest.mark.smoke
def test_text_is_one_line_and_json_has_the_same_fields(capsys):
    assert main(arguments()) == 0
    line = capsys.readouterr()
    assert (line.out.count("\n"), line.err) == (1, "")
    assert main([*arguments(), "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert {
        "value",
        "log_value",
        "relative_std_error",
        "interval",
        "method",
        "converged",
        "warnings",
        "replications",
        "seconds",
        "seed",
    } <= set(record)
    assert line.out.startswith(f"Loss: {record['value']:.4g} ")
    assert abs(record["value"] / 0.05328 - 1) < 4 * record["relative_std_error"]


def test_units_may_differ_between_flags(capsys):
    flags = arguments(
        arrivals="Poisson(200/h)", service="Exponential(3min)", servers=14, waiting_room=None, metric="WaitAbove(20s)"
    )
    assert main([*flags, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == pytest.approx(0.1116, abs=1e-4)


def test_missing_the_precision_exits_3_and_still_prints(capsys):
    assert main(arguments(rtol="1e-9", max_seconds="0.01")) == 3
    printed = capsys.readouterr()
    assert "not converged" in printed.out
    assert printed.err.startswith("warning: ")


def test_values_that_no_float_holds_are_valid_json(capsys):
    flags = arguments(
        arrivals="Poisson(0.5)", service="Pareto(1.5, 1)", servers=1, waiting_room=None, metric="MeanWait"
    )
    assert main([*flags, "--metric=mean-busy", "--json"]) == 0
    wait, busy = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (wait["value"], busy["value"]) == (None, 0.5)
    assert "infinite" in wait["warnings"][0]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"service": "Unifrom(0, 1)"}, "did you mean Uniform?"),
        ({"metric": "Los"}, "did you mean Loss?"),
        ({"method": "crud"}, "did you mean crude?"),
        ({"server": "3"}, "--servers"),
        ({"service": "Exponential(mean=-1)"}, "mean must be greater than 0, not -1"),
        ({"arrivals": "Poisson(rate=nan)"}, "rate must be a finite number, not nan"),
        ({"servers": "-3"}, "servers must be 0 or more, not -3"),
        ({"servers": "2.5"}, "servers must be a whole number, not 2.5"),
        ({"servers": "nan"}, "servers must be a finite number"),
        ({"servers": "ten"}, "whole number"),
        ({"servers": "1e12"}, "at most 1,000,000"),
        ({"servers": None}, "--servers"),
        ({"waiting_room": "0.5"}, "whole number"),
        ({"service": "Erlang(2.5, mean=1)"}, "stages must be a whole number"),
        ({"service": "Discrete(values=[1, 2], probs=[0.5, 0.6])"}, "sums to 1.1"),
        ({"service": "Pareto(alpha=1, mean=1)"}, "infinite mean"),
        ({"arrivals": "Empirical([0, 0])"}, "every gap is zero"),
        ({"arrivals": "Deterministic(0)"}, "every gap is zero"),
        ({"service": "Empirical(" + "[" * 50_000}, "nested"),
        ({"service": "Gamma(" * 20_000}, "nested"),
        ({"service": "Loss"}, "--service takes a law"),
        ({"service": None}, "give --service"),
        ({"waiting_room": None}, "--waiting-room 0"),
        ({"waiting_room": None, "servers": "5", "metric": "MeanWait"}, "at least 6 servers"),
        ({"rtol": "nan"}, "rtol"),
        ({"seed": "x"}, "--seed"),
        ({"start": "when"}, "--log"),
        ({"bootstrap": "30"}, "--log"),
        ({"arrivals": "Poisson(128/h)"}, "Poisson rate has a unit but Uniform high has none"),
        ({"metric": "WaitAbove(20s)"}, "WaitAbove t has a unit but Gamma mean has none"),
        ({"arrivals": "Poisson(1/s)", "service": "LogNormal(mu=0, sigma=1)"}, "LogNormal(mean=, sd=)"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_bad_input_exits_2_with_one_line(capsys, changes, cause):
    assert main(arguments(**changes)) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert cause in printed.err
    assert len(printed.err) < 400


def run_module(tmp_path, flags, **environment):
    command = [sys.executable, "-m", "jaxqueue", *flags]
    return subprocess.run(
        command,
        capture_output=True,
        text=True,
        cwd=tmp_path,
        env=os.environ | {"XDG_CACHE_HOME": str(tmp_path)} | environment,
    )


def test_an_error_in_the_model_needs_no_backend(tmp_path):
    assert run_module(tmp_path, arguments(waiting_room=None), JAX_PLATFORMS="absent").returncode == 2


@pytest.mark.thorough
def test_the_compilation_cache_is_private(tmp_path):
    cache = tmp_path / "jaxqueue"
    assert run_module(tmp_path, arguments()).returncode == 0
    assert stat.S_IMODE(cache.stat().st_mode) == 0o700
    entries = list(cache.iterdir())
    assert entries
    for entry in entries:
        entry.unlink()
    cache.chmod(0o777)
    finished = run_module(tmp_path, arguments())
    assert (finished.returncode, list(cache.iterdir())) == (0, [])
    assert "others can write" in finished.stderr
