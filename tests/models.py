"""Small models with known answers, shared so that their compiled programs are too."""

import jax
import jax.numpy as jnp
import numpy as np

import simjax as sj

KEY = jax.random.key(0)


def keys(count):
    return jax.random.split(KEY, count)


def assert_within(result, truth, errors=4):
    """`result` has a mean within `errors` standard errors of `truth`, in every coordinate."""
    mean, stderr = (
        np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]) for tree in (result.mean, result.stderr)
    )
    assert np.all(np.abs(mean - np.ravel(truth)) <= errors * stderr), f"{mean} ± {stderr} is not {truth}"


def assert_mean(values, truth, errors=4):
    values = np.asarray(values, float)
    stderr = values.std(0, ddof=1) / len(values) ** 0.5
    assert np.all(np.abs(values.mean(0) - truth) <= errors * stderr), (
        f"{values.mean(0)} ± {stderr} is not {truth}"
    )


def coverage(results, truth):
    low, high = results.interval()
    return np.mean((low <= truth) & (truth <= high))


@sj.model
def stock_cost(stock, rng, price=3.0, mean=10.0):
    """A one-product newsvendor, least at mean * log(price)."""
    demand, rng = rng.draw(sj.dist.Exponential(mean=mean))
    return stock - price * jnp.minimum(stock, demand), rng


def expected_stock_cost(stock, price=3.0, mean=10.0):
    return stock - price * mean * (1 - np.exp(-np.asarray(stock, float) / mean))


BEST_STOCK = 10 * np.log(3)
STOCK = sj.Problem(stock_cost, 5.0, feasible=sj.Box(0.0), args=(3.0, 10.0), convex=True)


@sj.model
def bowl(x, rng, centre):
    """Mean |x - centre|² + len(x), with gradient noise of variance 4 in each coordinate."""
    noise, rng = rng.draw(sj.dist.Normal(), x.shape)
    return jnp.sum((x - centre - noise) ** 2), rng


@sj.model
def late(mean, rng):
    """Mean exp(-1 / mean), through a jump."""
    wait, rng = rng.draw(sj.dist.Exponential(mean=mean))
    return wait > 1.0, rng


@sj.model
def count_cost(rate, rng):
    """Mean (rate - 10)² + rate + 500, least at 9.5."""
    count, rng = rng.draw(sj.dist.Poisson(rate))
    return (count - 10.0) ** 2 + 500, rng


def exceeds(threshold, key):
    """Kim's Example 1."""
    return jax.random.normal(key) > threshold
