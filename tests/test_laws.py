"""Laws, their tables and the random bits, against scipy and JAX's own generator."""

import math

import jax
import jax.extend.random
import numpy as np
import pytest
from scipy import stats

import jaxqueue as jq
from jaxqueue.engine.kernel import active_kernel
from jaxqueue.engine.quantiles import QuantileTable
from jaxqueue.engine.streams import exponential_from_bits, exponentials, make_keys, threefry
from jaxqueue.model.laws import as_law
from jaxqueue.model.pieces import pieces_of
from jaxqueue.model.tail import tail_of

CONTINUOUS = [
    (jq.Exponential(2), stats.expon(scale=2)),
    (jq.Uniform(1, 3), stats.uniform(1, 2)),
    (jq.Gamma(3, 2), stats.gamma(0.5, scale=6)),
    (jq.Erlang(4, 2), stats.gamma(4, scale=0.5)),
    (jq.LogNormal(mu=1, sigma=1.5), stats.lognorm(1.5, scale=math.e)),
    (jq.LogNormal(mean=2, sd=2), stats.lognorm(math.log(2) ** 0.5, scale=2**0.5)),
    (jq.Weibull(0.5, 4), stats.weibull_min(0.5, scale=2)),
    (jq.Pareto(2.5, 5), stats.pareto(2.5, scale=3)),
    (jq.Lomax(1.5, 1), stats.lomax(1.5, scale=0.5)),
    (stats.triang(0.3, 1, 2),) * 2,
    (stats.chi(3),) * 2,
]


def draws(law, count=400):
    table = QuantileTable(pieces_of(as_law("law", law)), 1.0)
    return np.ravel(table.draw(make_keys(0)[0], np.arange(500, dtype=np.uint32), 0, count, active_kernel()))


@pytest.mark.parametrize(("law", "truth"), CONTINUOUS, ids=lambda law: type(law).__name__)
class TestContinuous:
    def test_moments(self, law, truth):
        law = as_law("law", law)
        assert law.mean == pytest.approx(truth.mean())
        assert law.scv == pytest.approx(truth.var() / truth.mean() ** 2)
        assert tail_of(law).beyond[0] == pytest.approx(truth.mean(), rel=1e-6)

    def test_quantiles_far_into_both_tails(self, law, truth):
        table = QuantileTable(pieces_of(as_law("law", law)), 1.0)
        left, right = np.geomspace(1e-12, 0.5, 50, dtype=np.float32), np.linspace(0.5, 44, 200, dtype=np.float32)
        np.testing.assert_allclose(table(left), truth.ppf(-np.expm1(-left.astype(float))), rtol=1e-5)
        np.testing.assert_allclose(table(right), truth.isf(np.exp(-right.astype(float))), rtol=2e-4)

    def test_draws_fit_and_a_stretched_law_does_not(self, law, truth):
        assert stats.kstest(draws(law), truth.cdf).pvalue > 1e-3
        assert stats.kstest(draws(law) * 1.1, truth.cdf).pvalue < 1e-6


def test_a_mixture_of_far_apart_means():
    times = QuantileTable(pieces_of(jq.HyperExponential([0.99, 0.01], [1, 1e4])), 1.0)(
        hazards := np.geomspace(1e-6, 40, 3000, dtype=np.float32)
    )
    times = np.asarray(times, float)
    np.testing.assert_allclose(-np.log(0.99 * np.exp(-times) + 0.01 * np.exp(-times / 1e4)), hazards, rtol=1e-5)


@pytest.mark.parametrize(
    ("law", "values", "probs"),
    [
        (jq.Discrete([5, 0, 2, 2, 9], [0.1, 0.3, 0.2, 0.4, 0]), [0, 2, 5], [0.3, 0.6, 0.1]),
        (jq.Empirical([1, 1, 0, 7]), [0, 1, 7], [0.25, 0.5, 0.25]),
        (jq.Empirical(np.arange(3000)), range(3000), [1 / 3000] * 3000),
        (stats.binom(3, 0.5, loc=1), [1, 2, 3, 4], [1 / 8, 3 / 8, 3 / 8, 1 / 8]),
        (stats.rv_discrete(values=([0.5, 4], [0.9, 0.1])), [0.5, 4], [0.9, 0.1]),
    ],
)
def test_atoms_are_drawn_exactly(law, values, probs):
    seen, counts = np.unique(draws(law), return_counts=True)
    assert seen.tolist() == list(values)
    assert stats.chisquare(counts, np.array(probs) * counts.sum()).pvalue > 1e-3


def test_scipy_laws_with_a_hole_or_only_a_density():
    class Ramp(stats.rv_continuous):
        def _pdf(self, x):
            return 2 * x

    holed = stats.rv_histogram(([1, 0, 3], [0, 1, 5, 6]), density=False)
    assert stats.kstest(draws(holed), holed.cdf).pvalue > 1e-3
    assert stats.kstest(draws(Ramp(a=0, b=1)()), lambda x: x**2).pvalue > 1e-3


def test_the_equilibrium_law():
    hazards = np.array([0.01, 1, 10])
    # Lomax stays Lomax, with alpha one less. A constant becomes uniform.
    np.testing.assert_allclose(
        tail_of(jq.Lomax(2.5, 1)).equilibrium_quantile(hazards), 1.5 * np.expm1(hazards / 1.5), rtol=1e-5
    )
    np.testing.assert_allclose(tail_of(jq.Deterministic(3)).equilibrium_quantile(hazards), -3 * np.expm1(-hazards))


def test_the_bits_are_threefry():
    key, counts = make_keys(3)[0], np.arange(64, dtype=np.uint32) * 7919
    np.testing.assert_array_equal(
        np.concatenate(threefry(key, counts[:32], counts[32:])), jax.extend.random.threefry_2x32(key, counts)
    )


def test_exponentials_reach_both_ends():
    high, low = np.array([[2**31, 0], [2**31, 2**20], [0, 0], [0, 2**20], [5, 0]], np.uint32).T
    small = [2.0**-64, 2.0**-43, 2.0**-64, 2.0**-43, 5 * 2.0**-32]
    truth = [-math.log(small[0]), -math.log(small[1]), *small[2:]]
    np.testing.assert_allclose(jax.jit(exponential_from_bits)(high, low), truth, rtol=1e-6)


def test_a_draw_does_not_depend_on_its_chunk():
    key, replications = make_keys(0)[0], np.arange(20, dtype=np.uint32)
    np.testing.assert_array_equal(
        exponentials(key, replications, 0, 30)[10:, 5:], exponentials(key, replications[5:], 10, 20)
    )


def test_laws_are_frozen_pytrees_that_own_their_data():
    samples = np.array([1.0, 2.0])
    law = jq.Empirical(samples)
    samples[0] = 9
    assert law.mean == 1.5
    assert jax.tree.map(lambda leaf: 2 * leaf, jq.Uniform(1, 2)) == jq.Uniform(2, 4)
    with pytest.raises(AttributeError):
        law.samples = samples


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (stats.norm(5, 1), "down to -inf"),
        (stats.pareto(0.9), "infinite mean"),
        (stats.gamma(-1), "invalid parameters"),
        (stats.gamma, "must be a law"),
        ("Exponential(1)", "must be a law"),
        (jq.Poisson(1), "must be a law"),
    ],
)
def test_what_is_not_a_law_of_times_is_refused(law, cause):
    with pytest.raises(ValueError, match=f"service.*{cause}"):
        jq.Queue(jq.Poisson(1), law, 1)
