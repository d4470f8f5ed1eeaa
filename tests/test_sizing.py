"""`size`, against formulas scanned count by count."""

import itertools
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from truth import bursty_chain

import jaxqueue as jq
from jaxqueue.cli import main
from jaxqueue.model.metrics import MeanResponse, ResponseQuantile, ServiceLevel, WaitQuantile
from jaxqueue.planning import size, sizing
from jaxqueue.planning.staffing import Promise, fewest_agents
from jaxqueue.search import Look, fewest

BURSTY = jq.Queue(jq.Gamma(mean=0.02, scv=2), jq.Exponential(mean=1), 0, waiting_room=0)


def scanned(queue, metric, target, least=1):
    def value(servers):
        return jq.estimate(sizing.with_servers(queue, servers), metric, method="exact").value

    return next(servers for servers in itertools.count(least) if value(servers) <= target)


@pytest.mark.parametrize(("target", "servers", "advice"), [(1e-6, 97, 87), (1e-9, 111, 98)])
def test_simulation_finds_what_takacs_formula_does(target, servers, advice):
    result = size(BURSTY, jq.Loss(), target, method="simulation")
    assert (result.servers, result.erlang_formula, result.erlang_servers) == (servers, "Erlang B", advice)
    assert (result.decided, result.converged, result.warnings, result.estimate.method) == (True, True, (), "tilted")
    assert result.estimate.interval[1] < target < result.one_fewer.interval[0]
    assert scanned(BURSTY, jq.Loss(), target) == servers


@given(
    load=st.floats(0.05, 60),
    scv=st.sampled_from([0.25, 1, 4]),
    exponent=st.floats(0.5, 12),
    question=st.sampled_from(
        [(jq.Loss(), 0), (jq.WaitAbove(0), None), (jq.WaitAbove(0.3), None), (jq.MeanWait(), None)]
    ),
)
def test_it_is_the_first_count_of_a_scan(load, scv, exponent, question):
    (metric, room), target = question, 10**-exponent
    queue = jq.Queue(jq.Gamma(1 / load, scv), jq.Exponential(1), 1, room)
    least = 1 if room == 0 else math.floor(load + 1e-9) + 1
    result = size(queue, metric, target)
    assert (result.servers, result.decided) == (scanned(queue, metric, target, least), True)
    assert (result.one_fewer is None) == (result.servers == least)


@given(
    answer=st.integers(1, 10_001), guess=st.integers(0, 20_000), power=st.floats(0.2, 3), slope=st.floats(-100, -1e-6)
)
def test_the_search_needs_no_good_guess(answer, guess, power, slope):
    seen = []

    def look(count):
        seen.append(count)
        return Look(count >= answer, (answer - 0.5) ** power - count**power)

    assert fewest(look, 1, 10_000, guess, slope) == (answer if answer <= 10_000 else None)
    assert len(seen) == len(set(seen)) < 32


def test_abandonment_may_need_fewer_servers_than_the_load():
    queue = jq.Queue(jq.Poisson(50), jq.Exponential(1), math.inf, patience=jq.Exponential(2))
    result = size(queue, jq.Abandonment(), 0.15, method="crude")
    assert result.servers == result.erlang_servers == scanned(queue, jq.Abandonment(), 0.15) < 50
    assert result.erlang_formula == "Erlang A"


def test_a_finite_room_against_its_chain():
    probs, means = [0.9, 0.1], [0.05, 0.55]
    truth = next(servers for servers in itertools.count(1) if bursty_chain(probs, means, servers, 3)[0][-1] <= 0.01)
    assert size(jq.Queue(jq.HyperExponential(probs, means), jq.Exponential(1), 1, 3), jq.Loss(), 0.01).servers == truth


def test_the_fewest_places():
    # M/M/1 with K in the system loses (1 - rho) rho^K / (1 - rho^(K + 1)).
    def lost(places):
        return 0.1 * 0.9 ** (places + 1) / (1 - 0.9 ** (places + 2))

    result = size(jq.Queue(jq.Poisson(0.9), jq.Exponential(1), 1), jq.Loss(), 1e-6, find="waiting_room")
    assert (result.waiting_room, result.servers, result.decided, result.erlang_servers) == (109, 1, True, None)
    assert (result.estimate.value, result.one_fewer.value) == pytest.approx((lost(109), lost(108)))
    assert json.loads(json.dumps(result.to_dict()))["waiting_room"] == result.model.waiting_room == 109
    assert size(result.model, jq.Loss(), 0.5, find="waiting-room").waiting_room == 0


def test_the_fewest_places_by_simulation():
    probs, means = [0.9, 0.1], [0.2, 2.2]
    truth = next(places for places in itertools.count() if bursty_chain(probs, means, 4, places)[0][-1] <= 0.01)
    queue = jq.Queue(jq.HyperExponential(probs, means), jq.Exponential(1), 4)
    result = size(queue, jq.Loss(), 0.01, find="waiting_room", max_seconds=600)
    assert (result.waiting_room, result.decided, result.converged) == (truth, True, True)


def test_the_most_traffic():
    result = size(jq.Queue(jq.Poisson(1), jq.Exponential(180), 14), jq.WaitAbove(20), 0.2, find="arrival_rate")
    assert 1800 * result.arrival_rate == pytest.approx(108.68, abs=0.005)
    assert 0.2 - 1e-7 < result.estimate.value <= 0.2 + 1e-12
    assert (result.one_fewer, result.decided) == (None, True)
    assert repr(result).startswith("an arrival rate of 0.06038")


@given(exponent=st.floats(-8, 4), scv=st.sampled_from([0.5, 4]))
def test_the_most_traffic_inverts_pollaczek_khinchine(exponent, scv):
    wait = 10**exponent
    result = size(jq.Queue(jq.Poisson(3), jq.Gamma(1, scv), 1), jq.MeanWait(), wait, find="arrival_rate")
    assert result.arrival_rate == pytest.approx(wait / (wait + (1 + scv) / 2), rel=1e-8)


def test_the_most_traffic_by_simulation_is_safe_and_close():
    queue = jq.Queue(jq.Gamma(1, 2), jq.Exponential(1), 6)
    truth = size(queue, jq.WaitAbove(0.5), 0.1, find="arrival_rate").arrival_rate
    result = size(queue, jq.WaitAbove(0.5), 0.1, find="arrival_rate", method="crude", rtol=0.01, max_seconds=600)
    assert result.converged
    assert 0.98 * truth < result.arrival_rate <= truth


def test_with_patience_the_abandonment_is_shown():
    queue = jq.Queue(jq.Poisson(10 / 180), jq.Exponential(180), 0, patience=jq.Exponential(30))
    result = size(queue, jq.WaitAbove(20), 0.2)
    assert result.abandonment.value == jq.estimate(result.model, jq.Abandonment()).value > 0.2
    assert "ServiceLevel(20)" in result.warnings[0]
    assert size(queue, jq.Abandonment(), 0.2).abandonment is None


@pytest.mark.parametrize(
    ("servers", "room", "metric", "find", "cause"),
    [
        (6, 3, jq.Loss(), "room", "waiting_room"),
        (6, 3, jq.MeanWait(), "waiting_room", "need not improve"),
        (4, 3, jq.Loss(), "waiting_room", "loses at least 0.2"),
        (0, 3, jq.Loss(), "waiting_room", "1 or more"),
        (math.inf, 3, jq.Loss(), "arrival_rate", "finite"),
        (6, 0, jq.MeanWait(), "arrival_rate", "nobody waits"),
        (6, 1, jq.WaitAbove(9), "arrival_rate", "no limit"),
    ],
)
def test_what_cannot_be_found_is_refused(servers, room, metric, find, cause):
    with pytest.raises(ValueError, match=cause):
        size(jq.Queue(jq.Poisson(5), jq.Exponential(1), servers, room), metric, 0.1, find=find)


def test_a_service_level_is_a_floor_and_counts_those_who_hang_up():
    queue = jq.Queue(jq.Poisson(10 / 180), jq.Exponential(180), 0, patience=jq.Exponential(60))
    result = size(queue, ServiceLevel(20), 0.8)
    staffed, _ = fewest_agents(10 / 180, queue.service, Promise(0.8, 20, patience=queue.patience))
    assert result.servers == staffed.agents > size(queue, jq.WaitAbove(20), 0.2).servers
    assert result.one_fewer.value < 0.8 < result.estimate.value == pytest.approx(staffed.service_level)
    assert size(queue, ServiceLevel(20), 0.8, method="crude", max_seconds=600).servers == staffed.agents
    most = size(queue.replace(servers=14, patience=None), ServiceLevel(20), 0.8, find="arrival_rate")
    assert 1800 * most.arrival_rate == pytest.approx(108.68, abs=0.005)


@pytest.mark.parametrize(
    ("metric", "target"), [(WaitQuantile(0.99), 0.3), (WaitQuantile(0.9), 0), (ResponseQuantile(0.99), 4.7)]
)
@pytest.mark.parametrize("method", ["auto", pytest.param("crude", marks=pytest.mark.thorough)])
def test_a_quantile_is_sized_through_its_tail(metric, target, method):
    queue = jq.Queue(jq.Gamma(0.1, 2), jq.Exponential(1), 0)
    result = size(queue, metric, target, method=method, max_seconds=600)
    assert (result.servers, result.decided, result.converged) == (scanned(queue, metric, target, 11), True, True)
    assert result.estimate.value <= target < result.one_fewer.value


@pytest.mark.parametrize(("metric", "target"), [(MeanResponse(), 0.9), (ResponseQuantile(0.99), 4.6)])
@pytest.mark.parametrize("find", ["servers", "arrival_rate"])
def test_a_response_is_never_shorter_than_the_service(metric, target, find):
    with pytest.raises(ValueError, match="with no waiting at all"):
        size(jq.Queue(jq.Poisson(5), jq.Exponential(1), 8), metric, target, find=find)


def tandem(second_servers=1):
    first = jq.CustomerClass("a", jq.Exponential(1), arrivals=jq.Poisson(0.5), then={"second": 1})
    classes = {"first": first, "second": jq.CustomerClass("b", jq.Exponential(8))}
    return jq.Network({"a": jq.Station(1), "b": jq.Station(second_servers)}, classes)


@pytest.mark.parametrize("method", ["auto", pytest.param("simulation", marks=pytest.mark.thorough)])
def test_a_station_of_a_network_is_sized_as_the_queue_that_it_is(method):
    # By Burke's theorem the second station has Poisson arrivals. With its one server the network is unstable.
    alone = jq.Queue(jq.Poisson(0.5), jq.Exponential(8), 0)
    result = size(tandem(), jq.WaitAbove(2, of="b"), 0.05, station="b", method=method, max_seconds=600)
    assert (result.servers, result.decided) == (scanned(alone, jq.WaitAbove(2), 0.05, 5), True)
    assert result.model == tandem(result.servers)
    assert repr(result) == "8 servers at 'b' for a target of 0.05"


def test_the_most_traffic_for_a_network():
    # The load on the first station is the rate, and it alone makes anyone wait.
    result = size(tandem(math.inf), jq.MeanWait(), 3, find="arrival_rate")
    assert result.arrival_rate == pytest.approx(0.75)


@pytest.mark.parametrize(
    ("station", "cause"),
    [(None, "needs station="), ("c", "no station 'c'"), ("a", "'b'"), ("b", "with no waiting at 'b', the metric is 1")],
)
def test_a_network_that_one_station_cannot_mend_is_refused(station, cause):
    with pytest.raises(ValueError, match=cause):
        size(tandem(), jq.MeanWait(), 0.5, station=station)


@pytest.mark.thorough
def test_a_trace_is_not_trusted_beyond_its_rows():
    rng = np.random.default_rng(0)
    trace = jq.Trace(rng.exponential(1, 2000).cumsum(), rng.exponential(3, 2000), 100)
    queue = jq.Queue(trace, trace.service, 4, 0)
    within, beyond = (size(queue, jq.Loss(), target, rtol=0.05, max_seconds=600) for target in (0.1, 1e-3))
    assert (within.converged, beyond.converged) == (True, False)
    assert "2,000 rows" in beyond.warnings[0]
    common, rare = jq.estimate(queue, [ResponseQuantile(0.9), ResponseQuantile(0.999)], rtol=0.05, max_seconds=600)
    assert not common.warnings
    assert "2,000 rows" in rare.warnings[-1]


def test_a_tie_by_formula_meets_the_target():
    assert size(jq.Queue(jq.Poisson(1), jq.Exponential(1), 9, 0), jq.Loss(), 0.2).servers == 2


def test_too_close_to_call_gives_the_safe_number():
    target = jq.estimate(sizing.with_servers(BURSTY, 100), jq.Loss()).value
    result = size(BURSTY, jq.Loss(), target, method="simulation", rtol=0.03)
    assert (result.servers, result.decided, result.converged) == (101, False, True)
    assert "cannot be told from the target" in result.warnings[0]
    assert "the safe number" in repr(result)


def test_running_out_of_time_is_reported():
    result = size(BURSTY, jq.Loss(), 1e-9, method="simulation", max_seconds=1e-3)
    assert (result.converged, result.decided) == (False, False)
    assert "max_seconds" in result.warnings[-1]


@pytest.mark.slow
def test_an_infinite_mean_wait_misses_every_target():
    queue = jq.Queue(jq.Poisson(0.1), jq.Pareto(1.8, 1), 1)
    result = size(queue, jq.MeanWait(), 100.0, max_seconds=5)
    assert (result.servers, result.one_fewer.value, result.converged) == (2, math.inf, False)


def test_a_count_present_has_a_floor():
    queue = jq.Queue(jq.Poisson(5), jq.Exponential(1), 0)
    assert size(queue, jq.InSystemAtLeast(12), 0.01).servers == scanned(queue, jq.InSystemAtLeast(12), 0.01, 6)
    with pytest.raises(ValueError, match="no number of servers"):
        size(queue, jq.InSystemAtLeast(12), 0.001)


@pytest.mark.parametrize(
    ("room", "metric", "target", "cause"),
    [
        (0, jq.Loss(), 0, "target must be greater than 0"),
        (0, jq.Loss(), 5, "write 0.01 for 1%"),
        (0, jq.Loss(), math.nan, "finite"),
        (0, jq.Loss, 0.1, "brackets"),
        (0, jq.MeanWait(), 0.1, "nobody waits"),
        (0, jq.MeanBusy(), 0.1, "do not lower"),
        (None, jq.WorkloadAbove(1), 0.1, "only for one server"),
        (None, jq.Loss(), 0.1, "waiting_room=0"),
        (None, jq.Abandonment(), 0.1, "give a patience"),
    ],
)
def test_bad_questions_are_refused(room, metric, target, cause):
    with pytest.raises(ValueError, match=cause):
        size(jq.Queue(jq.Poisson(5), jq.Exponential(1), 1, room), metric, target)


def test_a_load_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="one unit"):
        size(jq.Queue(jq.Poisson(1e7), jq.Exponential(1), 1), jq.MeanWait(), 0.1)


def test_the_command_sizes_a_model_or_a_log(capsys, tmp_path):
    model = ["--arrivals", "Gamma(mean=0.02, scv=2)", "--service", "Exponential(mean=1)"]
    asked = ["--waiting-room", "0", "--metric", "Loss", "--target"]
    assert main(["size", *model, *asked, "0.0001%", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["servers"], record["erlang_servers"], record["format_version"]) == (97, 87, 1)
    assert record["estimate"]["value"] < 1e-6 < record["one_fewer"]["value"]

    # Made up: a call every 10 seconds that lasts 35, so four lines lose nothing and three lose a quarter.
    log = tmp_path / "calls.csv"
    log.write_text("at,lasts\n" + "".join(f"{10 * row},35\n" for row in range(200)))
    assert main(["size", "--log", str(log), "--start", "at", "--duration", "lasts", *asked, "0.1"]) == 0
    printed = capsys.readouterr().out
    assert "4 servers for a target of 0.1" in printed
    assert "With 3, Loss: 0.25" in printed
    assert main(["size", *model, *asked, "soon"]) == 2
