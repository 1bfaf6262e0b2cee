"""The GI/G/1 queue of Shapiro's "Simulation Based Optimization", by Lindley's recursion."""

import functools
from typing import Any

import jax.numpy as jnp

import simjax as sj

_MOST_LOAD = 0.95


def _customer(
    mean_service: Any, wait: Any, rng: sj.Stream, arrival_rate: Any, price: Any, gaps: Any, work: Any
) -> Any:
    """The state is the next customer's wait, which is zero exactly when a busy period starts."""
    service, rng = rng.draw(sj.dist.Exponential(mean=mean_service) if work is None else work)
    gap, rng = rng.draw(sj.dist.Exponential(rate=arrival_rate) if gaps is None else gaps)
    sojourn = wait + (service if work is None else service * mean_service)
    gap = gap if gaps is None else gap / arrival_rate
    return jnp.maximum(sojourn - gap, 0.0), sojourn + price / mean_service, rng


_QUEUE = sj.Chain(0.0, _customer)


@functools.cache
def _long_run(customers: int, warmup: int) -> sj.Model:
    return _QUEUE.long_run(customers, warmup=warmup)


_BUSY_PERIODS = _QUEUE.regenerative(lambda wait: wait == 0)


def _problem(model: sj.Model, arrival_rate: float, price: float, gaps: Any, work: Any) -> sj.Problem:
    if not (arrival_rate > 0 and price >= 0):
        raise ValueError(
            f"arrival_rate must be positive and price not negative, got {arrival_rate} and {price}"
        )
    stable = sj.Box(0.01 / arrival_rate, _MOST_LOAD / arrival_rate)
    return sj.Problem(
        model, 0.3 / arrival_rate, feasible=stable, args=(float(arrival_rate), float(price), gaps, work)
    )


def queue(
    arrival_rate: float = 1.0,
    price: float = 1.0,
    *,
    gaps: Any = None,
    work: Any = None,
    customers: int = 1000,
    warmup: int = 200,
) -> sj.Problem:
    """Choose the mean service time x of one server, to minimise the mean sojourn plus `price / x`.

    A replication averages `customers` sojourns after `warmup` others, from an empty queue; at high loads,
    raise the warm-up. For M/M/1 the optimum is `sqrt(price) / (1 + arrival_rate * sqrt(price))`.

    Args:
        gaps, work: distributions of mean 1 for the times between arrivals and the service times, which are
            scaled by `1 / arrival_rate` and by x. Both are exponential by default.

    >>> problem = sj.problems.queue(work=sj.dist.Gamma(4.0, scale=0.25))  # M/G/1
    >>> value = sj.estimate(problem.model, 0.5, jax.random.key(0), n=1000, args=problem.args)
    >>> round(float(value.mean), 1)  # Pollaczek-Khinchine gives 2.8125
    2.8
    """
    return _problem(_long_run(customers, warmup), arrival_rate, price, gaps, work)


def regenerative_queue(
    arrival_rate: float = 1.0, price: float = 1.0, *, gaps: Any = None, work: Any = None
) -> sj.Problem:
    """`queue` in exact steady state, as a ratio over busy periods (Shapiro's eq. 5).

    >>> problem = sj.problems.regenerative_queue()
    >>> round(float(sj.estimate(problem.model, 0.5, jax.random.key(0), n=2000, args=problem.args).mean), 1)
    3.0
    """
    return _problem(_BUSY_PERIODS, arrival_rate, price, gaps, work)
