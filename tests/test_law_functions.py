"""quantile, log_survival and inverse_hazard, in NumPy and under JAX's transformations, and laws of one's own."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxqueue as jq
from jaxqueue.model.laws import AbstractContinuousLaw, as_law
from jaxqueue.model.laws.base import presorted


class LogLogistic(AbstractContinuousLaw):
    scale: float
    shape: float

    @property
    def mean(self):
        return self.scale / jnp.sinc(1 / self.shape)

    @property
    def scv(self):
        angle = jnp.pi / self.shape
        return jnp.where(self.shape > 2, jnp.tan(angle) / angle - 1, jnp.inf)

    def log_survival(self, x):
        return -jnp.log1p((x / self.scale) ** self.shape)


class Rayleigh(AbstractContinuousLaw):
    mean: float
    scv = 4 / math.pi - 1

    def inverse_hazard(self, h):
        return self.mean * jnp.sqrt(4 * h / jnp.pi)


class Mixture:
    """The two functions of HyperExponential([0.99, 0, 0.01], [1, 1e6, 1e4]) that the tests below read."""

    def cdf(self, x):
        return -0.99 * np.expm1(-x) - 0.01 * np.expm1(-x / 1e4)

    def logsf(self, x):
        return np.logaddexp(math.log(0.99) - x, math.log(0.01) - x / 1e4)


LAWS = {
    "exponential": (jq.Exponential(2), stats.expon(scale=2)),
    "uniform": (jq.Uniform(0, 3), stats.uniform(0, 3)),
    "gamma": (jq.Gamma(3, 2), stats.gamma(0.5, scale=6)),
    "erlang": (jq.Erlang(4, 2), stats.gamma(4, scale=0.5)),
    "mixture": (jq.HyperExponential([0.99, 0, 0.01], [1, 1e6, 1e4]), Mixture()),
    "lognormal": (jq.LogNormal(mu=1, sigma=1.5), stats.lognorm(1.5, scale=math.e)),
    "weibull": (jq.Weibull(0.5, 4), stats.weibull_min(0.5, scale=2)),
    "pareto": (jq.Pareto(2.5, 5), stats.pareto(2.5, scale=3)),
    "lomax": (jq.Lomax(3, 1), stats.lomax(3, scale=2)),
    "scipy": (as_law("law", stats.chi(3)), stats.chi(3)),
    "own survival": (LogLogistic(2.0, 3.0), stats.burr12(3, 1, scale=2)),
    "own quantile": (Rayleigh(2.0), stats.rayleigh(scale=2 / math.sqrt(math.pi / 2))),
}
EVERYDAY = ("gamma", "mixture", "lognormal", "own survival")
NAMES = [pytest.param(name, marks=() if name in EVERYDAY else pytest.mark.thorough) for name in LAWS]


def hazards_for(name):
    """As far as float32 can tell a time from the end of the support."""
    return np.geomspace(1e-2 if name == "pareto" else 1e-12, 5 if name == "uniform" else 200, 60)


@pytest.mark.parametrize("name", LAWS)
def test_numpy_arguments_give_float64_in_both_tails(name):
    law, truth = LAWS[name]
    hazards = hazards_for(name)
    times = law.inverse_hazard(hazards)
    assert type(times) is np.ndarray and times.dtype == np.float64
    np.testing.assert_allclose(truth.cdf(times), -np.expm1(-hazards), rtol=1e-10)
    np.testing.assert_allclose(truth.logsf(times[hazards > 0.1]), -hazards[hazards > 0.1], rtol=1e-10)
    np.testing.assert_allclose(law.log_survival(times), -hazards, rtol=1e-10)
    assert truth.cdf(law.quantile(0.99)) == pytest.approx(0.99, rel=1e-12)
    assert law.quantile([[0, 1]]).tolist() == [list(law.support)]
    assert law.log_survival([-1, 0, math.inf]).tolist() == [0, 0, -math.inf]


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("name", NAMES)
def test_traced_values_agree_with_numpy(name, dtype):
    law = LAWS[name][0]
    hazards = hazards_for(name)
    if name == "own survival":
        hazards = hazards[hazards < 80]  # Past here its own power overflows in float32.
    hazards = np.append(hazards, [0, np.inf])
    times = law.inverse_hazard(hazards)
    rtol = 3e-5 if dtype == np.float32 else 1e-7 if name == "scipy" else 1e-9
    with jax.enable_x64(dtype == np.float64):
        both = jax.jit(jax.vmap(lambda law, h, x: (law.inverse_hazard(h), law.log_survival(x)), (None, 0, 0)))
        drawn, logs = both(law, hazards.astype(dtype), times.astype(dtype))
    assert drawn.dtype == logs.dtype == dtype
    np.testing.assert_allclose(drawn, times, rtol=rtol)
    np.testing.assert_allclose(logs, -hazards, rtol=rtol)


@pytest.mark.parametrize("name", NAMES)
def test_derivatives_agree_with_differences(name):
    law = LAWS[name][0]
    hazards = np.array([0, 0.02, 0.5, math.log(2), 1, 4] + ([] if name == "uniform" else [25]))
    times = law.inverse_hazard(hazards[1:])

    def total(law, stretch):
        drawn = law.inverse_hazard(hazards * stretch)
        return (drawn[1:] / times).sum() + drawn[0] + (law.log_survival(times * stretch) / hazards[1:]).sum() / 7

    slopes, by_argument = jax.jit(jax.grad(total, (0, 1)))(law, 1.0)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))
    assert by_argument == pytest.approx((total(law, 1 + 1e-6) - total(law, 1 - 1e-6)) / 2e-6, rel=1e-3)
    if name == "scipy":
        return
    leaves, shape = jax.tree.flatten(law)
    rng = np.random.default_rng(0)
    moves = [leaf * rng.uniform(0.5, 1.5, np.shape(leaf)) for leaf in leaves]
    up, down = (
        total(shape.unflatten([leaf + step * move for leaf, move in zip(leaves, moves, strict=True)]), 1.0)
        for step in (1e-6, -1e-6)
    )
    along = sum(np.sum(slope * move) for slope, move in zip(jax.tree.leaves(slopes), moves, strict=True))
    assert along == pytest.approx((up - down) / 2e-6, rel=1e-3)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 5e-5), (np.float64, 1e-9)])
def test_gamma_quantiles_at_every_shape(dtype, rtol):
    shapes = np.append(np.geomspace(0.01, 1e5, 57), [0.999, 1.001, 1.3])[:, None]
    hazards = np.append(np.geomspace(1e-30, 600, 200), np.linspace(0.05, 8, 100))
    left = special.gammaincinv(shapes, -np.expm1(-hazards))
    truth = np.where(hazards < 0.7, left, special.gammainccinv(shapes, np.exp(-hazards))) / shapes
    with jax.enable_x64(dtype == np.float64):
        draw = jax.jit(jax.vmap(lambda scv: jq.Gamma(1.0, scv).inverse_hazard(hazards.astype(dtype))))
        times = np.asarray(draw((1 / shapes[:, 0]).astype(dtype)))
    # Near 0 a time is a hazard to the power 1 / shape, which magnifies the hazard's rounding by as much.
    assert np.all(abs(times - truth) <= rtol * truth * np.maximum(1, 0.2 / shapes) + 1e-35)


def test_far_tails_do_not_underflow():
    assert jq.Erlang(2, 2).log_survival(5000) == pytest.approx(math.log(5001) - 5000, rel=1e-13)
    assert jq.HyperExponential([0.5, 0.5], [1, 2]).log_survival(5000) == pytest.approx(math.log(0.5) - 2500)


@pytest.mark.parametrize("is_traced", [False, True])
def test_discrete_laws_step_at_their_atoms(is_traced):
    def call(function, law, values):
        return jax.jit(function)(law, jnp.array(values)) if is_traced else function(law, values)

    law = jq.Discrete([5, 1, 2, 2, 9, 0], [0.1, 0.3, 0.2, 0.4, 0, 0])
    assert call(type(law).quantile, law, [0, 0.3, 0.31, 0.9, 0.91, 1]).tolist() == [1, 1, 2, 2, 5, 5]
    logs = call(type(law).log_survival, law, [0.5, 1, 2, 4.9, 5])
    np.testing.assert_allclose(np.exp(logs), [1, 0.7, 0.1, 0.1, 0], rtol=1e-6)
    sample = jq.Empirical(np.random.default_rng(0).permutation(1000) + 1)
    assert call(type(sample).quantile, sample, np.arange(1, 1001) / 1000).tolist() == list(range(1, 1001))
    assert call(jq.Deterministic.quantile, jq.Deterministic(3), [0, 0.5, 1]).tolist() == [3, 3, 3]


def test_a_draw_from_a_sample_sorts_nothing_and_has_a_derivative():
    law = jq.Empirical([3.0, 1.0, 2.0])
    assert " sort[" not in str(jax.make_jaxpr(lambda h: law.inverse_hazard(h))(1.0))
    assert " sort[" not in str(jax.make_jaxpr(lambda steps, h: steps.inverse_hazard(h))(presorted(law), 1.0))
    assert jax.grad(lambda law: law.quantile(0.5))(law).samples.tolist() == [0, 0, 1]


def test_a_percentage_is_not_a_probability():
    with pytest.raises(ValueError, match=r"from 0 to 1, such as 0\.99"):
        jq.Exponential(1).quantile(99)
    assert np.isnan(jax.jit(jq.Exponential(1).quantile)(jnp.array([-0.1, 99]))).all()


def test_the_tail_of_ones_own_law_is_read_from_its_function():
    assert [LogLogistic(2.0, shape).tail_index for shape in (1.5, 3.0, 12.0)] == [1.5, 3, 12]
    assert Rayleigh(1.0).tail_index == math.inf
    assert jq.estimate(jq.Queue(jq.Poisson(0.1), LogLogistic(1.0, 1.5), 1), jq.MeanWait()).value == math.inf


def test_ones_own_law_takes_jax_numbers_and_can_be_scaled():
    law = jq.Queue(jq.Poisson(0.1), LogLogistic(jnp.float32(2), 3), 1).service
    assert type(law.mean) is float and law.mean == pytest.approx(stats.fisk(3, scale=2).mean(), rel=1e-14)
    assert law.scaled(3).quantile(0.5) == pytest.approx(6)
    assert law.scaled(3).scaled(2).mean == pytest.approx(6 * law.mean)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({}, "must define log_survival"),
        ({"log_survival": lambda self, x: -x / 2}, "its mean is 1, but its function gives 2"),
        ({"inverse_hazard": lambda self, h: h**2 / 2}, "its scv is 1, but its function gives 5"),
        ({"log_survival": lambda self, x: jnp.exp(-x)}, "must fall from 0"),
        ({"inverse_hazard": lambda self, h: jnp.expm1(h / 1.5) / 2}, r"scv is math\.inf"),
    ],
)
def test_a_law_that_contradicts_itself_is_refused(members, cause):
    kind = type(AbstractContinuousLaw)(
        "Own", (AbstractContinuousLaw,), {"mean": 1.0, "scv": 1.0, "__module__": __name__, **members}
    )
    with pytest.raises(ValueError, match=cause):
        jq.Queue(jq.Poisson(0.1), kind(), 1)


@pytest.mark.thorough
@pytest.mark.parametrize(("servers", "method"), [(4, "crude"), (20, "tilted")])
@pytest.mark.parametrize("law", [LogLogistic(1.0, 3.0), Rayleigh(1.5)], ids=repr)
def test_ones_own_service_law_gives_erlang_b(law, servers, method):
    load = stats.poisson(2 * law.mean)
    queue = jq.Queue(jq.Poisson(2), law, servers, 0)
    result = jq.estimate(queue, jq.Loss(), method=method, rtol=0.03, max_seconds=300)
    assert result.converged
    assert abs(result.value - load.pmf(servers) / load.cdf(servers)) < 4 * result.relative_std_error * result.value
