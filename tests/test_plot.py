"""Pictures hold the right numbers. Formulas keep these quick; the notebooks draw simulated ones."""

import math
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import jaxqueue as jq
from jaxqueue import plot
from jaxqueue.cli import main

matplotlib.use("agg")

MM1 = ["estimate", "--arrivals=Poisson(0.5)", "--service=Exponential(1)", "--servers=1"]


@pytest.fixture(autouse=True)
def closed_afterwards():
    yield
    pyplot.close("all")


def curves(ax):
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def test_servers_has_the_metric_erlang_and_the_target_and_leaves_out_unstable_counts():
    queue = jq.Queue(jq.Gamma(0.25, 2), jq.Exponential(1), 6)
    drawn = curves(plot.servers(queue, jq.WaitAbove(0), range(3, 8), target=0.2))
    assert drawn["exact"][0].tolist() == [5, 6, 7]
    assert drawn["exact"][1, 1] == pytest.approx(jq.estimate(queue, jq.WaitAbove(0)).value)
    assert drawn["Erlang C"][1] == pytest.approx([0.5541, 0.2848, 0.1351], abs=1e-4)
    assert drawn["target 0.2"][1] == pytest.approx(0.2)


def test_the_chosen_count_is_marked_and_erlang_does_not_set_the_scale():
    queue = jq.Queue(jq.Gamma(0.1, 30), jq.Exponential(60), 760)
    ax = plot.servers(queue, jq.MeanWait(), chosen=800, unit="s")
    drawn = curves(ax)
    assert drawn["800 servers"][0].tolist() == [800, 800]
    assert drawn["Erlang C (below the picture)"][1].max() < 1e-6 * drawn["exact"][1].min() < 1e-5 * ax.get_ylim()[0]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("servers", "mean wait (s)")


def test_the_band_is_the_interval():
    queue = jq.Queue(jq.Gamma(0.1, 2), jq.Uniform(0, 1), 10, 0)
    heights = plot.servers(queue, jq.Loss(), [10, 11]).collections[0].get_paths()[0].vertices
    assert np.unique(heights[heights[:, 0] == 10, 1]) == pytest.approx(
        jq.estimate(queue, jq.Loss(), rtol=0.05).interval
    )


def test_values_that_underflow_are_drawn_as_logarithms():
    ax = plot.servers(jq.Queue(jq.Poisson(100), jq.Exponential(1), 1000, 0), jq.Loss())
    assert (ax.get_ylabel(), curves(ax)["exact"][:, 4].tolist()) == (
        "log10 of share turned away",
        pytest.approx([1000, -611.03], abs=0.01),
    )


def test_a_tail_lies_beside_its_asymptote():
    drawn = curves(plot.tail(jq.Queue(jq.Poisson(0.5), jq.Exponential(1), 1), [jq.WaitAbove(t) for t in (20, 10)]))
    for name in ("exact", "asymptote"):
        assert drawn[name] == pytest.approx(np.array([[10, 20], 0.5 * np.exp([-5, -10])]))


def test_elasticities_are_sorted_bars():
    def build(params):
        return jq.Queue(jq.Poisson(params["rate"]), jq.Exponential(params["$mean_$"]), 1)

    ax = plot.elasticities(jq.sensitivity(build, {"rate": 0.5, "$mean_$": 1.0}, jq.MeanWait()))
    ax.figure.canvas.draw()
    assert [bar.get_width() for bar in ax.patches] == pytest.approx([2, 3], rel=1e-4)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["rate", "$mean_$"]


@pytest.mark.slow
def test_the_build_up_ends_with_every_server_busy():
    drawn = curves(plot.build_up(jq.loss_profile(jq.Queue(jq.Poisson(5), jq.Exponential(1), 15, 0))))
    assert drawn["y = 0: the busy servers"][:, -1] == pytest.approx([0, 15])


@pytest.mark.parametrize(("days", "options"), [(0.1, {}), (3, {}), (20, {"hours": "9-12", "weekdays": "Mon-Fri"})])
def test_the_checks_of_a_fit(days, options):
    at, length = np.random.default_rng(0).uniform(0, [[days * 86_400], [60]], (2, 3000))
    log = jq.read_log(pd.DataFrame({"at": 1.7e9 + at, "d": length}), "at", "d", **options)
    axes = plot.fit(jq.fit(log, servers=()))
    times, survival = curves(axes[0, 1])["Uniform"]
    assert abs(survival - (1 - times / 60)).max() < 1.95 / math.sqrt(log.usable)
    assert axes[1, 0].patches[-1].get_data().values.mean() == pytest.approx(125 / days, rel=4 / math.sqrt(log.usable))


@pytest.mark.parametrize(
    ("flags", "text"),
    [
        (["--metric=MeanWait"], "Erlang C"),
        (["--metric=WaitAbove(9)"], "asymptote"),
        (["--metric=MeanWait", "--sensitivity"], "service mean"),
    ],
)
def test_the_command_draws_what_suits_the_question(tmp_path, flags, text):
    assert main([*MM1, *flags, "--plot", str(tmp_path / "picture.svg")]) == 0
    assert text in (tmp_path / "picture.svg").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "flags", "cause"),
    [("a.doc", [], ".png"), ("absent/a.png", [], "folder"), ("a.png", ["--plot-kind=build-up"], "--waiting-room 0")],
)
def test_a_picture_that_cannot_be_made_is_refused_before_the_work(tmp_path, capsys, name, flags, cause):
    assert main([*MM1, "--metric=MeanWait", "--plot", str(tmp_path / name), *flags]) == 2
    printed = capsys.readouterr()
    assert (printed.out, cause in printed.err) == ("", True)


def test_without_matplotlib_the_extra_is_named(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="extra 'plot'"):
        plot.servers(jq.Queue(jq.Poisson(1), jq.Exponential(1), 2), jq.MeanWait())
    assert main([*MM1, "--metric=MeanWait", "--plot", str(tmp_path / "a.png")]) == 2
    assert "extra 'plot'" in capsys.readouterr().err


def test_importing_leaves_the_heavy_libraries_alone():
    code = "import sys, jaxqueue.plot, jaxqueue.cli; print({'pandas', 'matplotlib', 'openpyxl'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_quantile_of_0_and_a_service_level_are_drawn_on_a_linear_axis():
    queue = jq.Queue(jq.Poisson(10), jq.Exponential(1), 15)
    waits = jq.plot.servers(queue, jq.WaitQuantile(0.8), target=0)
    levels = jq.plot.servers(queue, jq.ServiceLevel(0.1), target=0.8)
    assert waits.get_yscale() == levels.get_yscale() == "linear"
    assert waits.lines[0].get_ydata()[-1] == pytest.approx(0, abs=1e-200)
    assert waits.lines[0].get_ydata()[0] == pytest.approx(
        jq.estimate(queue.replace(servers=11), jq.WaitQuantile(0.8)).value
    )


@pytest.mark.parametrize(
    ("tails", "present"), [([(2, 3), (4, 3)], "3"), ([(2, 3), (4, 6)], "k")], ids=["one level moves", "both move"]
)
def test_the_label_of_a_joint_tail_names_no_level_that_moves(tails, present):
    queue = jq.Queue(jq.Poisson(0.5), jq.Exponential(1), servers=1)
    ax = jq.plot.tail(queue, [jq.JointTail(*levels) for levels in tails], unit="s")
    assert ax.get_xlabel() == "work, x (s)"
    assert ax.get_ylabel().replace("\n", " ") == f"share of time with work over x and {present} or more present"
