"""Tails and quantiles of the normal and gamma laws in JAX, on the scale of the cumulative hazard.

JAX's own work with probabilities, which underflow at a hazard of 87 in float32, and it has no gamma quantile.
Each branch of a `where` is given an argument that is safe for it: a NaN in an unused branch would reach the gradient.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy import special

from .roots import newton

_LOG_2 = math.log(2)
_FAR_HAZARD = 60.0
"""exp(-60) is still a float32, and from there on the normal tail's asymptotic series is good to ten digits."""


def log_one_minus_exp(logs: Array) -> Array:
    """log(1 - exp(logs)), precise at both ends."""
    is_near = logs > -_LOG_2
    near = jnp.log(-jnp.expm1(jnp.where(is_near, logs, -1.0)))
    return jnp.where(is_near, near, jnp.log1p(-jnp.exp(jnp.where(is_near, -1.0, logs))))


def normal_log_survival(z: Array) -> Array:
    is_left = z < 0
    left = jnp.log1p(-special.ndtr(jnp.where(is_left, z, 0.0)))
    return jnp.where(is_left, left, special.log_ndtr(-jnp.where(is_left, 0.0, z), series_order=6))


def normal_inverse_hazard(hazards: Array) -> Array:
    is_left = hazards < _LOG_2
    is_far = hazards > _FAR_HAZARD
    near = jnp.where(is_far, 1.0, hazards)
    z = special.ndtri(jnp.where(is_left, -jnp.expm1(-near), jnp.exp(-near)))
    # Far out P(Z > z) = density(z) / z * (1 - 1/z^2 + 3/z^4 - ...). Each round of solving for z^2 gains two digits.
    doubled = 2 * jnp.where(is_far, hazards, _FAR_HAZARD)
    square = doubled
    for _ in range(5):
        series = jnp.polyval(jnp.array([-945, 105, -15, 3, -1, 1], hazards.dtype), 1 / square)
        square = doubled - jnp.log(2 * math.pi * square / series**2)
    return jnp.where(is_far, jnp.sqrt(square), jnp.where(is_left, z, -z))


def gamma_log_survival(shape: Any, ratios: Array) -> Array:
    """log P(X > ratio * mean)."""
    log_tail, is_lower = _gamma_log_tail(jnp.asarray(shape, ratios.dtype), jnp.log(ratios))
    return jnp.where(is_lower, log_one_minus_exp(log_tail), log_tail)


def gamma_inverse_hazard(shape: Any, hazards: Array) -> Array:
    """Quantiles over the mean. Newton's method runs on logarithmic axes, where the hazard is straight at both ends."""
    shape = jnp.asarray(shape, hazards.dtype)

    def excess(log_ratios: Array) -> Array:
        log_tail, is_lower = _gamma_log_tail(shape, log_ratios)
        # Below exp(-40) the hazard equals the lower tail to the last bit, and exponentiating might underflow.
        from_lower = jnp.log(-log_one_minus_exp(jnp.maximum(log_tail, -40))) + jnp.minimum(log_tail + 40, 0)
        return jnp.where(is_lower, from_lower, jnp.log(-log_tail)) - jnp.log(hazards)

    start = _gamma_start(lax.stop_gradient(shape), lax.stop_gradient(hazards))
    return jnp.exp(newton(excess, start, lambda log_ratios: abs(log_ratios) + lax.rsqrt(1 + shape)))


def _gamma_start(shape: Array, hazards: Array) -> Array:
    """A first guess at the log of the quantile over the mean."""
    # P(X <= x) is at most x^shape / shape!, and is nearly that for small x.
    least = (log_one_minus_exp(-hazards) + special.gammaln(1 + shape)) / shape - jnp.log(shape)
    # Wilson and Hilferty, "The distribution of chi-square" (1931): the cube root is nearly normal.
    cube_root = 1 - 1 / (9 * shape) + normal_inverse_hazard(hazards) / (3 * jnp.sqrt(shape))
    central = 3 * jnp.log(jnp.maximum(cube_root, 0))
    # That fails for small shapes. There P(X > x) is nearly x^(shape - 1) exp(-x) / Gamma(shape) for large x.
    reach = jnp.maximum(hazards - special.gammaln(shape), 0)
    far = jnp.log((reach - (1 - shape) * jnp.log1p(reach)) / shape)
    return jnp.fmax(least, jnp.where(shape < 1, far, central))


def _gamma_log_tail(shape: Array, log_ratios: Array) -> tuple[Array, Array]:
    """The log of one tail at x = shape * ratio, for a scale of 1, and whether it is the lower one."""
    log_x = log_ratios + jnp.log(shape)
    is_small = log_x < 0
    series = _log_lower_by_series(shape, jnp.where(is_small, log_x, 0.0))
    integral = _log_outer_by_quadrature(shape, jnp.where(is_small, -jnp.log(shape), log_ratios))
    return jnp.where(is_small, series, integral), is_small | (log_ratios < 0)


def _log_lower_by_series(shape: Array, log_x: Array) -> Array:
    """P(X <= x) = x^shape / shape! * (1 + shape * sum over n >= 1 of (-x)^n / (n! (shape + n))), for x up to 1."""
    orders = np.arange(18 if log_x.dtype == np.float64 else 11, 0, -1)
    factorials = np.array([math.factorial(order) for order in orders], log_x.dtype)
    coefficients = shape / (factorials * (shape + orders.astype(log_x.dtype)))
    x = jnp.exp(log_x)
    return shape * log_x - special.gammaln(1 + shape) + jnp.log1p(-x * jnp.polyval(coefficients, -x, unroll=32))


def _log_outer_by_quadrature(shape: Array, log_ratios: Array) -> Array:
    """The log of the tail that does not hold the mean, for x of 1 or more.

    A distance s outwards from log x, the density of log X has fallen by exp(-drop), with drop = |x - shape| s +
    x (exp(+-s) - 1 -+ s). That is integrated by Gauss's rule, up to where it is lost in rounding. The work is the
    same for every shape, whereas the usual series and continued fraction take about sqrt(shape) terms.
    """
    dtype = log_ratios.dtype
    nodes, weights = np.polynomial.legendre.leggauss(40 if dtype == np.float64 else 16)
    depth = -math.log(jnp.finfo(dtype).eps)
    is_lower = log_ratios < 0
    outwards = jnp.where(is_lower, -1, 1).astype(dtype)
    x = shape * jnp.exp(log_ratios)
    distance = outwards * shape * jnp.expm1(log_ratios)
    # Both ends solve drop = depth with a lower bound on the bracket: s^2 / (2 + s) downwards, s^2 / 2 upwards.
    linear = 2 * distance - depth
    lower_end = 4 * depth / (linear + jnp.hypot(linear, jnp.sqrt(8 * depth * shape)))
    upper_end = 2 * depth / (distance + jnp.hypot(distance, jnp.sqrt(2 * depth * x)))
    upper_end = jnp.log1p((depth + shape * upper_end) / x)
    end = lax.stop_gradient(jnp.where(is_lower, lower_end, upper_end))
    steps = end[..., None] * ((nodes + 1) / 2).astype(dtype)
    signed = outwards[..., None] * steps
    drops = distance[..., None] * steps + x[..., None] * (jnp.expm1(signed) - signed)
    area = end * (jnp.exp(-drops) * (weights / 2).astype(dtype)).sum(axis=-1)
    return _log_peak_density(shape) - shape * (jnp.expm1(log_ratios) - log_ratios) + jnp.log(area)


def _log_peak_density(shape: Array) -> Array:
    """log(shape^shape exp(-shape) / Gamma(shape)). Its terms cancel for large shapes, which use Stirling's series."""
    is_large = shape > 10
    large = jnp.where(is_large, shape, 10.0)
    series = jnp.polyval(jnp.array([1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12], shape.dtype), large**-2)
    stirling = jnp.log(large / (2 * math.pi)) / 2 - series / large
    return jnp.where(is_large, stirling, shape * (jnp.log(shape) - 1) - special.gammaln(shape))
