"""`estimate` and `simulate` on networks: what each metric means, what is refused, and runs that never settle."""

import dataclasses
import math

import numpy as np
import pytest
from truth import assert_agrees

import jaxqueue as jq
from jaxqueue import CustomerClass, Deterministic, Exponential, Network, Poisson, Station
from jaxqueue.engine.streams import make_keys
from jaxqueue.methods.plain import plain_sampler
from jaxqueue.model.network import as_network

RUN = {"method": "crude", "rtol": 0.02, "max_seconds": 600}


def redials(rate, chance, servers=2):
    return Network(
        {"lines": Station(servers, 0), "home": Station(math.inf)},
        {
            "call": CustomerClass("lines", Exponential(1), arrivals=Poisson(rate), if_lost={"redial": chance}),
            "redial": CustomerClass("home", Exponential(1), then={"call": 1}),
        },
    )


def one_class(arrivals, service, servers, room=None, patience=None):
    return as_network(jq.Queue(arrivals, service, servers, room, patience))


def test_metrics_are_end_to_end_or_per_visit():
    """Pairs come every 10. One is served for 2 and then for 3; the other waits 1, gives up, and is turned away."""
    first = CustomerClass(
        "desk",
        Deterministic(2),
        arrivals=jq.Batches(Deterministic(10), 2),
        patience=Deterministic(1),
        then={"second": 1},
        if_abandoned={"barred": 1},
    )
    network = Network(
        {"desk": Station(1), "hall": Station(3, 0), "gate": Station(jq.Schedule([0, 1], 5), 0)},
        {
            "first": first,
            "second": CustomerClass({"hall": 2}, Deterministic(3)),
            "barred": CustomerClass("gate", Deterministic(1)),
        },
    )
    truths = {
        jq.Loss(): 0.5,
        jq.Loss(of="gate"): 1,
        jq.Abandonment(): 0,
        jq.Abandonment(of="first"): 0.5,
        jq.MeanResponse(): 3,
        jq.MeanResponse(of="desk"): 1.5,
        jq.MeanBusy(): 0.8,
        jq.MeanQueueLength(): 0.1,
        jq.InSystemAtLeast(1): 0.5,
    }
    results = jq.estimate(network, [*truths], **RUN)
    assert [result.value for result in results] == pytest.approx([*truths.values()], rel=1e-3)
    assert results[-1].by_interval[0].value == pytest.approx(1)


@pytest.mark.thorough
def test_a_path_has_a_row_for_each_visit():
    table = jq.simulate(redials(1.5, 0.7), 300, replications=3)
    for _, visits in table.groupby(["replication", "customer"]):
        assert (visits["arrival"].to_numpy()[1:] == visits["departure"].to_numpy()[:-1]).all()
        assert visits["station"].tolist() == (["lines", "home"] * len(visits))[: len(visits)]
        assert (visits["outcome"].to_numpy()[:-1:2] == "lost").all()
    assert set(table["outcome"]) == {"served", "lost", "unfinished"}
    assert table[table["replication"] == 0].equals(jq.simulate(redials(1.5, 0.7), 300))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "arrivals",
    [
        jq.Gamma(0.4, 2),
        jq.Batches(Poisson(1), jq.Discrete([1, 4], [0.5, 0.5])),
        jq.MarkovModulated([1, 4], [[-0.2, 0.2], [0.3, -0.3]]),
        jq.Trace(np.cumsum(np.arange(200) % 7 / 8), np.arange(200) * 37 % 11 / 5, block=8),
    ],
    ids=lambda arrivals: type(arrivals).__name__,
)
def test_one_class_agrees_with_the_queue(arrivals):
    service = getattr(arrivals, "service", jq.LogNormal(mean=1, sd=1))
    queue = jq.Queue(arrivals, service, 3, 3, jq.Uniform(0, 2))
    metrics = [jq.Loss(), jq.Abandonment(), jq.MeanWait(), jq.MeanBusy(), jq.InSystemAtLeast(4)]
    pairs = zip(jq.estimate(as_network(queue), metrics, **RUN), jq.estimate(queue, metrics, **RUN), strict=True)
    for result, truth in pairs:
        assert_agrees(result, truth.log_value, truth.relative_std_error)


@pytest.mark.thorough
def test_a_table_that_fills_is_grown_and_gives_the_same_paths():
    setup = plain_sampler(one_class(Poisson(0.8), Exponential(1), 1), [jq.MeanWait()], 1e-3).setup
    small = dataclasses.replace(setup.program, process=dataclasses.replace(setup.program.process, rows=16))
    assert small.fetch(make_keys(0), 0).is_full.any()
    regrown = setup.outcomes(small, make_keys(0), 0)["answers"]
    np.testing.assert_array_equal(regrown, setup.outcomes(setup.program, make_keys(0), 0)["answers"])


@pytest.mark.thorough
def test_many_thresholds_read_as_each_does_alone():
    network = redials(1.5, 0.7, jq.Schedule([1, 3], 2))
    metrics = [jq.ResponseAbove(t) for t in (3, 0, 1, 1, 2, 5, 0.5, 4, 7)]
    together = plain_sampler(network, metrics, 1e-3).run(make_keys(0), 0)[1]
    apart = plain_sampler(network, metrics[:4], 1e-3).run(make_keys(0), 0)[1]
    for name in ("answers", "answers counts", "intervals", "intervals counts"):
        np.testing.assert_array_equal(together[name][:4], apart[name])


@pytest.mark.thorough
def test_a_retrial_queue_agrees_with_its_formula():
    """Falin and Templeton, "Retrial Queues": the orbit of M/M/1 holds rho (rho + lambda / theta) / (1 - rho)."""
    assert_agrees(jq.estimate(redials(0.8, 1, 1), jq.MeanBusy(of="home"), **RUN), math.log(0.8 * 1.6 / 0.2))


def test_redials_that_never_give_up_count_in_the_load():
    with pytest.raises(ValueError, match=r"no steady state at station 'lines': a load of 2.5 erlangs.*at least 3"):
        jq.estimate(redials(2.5, 1), jq.Loss(of="call"))
    assert redials(2.5, 1).fewest_servers("lines") == 3
    assert redials(2.5, 0.9).fewest_servers("lines") == 1


@pytest.mark.parametrize(("need", "reserve", "fewest"), [(2, 0, 4), (1, 2, 4)])
def test_servers_that_can_never_be_used_do_not_count(need, reserve, fewest):
    kind = CustomerClass({"gpus": need}, Exponential(1), arrivals=Poisson(1.2), reserve=reserve)
    with pytest.raises(ValueError, match=f"no steady state at station 'gpus'.*at least {fewest} servers"):
        jq.estimate(Network({"gpus": Station(3)}, {"job": kind}), jq.MeanWait())


def test_a_service_of_infinite_variance_makes_the_mean_wait_infinite_downstream_too():
    first = CustomerClass("a", Exponential(0.5), arrivals=Poisson(1), then={"second": 1})
    classes = {"first": first, "second": CustomerClass("b", jq.Lomax(alpha=1.8, mean=0.4))}
    assert jq.estimate(Network({"a": Station(1), "b": Station(1)}, classes), jq.MeanResponse()).value == math.inf


def rybko_stolyar():
    """Each load is 0.8, but the two slow classes starve each other's feeders and never work at once."""
    classes = {}
    for here, there in ("ab", "ba"):
        classes[f"into {here}"] = CustomerClass(
            here, Exponential(0.1), arrivals=Poisson(1), priority=1, then={f"out of {there}": 1}
        )
        classes[f"out of {here}"] = CustomerClass(here, Exponential(0.7))
    return Network({"a": Station(1), "b": Station(1)}, classes)


def wide_redials():
    """A load of 2.4 on 3 servers, of which the calls can only ever use 2."""
    classes = dict(redials(1, 1).classes)
    classes["call"] = CustomerClass({"lines": 2}, Exponential(1), arrivals=Poisson(1.2), if_lost={"redial": 1})
    classes["other"] = CustomerClass("lines", Exponential(1), arrivals=Poisson(0.01))
    return Network(redials(1, 1, 3).stations, classes)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("build", "named"), [(rybko_stolyar, "in class"), (wide_redials, "'redial' at station 'home'")]
)
def test_drift_is_found_where_each_load_is_below_the_servers(build, named):
    result = jq.estimate(build(), jq.MeanResponse(), max_seconds=600)
    assert (result.converged, result.interval[1]) == (False, math.inf)
    (warning,) = result.warnings
    assert "no steady state" in warning and "is unstable" in warning and named in warning


SCHEDULED = jq.Queue(Poisson(1), Exponential(1), jq.Schedule([1, 3], 5), 0)
NEEDS_A_FIXED_QUEUE = {
    "sample_stationary": lambda model: jq.sample_stationary(model, 10),
    "loss_profile": jq.loss_profile,
    "comparison_bounds": lambda model: jq.comparison_bounds(model, jq.MeanWait()),
    "decay": jq.theory.decay,
    "scaling": jq.theory.scaling,
    "cramer_lundberg": jq.theory.cramer_lundberg,
    "square_root_staffing": lambda model: jq.theory.square_root_staffing(model, 0.1),
    **{
        name: lambda model, name=name: getattr(jq.theory, name)(model, jq.WaitAbove(1))
        for name in ("asymptote", "bounds", "log_birth_death", "log_gi_m_n", "log_pollaczek_khinchine")
    },
    "tilted": lambda model: jq.estimate(model, jq.Loss(), method="tilted"),
    "cycles": lambda model: jq.estimate(model, jq.Loss(), method="cycles"),
}


@pytest.mark.parametrize("model", [SCHEDULED, redials(1, 0.5)], ids=["Schedule", "Network"])
@pytest.mark.parametrize("name", NEEDS_A_FIXED_QUEUE)
def test_what_needs_a_fixed_queue_refuses_by_name(name, model):
    with pytest.raises(ValueError, match="Network" if isinstance(model, Network) else "Schedule"):
        NEEDS_A_FIXED_QUEUE[name](model)
