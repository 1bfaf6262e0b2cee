"""The multinomial law, drawn as one binomial after another."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax.random.distributions.discrete.chances import poisson_log_prob
from simjax.random.distributions.discrete.choices import probs_requirements
from simjax.random.distributions.discrete.counts import Binomial, trials_requirements
from simjax.random.distributions.discrete.digits import as_count, as_float, product, split
from simjax.random.distributions.distribution import Distribution, Shape
from simjax.random.distributions.incomplete_gamma import factorial_rest
from simjax.records import Array


@jax.jit
def _deal(n: Array, probs: Array, u: Array) -> Array:
    def take(left: Array, column: tuple) -> tuple[Array, Array]:
        own, later, u = column
        # The binomial is of the smaller side, whose chance keeps its digits.
        rare = jnp.minimum(own, later) / jnp.maximum(own + later, jnp.finfo(u.dtype).tiny)
        drawn = Binomial(left, rare).from_uniform(jnp.where(own > later, _mirrored(u), u))
        count = jnp.where(own > later, left - drawn, drawn)
        return left - count, count

    later = lax.cumsum(probs, probs.ndim - 1, reverse=True)[..., 1:]
    columns = tuple(jnp.moveaxis(each, -1, 0) for each in (probs[..., :-1], later, u))
    batch = np.broadcast_shapes(n.shape, probs.shape[:-1], u.shape[:-1])
    left, counts = lax.scan(take, jnp.broadcast_to(n, batch), columns)
    return jnp.concatenate([jnp.moveaxis(counts, 0, -1), left[..., None]], -1)


def _mirrored(u: Array) -> Array:
    return jnp.minimum(1 - u, 1 - jnp.finfo(u.dtype).epsneg)


@dataclass(eq=False)
class Multinomial(Distribution):
    """How many of `n` trials fall in each category, with the probabilities on the last axis of `probs`.

    >>> orders = sj.model(lambda x, rng: rng.draw(sj.dist.Multinomial(10, [0.2, 0.5, 0.3])))
    >>> counts = orders(0.0, jax.random.key(0))
    >>> counts.shape, int(counts.sum())
    ((3,), 10)
    """

    n: Array
    probs: Array
    discrete = True
    support_parameters = ("n",)

    def requirements(self) -> dict[str, Array]:
        return trials_requirements(self.n) | probs_requirements("Multinomial", self.probs)

    @property
    def batch_shape(self) -> Shape:
        return np.broadcast_shapes(np.shape(self.n), np.shape(self.probs)[:-1])

    @property
    def uniform_shape(self) -> Shape:
        return (np.shape(self.probs)[-1] - 1,)

    def from_uniform(self, u: Array) -> Array:
        return _deal(as_count(self.n)[0], lax.stop_gradient(as_float(self.probs)), u)

    def log_prob(self, value: Array) -> Array:
        """That of independent Poisson counts, given their total."""
        (counts, whole), n, probs = as_count(value), as_count(self.n)[0], as_float(self.probs)
        possible = whole.all(-1) & (counts.sum(-1) == n)
        means = product(split(n[..., None]), split(probs / probs.sum(-1, keepdims=True)))
        each = poisson_log_prob(jnp.where(possible[..., None], counts, -1), means)
        return each.sum(-1) + factorial_rest(jnp.asarray(n, float))
