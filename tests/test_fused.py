"""The kernels that run a whole replication, against the programs that define them."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from truth import queue_of

import jaxqueue as jq
from jaxqueue.engine.kernel import CUDA_ON_CPU, LEVELS, active_kernel, given_up
from jaxqueue.engine.streams import Streams, make_keys
from jaxqueue.methods.plain import plain_sampler
from jaxqueue.methods.plain.event_program import TOTALS
from jaxqueue.methods.tilted.plan import renewal_plan

pytestmark = pytest.mark.skipif(active_kernel() not in LEVELS, reason="the kernel is not in use")

BEST = active_kernel()
WIDTH = 75
"""More than a group of 64, and no whole number of vectors or warps."""
thorough = pytest.mark.thorough


@pytest.fixture(params=["best", pytest.param("others", marks=thorough), pytest.param("threads", marks=thorough)])
def kernels(request):
    yield {"best": [BEST], "others": LEVELS[: LEVELS.index(BEST)], "threads": [CUDA_ON_CPU]}[request.param]
    assert not given_up, "a kernel that fell back would be compared with itself"


@functools.partial(jax.jit, static_argnums=(2, 3))
def chunk(program, keys, kernel, method="run"):
    return getattr(program, method)(Streams.of(keys, np.uint32(5), WIDTH, kernel))


def loss_program(gaps, service, servers, **depth):
    return renewal_plan(queue_of(gaps, service, servers), jq.Loss(), 1e-3).with_depth(**depth).sampler().program


def plain_program(queue, metrics):
    program = plain_sampler(queue, metrics, 1e-2).program
    return dataclasses.replace(program, edges=np.array([0, 1, 3, 6], np.int32))


def alike(got, wanted):
    """Which replications agree. Rounding can put a draw in the next cell, after which a path goes its own way."""
    close = jax.tree.map(lambda a, b: np.isclose(a, b, 2e-3, 2e-3).reshape(-1, WIDTH).all(axis=0), got, wanted)
    return np.all(jax.tree.leaves(close), axis=0)


@pytest.mark.parametrize(
    ("gaps", "service", "servers", "depth"),
    [
        ("Gamma(0.01, 2)", "Uniform(0, 1)", 100, {}),
        # So short a past leaves most of those needed to the start.
        ("Gamma(0.02, 2)", "Exponential(1)", 100, {"past": 64}),
        ("Gamma(0.012, 2)", "Exponential(1)", 100, {"lead": 128, "past": 256}),
        *(
            pytest.param(*case, {}, marks=thorough)
            for case in [
                ("Discrete([0, 1, 3], [0.3, 0.5, 0.2])", "Discrete([2, 7, 40], [0.5, 0.3, 0.2])", 30),
                ("Lomax(2.5, 0.1)", "HyperExponential([0.99, 0.01], [0.5, 50])", 40),
                ("Poisson(0.001)", "LogNormal(mean=1, sd=2)", 3),
                ("Poisson(1e-9)", "Exponential(1)", 1),
                ("Poisson(1000)", "Uniform(0, 2)", 1100),
            ]
        ),
    ],
)
def test_a_tilted_loss_is_the_one_drawn_block_by_block(kernels, gaps, service, servers, depth):
    program = loss_program(gaps, service, servers, **depth)
    wanted = chunk(program, make_keys(1), BEST, "defined")
    assert (wanted.readings > 0).mean() > 0.25
    for kernel in kernels:
        assert alike(chunk(program, make_keys(1), kernel), wanted).mean() > 0.9


METRICS = [jq.MeanWait(), jq.WaitAbove(0), jq.WaitAbove(1), jq.MeanResponse(), jq.ResponseAbove(2), jq.MeanBusy()]
METRICS += [jq.ServiceLevel(1), jq.ServiceLevel(1).shortfall, jq.Abandonment(), jq.MeanQueueLength()]


@pytest.mark.parametrize(
    "model",
    [
        ("Discrete([0, 1, 3], [0.3, 0.5, 0.2])", "Discrete([2, 7, 40], [0.5, 0.3, 0.2])", 10, 12, "Deterministic(6)"),
        pytest.param(("Gamma(0.1, 2)", "LogNormal(mean=1, sd=2)", 9, 0), marks=thorough),
        pytest.param(("Poisson(0.7)", "Exponential(1)", 1, None), marks=thorough),
        pytest.param(("Poisson(700)", "Uniform(0, 2)", 600, None, "Exponential(1)"), marks=thorough),
    ],
    ids=str,
)
def test_a_plain_replication_is_the_one_stepped_block_by_block(kernels, model):
    queue = queue_of(*model)
    program = plain_program(queue, METRICS + [jq.Loss()] * (queue.waiting_room is not None))
    assert "JaxqueuePlain" in str(jax.make_jaxpr(chunk, static_argnums=2)(program, make_keys(1), BEST))
    wanted = chunk(program, make_keys(1), BEST, "defined")
    assert wanted.late.readings.any(axis=1).sum() >= 5
    for kernel in kernels:
        assert alike(chunk(program, make_keys(1), kernel), wanted).mean() > 0.9


def test_a_metric_that_reads_for_itself_is_not_taken_for_its_parent():
    class Doubled(jq.MeanWait):
        def read(self, record):
            return 2 * record.wait

    program = plain_program(queue_of("Poisson(0.7)", "Exponential(1)", 1, None), [Doubled()])
    assert "JaxqueuePlain" not in str(jax.make_jaxpr(chunk, static_argnums=2)(program, make_keys(1), BEST))


@thorough
def test_the_threads_add_up_a_network_as_the_stretches_do():
    program, keys, replications = TOTALS.example()
    for rows in (64, 4):
        program = dataclasses.replace(program, process=dataclasses.replace(program.process, rows=rows))
        got, wanted = (
            jax.jit(TOTALS.by, static_argnums=0)(way, program, keys, replications) for way in (CUDA_ON_CPU, BEST)
        )
        assert got.is_full.any() == wanted.is_full.any() == (rows == 4)
        if rows == 64:
            assert wanted.sums.amounts.any(axis=(0, 2)).all()
            jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4), got, wanted)


@thorough
@pytest.mark.parametrize("is_tilted", [True, False])
def test_vmap_makes_one_call_of_many_models_and_seeds(kernels, is_tilted):
    def program(gap, servers):
        model = f"Gamma({gap}, 2)", "Uniform(0, 1)", servers
        return loss_program(*model) if is_tilted else plain_program(queue_of(*model), [jq.Loss()])

    programs = [program(0.005, 100), program(0.0045, 110)]
    stacked = jax.tree.map(lambda *tables: np.stack(tables), *programs)
    keys = np.stack([make_keys(seed) for seed in range(3)])
    for kernel in kernels:
        over_seeds = jax.vmap(lambda program, keys, kernel=kernel: chunk(program, keys, kernel), (None, 0))
        lowered = jax.jit(jax.vmap(over_seeds, (0, None))).lower(stacked, keys)
        assert "stablehlo.while" not in lowered.as_text()
        together = lowered.compile()(stacked, keys)
        for place in np.ndindex(2, 3):
            alone = chunk(programs[place[0]], keys[place[1]], kernel)
            jax.tree.map(
                lambda all_, one, place=place: np.testing.assert_array_equal(all_[place], one), together, alone
            )
