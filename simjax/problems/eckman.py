"""The two problems of Eckman's "Green Simulation Optimization Using Likelihood Ratio Estimators".

The paper gives their kinds but no parameter values; those here are simjax's choice.
"""

from typing import Any

import simjax as sj


@sj.model
def _coin(x: Any, rng: sj.Stream, spread: Any) -> Any:
    _, rng = rng.draw(sj.dist.Normal(x, spread))
    return rng.draw(sj.dist.Bernoulli(0.5))


@sj.model
def _square(x: Any, rng: sj.Stream, spread: Any, noise: Any) -> Any:
    position, rng = rng.draw(sj.dist.Normal(x, spread))
    return rng.draw(sj.dist.Normal(position**2 - spread**2, noise))


def eckman_constant(spread: float = 1.0) -> sj.Problem:
    """A Bernoulli output of mean 1/2 at every x, beside a normal draw centred on x that the weights depend on.

    Every decision is optimal, so any trend that a search finds is bias.

    >>> problem = sj.problems.eckman_constant()
    >>> round(float(sj.estimate(problem.model, 1.0, jax.random.key(0), n=100_000, args=problem.args).mean), 1)
    0.5
    """
    return sj.Problem(_coin, 0.0, feasible=sj.Box(-5.0, 5.0), args=(float(spread),))


def eckman_quadratic(spread: float = 1.0, noise: float = 1.0) -> sj.Problem:
    """A normal output about `Y² - spread²`, where Y is normal about x: the mean is x², least at 0.

    >>> problem = sj.problems.eckman_quadratic()
    >>> round(float(sj.estimate(problem.model, 2.0, jax.random.key(0), n=100_000, args=problem.args).mean))
    4
    """
    return sj.Problem(_square, 2.0, feasible=sj.Box(-5.0, 5.0), args=(float(spread), float(noise)))
