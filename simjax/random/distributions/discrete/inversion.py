"""Poisson and binomial quantiles with no loop, so that they vectorise whatever the parameters (after Giles, 2016).

Counts under 20 come from summing probabilities. A larger one is guessed to within a half by the Cornish-Fisher
series, and settled by the normal score of its distribution function, from a saddle-point expansion. That is
as accurate as float32 is. Each function also says where float64, or a very far tail, needs the exact search.
"""

import functools
from math import exp, expm1, log, sqrt
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Chebyshev, Polynomial

from simjax.random.distributions.discrete.digits import Split, product, split, whole_and_rest
from simjax.random.fast_log import fast_log, horner
from simjax.records import Array, select

_SUMMED = 20
_FAR_TAIL = 1e-10  # below any float32 uniform
_SCORE_RANGE = (sqrt(2.0), sqrt(2 - log(_FAR_TAIL)))


@functools.cache
def _score_polynomial(degree: int) -> list[float]:
    """ndtri(u) / (2u - 1) in terms of sqrt(2 - log(4u(1 - u))), scaled to lie between -1 and 1."""

    def ratio(root: float) -> float:
        centred = sqrt(-expm1(2 - root**2))
        return -NormalDist().inv_cdf(exp(2 - root**2) / (2 + 2 * centred)) / centred

    fitted = Chebyshev.interpolate(np.vectorize(ratio), degree, _SCORE_RANGE)
    return np.polynomial.chebyshev.cheb2poly(fitted.coef).tolist()


def normal_score(u: Array, v: Array) -> Array:
    """ndtri(u) where v is 1 - u, in a third of the operations. It levels off in the very far tails."""
    low, high = _SCORE_RANGE
    root = lax.min(lax.sqrt(2 - fast_log(4 * u * v)), u.dtype.type(high))
    polynomial = _score_polynomial(26 if u.dtype == np.float64 else 13)
    return (u - v) * horner(polynomial, root * (2 / (high - low)) - (high + low) / (high - low))


def _summed(u: Array, v: Array, first: Array, above: Array, below: Array) -> Array:
    """The quantile up to 20, where the chance of j is that of j - 1 times above / j - below."""

    def ratio(j: float) -> Array:
        return above * (1 / j) if below is None else above * (1 / j) - below

    chances = [first]
    for j in range(1, _SUMMED + 1):
        chances.append(chances[-1] * ratio(j))
    last = chances.pop()
    steps, downwards = chances, None
    if u.dtype == np.float32:
        # A sum from zero is too coarse near 1, so a thin upper tail is summed from its far end.
        downwards = (v < u) & (last < 2e-4) & (ratio(_SUMMED) < 1)
        beyond = last + last * ratio(_SUMMED + 1) / (1 - ratio(_SUMMED + 2.6))
        pairs = zip([beyond, *chances[:0:-1]], chances, strict=True)
        steps, u = [lax.select(downwards, *pair) for pair in pairs], lax.select(downwards, v, u)
    word = np.dtype(f"i{u.dtype.itemsize}").type
    total, short = -u, word(0)
    for step in steps:
        total = lax.add(total, step)
        short = lax.sub(short, lax.bitcast_convert_type(total, word) >> word(8 * u.dtype.itemsize - 1))
    return short if downwards is None else lax.select(downwards, _SUMMED - short, short)


@functools.cache
def _atanh_rest() -> tuple[list, list]:
    """(atanh(v) - v) / v³ as a ratio of polynomials in v², from Gauss's continued fraction."""
    square, above, below = Polynomial([0, 1]), Polynomial([15]), Polynomial([1])
    for j in range(7, 1, -1):
        above, below = (2 * j - 1) * above - j * j * square * below, above
    return below.coef.tolist(), (above - square * below).coef.tolist()


def _cubic_part(count: Array, gap: Array) -> Array:
    """(twice the deviance - gap² / count) / gap³, which has no singularity at the mean."""
    inverse = 1 / (2 * count - gap)
    square, (above, below) = lax.square(gap * inverse), _atanh_rest()
    denominator = horner(below, square)
    return (
        inverse
        * (denominator + lax.square(2 * count * inverse) * horner(above, square))
        / (count * denominator)
    )


def _saddle_score(gap: Array, variance: Array, cubic: Array, skew: Array) -> tuple[Array, Array]:
    """The normal score of a distribution function, and about how many counts there are to a unit of it.

    This is Barndorff-Nielsen's r + log(w / r) / r, with terms of the next order that were fitted to SciPy.
    """
    spread, ratio = lax.sqrt(variance), lax.sqrt(1 + gap * cubic * variance)  # r / w
    inverse, share = 1 / variance, 1 / (1 + ratio)
    scaled = gap * ratio * inverse
    log_term = (
        horner([2, 2 / 3, 2 / 5, 2 / 7], lax.square(1 - 2 * share)) * share * share * cubic * variance / ratio
    )
    square = skew * skew
    even = skew * (square * (29 / 6480) - 1 / 80 + 0.0015 * scaled * scaled + 0.0038 * inverse)
    odd = scaled * horner([0.00195, 0.002, -0.00089], square)
    return spread * (scaled - log_term + (even + odd) * inverse * inverse), 2 * spread * share


def _guess(z: Array, mean: Split, p: Array, q: Array) -> tuple[Array, Array, Array]:
    """A count that is the quantile or one less, and the whole part and the rest of the mean."""
    whole, rest = whole_and_rest(mean)
    spread, square = lax.sqrt(jnp.maximum(mean.value * q, 1.0)), z * z
    bend = (square * (1 + 2 * p * q) + (2 - 14 * p * q)) * (1 / 72) / spread
    offset = rest + z * (spread - bend) + (q - p) * (1 / 6) * (square - 1)
    return jnp.maximum(whole + lax.floor(offset).astype(int), _SUMMED - 1), whole, rest


def _settled(
    u: Array, v: Array, small: Array, guess: Array, shortfall: Array, counts_per_score: Array
) -> tuple[Array, Array]:
    steps = shortfall * counts_per_score
    count = jnp.where(small < _SUMMED, small, jnp.maximum(guess + lax.ceil(steps).astype(int), _SUMMED))
    tail = lax.min(u, v)
    unsure = tail < _FAR_TAIL
    if u.dtype == np.float64:
        doubt = 0.005 * counts_per_score**-4 / lax.sqrt(tail) + 1e-11 * counts_per_score
        unsure |= (small == _SUMMED) & ~((abs(steps) > doubt) & (abs(steps) < 0.8))
    return count, unsure


@jax.jit
def poisson_quantile(u: Array, rate: Split) -> tuple[Array, Array]:
    u, first = jnp.broadcast_arrays(u, lax.exp(-rate.value))
    v = 1 - u
    z = normal_score(u, v)
    guess, whole, rest = _guess(z, rate, 0.0, 1.0)
    shape, gap = (guess + 1).astype(float), (guess + 1 - whole).astype(float) - rest
    score, counts_per_score = _saddle_score(gap, shape, _cubic_part(shape, gap), 1.0)
    return _settled(u, v, _summed(u, v, first, rate.value, None), guess, z - score, counts_per_score)


@jax.jit
def binomial_quantile(u: Array, n: Array, p: Split, q: Split) -> tuple[Array, Array]:
    mirrored = p.value > 0.5  # count the rarer outcome
    rare, common = select(mirrored, (q, p.value), (p, q.value))
    trials = split(n)
    odds, (u, v) = rare.value / common, select(mirrored, (1 - u, u), (u, 1 - u))
    u, v, first = jnp.broadcast_arrays(u, v, lax.exp(-trials.value * _log1p(odds)))
    z = normal_score(u, v)
    guess, whole, rest = _guess(z, product(trials, rare), rare.value, common)
    guess = jnp.minimum(guess, n - 1)
    a, b, gap = (
        (guess + 1).astype(float),
        (n - guess).astype(float),
        (guess - whole).astype(float) - rest + common,
    )
    cubic, each = _cubic_part(a, gap) - _cubic_part(b, -gap), 1 / (trials.value + 1)
    score, counts_per_score = _saddle_score(gap, a * b * each, cubic, (b - a) * each)
    small = _summed(u, v, first, (trials.value + 1) * odds, odds)
    count, unsure = _settled(u, v, small, guess, z - score, counts_per_score)
    count = jnp.minimum(count, n)
    return jnp.where(mirrored, n - count, count), unsure


def _log1p(x: Array) -> Array:
    """For x up to 1, as 2 atanh(x / (2 + x))."""
    v = x / (2 + x)
    return v * horner([2 / (2 * j + 1) for j in range(16 if x.dtype == np.float64 else 7)], v * v)


@jax.jit
def negative_binomial_guess(u: Array, p: Array, q: Array, mean: Array) -> Array:
    """Wilson and Hilferty's quantile of the shifted gamma with the same three moments."""
    scale = (1 + q) / (2 * p)
    shape = jnp.maximum(mean / p / scale**2, 1e-6)
    move = jnp.maximum(normal_score(u, 1 - u) / (3 * lax.sqrt(shape)) - 1 / (9 * shape), -1.0)
    return jnp.maximum(mean + scale * shape * move * (3 + move * (3 + move)), 0.0).astype(int)
