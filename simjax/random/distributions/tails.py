"""Tail probabilities as logarithms, which hold where the probabilities themselves would underflow."""

from math import log, pi

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtri

from simjax.random.distributions.distribution import Distribution
from simjax.records import Array, float_type

NEVER = -1e30  # stands for the log of zero, which would put NaN into derivatives
LOG_HALF = log(0.5)
LOG_ROOT_TWO_PI = 0.5 * log(2 * pi)


def tiny() -> float:
    """The least positive number. XLA flushes smaller ones to zero."""
    return float(np.finfo(float_type()).tiny)


def log_or_never(chance: Array) -> Array:
    return jnp.where(chance > 0, jnp.log(jnp.where(chance > 0, chance, 1.0)), NEVER)


def log_complement(log_chance: Array) -> Array:
    """log(1 - p) from log(p)."""
    likely = log_chance > LOG_HALF
    rest = jnp.log1p(-jnp.exp(jnp.where(likely, LOG_HALF, log_chance)))
    return jnp.where(likely, log_or_never(-jnp.expm1(log_chance)), rest)


def both_tails(log_tail: Array, upper: Array) -> tuple[Array, Array]:
    """The logs of the chances below and above, from one of them."""
    rest = log_complement(log_tail)
    return jnp.where(upper, rest, log_tail), jnp.where(upper, log_tail, rest)


def hazard_tails(hazard: Array) -> tuple[Array, Array]:
    """The log tails of a unit exponential."""
    log_above = jnp.maximum(-hazard, NEVER)
    return log_complement(log_above), log_above


def hazard_at(log_tail: Array, upper: Array) -> Array:
    """The unit exponential's quantile."""
    return -jnp.where(upper, log_tail, log_complement(log_tail))


def normal_tails(score: Array) -> tuple[Array, Array]:
    score = jnp.clip(jnp.asarray(score, float), -1e9, 1e9)
    return both_tails(log_ndtr(jnp.where(score > 0, -score, score), series_order=5), score > 0)


@jax.custom_jvp
def _score_below(log_tail: Array) -> Array:
    floor = log(tiny()) + 1
    depth = -2 * (jnp.minimum(log_tail, floor) + LOG_ROOT_TWO_PI)
    square = depth
    for _ in range(5):  # Mills's ratio as a series, solved for the score by iteration
        small = 1 / square
        square = depth - jnp.log(square) + 2 * small * (-1 + small * (5 / 2 - small * 37 / 3))
    return jnp.where(log_tail > floor, ndtri(jnp.exp(log_tail)), -jnp.sqrt(square))


@_score_below.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    score = _score_below(*primals)
    small = 1 / jnp.maximum(score**2, 1e3)
    far = jnp.sqrt(small) * (1 - small * (1 - small * (3 - 15 * small)))
    near = jnp.exp(jnp.minimum(primals[0] + score**2 / 2 + LOG_ROOT_TWO_PI, 40))
    return score, jnp.where(score**2 > 1e3, far, near) * tangents[0]


def score_at(log_tail: Array, upper: Array) -> Array:
    """The standard normal's quantile."""
    return jnp.where(upper, -1, 1) * _score_below(log_tail)


class Tails(Distribution):
    """A law that `Truncated` can cut far from its bulk."""

    def log_tails(self, value: Array) -> tuple[Array, Array]:
        """The logs of `cdf` and `sf`, or NEVER. Their derivatives are finite outside the support too."""
        raise NotImplementedError

    def tail_quantile(self, log_tail: Array, upper: Array) -> Array:
        """The value with this log-probability, of a half at most, above it if `upper` and else below."""
        raise NotImplementedError

    def quantile_within(self, log_tail: Array, upper: Array, low: Array, high: Array, rare: Array) -> Array:
        """The same, for an answer known to lie from `low` to `high`, an interval that may be `rare`."""
        return self.tail_quantile(log_tail, upper)

    @property
    def deepest_tails(self) -> tuple[float, float]:
        """The least log-probabilities below and above at which these methods hold."""
        return log(tiny()), log(tiny())

    @property
    def sf_rounding(self) -> float:
        """The absolute error of `sf`, where that is no better than `1 - cdf`."""
        return 0.0
