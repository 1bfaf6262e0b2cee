"""Laws that are placed anywhere on the line, by a location and a scale or by their ends."""

from dataclasses import dataclass
from math import log

import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from simjax.random.distributions.continuous.edges import (
    LOG_SURE,
    Continuous,
    in_float32,
    is_finite,
    is_non_negative,
    on_support,
    positive_part,
    scale_requirements,
    within_range,
)
from simjax.random.distributions.distribution import never
from simjax.random.distributions.tails import (
    LOG_ROOT_TWO_PI,
    NEVER,
    hazard_at,
    hazard_tails,
    log_or_never,
    normal_tails,
    score_at,
    tiny,
)
from simjax.random.fast_log import fast_log
from simjax.records import Array


class LocationScale(Continuous):
    """A standard law, stretched by `scale` and moved by `loc`."""

    loc: Array
    scale: Array

    def requirements(self) -> dict[str, Array]:
        return {"a finite loc": is_finite(self.loc), **scale_requirements(self.scale)}

    @property
    def degenerate(self) -> Array:
        return self.scale == 0

    @property
    def _atom(self) -> Array:
        return self.loc


@dataclass(eq=False)
class Normal(LocationScale):
    """Normal with mean `loc` and standard deviation `scale`.

    >>> round(float(sj.dist.Normal(10, 2).quantile(0.975)), 2)
    13.92
    """

    loc: Array = 0.0
    scale: Array = 1.0

    def quantile(self, u: Array) -> Array:
        return self.from_normal(ndtri(u))

    def from_normal(self, score: Array) -> Array:
        return self.loc + self.scale * score

    def _log_prob(self, value: Array) -> Array:
        return -0.5 * ((value - self.loc) / self.scale) ** 2 - jnp.log(self.scale) - LOG_ROOT_TWO_PI

    def _cdf(self, value: Array) -> Array:
        return ndtr((value - self.loc) / self.scale)

    def _sf(self, value: Array) -> Array:
        return ndtr((self.loc - value) / self.scale)

    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        return normal_tails((value - self.loc) / self.scale)

    def tail_quantile(self, log_tail: Array, upper: Array) -> Array:
        return self.from_normal(score_at(log_tail, upper))

    @property
    def deepest_tails(self) -> tuple[float, float]:
        return NEVER, NEVER


@dataclass(eq=False)
class Gumbel(LocationScale):
    """Gumbel (of maxima) with mode `loc`.

    >>> round(float(sj.dist.Gumbel(0, 1).cdf(0.0)), 4)
    0.3679
    """

    loc: Array = 0.0
    scale: Array = 1.0

    def quantile(self, u: Array) -> Array:
        return self.loc - self.scale * jnp.log(-jnp.log(u))

    def from_uniform(self, u: Array) -> Array:
        return self.loc - self.scale * fast_log(-fast_log(u))

    def _log_prob(self, value: Array) -> Array:
        unit = (value - self.loc) / self.scale
        return -unit - jnp.exp(-unit) - jnp.log(self.scale)

    def _cdf(self, value: Array) -> Array:
        return jnp.exp(-self._hazard(value))

    def _sf(self, value: Array) -> Array:
        return -jnp.expm1(-self._hazard(value))

    def _hazard(self, value: Array) -> Array:
        return jnp.exp(jnp.minimum((self.loc - value) / self.scale, LOG_SURE))

    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        above, below = hazard_tails(self._hazard(value))
        return below, above

    def tail_quantile(self, log_tail: Array, upper: Array) -> Array:
        return self.loc - self.scale * jnp.log(hazard_at(log_tail, ~upper))

    @property
    def deepest_tails(self) -> tuple[float, float]:
        return NEVER, log(tiny())


@dataclass(eq=False)
class Uniform(Continuous):
    """Uniform between `low` and `high`. Both move the support, so x may enter them only pathwise.

    >>> float(sj.dist.Uniform(0, 20).quantile(0.25))
    5.0
    """

    low: Array = 0.0
    high: Array = 1.0
    support_parameters = ("low", "high")
    _stand_ins = {"low": 0.0, "high": 1.0}

    def requirements(self) -> dict[str, Array]:
        width = self.high - self.low
        return {"finite low <= high": is_non_negative(width), **within_range("high - low", width)}

    @property
    def degenerate(self) -> Array:
        return self.low == self.high

    @property
    def _atom(self) -> Array:
        return self.low

    def tail_quantile(self, log_tail: Array, upper: Array) -> Array:
        distance = jnp.exp(log_tail) * (self.high - self.low)
        return jnp.where(upper, self.high - distance, self.low + distance)

    def quantile(self, u: Array) -> Array:
        return self.low + jnp.asarray(u) * (self.high - self.low)

    def _log_prob(self, value: Array) -> Array:
        return on_support((value >= self.low) & (value <= self.high), -jnp.log(self.high - self.low))

    def _cdf(self, value: Array) -> Array:
        return jnp.clip((value - self.low) / (self.high - self.low), 0, 1)

    def _sf(self, value: Array) -> Array:
        return jnp.clip((self.high - value) / (self.high - self.low), 0, 1)

    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        return log_or_never(self._cdf(value)), log_or_never(self._sf(value))


@dataclass(eq=False)
class Triangular(Continuous):
    """Triangular from `low` to `high`, peaking at `mode`.

    >>> float(sj.dist.Triangular(0, 1, 4).quantile(0.25))
    1.0
    """

    low: Array
    mode: Array
    high: Array
    support_parameters = ("low", "high")
    _stand_ins = {"low": 0.0, "mode": 0.5, "high": 1.0}

    def requirements(self) -> dict[str, Array]:
        width = self.high - self.low
        return {
            "finite low <= high": is_non_negative(width),
            "low <= mode <= high": (self.low <= self.mode) & (self.mode <= self.high),
        } | in_float32(
            "high - low from 1e-13 to 1e18", lambda: (width == 0) | (width > 1e-13) & (width < 1e18)
        )

    @property
    def degenerate(self) -> Array:
        return self.low == self.high

    @property
    def _atom(self) -> Array:
        return self.mode

    def _side(self, rising: Array) -> Array:
        """The width of the side in use times the whole width."""
        return jnp.where(rising, self.mode - self.low, self.high - self.mode) * (self.high - self.low)

    def _locate(self, value: Array) -> tuple[Array, Array]:
        """Whether `value` is on the rising side, and its distance from that side's foot."""
        rising = (value < self.mode) & (self.low < self.mode) | (self.mode == self.high)
        return rising, jnp.where(rising, value - self.low, self.high - value)

    def _between(self, below: Array, above: Array) -> Array:
        law = self._regular()
        rising = below * (law.high - law.low) < law.mode - law.low
        distance = jnp.sqrt(jnp.where(rising, below, above) * law._side(rising))
        value = jnp.where(rising, law.low + distance, law.high - distance)
        if never(self.degenerate):
            return value
        # A point that opens into a triangle has no linear derivative, but its mean has.
        return jnp.where(
            self.degenerate, self.mode + ((self.low - self.mode) + (self.high - self.mode)) / 3, value
        )

    def quantile(self, u: Array) -> Array:
        return self._between(u, 1 - u)

    def tail_quantile(self, log_tail: Array, upper: Array) -> Array:
        tail, rest = jnp.exp(log_tail), -jnp.expm1(log_tail)
        return self._between(jnp.where(upper, rest, tail), jnp.where(upper, tail, rest))

    def _log_prob(self, value: Array) -> Array:
        rising, distance = self._locate(value)
        log_density = jnp.log(2 * positive_part(distance)) - jnp.log(self._side(rising))
        return on_support((value >= self.low) & (value <= self.high), log_density)

    def _chances(self, value: Array) -> tuple[Array, Array]:
        value = jnp.clip(value, self.low, self.high)
        rising, distance = self._locate(value)
        side, past_mode = self._side(rising), jnp.where(rising, self.mode - value, value - self.mode)
        other_side = jnp.where(rising, self.high - self.mode, self.mode - self.low) / (self.high - self.low)
        tail, rest = distance**2 / side, other_side + past_mode * (past_mode + 2 * distance) / side
        return jnp.where(rising, tail, rest), jnp.where(rising, rest, tail)

    def _cdf(self, value: Array) -> Array:
        return self._chances(value)[0]

    def _sf(self, value: Array) -> Array:
        return self._chances(value)[1]

    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        below, above = self._chances(value)
        return log_or_never(below), log_or_never(above)


@dataclass(eq=False)
class Deterministic(Continuous):
    """Always `value`, for a place that takes a law. Like any draw it uses one uniform, so later draws stay in step.

    >>> service = sj.model(lambda minutes, rng: rng.draw(sj.dist.Deterministic(minutes)))
    >>> float(service(2.5, jax.random.key(0)))
    2.5
    """

    value: Array
    support_parameters = ("value",)
    degenerate = True
    _stand_ins = {}

    def requirements(self) -> dict[str, Array]:
        return {"a value that is not NaN": abs(self.value) >= 0}

    @property
    def _atom(self) -> Array:
        return self.value

    def quantile(self, u: Array) -> Array:
        return self.value + jnp.zeros_like(u, float)

    def tail_quantile(self, log_tail: Array, upper: Array) -> Array:
        return self.quantile(log_tail)

    def log_prob(self, value: Array) -> Array:
        return jnp.where(value == self.quantile(0.5), 0.0, -jnp.inf)

    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        return jnp.zeros(()), jnp.zeros(())
