"""Simultaneous perturbation."""

from dataclasses import dataclass

import jax.numpy as jnp

from simjax.gradients.differences import Differences, bounds, quotient
from simjax.gradients.estimator import Setting, Simulate
from simjax.random.stream import Stream, side_uniforms
from simjax.records import Array


@dataclass(frozen=True)
class SPSA(Differences):
    """Spall's simultaneous perturbation: two simulations, every coordinate moved by ± step at random.

    Biased by about step², like central differences, and noisier, but its cost does not grow with the size of
    x. `step` and `common` are as in `sj.FiniteDifference`.

    >>> bowl = lambda x, key: jnp.sum((x - jax.random.normal(key, x.shape)) ** 2)
    >>> slope = sj.gradient(bowl, [1.0, 2.0], jax.random.key(0), n=200_000, estimator=sj.SPSA())
    >>> np.round(slope.mean, 1).tolist()
    [2.0, 4.0]
    """

    def replications(self, size: int, need_value: bool) -> int:
        return 2 + need_value

    def observe(
        self, simulate: Simulate, x: Array, rng: Stream, setting: Setting, need_value: bool
    ) -> tuple[Array, Array, Array]:
        low, high = bounds(x, setting)
        up, down = jnp.minimum(x + setting.step, high), jnp.maximum(x - setting.step, low)
        heads = side_uniforms(rng, len(x)) < 0.5
        first, second = jnp.where(heads, up, down), jnp.where(heads, down, up)
        terms, unfinished = self.at_points(
            simulate, jnp.stack([first, second, *([x] if need_value else [])]), rng
        )
        slope = quotient((terms[0] - terms[1])[:, None], first - second)
        return terms[-1] if need_value else terms.mean(0), slope, unfinished
