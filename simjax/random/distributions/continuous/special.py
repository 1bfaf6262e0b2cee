"""Laws that rest on the incomplete gamma and beta functions."""

import functools
from dataclasses import dataclass
from math import log

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from simjax.random.distributions.continuous.edges import (
    Continuous,
    in_float32,
    is_positive,
    log_ratio,
    on_support,
    positive_part,
    scale_requirements,
    scaled_exp,
)
from simjax.random.distributions.continuous.location_scale import LocationScale
from simjax.random.distributions.gamma_quantile import SMALLEST_SHAPE, gamma_log_ratio
from simjax.random.distributions.incomplete_beta import beta_quantile, log_tail_at_logit, logit_quantile
from simjax.random.distributions.incomplete_gamma import deviance, factorial_rest, gamma_tails
from simjax.random.distributions.tails import (
    LOG_HALF,
    LOG_ROOT_TWO_PI,
    NEVER,
    both_tails,
    log_complement,
    log_or_never,
    normal_tails,
    score_at,
    tiny,
)
from simjax.records import Array, float_type, is_traced

_DEEPEST_GAMMA_TAIL = -685.0  # the log-probability at which the quantile's table ends
_LEAST_DF = 0.3  # below it, draws overflow float32


@jax.jit
def log_gamma_kernel(shape: Array, point: Array, log_point: Array) -> Array:
    """log(point^shape exp(-point) / Γ(shape)), whose large terms cancel on paper. The point may have underflowed."""
    shape, point = jnp.broadcast_arrays(jnp.asarray(shape, float), jnp.asarray(point, float))
    least = 1e-20
    held = jnp.where(point < least, least, jnp.minimum(point, 1e30))
    below = jnp.where(point < least, shape * (log_point - log(least)), 0.0)
    return jnp.log(shape) - factorial_rest(shape) - deviance(shape, held, shape - held) + below


def shape_requirements(name: str, shape: Array) -> dict[str, Array]:
    """For a shape that is drawn from the gamma quantile's table."""
    conditions = {
        f"a positive {name} (at least {SMALLEST_SHAPE})": is_positive(shape - 0.999 * SMALLEST_SHAPE)
    }
    return conditions | in_float32(f"a {name} of at most 1e8", lambda: shape <= 1e8)


def _far_gamma_tail(a: Array, x: Array) -> Array:
    """The gamma kernel over the smaller tail, by the first terms of continued fractions (DLMF 8.9)."""
    above = x > a
    gap = abs(x - a) + 1
    rest = 0.0
    for k in (3, 2, 1):
        rest = k * jnp.where(above, a - k, x) / (gap + k * jnp.where(above, 2, 1) + rest)
    return jnp.where(above, gap + rest, a * (gap + rest) / (gap + rest + x))


@dataclass(eq=False)
class Gamma(Continuous):
    """Gamma with mean `shape * scale`, for shapes from 1e-4 up. Draws are smooth in the shape too.

    >>> round(float(sj.dist.Gamma(2, scale=5).quantile(2 / 3)), 2)
    11.45
    """

    shape: Array
    scale: Array = 1.0

    def requirements(self) -> dict[str, Array]:
        return shape_requirements("shape", self.shape) | scale_requirements(self.scale)

    @property
    def degenerate(self) -> Array:
        return self.scale == 0

    def quantile(self, u: Array) -> Array:
        inside = (u > 0) & (u < 1)
        end = jnp.where(u == 0, 0.0, jnp.where(u == 1, jnp.inf, jnp.nan))
        return jnp.where(inside, self.from_uniform(jnp.where(inside, u, 0.5)), end)

    def from_uniform(self, u: Array) -> Array:
        return self.from_normal(ndtri(u))

    def from_normal(self, score: Array) -> Array:
        return scaled_exp(gamma_log_ratio(self.shape * 1.0, score), self.shape * self.scale, self.shape < 0.3)

    def tail_quantile(self, log_tail: Array, upper: Array) -> Array:
        return self.from_normal(score_at(log_tail, upper))

    @property
    def deepest_tails(self) -> tuple[float, float]:
        return _DEEPEST_GAMMA_TAIL, _DEEPEST_GAMMA_TAIL

    def _log_kernel(self, value: Array) -> Array:
        return log_gamma_kernel(self.shape, value / self.scale, log_ratio(value, self.scale))

    def _log_prob(self, value: Array) -> Array:
        """A draw that has underflowed stands for all below `tiny()`, and has their mean density."""
        log_width = jnp.log(positive_part(value)) + jnp.where(value > 0, 0.0, jnp.log(self.shape * 1.0))
        return on_support((value >= 0) & (value < np.inf), self._log_kernel(value) - log_width)

    def _chances(self, value: Array) -> tuple[Array, Array]:
        """Where value / scale is about to underflow, the chance below it is a power of it."""
        unit, least = value / self.scale, 1e-25
        small = (value > 0) & (unit < least)
        unit = jnp.where(small, least, unit).astype(float)
        shape = jnp.asarray(self.shape, float)
        below, above = gamma_tails(shape, unit, shape - unit)
        power = jnp.where(small, self.shape * (log_ratio(value, self.scale) - log(least)), 0.0)
        return below * jnp.exp(power), above - below * jnp.expm1(power)

    def _cdf(self, value: Array) -> Array:
        return self._chances(value)[0]

    def _sf(self, value: Array) -> Array:
        return self._chances(value)[1]

    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        below, above = self._chances(value)
        tail = jnp.where(above < below, above, below)
        far = (tail < tiny() ** 0.6) & (value > 0)
        log_far = self._log_kernel(value) - jnp.log(
            _far_gamma_tail(self.shape, positive_part(value / self.scale))
        )
        return both_tails(jnp.where(far, log_far, log_or_never(jnp.where(far, 0.0, tail))), above < below)


@dataclass(eq=False)
class Beta(Continuous):
    """Beta on (0, 1) with mean `a / (a + b)`. Draws are smooth in both shapes.

    >>> round(float(sj.dist.Beta(2, 5).quantile(0.5)), 3)
    0.264
    """

    a: Array
    b: Array

    def requirements(self) -> dict[str, Array]:
        a, b = self.a, self.b
        # Numbers are much coarser near 1 than near 0, so b may be the larger.
        large_b_fits = (b <= 1e7) | (b <= 1e12) & (a <= 1e4)
        return {"a > 0": is_positive(a), "b > 0": is_positive(b)} | in_float32(
            "0.01 <= a <= 1e6 and 0.01 <= b <= 1e7 (1e12 if a <= 1e4)",
            lambda: (a >= 0.01) & (a <= 1e6) & (b >= 0.01) & large_b_fits,
        )

    def quantile(self, u: Array) -> Array:
        return beta_quantile(self.a, self.b, u)

    def tail_quantile(self, log_tail: Array, upper: Array) -> Array:
        logit = logit_quantile(self.a, self.b, log_tail, upper)
        return jnp.exp(jax.nn.log_sigmoid(logit))

    @property
    def deepest_tails(self) -> tuple[float, float]:
        return NEVER, NEVER

    def _log_prob(self, value: Array) -> Array:
        """A draw of 0 or 1 stands for all that round to it, and has their mean density. So its score is right."""
        a, b = self.a * 1.0, self.b * 1.0
        share, rest = positive_part(value), jnp.where(value < 1, 1 - value, np.finfo(float_type()).epsneg / 2)
        ends = jnp.where(value > 0, 0.0, jnp.log(a)) + jnp.where(value < 1, 0.0, jnp.log(b))
        log_density = (
            log_share_term(a, a + b, share)
            + log_share_term(b, a + b, rest)
            - log_share_term(a + b, a + b, 1.0)
        )
        return on_support((value >= 0) & (value <= 1), log_density - ends)

    def _log_tail(self, value: Array, upper: Array) -> Array:
        inside = (value > 0) & (value < 1)
        safe = jnp.where(inside, value, 0.5)
        log_tail = log_tail_at_logit(self.a, self.b, jnp.log(safe) - jnp.log1p(-safe), upper)
        return jnp.where(inside, log_tail, jnp.where((value >= 1) == upper, NEVER, 0.0))

    def _cdf(self, value: Array) -> Array:
        return jnp.exp(self._log_tail(value, False))

    def _sf(self, value: Array) -> Array:
        return jnp.exp(self._log_tail(value, True))

    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        upper = value > (self.a + 1) / (self.a + self.b + 2)
        return both_tails(self._log_tail(value, upper), upper)


def log_share_term(shape: Array, total: Array, share: Array) -> Array:
    """A Dirichlet log-density is the sum of these, less that of the whole, with its share of 1."""
    log_share = jnp.log(share)
    return log_gamma_kernel(shape, total * share, jnp.log(total) + log_share) - log_share


@dataclass(eq=False)
class StudentT(LocationScale):
    """Student's t with `df` degrees of freedom, stretched by `scale` and centred on `loc`.

    The variance, which standard errors need, is finite only for `df` above 2.

    >>> round(float(sj.dist.StudentT(5).quantile(0.975)), 3)
    2.571
    """

    df: Array
    loc: Array = 0.0
    scale: Array = 1.0

    def requirements(self) -> dict[str, Array]:
        in_range = in_float32(
            f"{_LEAST_DF} <= df <= 1e12", lambda: (self.df >= _LEAST_DF) & (self.df <= 1e12)
        )
        return {"a finite df > 0": is_positive(self.df)} | in_range | super().requirements()

    @property
    def _log_peak(self) -> Array:
        """The standard law's log-density at zero."""
        half = jnp.asarray(self.df / 2, float)
        rests = factorial_rest(half + 0.5) - factorial_rest(half)
        return rests + (half - 0.5) * jnp.log1p(0.5 / half) - 0.5 - LOG_ROOT_TWO_PI

    def quantile(self, u: Array) -> Array:
        u = jnp.asarray(u, float)
        tail = jnp.where(u > 0.5, 1 - u, u)
        value = self.tail_quantile(jnp.log(jnp.where(tail == 0, 0.5, tail)), u > 0.5)
        return jnp.where(tail == 0, jnp.where(u > 0.5, jnp.inf, -jnp.inf), value)

    def from_uniform(self, u: Array) -> Array:
        if is_traced(self.df) or np.ndim(self.df) or self.df < _LEAST_DF:
            return self.quantile(u)
        return self.loc + self.scale * _tabulated_t(float(self.df)).from_uniform(u)

    def from_normal(self, score: Array) -> Array:
        below, above = normal_tails(score)
        return self.tail_quantile(jnp.where(score > 0, above, below), score > 0)

    def tail_quantile(self, log_tail: Array, upper: Array) -> Array:
        """t² / (df + t²) is a beta variable. At the centre its logit is infinite, and the quantile is straight."""
        log_outer = log_tail - LOG_HALF
        straight = log_outer > -_central()
        outer = log_outer < LOG_HALF
        log_chance = jnp.where(outer, log_outer, log_complement(jnp.where(straight, -1.0, log_outer)))
        size = jnp.sqrt(self.df * 1.0) * jnp.exp(logit_quantile(0.5, self.df / 2, log_chance, outer) / 2)
        size = jnp.where(straight, -jnp.expm1(log_outer) / 2 * jnp.exp(-self._log_peak), size)
        return self.loc + self.scale * jnp.where(upper, size, -size)

    @property
    def deepest_tails(self) -> tuple[float, float]:
        return NEVER, NEVER

    def _log_prob(self, value: Array) -> Array:
        size = abs(value - self.loc) / self.scale / jnp.sqrt(self.df * 1.0)
        far = size > 1e9  # whose square could overflow
        fall = jnp.where(
            far, 2 * jnp.log(jnp.where(far, size, 1.0)), jnp.log1p(jnp.where(far, 0.0, size) ** 2)
        )
        return self._log_peak - (self.df + 1) / 2 * fall - jnp.log(self.scale)

    def _log_tails(self, value: Array) -> tuple[Array, Array]:
        unit = (value - self.loc) / self.scale
        size = jnp.minimum(jnp.where(unit > 0, unit, -unit), np.finfo(float_type()).max)
        straight = size < _central()
        logit = 2 * jnp.log(jnp.where(straight, 1.0, size)) - jnp.log(self.df * 1.0)
        log_outer = log_tail_at_logit(0.5, self.df / 2, logit, True)
        near = jnp.log1p(-2 * jnp.where(straight, size, 0.0) * jnp.exp(self._log_peak))
        return both_tails(LOG_HALF + jnp.where(straight, near, log_outer), unit > 0)


@functools.lru_cache(maxsize=64)
def _tabulated_t(df: float) -> Continuous:
    """Reading a table is many times quicker than Newton's method on the incomplete beta function."""
    from scipy import special

    from simjax.random.distributions.from_scipy.density_table import tabulate_density

    def log_height(value: np.ndarray) -> np.ndarray:
        return -(df + 1) / 2 * np.log1p(value**2 / df)

    cdf, quantile = functools.partial(special.stdtr, df), functools.partial(special.stdtrit, df)
    return tabulate_density(f"t({df})", (-np.inf, np.inf), log_height, cdf, quantile)


def _central() -> float:
    """How near the centre of a t law its density is constant to within rounding."""
    return float(np.finfo(float_type()).eps) ** 0.5
