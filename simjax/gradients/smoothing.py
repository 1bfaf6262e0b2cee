"""Smoothed perturbation analysis."""

import contextlib
import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp

from simjax.random.distributions.adapters import as_distribution
from simjax.random.marks import HELD, continuous_if_ours
from simjax.records import Array, is_traced


def smooth_threshold(dist: Any, threshold: Array, *, above: Array = 1.0, below: Array = 0.0) -> Array:
    """The expectation of `where(draw > threshold, above, below)` over a draw from `dist`.

    Use it in place of the draw and the comparison: the mean is the same, the jump is gone, and IPA becomes
    valid (Kim, "Gradient-Based Simulation Optimization", Example 1). The threshold and both outcomes may depend
    on x and on other draws, but not on this one. Where the outcome steers what follows, draw it instead as
    `rng.draw(sj.dist.Bernoulli(sj.smooth_threshold(dist, threshold)))`, which the default estimator handles.
    A parameter that turns out invalid at run time makes the result NaN.

    >>> late = lambda deadline: sj.smooth_threshold(sj.dist.Normal(0, 1), deadline)
    >>> round(float(jax.grad(late)(0.0)), 4)  # minus the density
    -0.3989
    """
    law = as_distribution(dist)
    with jax.named_scope(HELD):  # there is no stream here to carry a flag
        valid: Array = functools.reduce(operator.and_, law.traced_requirements().values(), True)
        poison = 1.0 if valid is True else jnp.where(valid, 1.0, jnp.nan)
    with contextlib.nullcontext() if law.discrete and is_traced(threshold) else continuous_if_ours(law):
        tail = law.sf(threshold)
    return below + (above - below) * (tail * poison)
