"""The JAX step and every kernel against a plain event loop."""

import functools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from truth import event_loop, queue_of

import jaxqueue as jq
from jaxqueue.engine.kernel import CUDA_ON_CPU, LEVELS, active_kernel
from jaxqueue.engine.lookup import bucket
from jaxqueue.engine.quantiles import QuantileTable
from jaxqueue.engine.streams import Streams, exponentials, make_keys
from jaxqueue.methods.tilted.block import Reach, draw_block
from jaxqueue.methods.tilted.plan import renewal_plan
from jaxqueue.model.pieces import pieces_of
from jaxqueue.process.blocks import admit_block, idle, overlap_block
from jaxqueue.process.step import Customer, State

NATIVE = [*LEVELS, pytest.param(CUDA_ON_CPU, marks=pytest.mark.thorough)]

admit = jax.jit(admit_block, static_argnames="kernel")
overlap = jax.jit(overlap_block, static_argnames="kernel")


@functools.partial(jax.jit, static_argnames="kernel")
def tilted_block(past, keys, index, reach, kernel):
    return draw_block(past.aim, past.laws, past.lasting, Streams.of(keys, np.uint32(5), 300, kernel), index, reach)


@pytest.fixture(params=["jax", *NATIVE])
def kernel(request, monkeypatch):
    monkeypatch.setenv("JAXQUEUE_KERNEL", request.param)
    try:
        return active_kernel()
    except ValueError as error:
        pytest.skip(str(error))


def outcomes(kernel, gaps, services, patiences, servers, room, split):
    """Each replication's (outcome, wait) list, from two blocks so that the state is carried between calls."""
    width, dtype = gaps.shape[1], gaps.dtype
    places = None if room is None else idle(room, room and bucket(room), width, dtype)
    state, parts = State(idle(servers, bucket(servers), width, dtype), places), []
    for part in (slice(split), slice(split, None)):
        block = Customer(services[part], gaps[part], None if patiences is None else patiences[part])
        state, offered = admit(state, block, kernel=kernel)
        assert offered.dtype == dtype
        parts.append(offered)
    final = np.asarray(state.servers)
    assert (final[1:] >= final[:-1]).all()
    limits = np.full_like(gaps, np.inf) if patiences is None else patiences
    return [
        [
            ("lost", 0) if wait == np.inf else ("abandoned", limit) if wait > limit else ("served", wait)
            for wait, limit in lane
        ]
        for lane in np.stack([np.vstack(parts).T, limits.T], axis=-1).tolist()
    ]


def expected(gaps, services, patiences, servers, room):
    times = np.cumsum(gaps, axis=0, dtype=float) - gaps
    return [
        event_loop(
            times[:, i].tolist(),
            services[:, i].tolist(),
            servers,
            room,
            None if patiences is None else patiences[:, i].tolist(),
        )
        for i in range(gaps.shape[1])
    ]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("servers", "room", "impatient"),
    [
        (1, 0, False),
        (9, 0, False),
        (100, 0, False),
        (333, 0, False),
        (3, None, False),
        (20, 5, True),
        (200, 210, False),
        (12, None, True),
    ],
)
def test_whole_times_full_of_ties_agree_exactly(kernel, dtype, servers, room, impatient):
    random, shape = np.random.default_rng(servers), (300 + 5 * servers, 19)
    gaps = random.integers(0, 3, shape).astype(dtype)
    services = random.integers(0, 3 * servers + 1, shape).astype(dtype)
    patiences = random.integers(0, 9, shape).astype(dtype) if impatient else None
    truth = expected(gaps, services, patiences, servers, room)
    assert any(result != ("served", 0) for lane in truth for result in lane)
    with jax.enable_x64(dtype is np.float64):
        assert outcomes(kernel, gaps, services, patiences, servers, room, 101) == truth


@pytest.mark.parametrize("kernel", NATIVE, indirect=True)
@pytest.mark.parametrize(("servers", "split"), [(513, 256), (700, 1), (2100, 1024), (2100, 3000), (8300, 4096)])
def test_long_arrays_agree_exactly_at_every_level_of_merging(kernel, servers, split):
    random, shape = np.random.default_rng(servers), (4 * servers + 5, 3)
    gaps, services, patiences = random.integers(0, [[[3]], [[3 * servers]], [[90]]], (3, *shape)).astype(np.float32)
    for arguments in ((None, servers, 0), (patiences, servers, 11)):
        truth = expected(gaps, services, *arguments)
        assert {"served", "lost"} <= {outcome for outcome, _ in truth[0]}
        assert outcomes(kernel, gaps, services, *arguments, split) == truth


def test_continuous_times_agree(kernel):
    gaps, services, patiences = np.random.default_rng(0).exponential([[[1]], [[260]], [[9]]], (3, 2000, 5))
    with jax.enable_x64(True):
        got = np.array(outcomes(kernel, gaps, services, patiences, 230, 6, 777))
    truth = np.array(expected(gaps, services, patiences, 230, 6))
    assert set(truth[..., 0].ravel()) == {"served", "lost", "abandoned"}
    assert (got[..., 0] == truth[..., 0]).all()
    np.testing.assert_allclose(got[..., 1].astype(float), truth[..., 1].astype(float), atol=1e-9)


@given(st.integers(0, 2**32), st.integers(1, 16), st.sampled_from([None, 0, 1, 4, 16]), st.booleans())
def test_any_small_system_agrees(seed, servers, room, impatient):
    random = np.random.default_rng(seed)
    gaps, services, patiences = random.integers(0, [[[2]], [[2 * servers + 1]], [[4]]], (3, 80, 2)).astype(np.float32)
    arguments = gaps, services, patiences if impatient else None, servers, room
    assert outcomes(active_kernel(), *arguments, 40) == expected(*arguments)


@pytest.mark.parametrize("count", [1, 8, 9, 64, 250, 600])
def test_overlap_gives_the_time_for_which_enough_remain(kernel, count):
    random, shape = np.random.default_rng(count), (200 + 4 * count, 17)
    gaps, stays = (
        random.integers(0, 3, shape).astype(np.float32),
        random.integers(0, 2 * count + 2, shape).astype(np.float32),
    )
    _, covered = overlap(idle(count, bucket(count), shape[1]), stays, gaps, kernel=kernel)
    times = np.cumsum(gaps, axis=0) - gaps
    ends = np.vstack([np.zeros((count, shape[1])), times + stays])
    truth = [np.maximum(np.sort(ends[: count + i + 1], axis=0)[-count] - times[i], 0) for i in range(shape[0])]
    assert np.any(truth)
    np.testing.assert_array_equal(covered, truth)


def test_draws_agree_with_the_jax_path(kernel):
    samples = np.random.default_rng(0).integers(0, 300, 1000)
    replications = np.arange(7, 44, dtype=np.uint32)
    for law in (
        jq.Gamma(1, 2),
        jq.HyperExponential([0.99, 0.01], [1, 1e4]),
        jq.Empirical(samples),
        jq.Deterministic(2),
    ):
        table = QuantileTable(pieces_of(law), 1.0)
        draw = jax.jit(QuantileTable.draw, static_argnums=(4, 5))
        got, pure = (draw(table, make_keys(1)[0], replications, -50, 201, name) for name in (kernel, "jax"))
        np.testing.assert_allclose(got, pure, rtol=2e-3 if isinstance(law, jq.HyperExponential) else 1e-5)


@pytest.mark.parametrize("kernel", NATIVE, indirect=True)
@pytest.mark.parametrize(
    ("gaps", "service", "servers"),
    [
        ("Gamma(0.01, 2)", "Uniform(0, 1)", 100),
        ("Discrete([0, 1, 3], [0.3, 0.5, 0.2])", "Discrete([2, 7, 40], [0.5, 0.3, 0.2])", 30),
        ("Lomax(2.5, 0.1)", "HyperExponential([0.99, 0.01], [0.5, 50])", 40),
        ("Poisson(0.001)", "LogNormal(mean=1, sd=2)", 20),
    ],
)
def test_the_tilted_past_agrees_with_the_jax_path(kernel, gaps, service, servers):
    queue = queue_of(gaps, service, servers)
    past = renewal_plan(queue, jq.Loss(), 1e-3).sampler().program.past
    reach = Reach(np.zeros(300, np.float32), np.zeros(300, np.int32), np.full(300, servers, np.float32))
    for index in (-1, -2, -3, -4):
        arguments = past, make_keys(1), np.int32(index), reach
        got, pure = (tilted_block(*arguments, kernel=name) for name in (kernel, "jax"))
        # Rounding can put a draw in the next cell of a table, after which that replication goes its own way.
        close = [np.isclose(a, b, 2e-3, 1e-3) for a, b in zip(*map(jax.tree.leaves, (got, pure)), strict=True)]
        alike = np.vstack(close).all(axis=0)
        assert alike.mean() > 0.9
        assert abs(np.mean((got.log_ratio - pure.log_ratio)[alike])) < 3e-5
        reach = pure.reach
    assert reach.needed.mean() < servers / 4


def test_a_large_sample_is_drawn_by_rank_at_its_exact_quantiles(kernel):
    samples = np.sort(np.random.default_rng(0).lognormal(size=20_000).round(3))
    table, key = QuantileTable(pieces_of(jq.Empirical(samples)), 1.0), make_keys(2)[0]
    assert table.lookup is None
    replications = np.arange(500, dtype=np.uint32)
    drawn = np.asarray(jax.jit(QuantileTable.draw, static_argnums=(4, 5))(table, key, replications, 0, 400, kernel))
    ranks = samples.size * -np.expm1(-np.asarray(exponentials(key, replications, 0, 400), np.float64))
    below, above = (np.float32(samples[np.clip(ranks + slack, 0, 19_999).astype(int)]) for slack in (-0.01, 0.01))
    assert ((drawn == below) | (drawn == above)).all()
    assert (drawn.min(), drawn.max()) == (np.float32(samples[0]), np.float32(samples[-1]))
