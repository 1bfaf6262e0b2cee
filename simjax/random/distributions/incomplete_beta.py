"""The beta distribution function and its inverse, differentiable in both shapes (JAX's is in neither)."""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import gammaln

from simjax.random.fast_log import horner
from simjax.records import Array

_MOST_TERMS = 5000
_MOST_NEWTON_STEPS = 60


def _stirling_rest(a: Array) -> Array:
    """gammaln(a) less Stirling's formula, so that the large terms of a beta function cancel on paper."""
    small, large = jnp.minimum(a, 20.0), jnp.maximum(a, 10.0)
    direct = gammaln(small) - (small - 0.5) * jnp.log(small) + small - 0.5 * jnp.log(2 * jnp.pi)
    series = horner([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], large**-2) / large
    return jnp.where(a < 15, direct, series)


def _log_logit_density(a: Array, b: Array, logit: Array) -> Array:
    """log of x^a (1 - x)^b / B(a, b), the density of the logit of a beta variable."""
    total = a + b
    offset = logit - jnp.log(a / b)
    near = jnp.clip(offset, -30, 30)

    def log_mix(weight: Array, sign: int) -> Array:
        far = jnp.logaddexp(jnp.log1p(-weight), jnp.log(weight) + sign * offset)
        return jnp.where(jnp.abs(offset) < 1, jnp.log1p(weight * jnp.expm1(sign * near)), far)

    peak = 0.5 * jnp.log(a * b / total / (2 * jnp.pi))
    rest = _stirling_rest(total) - _stirling_rest(a) - _stirling_rest(b)
    return peak + rest - a * log_mix(b / total, -1) - b * log_mix(a / total, 1)


def _continued_fraction(a: Array, b: Array, x: Array) -> Array:
    """DLMF 8.17.22 by Lentz's method; converges quickly for x below the mean."""
    tolerance = 4 * jnp.finfo(x.dtype).eps

    def nonzero(value: Array) -> Array:
        return jnp.where(jnp.abs(value) < 1e-18, 1e-18, value)

    def two_terms(state: tuple) -> tuple:
        m, c, d, total, settled = state
        even = m * (b - m) * x / ((a + 2 * m - 1) * (a + 2 * m))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        for term in (even, odd):
            c, d = nonzero(1 + term / c), 1 / nonzero(1 + term * d)
            total = total * c * d
        return m + 1, c, d, total, settled + ~(jnp.abs(c * d - 1) > tolerance)

    # A whole b ends the fraction at once, but not its derivative in b: hence the extra terms.
    def unsettled(state: tuple) -> Array:
        return jnp.any(state[4] < 12) & (state[0] < _MOST_TERMS)

    d = 1 / nonzero(1 - (a + b) * x / (a + 1))
    start = (jnp.ones((), x.dtype), jnp.ones_like(d), d, d, jnp.zeros(d.shape, jnp.int32))
    return lax.while_loop(unsettled, two_terms, start)[3]


def _log_cdf(a: Array, b: Array, logit: Array) -> Array:
    flip = logit > jnp.log((a + 1) / (b + 1))
    first, second = jnp.where(flip, b, a), jnp.where(flip, a, b)
    fraction = _continued_fraction(first, second, jax.nn.sigmoid(jnp.where(flip, -logit, logit)))
    log_tail = _log_logit_density(a, b, logit) + jnp.log(fraction / first)
    return jnp.where(flip, jnp.log(-jnp.expm1(jnp.minimum(log_tail, -1e-18))), log_tail)


def _shape_slopes(a: Array, b: Array, logit: Array) -> tuple[Array, Array, Array]:
    """The log distribution function and its partials in a and b, taken forwards through the loop."""

    def along(da: Array, db: Array) -> tuple[Array, Array]:
        tangents = (jnp.full_like(a, da), jnp.full_like(b, db))
        return jax.jvp(lambda a, b: _log_cdf(a, b, logit), (a, b), tangents)

    values, slopes = jax.vmap(along)(jnp.array([1.0, 0.0]), jnp.array([0.0, 1.0]))
    return values[0], slopes[0], slopes[1]


@jax.custom_jvp
def _differentiable_log_cdf(a: Array, b: Array, logit: Array) -> Array:
    return _log_cdf(a, b, logit)


@_differentiable_log_cdf.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, by_a, by_b = _shape_slopes(*primals)
    by_logit = jnp.exp(_log_logit_density(*primals) - value)
    return value, by_a * tangents[0] + by_b * tangents[1] + by_logit * tangents[2]


@jax.custom_jvp
def _solve_logit(a: Array, b: Array, log_tail: Array) -> Array:
    """Newton's method. The log distribution function is concave in the logit, so it cannot diverge."""
    spread = jnp.sqrt(1 / a + 1 / b)
    tolerance = jnp.finfo(a.dtype).eps ** 0.6

    def newton(state: tuple) -> tuple:
        steps, logit, _ = state
        value = _log_cdf(a, b, logit)
        move = (log_tail - value) * jnp.exp(value - _log_logit_density(a, b, logit))
        return steps + 1, logit + move, jnp.abs(move) > tolerance * (spread + jnp.abs(logit))

    def moving(state: tuple) -> Array:
        return jnp.any(state[2]) & (state[0] < _MOST_NEWTON_STEPS)

    return lax.while_loop(moving, newton, (0, jnp.log(a / b), jnp.ones(a.shape, bool)))[1]


@_solve_logit.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    a, b, _ = primals
    logit = _solve_logit(*primals)
    value, by_a, by_b = _shape_slopes(a, b, logit)
    run = jnp.exp(value - _log_logit_density(a, b, logit))
    return logit, run * (tangents[2] - by_a * tangents[0] - by_b * tangents[1])


def _as_floats(*values: Array) -> list[Array]:
    return jnp.broadcast_arrays(*(jnp.asarray(value, float) for value in values))


@jax.jit
def beta_cdf(a: Array, b: Array, x: Array) -> Array:
    a, b, x = _as_floats(a, b, x)
    inside = (x > 0) & (x < 1)
    safe = jnp.where(inside, x, 0.5)
    return jnp.where(inside, jnp.exp(_differentiable_log_cdf(a, b, jnp.log(safe) - jnp.log1p(-safe))), x >= 1)


@jax.jit
def beta_quantile(a: Array, b: Array, u: Array) -> Array:
    a, b, u = _as_floats(a, b, u)
    upper = u > 0.5
    tail = jnp.where(upper, 1 - u, u)
    log_tail = jnp.log(jnp.where(tail > 0, tail, 0.5))
    logit = _solve_logit(jnp.where(upper, b, a), jnp.where(upper, a, b), log_tail)
    return jnp.where(tail > 0, jnp.exp(jax.nn.log_sigmoid(jnp.where(upper, -logit, logit))), u)
