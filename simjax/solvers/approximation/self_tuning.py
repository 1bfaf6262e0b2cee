"""The default step rule of stochastic approximation, which has no units and nothing to tune.

Each coordinate moves by its own step length times its gradient over that gradient's typical size. After Kesten
(1958), the length grows while moves agree and shrinks when they alternate. The moves are read off the iterates,
so a coordinate held by a constraint does not wind up. Length and size come from earlier steps only: dividing a
skewed gradient by a function of itself would move the root.
"""

from typing import NamedTuple

import numpy as np

from simjax.compiling.namespace import xp
from simjax.records import Array, float_type

_FIRST_STEP = 0.1  # of the decision's typical size


class SelfTuningState(NamedTuple):
    count: Array
    length: Array
    size: Array  # root mean square of earlier gradients
    previous: Array
    trend: Array  # of earlier moves, in step lengths
    stride: Array  # their mean square, far below 1 where a constraint takes most of each step
    centre: Array  # of recent iterates


def start(x: Array, scale: Array) -> SelfTuningState:
    zeros = xp.zeros_like(x)
    return SelfTuningState(xp.zeros((), x.dtype), _FIRST_STEP * scale, zeros, x, zeros, zeros, x)


def update(
    slope: Array, state: SelfTuningState, x: Array, low: Array, high: Array, scale: Array
) -> tuple[Array, SelfTuningState]:
    count, limits = state.count + 1, np.finfo(float_type())
    move = xp.clip((x - state.previous) / state.length, -3, 3)
    memory = 1 / (4 + count / 10)
    stride = state.stride + memory * (move**2 - state.stride)
    agreement = xp.clip(move * state.trend / xp.maximum(stride, limits.eps), -2, 2)
    gain = xp.minimum(0.3, 1.5 * count**-0.6)
    # At rest, moves alternate in proportion to length times curvature. Aiming at a share of `gain` makes that
    # product fall like count ** -0.6, slowly enough for averaging, whatever the curvature is.
    aim = 0.3 * gain * count / (count + 100) * (move != 0)
    length = state.length * xp.exp(gain * (agreement + aim))
    # Costs often blow up at a bound, and bouncing off one looks like a drift. So steps stay short beside it.
    centre = state.centre + (x - state.centre) / (2 + count / 20)
    room = xp.minimum(centre - low, high - centre) + 0.1 * scale / count
    length = xp.maximum(xp.minimum(length, 0.7 * count**-0.3 * room), limits.eps * xp.abs(x) + limits.tiny)

    size = xp.where(state.size > 0, state.size, xp.abs(slope))
    spike = 1.5 + xp.sqrt(count) / 2  # guards early steps, and fades so that it leaves no bias
    direction = xp.clip(slope / xp.where(size > 0, size, 1), -spike, spike)
    size = size * xp.sqrt(1 - memory + memory * direction**2)
    return -length * direction, SelfTuningState(
        count, length, size, x, (state.trend + move) / 2, stride, centre
    )
