"""Sizing facilities under a chance constraint: SimOpt's FACSIZE-1."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import simjax as sj

_COVARIANCE = ((2000, 1500, 500), (1500, 2000, 750), (500, 750, 2000))
_MOST_DRAWS = 10_000


@sj.model
def _installation(capacity: Any, rng: sj.Stream, mean: Any, covariance: Any, costs: Any, risk: Any) -> Any:
    return jnp.sum(costs * capacity), rng


@sj.model
def _excess_risk(capacity: Any, rng: sj.Stream, mean: Any, covariance: Any, costs: Any, risk: Any) -> Any:
    normal = sj.dist.MultivariateNormal(mean, covariance)

    def draw(state: tuple) -> tuple:
        demand, rng = state[-1].draw(normal)
        return state[0] + 1, jnp.any(demand < 0), jnp.any(demand > capacity), rng

    _, negative, short, rng = jax.lax.while_loop(
        lambda state: state[1] & (state[0] < _MOST_DRAWS), draw, (0, True, False, rng)
    )
    return jnp.where(negative, jnp.nan, short - risk), rng


def facility_sizing(
    risk: float = 0.05, *, mean: Any = (100, 100, 100), covariance: Any = _COVARIANCE, costs: Any = 1.0
) -> sj.Problem:
    """Choose the cheapest capacities x for which the chance that any demand exceeds its own is at most `risk`.

    Demands are jointly normal, given that none is negative. The chance less `risk` is the problem's one
    `subject_to`; it is an indicator, so its gradient needs differences.

    Args:
        costs: of a unit of capacity; one number, or one for each facility.

    >>> problem = sj.problems.facility_sizing()
    >>> excess = sj.estimate(problem.subject_to[0], [195.0] * 3, jax.random.key(0), n=100_000, args=problem.args)
    >>> bool(excess.mean < 0)
    True
    """
    mean, covariance, costs = (np.asarray(values, float) for values in (mean, covariance, costs))
    sj.dist.MultivariateNormal(mean, covariance)  # checks both
    if mean.ndim != 1 or not np.all(mean > 0) or costs.shape not in ((), mean.shape) or not np.all(costs > 0):
        raise ValueError("mean must be a list of positive numbers, and costs one positive number or as many")
    if not 0 < risk < 1:
        raise ValueError(f"risk must lie strictly between 0 and 1, got {risk}")
    args = (mean, covariance, costs, float(risk))
    return sj.Problem(_installation, 3 * mean, feasible=sj.Box(0.0), args=args, subject_to=_excess_risk)
