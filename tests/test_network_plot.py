"""The picture of a network holds the right numbers."""

import math

import matplotlib
import pytest
from matplotlib import pyplot

import jaxqueue as jq

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def closed_afterwards():
    yield
    pyplot.close("all")


def widths(ax):
    return [bar.get_width() for bar in ax.patches]


def words(ax):
    return [text.get_text() for text in ax.texts]


def test_loads_are_stacked_by_class_beside_cobhams_waits():
    classes = {
        "high": jq.CustomerClass("till", jq.Exponential(1), arrivals=jq.Poisson(0.2)),
        "$low$": jq.CustomerClass("till", jq.Exponential(1), arrivals=jq.Poisson(0.3), priority=1),
        "browse": jq.CustomerClass("floor", jq.Exponential(6), arrivals=jq.Poisson(2)),
        "nobody": jq.CustomerClass("closed", jq.Exponential(1)),
    }
    shop = jq.Network({"till": jq.Station(1), "floor": jq.Station(math.inf), "closed": jq.Station(1)}, classes)
    loads, waits = jq.plot.network(shop, unit="min")
    assert widths(loads) == pytest.approx([0.2, 0.3, 0])
    assert loads.patches[1].get_x() == pytest.approx(0.2)
    assert words(loads) == ["0.5 of 1", "12 busy, no limit"]
    assert widths(waits) == pytest.approx([0.625, 1.25])
    assert words(waits) == ["0.625", "1.25", "no line"]
    assert [label.get_text() for label in waits.get_yticklabels()] == ["high", r"\$low\$", "browse"]
    assert waits.get_xlabel() == "mean wait per visit (min)"


def test_a_class_at_two_stations_loads_each_by_its_need():
    job = jq.CustomerClass({"a": 2, "b": 1}, jq.Exponential(1), arrivals=jq.Poisson(1))
    loads, waits = jq.plot.network(jq.Network({"a": jq.Station(2, 0), "b": jq.Station(4, 0)}, {"job": job}))
    assert words(loads) == ["1 of 2", "0.5 of 4"]
    assert words(waits) == ["no line; 50% turned away"] * 2


def test_a_queue_is_refused():
    with pytest.raises(ValueError, match="takes a Network"):
        jq.plot.network(jq.Queue(jq.Poisson(1), jq.Exponential(1), 2))
