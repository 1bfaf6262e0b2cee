"""The regularised incomplete gamma functions, accurate from tiny to huge shapes and differentiable in both.

The smaller tail is the density times an integral that falls from 1, which one Gauss-Legendre rule covers at
any shape. The density is in Loader's (2000) form, in which the large terms cancel on paper.
"""

import functools
from collections.abc import Callable
from math import factorial, log, pi
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from simjax.random.fast_log import horner
from simjax.records import Array

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]


def _is_wide(value: Array) -> bool:
    return value.dtype == np.float64


@jax.custom_jvp
def deviance(count: Array, mean: Array, gap: Array) -> Array:
    """count log(count / mean) - gap, where `gap` is count - mean to as many digits as the caller has."""
    v = gap / (count + mean)
    series = horner([2 / (2 * j + 3) for j in range(13 if _is_wide(v) else 6)], v * v)
    near = v * (gap + count * v * v * series)
    ratio = count / mean
    log_ratio = jnp.where((ratio > 0) & (ratio < np.inf), jnp.log(ratio), jnp.log(count) - jnp.log(mean))
    return jnp.where(count == 0, mean, jnp.where(abs(v) < 0.25, near, count * log_ratio - gap))


def _deviance_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The gap's tangent follows from the other two."""
    count, mean, gap = primals
    value = deviance(*primals)
    excess = jnp.where(count == 0, -1.0, gap / jnp.where(count == 0, 1.0, mean))
    change = jnp.zeros_like(value) if isinstance(tangents[1], SymbolicZero) else -excess * tangents[1]
    if not isinstance(tangents[0], SymbolicZero):
        near = abs(excess) < 0.5
        far = jnp.log(jnp.where(count == 0, 1.0, count)) - jnp.log(jnp.where(count == 0, 1.0, mean))
        change += jnp.where(near, jnp.log1p(jnp.where(near, excess, 0.0)), far) * tangents[0]
    return value, change


deviance.defjvp(_deviance_jvp, symbolic_zeros=True)


def factorial_rest(count: Array) -> Array:
    """log(count!) - count log(count) + count. A Poisson log-probability is minus this and the deviance."""
    switch, terms = (10.0, 7) if _is_wide(count) else (3.0, 4)
    small, large = jnp.where(count < switch, count, 1.0), jnp.where(count < switch, switch, count)
    direct = lax.lgamma(small + 1) - small * jnp.log(jnp.where(small > 0, small, 1.0)) + small
    inverse = 1 / large
    series = 0.5 * (jnp.log(large) + log(2 * pi)) + horner(_STIRLING[:terms], inverse * inverse) * inverse
    return jnp.where(count == 0, 0.0, jnp.where(count < switch, direct, series))


def scaled_exp_rest(scale: Array, t: Array) -> Array:
    """scale (exp(t) - 1 - t), without cancellation at a small t or overflow at a small scale."""
    small = abs(t) < 0.5
    near = jnp.where(small, t, 0.0)
    series = horner([1 / factorial(j + 2) for j in range(14 if _is_wide(t) else 7)], near)
    root = jnp.exp(t / 2)
    return jnp.where(small, scale * near * near * series, scale * root * root - scale * (1 + t))


def negligible(like: Array) -> float:
    """How far a log-density must fall before the rest of its integral is lost in rounding."""
    return 37.0 if _is_wide(like) else 18.0


def reach(slope: Array, curvature: Array) -> Array:
    """Where slope t + curvature t² / (2 + t), a floor under the fall of the log-density, is negligible."""
    fall = negligible(slope)
    half = slope - fall / 2
    root = jnp.hypot(half, (2 * fall) ** 0.5 * jnp.sqrt(slope + curvature))
    return jnp.where(half > 0, 2 * fall / (root + half), (root - half) / (slope + curvature))


@functools.cache
def _rule(nodes: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = np.polynomial.legendre.leggauss(nodes)
    return (points + 1) / 2, weights / 2


def falling_integral(fall: Callable[..., Array], end: Array, *parameters: Array) -> Array:
    """The integral of exp(-fall(t, *parameters)) from 0 to `end`, past which nothing is left."""
    points, weights = (column.astype(end.dtype) for column in _rule(128 if _is_wide(end) else 48))
    end = lax.stop_gradient(end)
    heights = jnp.exp(-fall(end[..., None] * points, *(each[..., None] for each in parameters)))
    return end * (heights * weights).sum(-1)


def _fall(t: Array, x: Array, slope: Array, direction: Array) -> Array:
    return slope * t + scaled_exp_rest(x, direction * t)


@jax.jit
def gamma_tails(a: Array, x: Array, gap: Array) -> tuple[Array, Array]:
    """The chances that a unit gamma of shape `a` is below and above `x`. `gap` is a - x."""
    a, x, gap = jnp.broadcast_arrays(a, x, gap)
    outside = (x <= 0) | (x == np.inf)
    beyond = x > 0
    x, gap = jnp.where(outside, a, x), jnp.where(outside, 0.0, gap)
    # The median of a small shape is far below its mean.
    below = (gap > 0) & ((a >= 1) | (a * jnp.log(x) < -0.7))
    direction = jnp.where(below, -1.0, 1.0).astype(x.dtype)
    slope, fall = -direction * gap, negligible(x)
    end = jnp.where(slope < 0, fall - jnp.log(x), reach(abs(slope), x))
    steep = jnp.log(x + fall + a * end) - jnp.log(x)  # the upper tail falls as exp(-exp(t))
    end = jnp.where(below | (end < 1), end, jnp.minimum(end, steep))
    integral = falling_integral(_fall, end, x, slope, direction)
    tail = jnp.exp(-deviance(a, x, gap) - factorial_rest(a)) * (a * integral)
    tail, below = jnp.where(outside, 0.0, tail), jnp.where(outside, ~beyond, below)
    return jnp.where(below, tail, 1 - tail), jnp.where(below, 1 - tail, tail)


def _tails(a: Any, x: Any) -> tuple[Array, Array]:
    a, x = jnp.asarray(a, float), jnp.asarray(x, float)
    return gamma_tails(a, x, a - x)


def lower(a: Array, x: Array) -> Array:
    """P(a, x), SciPy's `gammainc`, for a > 0. It is 0 at x <= 0."""
    return _tails(a, x)[0]


def upper(a: Array, x: Array) -> Array:
    """Q(a, x), SciPy's `gammaincc`, for a > 0. It is 1 at x <= 0."""
    return _tails(a, x)[1]
