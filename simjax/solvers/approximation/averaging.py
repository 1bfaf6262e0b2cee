"""Polyak-Ruppert averaging as an optax transformation."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from simjax.compiling.namespace import xp
from simjax.records import Array, PyTree


class AveragingState(NamedTuple):
    waiting: Array  # iterates still to pass over; the negative of those averaged, once it is below zero
    average: PyTree


def polyak_averaging(start: Array = 0) -> optax.GradientTransformation:
    """Keeps the mean of the iterates from step `start` on, and passes updates through unchanged.

    With steps that shrink more slowly than 1/k, the mean converges at the best possible rate without knowledge
    of the Hessian (Polyak and Juditsky, 1992). It averages the `params` given to `update`, so it sees iterates
    after any projection. Before `start` it holds the latest one. Read it with
    `optax.tree.get(state, "average")`.

    >>> import optax
    >>> optimizer = optax.chain(optax.sgd(1.0), sj.polyak_averaging())
    >>> x = jnp.array(0.0)
    >>> state = optimizer.init(x)
    >>> for slope in (-2.0, -2.0, -2.0):
    ...     update, state = optimizer.update(jnp.array(slope), state, x)
    ...     x = optax.apply_updates(x, update)
    >>> float(optax.tree.get(state, "average"))  # of 0, 2 and 4
    2.0
    """

    def init(params: PyTree) -> AveragingState:
        return AveragingState(jnp.asarray(start, jnp.int32), jax.tree.map(jnp.asarray, params))

    def update(updates: PyTree, state: Any, params: PyTree = None) -> tuple[PyTree, AveragingState]:
        if params is None:
            raise ValueError("polyak_averaging needs the iterate: call update(gradient, state, params)")
        count = xp.maximum(1 - state.waiting, 1)
        average = jax.tree.map(
            lambda mean, x: mean + (x - mean) / count.astype(mean.dtype), state.average, params
        )
        return updates, AveragingState(state.waiting - 1, average)

    return optax.GradientTransformation(init, update)
