"""The default step rule of stochastic approximation, which has no units and nothing to tune.

Each coordinate moves by its own step length times its gradient over that gradient's typical size. After Kesten
(1958), the length grows while moves agree and shrinks when they alternate. The moves are read off the iterates,
so a coordinate held by a constraint does not wind up. Length and size come from earlier steps only: dividing a
skewed gradient by a function of itself would move the root.
"""

from typing import NamedTuple

import jax.numpy as jnp

from simjax.records import Array

FIRST_STEP = 0.1  # of the decision's typical size


class SelfTuningState(NamedTuple):
    count: Array
    length: Array
    size: Array  # root mean square of earlier gradients
    previous: Array
    trend: Array  # of earlier moves, in step lengths


def start(x: Array, scale: Array) -> SelfTuningState:
    zeros = jnp.zeros_like(x)
    return SelfTuningState(jnp.zeros((), x.dtype), FIRST_STEP * scale, zeros, x, zeros)


def update(slope: Array, state: SelfTuningState, x: Array) -> tuple[Array, SelfTuningState]:
    count = state.count + 1
    move = jnp.clip((x - state.previous) / state.length, -3, 3)
    gain = jnp.minimum(0.4, 2.0 * count**-0.6)
    # At rest, moves alternate in proportion to length times curvature. Aiming at a share of `gain` makes that
    # product fall like count ** -0.6, slowly enough for averaging, whatever the curvature is.
    aim = 0.5 * gain * count / (count + 100) * (move != 0)
    length = state.length * jnp.exp(gain * (jnp.clip(move * state.trend, -2, 2) + aim))
    length = jnp.maximum(length, jnp.finfo(x.dtype).eps * jnp.abs(x) + jnp.finfo(x.dtype).tiny)

    size = jnp.where(state.size > 0, state.size, jnp.abs(slope))
    divisor = jnp.where(size > 0, size, 1)
    limit = 2 + jnp.sqrt(count) / 2  # guards early steps from spikes, and fades so that it leaves no bias
    direction = jnp.clip(slope / divisor, -limit, limit)
    memory = 1 / (3 + count / 8)
    size = size * jnp.sqrt(1 - memory + memory * direction**2)
    return -length * direction, SelfTuningState(count, length, size, x, (state.trend + move) / 2)
