"""Networks and schedules as models: their checks, traffic equations and loads."""

import math
import pickle

import jax
import numpy as np
import pytest

from jaxqueue import Deterministic, Exponential, Poisson, Slotted
from jaxqueue.model.network import CustomerClass, Network, Station
from jaxqueue.model.schedule import Schedule

UNIT = Exponential(1)


def feedback(rate=1.2, servers=3):
    return Network(
        {"b": Station(2), "a": Station(servers)},
        {
            "second": CustomerClass("b", Exponential(0.8), then={"first": 0.25}),
            "first": CustomerClass("a", UNIT, arrivals=Poisson(rate), then={"second": 1}),
        },
    )


def one_station(place, **options):
    return Network(
        {"s": place}, {"c": CustomerClass(**{"station": "s", "service": UNIT, "arrivals": Poisson(1)} | options)}
    )


def test_traffic_equations():
    assert feedback().flows == pytest.approx({"first": 1.6, "second": 1.6})
    assert feedback().loads == pytest.approx({"a": 1.6, "b": 1.28})


def test_flows_of_random_routes_balance():
    rng = np.random.default_rng(0)
    for _ in range(20):
        names = list("abcde")
        rows = rng.dirichlet(np.ones(6), 5)[:, :5] * (rng.random((5, 5)) < 0.5)
        classes = {
            name: CustomerClass(
                "s", UNIT, arrivals=Poisson(1) if name == "a" else None, then=dict(zip(names, row, strict=True))
            )
            for name, row in zip(names, rows, strict=True)
        }
        flows = np.array(list(Network({"s": Station(math.inf)}, classes).flows.values()))
        assert flows == pytest.approx(np.eye(5)[0] + flows @ rows)


def test_a_network_is_a_value_that_keeps_its_order():
    network = feedback()
    leaves, structure = jax.tree.flatten(network)
    names = {"Network": Network, "Station": Station, "CustomerClass": CustomerClass}
    written = eval(repr(network), names | {"Exponential": Exponential, "Poisson": Poisson})
    for copy in (jax.tree.unflatten(structure, leaves), pickle.loads(pickle.dumps(network)), written):
        assert (copy, hash(copy), list(copy.classes)) == (network, hash(network), ["second", "first"])
    assert network.with_servers("a", 4) == feedback(servers=4) != network


def test_an_overloaded_station_is_named_with_its_load():
    with pytest.raises(ValueError, match=r"station 'b': a load of 2\.13333 erlangs on 2 servers.*at least 3"):
        feedback(rate=2).require_steady_state()
    assert feedback(rate=2).fewest_servers("b") == 3
    with pytest.raises(ValueError, match=r"load of 10 erlangs on a mean of 9 servers"):
        one_station(Station(Schedule([8, 10], 5)), arrivals=Poisson(10)).require_steady_state()


def test_only_what_is_surely_unstable_is_refused():
    # The first station lets less than one a unit of time through, though ten are offered.
    thinned = Network(
        {"gate": Station(1, 0), "desk": Station(1)},
        {
            "in": CustomerClass("gate", UNIT, arrivals=Poisson(10), then={"on": 1}),
            "on": CustomerClass("desk", UNIT),
        },
    )
    thinned.require_steady_state()
    assert thinned.unavoidable_load("desk") == 0
    # Services outlast the short breaks, so this server is hardly ever idle.
    one_station(Station(Schedule([1, 0], 0.01)), arrivals=Poisson(0.8)).require_steady_state()
    one_station(Station(1), arrivals=Deterministic(1), service=Deterministic(1)).require_steady_state()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: one_station(Station(2), then={"d": 1}), "then of class 'c' leads to an unknown class 'd'"),
        (lambda: one_station(Station(2), station="t"), "class 'c' is at an unknown station 't'"),
        (lambda: one_station(Station(2), if_lost={"c": 0.7, "d": 0.4}), "if_lost=.* sum to 1.1"),
        (lambda: one_station(Station(2), then={"c": -0.1}), "0 or more"),
        (lambda: one_station(Station(2), then="c"), "each next class its chance"),
        (lambda: one_station(Station(2), then={"c": 1}), "class 'c' has no exit"),
        (lambda: one_station(Station(2, 0), if_lost={"c": 0.5}), "class 'c' has no time in it"),
        (lambda: one_station(Station(2), service=Deterministic(0), then={"c": 0.5}), "no time in it"),
        (lambda: one_station(Station(2), station={"s": 3}), "class 'c' needs 3 servers at station 's'"),
        (lambda: one_station(Station(Schedule([1, 2], 1)), reserve=2), "a reserve of 2"),
        (lambda: one_station(Station(2), arrivals=None), "no class has arrivals"),
        (lambda: one_station(Station(2), arrivals=Slotted([1])), "Slotted"),
        (lambda: one_station(2), "must be a Station"),
        (lambda: Network({str(i): Station(1) for i in range(257)}, {}), "at most 256 stations"),
        (
            lambda: Network(
                {"a": Station(1, 0), "b": Station(1)},
                {"c": CustomerClass({"a": 1, "b": 1}, UNIT, arrivals=Poisson(1))},
            ),
            "give station 'b' waiting_room=0",
        ),
        (lambda: feedback().classes_of("frist"), "did you mean first"),
        (lambda: Schedule([0, 0], 1), "all zero"),
        (lambda: Schedule([1, 2.5], 1), r"servers\[1\] must be a whole number"),
        (lambda: Schedule([1], 0), "width must be greater than 0"),
        (lambda: Schedule([1], 1, "yes"), "True or False"),
    ],
)
def test_bad_models_are_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()
