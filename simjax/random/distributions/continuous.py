"""Continuous distributions. For a fixed uniform, each draw is smooth in every parameter."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import betaln, gammainc, gammaincc, gammaln, ndtr, ndtri, xlog1py, xlogy

from simjax.random.distributions.distribution import Distribution
from simjax.random.distributions.gamma_quantile import SMALLEST_SHAPE, gamma_log_ratio
from simjax.random.distributions.incomplete_beta import beta_cdf, beta_quantile
from simjax.random.fast_log import fast_log
from simjax.records import Array

LOG_ROOT_TWO_PI = 0.5 * float(np.log(2 * np.pi))


def is_positive(value: Array) -> Array:
    return (value > 0) & (value < np.inf)


def is_finite(value: Array) -> Array:
    return abs(value) < np.inf


def _on_support(inside: Array, log_density: Array) -> Array:
    return jnp.where(inside, log_density, -jnp.inf)


def _positive_part(value: Array) -> Array:
    """Keeps logs and powers, and their derivatives, finite where a draw has underflowed to zero."""
    return jnp.maximum(value, jnp.finfo(jnp.result_type(value, float)).tiny)


@dataclass(eq=False, kw_only=True)
class Exponential(Distribution):
    """Exponential, given by name either its `mean` or its `rate`.

    >>> round(float(sj.dist.Exponential(rate=2.0).quantile(0.5)), 4)
    0.3466
    """

    mean: Array = None
    rate: Array = None

    def __new__(cls, *unnamed: Array, **named: Array) -> "Exponential":
        if unnamed:
            raise TypeError("say which parameter this is: Exponential(mean=...) or Exponential(rate=...)")
        return super().__new__(cls)

    def requirements(self) -> dict[str, Array]:
        if (self.mean is None) == (self.rate is None):
            raise TypeError("Exponential takes exactly one of mean= and rate=")
        if self.rate is None:
            return {"mean > 0": is_positive(self.mean)}
        return {"rate > 0": is_positive(self.rate)}

    @property
    def _scale(self) -> Array:
        return self.mean if self.rate is None else 1 / self.rate

    def quantile(self, u: Array) -> Array:
        return -jnp.log1p(-u) * self._scale

    def from_uniform(self, u: Array) -> Array:
        return fast_log(u) * -self._scale

    def from_normal(self, score: Array) -> Array:
        tail = _positive_part(ndtr(-jnp.abs(score)))
        return -jnp.where(score > 0, jnp.log(tail), jnp.log1p(-tail)) * self._scale

    def log_prob(self, value: Array) -> Array:
        return _on_support(value >= 0, -value / self._scale - jnp.log(self._scale))

    def cdf(self, value: Array) -> Array:
        return -jnp.expm1(-jnp.maximum(value, 0) / self._scale)

    def sf(self, value: Array) -> Array:
        return jnp.exp(-jnp.maximum(value, 0) / self._scale)


@dataclass(eq=False)
class Uniform(Distribution):
    """Uniform between `low` and `high`. Both move the support, so x may enter them only pathwise.

    >>> float(sj.dist.Uniform(0, 20).quantile(0.25))
    5.0
    """

    low: Array = 0.0
    high: Array = 1.0
    support_parameters = ("low", "high")

    def requirements(self) -> dict[str, Array]:
        return {"finite low < high": is_positive(self.high - self.low)}

    def quantile(self, u: Array) -> Array:
        return self.low + jnp.asarray(u) * (self.high - self.low)

    def log_prob(self, value: Array) -> Array:
        return _on_support((value >= self.low) & (value <= self.high), -jnp.log(self.high - self.low))

    def cdf(self, value: Array) -> Array:
        return jnp.clip((value - self.low) / (self.high - self.low), 0, 1)


@dataclass(eq=False)
class Normal(Distribution):
    """Normal with mean `loc` and standard deviation `scale`.

    >>> round(float(sj.dist.Normal(10, 2).quantile(0.975)), 2)
    13.92
    """

    loc: Array = 0.0
    scale: Array = 1.0

    def requirements(self) -> dict[str, Array]:
        return {"a finite loc": is_finite(self.loc), "scale > 0": is_positive(self.scale)}

    def quantile(self, u: Array) -> Array:
        return self.from_normal(ndtri(u))

    def from_normal(self, score: Array) -> Array:
        return self.loc + self.scale * score

    def log_prob(self, value: Array) -> Array:
        return -0.5 * ((value - self.loc) / self.scale) ** 2 - jnp.log(self.scale) - LOG_ROOT_TWO_PI

    def cdf(self, value: Array) -> Array:
        return ndtr((value - self.loc) / self.scale)

    def sf(self, value: Array) -> Array:
        return ndtr((self.loc - value) / self.scale)


@dataclass(eq=False)
class LogNormal(Distribution):
    """The exponential of a normal with mean `mu` and standard deviation `sigma`.

    >>> float(sj.dist.LogNormal(0.0, 0.5).quantile(0.5))
    1.0
    """

    mu: Array = 0.0
    sigma: Array = 1.0

    def requirements(self) -> dict[str, Array]:
        return {"a finite mu": is_finite(self.mu), "sigma > 0": is_positive(self.sigma)}

    def _score(self, value: Array) -> Array:
        return (jnp.log(_positive_part(value)) - self.mu) / self.sigma

    def quantile(self, u: Array) -> Array:
        return self.from_normal(ndtri(u))

    def from_normal(self, score: Array) -> Array:
        return jnp.exp(self.mu + self.sigma * score)

    def log_prob(self, value: Array) -> Array:
        log_slope = jnp.log(_positive_part(value)) + jnp.log(self.sigma)
        return _on_support(value > 0, -0.5 * self._score(value) ** 2 - log_slope - LOG_ROOT_TWO_PI)

    def cdf(self, value: Array) -> Array:
        return ndtr(self._score(value))

    def sf(self, value: Array) -> Array:
        return ndtr(-self._score(value))


@dataclass(eq=False)
class Gamma(Distribution):
    """Gamma with mean `shape * scale`, for shapes from 1e-4 up. Draws are smooth in the shape too.

    >>> round(float(sj.dist.Gamma(2, scale=5).quantile(2 / 3)), 2)
    11.45
    """

    shape: Array
    scale: Array = 1.0

    def requirements(self) -> dict[str, Array]:
        return {
            f"a positive shape (at least {SMALLEST_SHAPE})": is_positive(self.shape - 0.999 * SMALLEST_SHAPE),
            "scale > 0": is_positive(self.scale),
        }

    def quantile(self, u: Array) -> Array:
        inside = (u > 0) & (u < 1)
        end = jnp.where(u == 0, 0.0, jnp.where(u == 1, jnp.inf, jnp.nan))
        return jnp.where(inside, self.from_uniform(jnp.where(inside, u, 0.5)), end)

    def from_uniform(self, u: Array) -> Array:
        return self.from_normal(ndtri(u))

    def from_normal(self, score: Array) -> Array:
        return jnp.exp(gamma_log_ratio(self.shape * 1.0, score)) * (self.shape * self.scale)

    def log_prob(self, value: Array) -> Array:
        unit = _positive_part(value / self.scale)
        log_density = (
            (self.shape - 1) * jnp.log(unit) - unit - gammaln(self.shape * 1.0) - jnp.log(self.scale)
        )
        return _on_support(value >= 0, log_density)

    def cdf(self, value: Array) -> Array:
        return gammainc(self.shape * 1.0, _positive_part(value / self.scale)) * (value > 0)

    def sf(self, value: Array) -> Array:
        return jnp.where(value > 0, gammaincc(self.shape * 1.0, _positive_part(value / self.scale)), 1.0)


@dataclass(eq=False)
class Beta(Distribution):
    """Beta on (0, 1) with mean `a / (a + b)`. Draws are smooth in both shapes.

    >>> round(float(sj.dist.Beta(2, 5).quantile(0.5)), 3)
    0.264
    """

    a: Array
    b: Array

    def requirements(self) -> dict[str, Array]:
        return {"a > 0": is_positive(self.a), "b > 0": is_positive(self.b)}

    def quantile(self, u: Array) -> Array:
        return beta_quantile(self.a, self.b, u)

    def log_prob(self, value: Array) -> Array:
        a, b = self.a * 1.0, self.b * 1.0
        inner = jnp.minimum(_positive_part(value), 1 - jnp.finfo(jnp.result_type(value, float)).epsneg)
        log_density = xlogy(a - 1, inner) + xlog1py(b - 1, -inner) - _log_beta(a, b)
        return _on_support((value >= 0) & (value <= 1), log_density)

    def cdf(self, value: Array) -> Array:
        return beta_cdf(self.a, self.b, value)

    def sf(self, value: Array) -> Array:
        return beta_cdf(self.b, self.a, 1 - value)


def _log_beta(a: Array, b: Array) -> Array:
    if jnp.result_type(a, b, float) == np.float32:
        return betaln(a, b)  # avoids cancellation, but is good to seven digits only
    return gammaln(a) + gammaln(b) - gammaln(a + b)


@dataclass(eq=False)
class Weibull(Distribution):
    """Weibull: the probability of exceeding t is `exp(-(t / scale) ** shape)`.

    >>> round(float(sj.dist.Weibull(2, scale=10).sf(10.0)), 4)
    0.3679
    """

    shape: Array
    scale: Array = 1.0

    def requirements(self) -> dict[str, Array]:
        return {"shape > 0": is_positive(self.shape), "scale > 0": is_positive(self.scale)}

    def _hazard(self, value: Array) -> Array:
        return jnp.where(value > 0, jnp.where(value > 0, value / self.scale, 1.0) ** self.shape, 0.0)

    def quantile(self, u: Array) -> Array:
        return self.scale * (-jnp.log1p(-u)) ** (1 / self.shape)

    def from_uniform(self, u: Array) -> Array:
        return self.scale * jnp.exp(fast_log(-fast_log(u)) / self.shape)

    def log_prob(self, value: Array) -> Array:
        log_rate = jnp.log(self.shape / self.scale) + (self.shape - 1) * jnp.log(
            _positive_part(value / self.scale)
        )
        return _on_support(value >= 0, log_rate - self._hazard(value))

    def cdf(self, value: Array) -> Array:
        return -jnp.expm1(-self._hazard(value))

    def sf(self, value: Array) -> Array:
        return jnp.exp(-self._hazard(value))


@dataclass(eq=False)
class Triangular(Distribution):
    """Triangular from `low` to `high`, peaking at `mode`.

    >>> float(sj.dist.Triangular(0, 1, 4).quantile(0.25))
    1.0
    """

    low: Array
    mode: Array
    high: Array
    support_parameters = ("low", "high")

    def requirements(self) -> dict[str, Array]:
        return {
            "finite low < high": is_positive(self.high - self.low),
            "low <= mode <= high": (self.low <= self.mode) & (self.mode <= self.high),
        }

    def _side(self, rising: Array) -> Array:
        """The width of the side in use times the whole width."""
        return jnp.where(rising, self.mode - self.low, self.high - self.mode) * (self.high - self.low)

    def _locate(self, value: Array) -> tuple[Array, Array]:
        """Whether `value` is on the rising side, and its distance from that side's foot."""
        rising = (value < self.mode) & (self.low < self.mode) | (self.mode == self.high)
        return rising, jnp.where(rising, value - self.low, self.high - value)

    def quantile(self, u: Array) -> Array:
        rising = u * (self.high - self.low) < self.mode - self.low
        distance = jnp.sqrt(jnp.where(rising, u, 1 - u) * self._side(rising))
        return jnp.where(rising, self.low + distance, self.high - distance)

    def log_prob(self, value: Array) -> Array:
        rising, distance = self._locate(value)
        log_density = jnp.log(2 * _positive_part(distance)) - jnp.log(self._side(rising))
        return _on_support((value >= self.low) & (value <= self.high), log_density)

    def cdf(self, value: Array) -> Array:
        rising, distance = self._locate(jnp.clip(value, self.low, self.high))
        tail = distance**2 / self._side(rising)
        return jnp.where(rising, tail, 1 - tail)


@dataclass(eq=False)
class Gumbel(Distribution):
    """Gumbel (of maxima) with mode `loc`.

    >>> round(float(sj.dist.Gumbel(0, 1).cdf(0.0)), 4)
    0.3679
    """

    loc: Array = 0.0
    scale: Array = 1.0

    def requirements(self) -> dict[str, Array]:
        return {"a finite loc": is_finite(self.loc), "scale > 0": is_positive(self.scale)}

    def quantile(self, u: Array) -> Array:
        return self.loc - self.scale * jnp.log(-jnp.log(u))

    def from_uniform(self, u: Array) -> Array:
        return self.loc - self.scale * fast_log(-fast_log(u))

    def log_prob(self, value: Array) -> Array:
        unit = (value - self.loc) / self.scale
        return -unit - jnp.exp(-unit) - jnp.log(self.scale)

    def cdf(self, value: Array) -> Array:
        return jnp.exp(-jnp.exp((self.loc - value) / self.scale))

    def sf(self, value: Array) -> Array:
        return -jnp.expm1(-jnp.exp((self.loc - value) / self.scale))
