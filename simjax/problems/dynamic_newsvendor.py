"""A newsvendor whose customers substitute between products: SimOpt's DYNAMNEWS-1."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

import simjax as sj

_UTILITIES = (6, 7, 8, 9, 10, 11, 12, 13, 14, 15)


def _customer(
    stock: Any, sold: Any, rng: sj.Stream, utilities: Any, spread: Any, prices: Any, costs: Any
) -> Any:
    # The best of several Gumbel draws is a logit choice, which takes one uniform.
    available = sold < stock
    choice, rng = rng.draw(sj.dist.Categorical(logits=jnp.where(available, utilities / spread, -1e30)))
    return sold + (available & (jnp.arange(len(stock)) == choice)), 0.0, rng


def _profit(stock: Any, sold: Any, utilities: Any, spread: Any, prices: Any, costs: Any) -> Any:
    return jnp.sum(prices * sold - costs * stock)


@functools.cache
def _season(products: int, customers: int) -> sj.Model:
    return sj.Chain(np.zeros(products), _customer).horizon(customers, terminal=_profit)


def dynamic_newsvendor(
    customers: int = 30,
    *,
    utilities: Any = _UTILITIES,
    spread: float = 1.0,
    prices: Any = 9.0,
    costs: Any = 5.0,
) -> sj.Problem:
    """Choose each product's stock x for the most profit, when customers buy the best product that is left.

    A product's appeal to a customer is its utility plus Gumbel noise of scale `spread`. As in SimOpt, nobody
    leaves while anything is in stock, and a part of a unit sells as a whole one. So the profit is a sawtooth,
    with a peak just above each whole stock; for whole units, replace the set by an `sj.Lattice`.

    Args:
        prices, costs: of a unit; one number, or one for each of the `utilities`.

    >>> problem = sj.problems.dynamic_newsvendor()
    >>> float(problem.model(problem.x0, jax.random.key(0), *problem.args))  # all 30 units sell
    120.0
    """
    utilities, prices, costs = (np.asarray(values, float) for values in (utilities, prices, costs))
    if utilities.ndim != 1 or not utilities.size or not {prices.shape, costs.shape} <= {(), utilities.shape}:
        raise ValueError("utilities must be a list, and prices and costs one number each or lists as long")
    if not spread > 0:
        raise ValueError(f"spread must be positive, got {spread}")
    model, args = _season(len(utilities), customers), (utilities, float(spread), prices, costs)
    return sj.Problem(model, np.full(len(utilities), 3.0), feasible=sj.Box(0.0), maximize=True, args=args)
