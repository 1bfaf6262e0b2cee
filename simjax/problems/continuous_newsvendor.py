"""A newsvendor with Burr demand: SimOpt's CNTNEWS-1."""

from typing import Any

import jax.numpy as jnp

import simjax as sj


@sj.model
def _profit(order: Any, rng: sj.Stream, cost: Any, price: Any, salvage: Any, burr_c: Any, burr_k: Any) -> Any:
    hazard, rng = rng.draw(sj.dist.Exponential(rate=burr_k))
    demand = jnp.expm1(hazard) ** (1 / burr_c)
    return (price - cost) * order - (price - salvage) * jnp.maximum(order - demand, 0.0), rng


def continuous_newsvendor(
    cost: float = 5.0, price: float = 9.0, salvage: float = 1.0, *, burr_c: float = 2.0, burr_k: float = 20.0
) -> sj.Problem:
    """Order x at `cost` a unit, sell at `price` and clear the rest at `salvage`, for the most profit.

    Demand is Burr type XII: it exceeds d with probability `(1 + d**burr_c) ** -burr_k`. At the best order that
    probability is `(cost - salvage) / (price - salvage)`.

    >>> round(float(sj.solve(sj.problems.continuous_newsvendor(), jax.random.key(0), sj.SAA()).x), 2)
    0.19
    """
    if not salvage < cost < price:
        raise ValueError(
            f"salvage, cost and price must rise in that order, got {salvage}, {cost} and {price}"
        )
    if not (burr_c > 0 and burr_k > 0):
        raise ValueError(f"burr_c and burr_k must be positive, got {burr_c} and {burr_k}")
    args = tuple(float(value) for value in (cost, price, salvage, burr_c, burr_k))
    return sj.Problem(
        _profit, 0.0, feasible=sj.Box(0.0), maximize=True, args=args, convex=True, names=["order"]
    )
