"""The M/M/1 queue as a Markov chain, from Glynn and Sanders's "Monte Carlo Optimization of Stochastic Systems".

Both problems follow the embedded jump chain, with each holding time replaced by its mean, as the paper does.
"""

from typing import Any

import jax.numpy as jnp

import simjax as sj


def _jump(rate: Any, present: Any, rng: sj.Stream, arrival_rate: Any) -> Any:
    """The number present after the next event, and the mean time until it."""
    total = arrival_rate + jnp.where(present > 0, rate, 0.0)
    arrives, rng = rng.draw(sj.dist.Bernoulli(arrival_rate / total))
    return present + 2 * arrives - 1, 1 / total, rng


def _hold_and_serve(rate: Any, present: Any, rng: sj.Stream, arrival_rate: Any, price: Any) -> Any:
    following, duration, rng = _jump(rate, present, rng, arrival_rate)
    return following, (present + price * rate) * duration, duration, rng


def _serve(rate: Any, present: Any, rng: sj.Stream, arrival_rate: Any, price: Any, backlog: Any) -> Any:
    following, duration, rng = _jump(rate, present, rng, arrival_rate)
    return following, (1 + price * rate) * duration, rng


def _backlog(rate: Any, rng: sj.Stream, arrival_rate: Any, price: Any, backlog: Any) -> Any:
    return backlog, rng


def _is_empty(present: Any) -> Any:
    return present == 0


_STEADY_STATE = sj.Chain(0, _hold_and_serve, timed=True).regenerative(_is_empty)
_UNTIL_EMPTY = sj.Chain(_backlog, _serve).until(_is_empty)


def _check(arrival_rate: Any, price: Any) -> None:
    for name, value in (("arrival_rate", arrival_rate), ("price", price)):
        if isinstance(value, int | float) and not value > 0:
            raise ValueError(f"{name} must be positive, got {value}")


def service_rate(arrival_rate: float = 1.0, price: float = 0.25) -> sj.Problem:
    """Example 2.1: choose a service rate θ to minimise the mean number present plus `price * θ`.

    In steady state the cost is `λ / (θ - λ) + price * θ`, least at `θ = λ + sqrt(λ / price)`. θ is kept 5% above
    λ, where the queue is stable.

    >>> problem = sj.problems.service_rate(arrival_rate=1.0, price=0.25)
    >>> round(float(sj.estimate(problem.model, 3.0, jax.random.key(0), n=4000, args=problem.args).mean), 2)
    1.25
    """
    _check(arrival_rate, price)
    args = (arrival_rate * 1.0, price * 1.0)
    return sj.Problem(_STEADY_STATE, 2.0 * arrival_rate, feasible=sj.Box(1.05 * arrival_rate), args=args)


def empty_queue(
    backlog: int = 5, arrival_rate: float = 1.0, price: float = 0.5, *, fastest: float | None = None
) -> sj.Problem:
    """Example 4.5: choose a service rate θ to clear a `backlog`, paying `1 + price * θ` for each unit of time.

    The cost is `backlog * (1 + price * θ) / (θ - λ)`. It falls in θ, so the optimum is the `fastest` rate allowed,
    5 λ by default.

    >>> problem = sj.problems.empty_queue()
    >>> round(float(sj.estimate(problem.model, 2.0, jax.random.key(0), n=100_000, args=problem.args).mean))
    10
    """
    _check(arrival_rate, price)
    if backlog != int(backlog) or backlog < 0:
        raise ValueError(f"backlog must be a whole number of customers, got {backlog}")
    rates = sj.Box(1.05 * arrival_rate, 5.0 * arrival_rate if fastest is None else fastest)
    start = jnp.minimum(2.0 * arrival_rate, rates.high)
    return sj.Problem(
        _UNTIL_EMPTY, start, feasible=rates, args=(arrival_rate * 1.0, price * 1.0, int(backlog))
    )
