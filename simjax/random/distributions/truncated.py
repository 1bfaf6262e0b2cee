"""Any law, cut to an interval. All the arithmetic is on logs of tail probabilities, so it holds far out."""

from math import log
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax.random.distributions.adapters import as_distribution
from simjax.random.distributions.continuous.edges import Continuous, on_support, without_density
from simjax.random.distributions.discrete import Empirical
from simjax.random.distributions.distribution import Distribution, Shape, as_parameter, never
from simjax.random.distributions.searched import jumps, with_tails
from simjax.random.distributions.tails import (
    NEVER,
    Tails,
    both_tails,
    log_complement,
    log_or_never,
    normal_tails,
    tiny,
)
from simjax.records import Array, float_type, forbid_derivative, is_traced, select

LogTails = tuple[Array, Array]  # of the chances below and above a point

_JUMPS = (
    "x enters a Truncated law that has atoms or gaps, so its draws jump as x moves. "
    "Use estimator=sj.FiniteDifference()."
)
_RARE = log(0.01)
_RAREST_DRAW = 14.0  # how far in log-probability beyond the interval's own the law must hold


class _Cut(NamedTuple):
    start: LogTails
    end: LogTails
    log_mass: Array
    possible: Array  # the interval has some probability, and rounding leaves three digits of it


def _between(start: LogTails, end: LogTails) -> tuple[Array, Array, Array]:
    """The log-probability between two points, and the tail that it is taken from, with its side."""
    upper = start[1] < end[0]
    whole, part = jnp.where(upper, start[1], end[0]), jnp.where(upper, end[1], start[0])
    return jnp.maximum(whole + log_complement(part - whole), NEVER), whole, upper


def _tails_at(law: Tails, point: Array) -> LogTails:
    finite = abs(point) < np.inf
    limits = jnp.where(point > 0, 0.0, NEVER), jnp.where(point > 0, NEVER, 0.0)
    return limits if never(finite) else select(finite, law.log_tails(jnp.where(finite, point, 1.0)), limits)


def _just_below(point: Array) -> Array:
    point = lax.stop_gradient(jnp.asarray(point, float))
    return jnp.minimum(jnp.nextafter(point, -jnp.inf), point - 4 * tiny() * (abs(point) < 1))


class Truncated(Tails):
    """`law`, given that it falls from `low` to `high`, both included. Either may be left out.

    `law` is any scalar law with a `cdf` and a `quantile`: one of `sj.dist`, your own, SciPy's or NumPyro's. A
    continuous one gives draws that are smooth in its parameters and in the bounds. The bounds move the support,
    so x may enter them only pathwise. An interval too rare or too narrow for the precision is refused.

    >>> demand = sj.dist.Truncated(sj.dist.Normal(0.0, 1.0), low=0.0)
    >>> round(float(demand.quantile(0.5)), 4)
    0.6745
    >>> int(sj.dist.Truncated(sj.dist.Poisson(0.1), low=1).quantile(0.5))
    1
    """

    support_parameters = ("low", "high")

    def __init__(self, law: Any, low: Any = None, high: Any = None) -> None:
        self.law = as_distribution(law)
        if self.law.uniform_shape or (isinstance(self.law, Empirical) and self.law.data.ndim > 1):
            raise ValueError(
                f"Truncated needs a law of single numbers, and {type(law).__name__} draws vectors"
            )
        self.low = -np.inf if low is None else as_parameter(low)
        self.high = np.inf if high is None else as_parameter(high)
        self._data_names = ("law", "low", "high")
        self.traced_requirements()

    def __repr__(self) -> str:
        return f"Truncated({self.law!r}, low={self.low}, high={self.high})"

    @property
    def discrete(self) -> bool:
        return self.law.discrete

    @property
    def has_gaps(self) -> bool:
        return jumps(self.law)

    @property
    def _is_point(self) -> Array:
        return False if self.has_gaps else self.low == self.high

    @property
    def degenerate(self) -> Array:
        return self._is_point | self.law.degenerate

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(self.law.batch_shape, np.shape(self.low), np.shape(self.high))

    def requirements(self) -> dict[str, Array]:
        wider = (
            ""
            if float_type() == np.float64
            else ": a tail this far out or a slice this thin may need float64"
        )
        return {
            **{
                f"{text} in its {type(self.law).__name__}": holds
                for text, holds in self.law.requirements().items()
            },
            "low <= high": self.low <= self.high,
            f"some probability from low to high, enough to resolve{wider}": self._cut().possible,
        }

    def with_fixed_support(self) -> Distribution:
        guarded = jax.tree.map(lambda leaf: leaf, super().with_fixed_support())
        vars(guarded)["law"] = vars(guarded)["law"].with_fixed_support()
        return guarded

    def _cut(self) -> _Cut:
        # Outside a trace, one program compiles sooner than its fifty operations one by one.
        eager = isinstance(self.law, Continuous) and not is_traced((self, jnp.zeros(())))
        return jax.jit(Truncated._find_cut)(self) if eager else self._find_cut()

    def _find_cut(self) -> _Cut:
        law, low, high, point = with_tails(self.law), self.low, self.high, self._is_point
        atoms = self.has_gaps | self.law.degenerate
        if not never(point):  # it need only touch the support
            low, high = (
                jnp.where(point, end + side * 1e-6 * (1 + abs(end)), end)
                for end, side in ((low, -1), (high, 1))
            )
        if not never(atoms) and not never(low > -np.inf):
            low = jnp.where(atoms, _just_below(low), low)
        start, end = _tails_at(law, low), _tails_at(law, high)
        log_mass, log_tail, upper = _between(start, end)
        deepest = jnp.where(upper, *law.deepest_tails[::-1])
        resolved = jnp.exp(log_mass - log_tail) > 1000 * np.finfo(float_type()).eps * (1 - log_tail)
        if law.sf_rounding:
            resolved &= ~upper | (log_mass > log(1000 * law.sf_rounding))
        possible = resolved & (log_mass > deepest + _RAREST_DRAW)
        if never(point):
            return _Cut(start, end, log_mass, possible)
        return select(
            point,
            _Cut((NEVER, 0.0), (0.0, NEVER), 0.0, log_tail > NEVER),
            _Cut(start, end, log_mass, possible),
        )

    def _at(self, log_below: Array, log_above: Array) -> Array:
        """The value with these log-probabilities on either side of it."""
        if self.has_gaps and not self.discrete:
            self = forbid_derivative(self, _JUMPS)
        cut = self._cut()
        below = jnp.logaddexp(cut.start[0], log_below + cut.log_mass)
        above = jnp.logaddexp(cut.end[1], log_above + cut.log_mass)
        upper = above < below
        log_tail = jnp.where(upper, above, below)
        shift = self._shift_from_edges(cut, log_below, log_above)
        if shift is not None:
            log_tail += jnp.where(upper, -shift, shift) * jnp.exp(jnp.minimum(-log_tail, 40))
        value = with_tails(self.law).quantile_within(
            log_tail, upper, self.low, self.high, cut.log_mass < _RARE
        )
        # Rounding may step over a bound. Stepping back leaves the derivative alone.
        if not jnp.issubdtype(value.dtype, jnp.inexact):
            inside = jnp.clip(value, jnp.ceil(self.low), jnp.floor(self.high)).astype(value.dtype)
            return jnp.where((value < self.low) | (value > self.high), inside, value)
        inside = jnp.clip(value, self.low, self.high)
        moving = jnp.where(jnp.isfinite(value), value, 0)
        value = lax.stop_gradient(inside) + (moving - lax.stop_gradient(moving))
        if never(self._is_point):
            return value
        low, high = (jnp.where(self._is_point, end, 0.0) for end in (self.low, self.high))
        return jnp.where(self._is_point, low + jnp.exp(log_below) * (high - low), value)

    def _shift_from_edges(self, cut: _Cut, log_below: Array, log_above: Array) -> Array:
        """Zero, with the derivative of a bound that sits on the end of the support, which a log of zero loses."""
        shifts = []
        for bound, log_tail, log_share in (
            (self.low, cut.start[0], log_above),
            (self.high, cut.end[1], log_below),
        ):
            if is_traced(bound) and not self.has_gaps:
                chance = self.law.cdf(jnp.where(abs(bound) < np.inf, bound, 1.0))
                at_edge = (log_tail <= NEVER) & (abs(bound) < np.inf)
                shifts.append(
                    jnp.where(at_edge, chance - lax.stop_gradient(chance), 0.0) * jnp.exp(log_share)
                )
        return sum(shifts) if shifts else None

    def quantile(self, u: Array) -> Array:
        u = jnp.asarray(u, float)
        return self._at(log_or_never(u), jnp.where(u < 1, jnp.log1p(-jnp.where(u < 1, u, 0)), NEVER))

    def from_normal(self, score: Array) -> Array:
        return self._at(*normal_tails(score))

    def tail_quantile(self, log_tail: Array, upper: Array) -> Array:
        return self._at(*both_tails(log_tail, upper))

    def log_prob(self, value: Array) -> Array:
        inside = (value >= self.low) & (value <= self.high)
        log_density = on_support(inside, self.law.log_prob(value) - self._cut().log_mass)
        return without_density(self._is_point, log_density, self)

    def log_tails(self, value: Array) -> LogTails:
        cut, here = self._cut(), _tails_at(with_tails(self.law), value)
        below, above = (
            jnp.minimum(_between(*ends)[0] - cut.log_mass, 0) for ends in ((cut.start, here), (here, cut.end))
        )
        inner = select(value < self.low, (NEVER, 0.0), (below, above))
        return select(value >= self.high, (0.0, NEVER), inner)

    def cdf(self, value: Array) -> Array:
        return jnp.exp(self.log_tails(value)[0])

    def sf(self, value: Array) -> Array:
        return jnp.exp(self.log_tails(value)[1])
