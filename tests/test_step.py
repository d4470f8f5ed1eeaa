"""The JAX step and every kernel against a plain event loop."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from truth import event_loop

from jaxqueue.engine.blocks import admit_block, idle, overlap_block
from jaxqueue.engine.kernel import LEVELS, active_kernel
from jaxqueue.engine.lookup import bucket
from jaxqueue.engine.step import Customer, State

admit = jax.jit(admit_block, static_argnames="kernel")
overlap = jax.jit(overlap_block, static_argnames="kernel")


@pytest.fixture(params=["jax", *LEVELS])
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


@pytest.mark.parametrize("count", [1, 8, 9, 64, 250])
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
    import jaxqueue as jq
    from jaxqueue.engine.quantiles import QuantileTable
    from jaxqueue.engine.streams import make_keys
    from jaxqueue.model.pieces import pieces_of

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
