"""An (s, S) inventory with random lead times: SimOpt's SSCONT-1."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import simjax as sj


@functools.cache
def _warehouse(periods: int, warmup: int) -> sj.Model:
    days = np.arange(warmup + periods)

    @sj.model
    def warehouse(
        x: Any, rng: sj.Stream, mean_demand: Any, mean_lead: Any,
        backorder_cost: Any, holding_cost: Any, fixed_cost: Any, unit_cost: Any,
    ) -> Any:  # fmt: skip
        # Every lead time past the horizon comes to the same, so a table serves for the Poisson law.
        chances = jnp.exp(sj.dist.Poisson(mean_lead).log_prob(days))
        leads, rng = rng.draw(
            sj.dist.Categorical(jnp.append(chances, jnp.maximum(1 - chances.sum(), 0))), len(days)
        )
        demands, rng = rng.draw(sj.dist.Exponential(mean=mean_demand), len(days))

        def review(position: Any, demand: Any) -> Any:
            order = jnp.where(position - demand < x[0], x[0] + x[1] - (position - demand), 0.0)
            return position - demand + order, order

        def serve(stock: Any, day: Any) -> Any:
            delivery, demand, order = day
            stock = stock + delivery - demand
            ordering = jnp.where(order > 0, fixed_cost + unit_cost * order, 0.0)
            return stock, ordering + holding_cost * stock.clip(0) + backorder_cost * (-stock).clip(0, demand)

        orders = jax.lax.scan(review, x[0], demands)[1]
        deliveries = jnp.zeros_like(orders).at[days + 1 + leads].add(orders, mode="drop")
        return jax.lax.scan(serve, x[0], (deliveries, demands, orders))[1][warmup:].mean(), rng

    return warehouse


def inventory(
    mean_demand: float = 100.0, mean_lead: float = 6.0, *, backorder_cost: float = 4.0, holding_cost: float = 1.0,
    fixed_cost: float = 36.0, unit_cost: float = 2.0, periods: int = 100, warmup: int = 20,
) -> sj.Problem:  # fmt: skip
    """Choose `x = (s, S - s)`: when stock plus what is on order falls below s, order up to S.

    Stock starts at s. Demand is exponential, and an order arrives after a Poisson number of whole periods, so
    orders can overtake each other. The cost is the mean over `periods` after `warmup` others; a unit that is
    not served from stock pays `backorder_cost` once. Paths jump in `S - s`, so autodiff is biased here.

    >>> problem = sj.problems.inventory()
    >>> value = sj.estimate(problem.model, problem.x0, jax.random.key(0), n=10_000, args=problem.args)
    >>> round(float(value.mean), -1)
    620.0
    """
    args = tuple(map(float, (mean_demand, mean_lead, backorder_cost, holding_cost, fixed_cost, unit_cost)))
    if not (mean_demand > 0 and all(value >= 0 for value in args)):
        raise ValueError(
            f"mean_demand must be positive, and mean_lead and the costs not negative, got {args}"
        )
    if not (periods >= 1 and warmup >= 0 and periods % 1 == warmup % 1 == 0):
        raise ValueError(
            f"periods and warmup must be whole, and at least 1 and 0, got {periods} and {warmup}"
        )
    model = _warehouse(int(periods), int(warmup))
    return sj.Problem(model, [600.0, 600.0], feasible=sj.Box(0.0), args=args, names=["s", "S - s"])
