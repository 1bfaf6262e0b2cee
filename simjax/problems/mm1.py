"""An M/M/1 queue over a fixed number of customers: SimOpt's MM1-1."""

import functools
from typing import Any

import jax.numpy as jnp

import simjax as sj


def _customer(rate: Any, sojourn: Any, rng: sj.Stream, arrival_rate: Any, price: Any) -> Any:
    gap, rng = rng.draw(sj.dist.Exponential(rate=arrival_rate))
    service, rng = rng.draw(sj.dist.Exponential(rate=rate))
    sojourn = service + jnp.maximum(sojourn - gap, 0.0)
    return sojourn, sojourn + price * rate**2, rng


@functools.cache
def _queue(customers: int, warmup: int) -> sj.Model:
    return sj.Chain(0.0, _customer).long_run(customers, warmup=warmup)


def mm1(
    arrival_rate: float = 1.5, price: float = 0.1, *, customers: int = 200, warmup: int = 50
) -> sj.Problem:
    """Choose a server's rate x, to minimise the mean sojourn plus `price * x**2`.

    The queue starts empty, and a replication averages the `customers` who follow `warmup` others. So the cost
    is finite even at rates too slow to keep up.

    >>> problem = sj.problems.mm1()
    >>> round(float(sj.estimate(problem.model, 3.0, jax.random.key(0), n=10_000, args=problem.args).mean), 1)
    1.6
    """
    if not (arrival_rate > 0 and price > 0):
        raise ValueError(f"arrival_rate and price must be positive, got {arrival_rate} and {price}")
    args = (float(arrival_rate), float(price))
    return sj.Problem(
        _queue(customers, warmup), 5.0, feasible=sj.Box(0.001), args=args, convex=True, names=["service rate"]
    )
