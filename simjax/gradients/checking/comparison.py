"""An estimator against the rise of the cost over an interval, on the same random numbers.

By the fundamental theorem of calculus, the rise from x - h to x + h equals 2h times the mean slope at a point
uniform in between. So the comparison has no bias of differences, however wide h is and whatever kinks it spans.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from simjax.gradients.estimator import Setting
from simjax.gradients.sampler import Sampler
from simjax.random.stream import Stream, sibling, side_uniforms
from simjax.records import Array, PyTree, float_type
from simjax.simulation.engine.replicate import Plan, replicate

POINTS = 3  # simulated for each observation


class Comparison(NamedTuple):
    """Slopes along a direction, in cost for one half-width of the interval."""

    claimed: float = 0.0
    measured: float = 0.0
    stderr: float = 0.0  # of their difference
    allowance: float = 0.0  # for rounding, and for the quadrature that a ratio needs
    cost: float = 0.0
    cost_spread: float = 0.0
    slope_spread: float = 0.0
    jump_share: float = 0.0  # of paths whose rise no slope seen along them explains
    failed: bool = False


@dataclass(frozen=True)
class _Along:
    sampler: Sampler

    def __call__(self, rng: Stream, operands: PyTree) -> tuple[Array, Array]:
        x, direction, args, setting = operands
        count, ratio = self.sampler.term_count, self.sampler.model.is_ratio
        inner = jnp.zeros((), x.dtype) if ratio else 2 * side_uniforms(sibling(rng, 2**20), 1)[0] - 1
        points = x + jnp.stack([-jnp.ones_like(inner), inner, jnp.ones_like(inner)])[:, None] * direction
        observed, late = jax.vmap(lambda point: self.sampler(rng, (point, args, setting)))(points)
        terms = observed[:, :count]
        slopes = (observed[:, count:].reshape(POINTS, count, -1) * direction).sum(-1)
        if ratio:
            return jnp.concatenate([terms, slopes], axis=1).reshape(-1), late.any()
        costs, slopes = terms[:, 0], slopes[:, 0]
        rise = (costs[2] - costs[0]) / 2
        leeway = (
            jnp.ptp(slopes)
            + 0.05 * jnp.abs(slopes).max()
            + 50 * jnp.finfo(x.dtype).eps * jnp.abs(costs).max()
        )
        jumped = (rise > slopes.max() + leeway) | (rise < slopes.min() - leeway)
        return jnp.stack([slopes[1], rise, rise - slopes[1], costs[1], jumped.astype(x.dtype)]), late.any()


def _ratio_slopes(means: np.ndarray) -> np.ndarray:
    """Simpson's mean of the claimed slope, the measured slope, and the trapezoid's. Takes complex numbers."""
    total, length, total_slope, length_slope = means.reshape(POINTS, 4).T
    value = total / length
    slope = (total_slope - value * length_slope) / length
    return np.array([slope @ [1, 4, 1] / 6, (value[2] - value[0]) / 2, (slope[0] + slope[2]) / 2])


def compare(
    sampler: Sampler, x: Array, direction: Array, args: tuple, setting: Setting, seed: Array, n: int
) -> Comparison:
    ratio = sampler.model.is_ratio
    operands = (x.astype(float_type()), direction.astype(float_type()), args, setting)
    sample = jax.device_get(replicate(_Along(sampler), operands, seed, n, Plan(one_program=True), full=ratio))
    if sample.nonfinite or sample.unfinished:
        return Comparison(np.nan, np.nan, np.nan, failed=True)
    mean, covariance = sample.mean.astype(float), sample.scatter.astype(float) / n / (n - 1)
    eps = float(np.finfo(float_type()).eps)
    moved = direction != 0
    # x + h is rounded too, which matters where x is large beside h.
    misplaced = 1e-3 + 4 * eps * float(np.max(np.abs(x[moved] / direction[moved])))
    if not ratio:
        spread = np.sqrt(covariance * n)
        allowance = 8 * eps * (abs(mean[3]) + spread[3]) + misplaced * abs(mean[0])
        return Comparison(
            mean[0], mean[1], np.sqrt(covariance[2]), allowance, mean[3], spread[3], spread[1], mean[4], False
        )
    claimed, measured, coarse = _ratio_slopes(mean)
    partials = np.array([_ratio_slopes(mean + 1e-20j * unit).imag / 1e-20 for unit in np.eye(len(mean))])
    weights = partials[:, 1] - partials[:, 0]
    allowance = 8 * eps * abs(float(setting.baseline)) + misplaced * abs(claimed) + abs(claimed - coarse) / 4
    spread = np.sqrt(covariance[4, 4] * n) / mean[5]
    return Comparison(
        claimed,
        measured,
        np.sqrt(max(weights @ covariance @ weights, 0)),
        allowance,
        float(setting.baseline),
        spread,
        0.0,
        0.0,
        False,
    )
