"""Launches as an accelerator has them, run on the CPU: their widths, their places, and that no answer shows it."""

import math
import time
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_cluster import LOWERED, SENT, planned
from truth import assert_agrees, queue_of

import jaxqueue as jq
from jaxqueue.engine import devices, executors, pace, program, sampler, scatter
from jaxqueue.engine.demand import Demand, Place
from jaxqueue.engine.driver import Goal, Run, drive
from jaxqueue.engine.pace import Pace
from jaxqueue.engine.streams import Stream, make_keys
from jaxqueue.methods import selector
from jaxqueue.methods.perfect import search


@pytest.fixture
def accelerated(monkeypatch):
    monkeypatch.setenv(devices.VARIABLE, "accelerator")


class Exponentials(program.AbstractProgram):
    mean: np.ndarray

    def run(self, streams):
        return self.mean * streams.exponentials(Stream.GAPS, 0, 1)


class Mean(sampler.AbstractUnbiasedSampler):
    """Of an exponential law, whose relative variance is 1. It notes the first replication and width of each launch."""

    name = "crude"

    def __init__(self, width, mean=2.0):
        self.width = width
        self.program = Exponentials(program.Sizes(width, "jax"), np.float32(mean))
        self.launches = []

    def run(self, keys, first):
        self.launches.append((first, self.width))
        return np.zeros(self.width), self.program.fetch(keys, first)


def driven(sampler, rtol):
    run = drive(sampler, Goal(rtol, 0.95, 0, math.inf))
    (verdict,) = run.verdicts
    assert run.is_converged(rtol)
    assert abs(verdict.log_value - math.log(2)) < 4 * verdict.std_error
    return run.replications, verdict.log_value


def test_a_cpu_begins_no_chunk_that_is_not_needed():
    rough = Mean(512)
    assert driven(rough, 0.1)[0] == 512
    assert rough.launches == [(0, 512)]


def test_the_answer_and_the_widths_follow_from_the_seed_and_not_from_the_devices(accelerated, monkeypatch):
    def with_devices(count):
        monkeypatch.setattr(executors, "local_devices", lambda: jax.devices()[:1] * count)
        mean = Mean(128)
        return driven(mean, 0.01), min(launch for launch in mean.launches if launch[1] > 128)

    (replications, _), first_wide = alone = with_devices(1)
    assert alone == with_devices(3)
    assert first_wide == (512, 4096)
    assert replications < 1.25 * (1.96 / 0.01) ** 2
    monkeypatch.setattr(pace, "_WIDTHS", ())
    assert driven(Mean(128), 0.01) == alone[0]


def test_launches_start_small_and_grow_within_memory(accelerated, monkeypatch):
    fine = Mean(128)
    each = fine.bytes_per_lane()
    monkeypatch.setattr(pace, "bytes_per_launch", lambda: 20_000 * each)
    driven(fine, 0.003)
    assert min(fine.launches) == (0, 128)
    assert {width for _, width in fine.launches} == {128, 4096, 16384}


@pytest.mark.parametrize(("rtol", "places"), [(0.05, [Place.HOST]), (0.01, [Place.HOST, Place.ACCELERATOR])])
def test_long_replications_stay_on_the_cpu_unless_many_are_needed(accelerated, monkeypatch, rtol, places):
    def noted(sampler, keys, demand):
        seen.append(demand.place)
        return executors.Threads().chunk_moments(sampler, keys, demand)

    monkeypatch.setattr(pace, "active_kernel", lambda: "portable")
    seen = []
    with executors.using_executor(types.SimpleNamespace(chunk_moments=noted)):
        driven(Mean(16), rtol)
    assert seen == places
    assert pace.first_place(Mean(128)) is Place.ACCELERATOR
    with jax.default_device(jax.devices()[0]):
        assert pace.first_place(Mean(16)) is Place.ACCELERATOR


@pytest.mark.parametrize("width", [2, 16, 48, 512])
def test_chunks_have_the_same_bounds_from_wherever_a_worker_takes_them_up(width):
    chunks = list(Demand(Place.ACCELERATOR, width, stop=10**6).chunks(width))
    assert all(len(chunk) <= max(width, chunk.start / 8) for chunk in chunks)
    for place, chunk in enumerate(chunks):
        assert list(Demand(Place.ACCELERATOR, width, chunk.start, 10**6).chunks(width)) == chunks[place:]


@pytest.mark.parametrize(
    ("place", "count", "needed", "launch_seconds", "lanes"),
    [
        (Place.ACCELERATOR, 8192, 10**6, 0.1, 65536),
        (Place.ACCELERATOR, 8192, 30_000, 0.1, 16384),
        (Place.ACCELERATOR, 8192, 9000, 0.1, None),  # nearly done
        (Place.ACCELERATOR, 256, 10**6, 0.1, None),  # too soon to tell
        (Place.ACCELERATOR, 8192, 10**6, 5, 16384),  # 65,536 would take 40 s
        (Place.ACCELERATOR, 8192, 10**6, 30, None),
        (Place.HOST, 128, 1616, 0.1, None),
        (Place.HOST, 128, 20_000, 0.1, 16384),
        (Place.HOST, 128, 20_000, 1, None),  # one replication would take 30 s there
    ],
)
def test_a_launch_is_sized_by_the_work_needed_and_a_minute_left(
    monkeypatch, place, count, needed, launch_seconds, lanes
):
    monkeypatch.setattr(pace, "is_cpu", lambda: False)
    demand = Demand(place, 128, deadline=time.monotonic() + 60, needed=needed, launch_seconds=launch_seconds)
    wider = Pace(Mean(128)).wider(demand, count)
    assert (wider and wider.lanes) == lanes


@pytest.mark.parametrize(("launch_seconds", "width"), [(1, 4096), (100, 128)])
def test_no_wide_launch_begins_that_would_pass_the_deadline(launch_seconds, width):
    mean = Mean(128)
    demand = Demand(Place.ACCELERATOR, 4096, stop=128, deadline=time.monotonic() + 60, launch_seconds=launch_seconds)
    counts = [chunk.count for chunk in executors.Threads().chunk_moments(mean, make_keys(0), demand) if chunk]
    assert (counts, mean.launches) == ([128], [(0, width)])


def test_a_known_number_of_replications_takes_few_lanes_more(monkeypatch):
    def lanes(*gibibytes):
        cards = [
            types.SimpleNamespace(platform="gpu", memory_stats=lambda n=n: n and {"bytes_limit": n << 30})
            for n in gibibytes
        ]
        monkeypatch.setattr(devices, "local_devices", lambda: cards)
        return [sampler.lanes_for(replications, 128) for replications in (300, 3000)]

    assert sampler.lanes_for(3000, 128) == 128
    assert [lanes(32), lanes(32, 4), lanes(None)] == [[384, 3072], [384, 1024], [384, 1536]]


@pytest.mark.thorough
def test_exact_draws_take_about_as_many_lanes_and_are_the_same(monkeypatch):
    queue = queue_of("Poisson(5)", "Exponential(1)", math.inf, None)
    expected = jq.sample_stationary(queue, 300)
    monkeypatch.setenv(devices.VARIABLE, "accelerator")
    assert search.Setup(queue, 300).width == 384
    np.testing.assert_allclose(jq.sample_stationary(queue, 300).residuals, expected.residuals, atol=1e-4)


def test_paths_need_no_cpu_platform(monkeypatch):
    def local_devices(backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu. Available backends are ['cuda']")
        return [types.SimpleNamespace(platform="gpu")]

    monkeypatch.setattr(jax, "local_devices", local_devices)
    assert jq.replay([0, 1], [2, 2], 1)["wait"].tolist() == [0, 1]
    assert pace.first_place(Mean(16)) is Place.ACCELERATOR
    regular = queue_of("Deterministic(1)", "Deterministic(0.5)", 1, None)
    assert set(jq.simulate(regular, 9)["wait"].dropna()) == {0}


@pytest.mark.parametrize("way", [scatter.add_to_cells, scatter._by_comparing, scatter._row_by_row])
def test_every_way_of_adding_to_cells_gives_their_sums(way):
    random = np.random.default_rng(0)
    cells = random.integers(0, 5, (20, 3), np.int32)
    amounts = random.random((20, 3), np.float32)
    sums = np.ones((5, 3))
    np.add.at(sums, (cells, np.arange(3)), amounts)
    np.testing.assert_allclose(jax.jit(way)(jnp.ones((5, 3), jnp.float32), cells, amounts), sums, rtol=1e-6)


CLINIC = jq.Network(
    {"desk": jq.Station(servers=2)}, {"new": jq.CustomerClass("desk", jq.Uniform(0, 2), arrivals=jq.Poisson(1.5))}
)
ASKS = LOWERED | {
    name: lambda model=model, metric=metric, method=method: jq.estimate(model, metric, method=method)
    for name, (model, metric, method) in (SENT | {"events": (CLINIC, jq.MeanWait(), "crude")}).items()
}
THOROUGH = ("plain", "loss", "events", "scores", "lower bound")


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.thorough if name in THOROUGH else pytest.mark.slow) for name in ASKS]
)
def test_a_wider_launch_gives_each_replication_what_it_had(name, monkeypatch):
    if name.endswith("cycles"):
        monkeypatch.setattr(selector, "drive", lambda sampler, goal: Run(sampler.name, 0, ()))
    own, keys = planned(ASKS[name])
    narrow = [own.run(keys, first) for first in (0, own.width)]
    expected = jax.tree.map(lambda *rows: np.concatenate(rows, -1), *narrow)
    wide = own.widened(2 * own.width).run(keys, 0)
    # XLA may add up float32 in another order.
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-5, atol=1e-5), wide, expected)


@pytest.mark.thorough
def test_a_wide_launch_whose_tables_fill_gives_the_same_paths(monkeypatch):
    crowd = jq.Queue(jq.Poisson(3000), jq.Deterministic(2), jq.Schedule([2990, 3010], width=2), 0)
    monkeypatch.setattr("jaxqueue.methods.networks.warm_up.TimeScales.most_present", 64)
    own, keys = planned(lambda: jq.estimate(crowd, jq.OverflowBy(1), method="crude"))
    _, wide = own.widened(3 * own.width).run(keys, 0)
    assert own.setup.enough_rows[0] > 4 * own.program.process.rows
    narrow = np.concatenate([own.run(keys, chunk * own.width)[1]["answers"] for chunk in range(3)], -1)
    assert 0 < narrow.mean() < 1
    np.testing.assert_array_equal(wide["answers"].ravel(), narrow.ravel())


@pytest.mark.thorough
@pytest.mark.parametrize(("servers", "method"), [(40, "tilted"), (14, "crude")])
def test_estimates_agree_with_the_formula(accelerated, servers, method):
    queue = queue_of("Gamma(0.1, 2)", "Exponential(1)", servers)
    result = jq.estimate(queue, jq.Loss(), method=method, rtol=0.01 if method == "tilted" else 0.0005)
    assert_agrees(result, jq.estimate(queue, jq.Loss()).log_value)
    assert result.replications > 4096
