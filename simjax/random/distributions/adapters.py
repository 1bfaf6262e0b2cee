"""Distributions from elsewhere: NumPyro's, SciPy's, and any object with a `quantile` method."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simjax.random.distributions.distribution import Distribution, Shape, support_message
from simjax.records import Array, forbid_derivative, is_traced


class NumPyroDistribution(Distribution):
    """Draws from a JAX key, so sampling designs pass it by. Pathwise only where NumPyro reparameterises."""

    def __init__(self, inner: Any) -> None:
        self.inner = inner
        self._data_names = ("inner",)

    @property
    def discrete(self) -> bool:
        return not self.inner.has_rsample

    @property
    def batch_shape(self) -> Shape:
        return tuple(self.inner.batch_shape)

    def from_key(self, key: Array, shape: Shape) -> Array:
        return (self.inner if shape == self.batch_shape else self.inner.expand(shape)).sample(key)

    def conditions_on(self, value: Array) -> dict[str, Array]:
        """That a draw lies in the law's own support, but for rounding."""
        support = self.inner.support
        while hasattr(support, "reinterpreted_batch_ndims"):
            support = support.base_constraint
        inside = jnp.isfinite(value).all()
        exact = not jnp.issubdtype(value.dtype, jnp.inexact)
        # A constraint on a whole vector or matrix of floats has no allowance for rounding.
        if not type(support).__name__.endswith("Dependent") and (exact or support.event_dim == 0):
            nearby = (
                [value] if exact else [value, *(value + sign * self._rounding(value) for sign in (-1, 1))]
            )
            inside &= jnp.stack([support(each) for each in nearby]).any(0).all()
        return {
            f"NumPyro's {type(self.inner).__name__} drew a value outside its own support, as its samplers do "
            "when a tail is too far out for the precision (sj.dist.Truncated holds there)": inside
        }

    def _rounding(self, value: Array) -> Array:
        base, limits = getattr(self.inner, "base_dist", self.inner), jnp.finfo(value.dtype)
        sizes = (getattr(base, name, 0.0) for name in ("loc", "scale"))
        return limits.tiny + 16 * limits.eps * (abs(value) + sum(jnp.max(jnp.abs(size)) for size in sizes))

    def quantile(self, u: Array) -> Array:
        return self.inner.icdf(u)

    def log_prob(self, value: Array) -> Array:
        return self.inner.log_prob(value)

    def cdf(self, value: Array) -> Array:
        return self.inner.cdf(value)

    def with_fixed_support(self) -> Distribution:
        name = type(self.inner).__name__
        forbid_derivative(self.inner.support, support_message(f"A parameter of NumPyro's {name}"))
        return self


class _Foreign(Distribution):
    """An object that is not a pytree, whose numeric attributes are taken for its parameters."""

    def __init__(self, inner: Any) -> None:
        attributes = vars(inner) if hasattr(inner, "__dict__") else inner._asdict()
        numeric = (int, float, np.ndarray, np.generic, jax.Array)
        self.parameters = {n: v for n, v in attributes.items() if is_traced(v) or isinstance(v, numeric)}
        self.others = tuple((n, v) for n, v in attributes.items() if n not in self.parameters)
        self.kind = type(inner)
        self.discrete = bool(getattr(inner, "discrete", False))
        self._data_names = ("parameters",)

    @property
    def _inner(self) -> Any:
        attributes = self.parameters | dict(self.others)
        if issubclass(self.kind, tuple):
            return self.kind(**attributes)
        inner: Any = object.__new__(self.kind)
        vars(inner).update(attributes)
        return inner

    @property
    def batch_shape(self) -> Shape:
        return jax.eval_shape(lambda: jnp.asarray(self.quantile(jnp.asarray(0.5)))).shape

    def quantile(self, u: Array) -> Array:
        return self._inner.quantile(u)

    def log_prob(self, value: Array) -> Array:
        return self._inner.log_prob(value)

    def cdf(self, value: Array) -> Array:
        return self._inner.cdf(value)


def is_from_scipy(dist: Any) -> bool:
    return "scipy.stats" in sys.modules and any(
        kind.__module__.startswith("scipy.stats") for kind in type(dist).__mro__
    )


def as_distribution(dist: Any) -> Distribution:
    if isinstance(dist, Distribution):
        return dist
    if isinstance(dist, type):
        raise TypeError(f"draw needs a distribution with its parameters: write {dist.__name__}(...)")
    if is_from_scipy(dist):
        from simjax.random.distributions.from_scipy.frozen import from_scipy  # it loads scipy.stats

        return from_scipy(dist)
    if hasattr(dist, "has_rsample") and hasattr(dist, "batch_shape"):
        return NumPyroDistribution(dist)
    if hasattr(dist, "quantile") and hasattr(dist, "log_prob"):
        return _Foreign(dist)
    raise TypeError(
        f"draw needs one of sj.dist, a subclass of sj.dist.Distribution, a frozen scipy.stats law or a "
        f"NumPyro distribution, got {type(dist).__name__}. For data, use sj.dist.Empirical(data)."
    )
