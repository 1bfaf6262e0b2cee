"""Queues with several servers each, in series."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import simjax as sj

_MOST_LOAD = 0.95


def _serve(free: Any, customer: Any) -> Any:
    """`free` holds the times at which the servers come free, in order."""
    leaves = jnp.maximum(free[0], customer[0]) + customer[1]
    return jnp.minimum(jnp.maximum(free, leaves), jnp.append(free[1:], jnp.inf)), leaves


@functools.cache
def _network(servers: tuple[int, ...], customers: int, warmup: int) -> sj.Model:
    total = warmup + customers + sum(servers)  # the last few may overtake those who are counted

    @sj.model
    def network(rates: Any, rng: sj.Stream, arrival_rate: Any, prices: Any) -> Any:
        gaps, rng = rng.draw(sj.dist.Exponential(rate=arrival_rate), total)
        arrivals, cost = jnp.cumsum(gaps), jnp.sum(prices * np.array(servers) * rates)
        for station, count in enumerate(servers):
            # Work goes by order of arrival here, not by customer, so overtaking makes no jump in the cost.
            work, rng = rng.draw(sj.dist.Exponential(rate=rates[station]), total)
            departures = jax.lax.scan(_serve, jnp.zeros(count), (arrivals, work))[1]
            cost += jnp.mean((departures - arrivals)[warmup : warmup + customers])
            arrivals = departures if count == 1 else jnp.sort(departures)
        return cost, rng

    return network


def tandem_network(
    servers: Any = (2, 3, 1),
    arrival_rate: float = 1.0,
    prices: Any = 1.0,
    *,
    customers: int = 400,
    warmup: int = 100,
) -> sj.Problem:
    """Choose the service rate x at each station, to minimise time in the network plus `sum(prices * servers * x)`.

    Arrivals are Poisson, service is exponential and in order of arrival, and queues have no limit; so in steady
    state each station is an M/M/c queue. A replication starts empty, and averages `customers` after `warmup`.

    Args:
        servers: how many each station has.
        prices: of a unit of service rate; one number, or one for each station.

    >>> problem = sj.problems.tandem_network(servers=[1, 1])  # each station costs 1 / (x - 1) + x
    >>> round(float(sj.estimate(problem.model, [2.0, 2.0], jax.random.key(0), n=1000, args=problem.args).mean), 1)
    6.0
    """
    counts, prices = np.asarray(servers, float), np.asarray(prices, float)
    if counts.ndim != 1 or not counts.size or not np.all((counts >= 1) & (counts % 1 == 0)):
        raise ValueError(f"servers must be a list of whole numbers, each at least 1, got {servers!r}")
    if not (arrival_rate > 0 and prices.shape in ((), counts.shape) and np.all(prices > 0)):
        raise ValueError(
            "arrival_rate must be positive, and prices one positive number or one for each station"
        )
    if not (customers >= 1 and warmup >= 0 and customers % 1 == warmup % 1 == 0):
        raise ValueError(
            f"customers and warmup must be whole, and at least 1 and 0, got {customers} and {warmup}"
        )
    model, busy = _network(tuple(map(int, counts)), int(customers), int(warmup)), arrival_rate / counts
    return sj.Problem(model, 3 * busy, feasible=sj.Box(busy / _MOST_LOAD), args=(float(arrival_rate), prices))
