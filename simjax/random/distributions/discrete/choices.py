"""Discrete distributions. Counts and choices are integers, and x reaches them through the score function."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaincc, gammaln, ndtri

from simjax.random.distributions.continuous import is_finite
from simjax.random.distributions.distribution import Distribution, Shape, as_parameter
from simjax.random.distributions.gamma_quantile import gamma_log_ratio
from simjax.random.distributions.incomplete_beta import beta_cdf
from simjax.random.fast_log import fast_log
from simjax.records import Array, is_traced

_MOST_SEARCH_STEPS = 1000
_SHORT_TABLE = 32  # comparing with every entry beats a binary search up to here


def _is_probability(p: Array) -> Array:
    return (p >= 0) & (p <= 1)


def _is_count(value: Array) -> Array:
    return (value >= 0) & (value == jnp.floor(value))


def _times_log(times: Array, chance: Array, log: Callable[[Array], Array] = jnp.log) -> Array:
    """`times * log(chance)`, zero in value and derivative where `times` is zero."""
    return times * log(jnp.where(times == 0, 0.5, chance))


def _log_complement(p: Array) -> Array:
    return jnp.log1p(-p)


def _smallest_enough(enough: Callable[[Array], Array], guess: Array, most: Array) -> Array:
    """The least count at which a monotone test holds, walking from a guess that is off by a few at most."""

    def walk(state: tuple) -> tuple:
        steps, probe, short, ample = state
        holds = enough(probe)
        short, ample = jnp.where(holds, short, probe), jnp.where(holds, probe, ample)
        following = jnp.where(ample - short > 1, jnp.where(holds, probe - 1, probe + 1), probe)
        return steps + 1, following, short, ample

    def open_ended(state: tuple) -> Array:
        return jnp.any(state[3] - state[2] > 1) & (state[0] < _MOST_SEARCH_STEPS)

    probe = jnp.clip(jnp.round(jnp.nan_to_num(guess)), 0, most).astype(int)
    ample = jnp.broadcast_to(jnp.asarray(most).astype(int), probe.shape)
    return lax.while_loop(open_ended, walk, (0, probe, jnp.full_like(probe, -1), ample))[3]


@jax.jit
def _poisson_quantile(rate: Array, u: Array) -> Array:
    z = ndtri(u)

    def enough(k: Array) -> Array:
        # At most k events by time `rate` means that the (k + 1)th, a gamma variable, comes later.
        return gamma_log_ratio(k + 1.0, -z) >= jnp.log1p((rate - (k + 1)) / (k + 1))

    def enough_when_rare(k: Array) -> Array:
        return jnp.where(k == 0, jnp.exp(-rate) >= u, enough(k))

    return _smallest_enough(enough_when_rare, rate + jnp.sqrt(rate) * z + (z**2 - 1) / 6, 2**30)


@jax.jit
def _binomial_quantile(n: Array, p: Array, u: Array) -> Array:
    z = ndtri(u)
    upper = u > 0.5

    def enough(k: Array) -> Array:
        successes, failures = k + 1.0, jnp.maximum(n - k, 1.0)
        a, b = jnp.where(upper, successes, failures), jnp.where(upper, failures, successes)
        tail = beta_cdf(a, b, jnp.where(upper, p, 1 - p))
        return (k >= n) | jnp.where(upper, tail <= 1 - u, tail >= u)

    return _smallest_enough(enough, n * p + jnp.sqrt(n * p * (1 - p)) * z + (1 - 2 * p) * (z**2 - 1) / 6, n)


def _constant(*values: Array) -> list[Array]:
    return [lax.stop_gradient(jnp.asarray(value, float)) for value in values]


@dataclass(eq=False)
class Bernoulli(Distribution):
    """The integer 1 with probability `p`, else 0.

    >>> round(float(sj.dist.Bernoulli(0.25).log_prob(1)), 3)
    -1.386
    """

    p: Array
    discrete = True

    def requirements(self) -> dict[str, Array]:
        return {"0 <= p <= 1": _is_probability(self.p)}

    def quantile(self, u: Array) -> Array:
        return jnp.greater(u, 1 - self.p).astype(int)

    def from_uniform(self, u: Array) -> Array:
        return jnp.less(u, self.p).astype(int)  # small uniforms are the finer, which rare events need

    def log_prob(self, value: Array) -> Array:
        return jnp.log(jnp.where(value == 1, self.p, jnp.where(value == 0, 1 - self.p, 0.0)))

    def cdf(self, value: Array) -> Array:
        return jnp.where(value >= 1, 1.0, jnp.where(value >= 0, 1 - self.p, 0.0))


@dataclass(eq=False)
class Binomial(Distribution):
    """The successes in `n` trials of probability `p`.

    >>> int(sj.dist.Binomial(10, 0.3).quantile(0.5))
    3
    """

    n: Array
    p: Array
    discrete = True
    support_parameters = ("n",)

    def requirements(self) -> dict[str, Array]:
        return {"a whole n >= 0": (self.n >= 0) & (self.n % 1 == 0), "0 <= p <= 1": _is_probability(self.p)}

    def quantile(self, u: Array) -> Array:
        return _binomial_quantile(*_constant(self.n, self.p, u))

    def log_prob(self, value: Array) -> Array:
        k, rest = value * 1.0, (self.n - value) * 1.0
        ways = gammaln(self.n + 1.0) - gammaln(k + 1) - gammaln(rest + 1)
        log_chance = ways + _times_log(k, self.p) + _times_log(rest, self.p, _log_complement)
        return jnp.where(_is_count(k) & (rest >= 0), log_chance, -jnp.inf)

    def cdf(self, value: Array) -> Array:
        k = jnp.floor(value * 1.0)
        inner = beta_cdf(jnp.maximum(self.n - k, 1), jnp.maximum(k + 1, 1), 1 - self.p)
        return jnp.where(k >= self.n, 1.0, jnp.where(k < 0, 0.0, inner))


@dataclass(eq=False)
class Poisson(Distribution):
    """A count with mean `rate`.

    >>> int(sj.dist.Poisson(100.0).quantile(0.95))
    117
    """

    rate: Array
    discrete = True

    def requirements(self) -> dict[str, Array]:
        return {"0 <= rate <= 1e9": (self.rate >= 0) & (self.rate <= 1e9)}

    def quantile(self, u: Array) -> Array:
        return _poisson_quantile(*_constant(self.rate, u))

    def log_prob(self, value: Array) -> Array:
        k = value * 1.0
        return jnp.where(_is_count(k), _times_log(k, self.rate) - self.rate - gammaln(k + 1), -jnp.inf)

    def cdf(self, value: Array) -> Array:
        return gammaincc(jnp.floor(jnp.maximum(value, 0.0)) + 1, self.rate * 1.0) * (value >= 0)


@dataclass(eq=False)
class Geometric(Distribution):
    """The trials up to and including the first success: 1, 2, ..., as in SciPy.

    >>> int(sj.dist.Geometric(0.1).quantile(0.5))
    7
    """

    p: Array
    discrete = True

    def requirements(self) -> dict[str, Array]:
        return {"0 < p <= 1": (self.p > 0) & (self.p <= 1)}

    def _trials(self, log_tail: Array) -> Array:
        return jnp.maximum(jnp.ceil(log_tail / jnp.log1p(-self.p)), 1).astype(int)

    def quantile(self, u: Array) -> Array:
        return self._trials(jnp.log1p(-u))

    def from_uniform(self, u: Array) -> Array:
        return self._trials(fast_log(u))

    def log_prob(self, value: Array) -> Array:
        failures = value - 1.0
        log_chance = jnp.log(self.p) + _times_log(failures, self.p, _log_complement)
        return jnp.where(_is_count(failures), log_chance, -jnp.inf)

    def cdf(self, value: Array) -> Array:
        return -jnp.expm1(_times_log(jnp.floor(jnp.maximum(value, 0.0)), self.p, _log_complement))


def _pick(table: Array, index: Array) -> Array:
    """`table[..., index]`, with the leading axes of the table broadcast against the index."""
    if table.ndim == 1:
        return jnp.take(table, index, mode="clip")
    return jnp.where(jnp.arange(table.shape[-1]) == jnp.asarray(index)[..., None], table, 0).sum(-1)


@dataclass(eq=False)
class Categorical(Distribution):
    """An index 0, 1, ... drawn with the probabilities on the last axis of `probs`, or from `logits`.

    >>> int(sj.dist.Categorical([0.2, 0.5, 0.3]).quantile(0.6))
    1
    """

    probs: Array = None
    logits: Array = None
    discrete = True

    def requirements(self) -> dict[str, Array]:
        if (self.probs is None) == (self.logits is None):
            raise TypeError("Categorical takes exactly one of probs and logits")
        if np.ndim(jax.tree.leaves(self)[0]) == 0:
            raise ValueError("Categorical needs one entry for each category, got a single number")
        if self.probs is None:
            return {"logits with a finite maximum": is_finite(self.logits.max(-1))}
        return {"probs >= 0": self.probs >= 0, "probs that sum to 1": abs(self.probs.sum(-1) - 1) < 1e-3}

    @property
    def batch_shape(self) -> Shape:
        return np.shape(jax.tree.leaves(self)[0])[:-1]

    @property
    def _chances(self) -> Array:
        if self.probs is None:
            return jax.nn.softmax(jnp.asarray(self.logits, float))
        return self.probs / self.probs.sum(-1, keepdims=True)

    def quantile(self, u: Array) -> Array:
        cumulative = self._chances.cumsum(-1)
        edges = (cumulative / cumulative[..., -1:])[..., :-1]
        if edges.ndim == 1 and edges.size > _SHORT_TABLE:
            return jnp.searchsorted(jnp.asarray(edges), u).astype(int)
        return sum((jnp.greater(u, edges[..., k]) for k in range(edges.shape[-1])), jnp.zeros_like(u, int))

    def log_prob(self, value: Array) -> Array:
        chances = self._chances
        known = _is_count(value) & (value < chances.shape[-1])
        return jnp.log(jnp.where(known, _pick(chances, jnp.asarray(value).astype(int)), 0.0))

    def cdf(self, value: Array) -> Array:
        return jnp.where(
            jnp.arange(self._chances.shape[-1]) <= jnp.asarray(value)[..., None], self._chances, 0
        ).sum(-1)


class Empirical(Distribution):
    """One of the rows of `data`, equally likely or in proportion to `weights`.

    x may scale or shift unweighted data, or enter the weights, but not both.

    >>> float(sj.dist.Empirical([12.0, 7.0, 9.0]).quantile(0.5))
    9.0
    """

    support_parameters = ("data",)

    def __init__(self, data: Any, weights: Any = None) -> None:
        data, weights = as_parameter(data), as_parameter(weights)
        if np.ndim(data) == 0 or len(data) == 0 or data.dtype.kind not in "biuf":
            raise ValueError("Empirical needs data that is an array of numbers with at least one row")
        if weights is not None and np.shape(weights) != (len(data),):
            raise ValueError(f"Empirical needs weights of shape ({len(data)},), got {np.shape(weights)}")
        if data.ndim == 1:
            order = data.argsort()
            data = data[order]
            if weights is not None:
                weights = (jnp.asarray(weights) if is_traced(order) else weights)[order]
        self.data, self.weights = data, weights
        self.traced_requirements()

    def __repr__(self) -> str:
        return f"Empirical({len(self.data)} rows)"

    @property
    def discrete(self) -> bool:
        return self.weights is not None

    @property
    def batch_shape(self) -> Shape:
        return ()

    def requirements(self) -> dict[str, Array]:
        finite = {"finite data (drop or fill missing values)": is_finite(self.data)}
        if self.weights is None:
            return finite
        return finite | {"weights >= 0, not all zero": (self.weights >= 0) & (self.weights.sum() > 0)}

    def _share(self, rows: Array) -> Array:
        weights = jnp.ones(len(self.data)) if self.weights is None else self.weights
        return jnp.where(rows, weights, 0).sum(-1) / weights.sum()

    def quantile(self, u: Array) -> Array:
        if self.weights is None:
            row = jnp.ceil(jnp.asarray(u) * len(self.data)).astype(int) - 1
        else:
            row = Categorical(self.weights / self.weights.sum()).quantile(u)
        return jnp.take(jnp.asarray(self.data), row, axis=0, mode="clip")

    def log_prob(self, value: Array) -> Array:
        data = jnp.asarray(self.data)
        same = jnp.expand_dims(jnp.asarray(value), -data.ndim) == data
        return jnp.log(self._share(same.all(tuple(range(1 - data.ndim, 0)))))

    def cdf(self, value: Array) -> Array:
        if self.data.ndim > 1:
            raise ValueError("Empirical has a cdf only for one-dimensional data")
        return self._share(jnp.asarray(self.data) <= jnp.asarray(value)[..., None])
