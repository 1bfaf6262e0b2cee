"""Distributions from elsewhere: NumPyro's, and any object with a `quantile` method."""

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


def as_distribution(dist: Any) -> Distribution:
    if isinstance(dist, Distribution):
        return dist
    if isinstance(dist, type):
        raise TypeError(f"draw needs a distribution with its parameters: write {dist.__name__}(...)")
    if hasattr(dist, "has_rsample") and hasattr(dist, "batch_shape"):
        return NumPyroDistribution(dist)
    if hasattr(dist, "quantile") and hasattr(dist, "log_prob"):
        return _Foreign(dist)
    raise TypeError(
        f"draw needs one of sj.dist, a subclass of sj.dist.Distribution or a NumPyro distribution, got "
        f"{type(dist).__name__}. For data, use sj.dist.Empirical(data)."
    )
