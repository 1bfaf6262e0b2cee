"""Models whose default gradient is wrong, and models that only look as if it might be. Each has a point to check."""

import jax
import jax.numpy as jnp
import numpy as np

import simjax as sj
from tests.models import count_cost, exceeds, stock_cost


@sj.model
def rounded_order(x, rng):
    return stock_cost.function(jnp.round(x), rng)


@sj.model
def clock(mean_gap, rng):
    """Earns the length of each job that ends before the horizon."""

    def job(carry):
        now, earned, rng = carry
        gap, rng = rng.draw(sj.dist.Exponential(mean=mean_gap))
        return now + gap, earned + gap * (now + gap < 5), rng

    return jax.lax.while_loop(lambda carry: carry[0] < 5, job, (0.0, 0.0, rng))[1:]


@sj.model
def fixed_charge(x, rng):
    def day(carry, _):
        level, rng = carry
        demand, rng = rng.draw(sj.dist.Exponential(mean=1.0))
        reorder = level < x["s"]
        level = jnp.where(reorder, x["S"], level) - demand
        return (level, rng), 3.0 * reorder + jnp.maximum(level, -4 * level)

    (_, rng), costs = jax.lax.scan(day, (x["S"], rng), length=20)
    return costs.mean(), rng


def own_coin(x, key):
    return 3.0 * jax.random.bernoulli(key, x[1]) + jnp.sum(x**2)


@sj.model
def untaken_root(x, rng):
    z, rng = rng.draw(sj.dist.Normal(x, 1.0))
    return jnp.where(z > 0, jnp.sqrt(z), 0.0), rng


@sj.model
def used_twice(x, rng):
    first, _ = rng.draw(sj.dist.Normal(x, 1.0))
    second, rng = rng.draw(sj.dist.Normal(x, 1.0))
    return first * second, rng


@sj.model
def dropped_in_loop(x, rng):
    def step(carry, _):
        value, _ = carry[1].draw(sj.dist.Normal(x, 1.0))
        return (carry[0] + value, carry[1]), None

    return jax.lax.scan(step, (0.0, rng), length=10)[0]


@sj.model
def stale_return(x, rng):
    return rng.draw(sj.dist.Normal(x, 1.0))[0], rng


@sj.model
def branching(x, rng):
    heads, rng = rng.draw(sj.dist.Bernoulli(0.5))
    return jax.lax.cond(
        heads, lambda: rng.draw(sj.dist.Normal(x, 1.0)), lambda: rng.draw(sj.dist.Uniform(0, x))
    )


def sharp_kink(x, key):
    return jnp.abs(x[0] - 1) + jnp.maximum(x[1], jax.random.normal(key)) + 1000


def steep(p, key):
    return -jnp.log(1 - p) * jax.random.exponential(key)


_QUEUE, _RATE = sj.problems.queue(customers=50, warmup=0), sj.problems.service_rate()
FAULTY = {
    "numpy draw": (lambda x, key: (x - np.random.default_rng().normal()) ** 2, 1.0, ()),
    "indicator": (exceeds, 0.5, ()),
    "rounding": (rounded_order, 3.0, ()),
    "clock": (clock, 1.0, ()),
    "fixed charge": (fixed_charge, {"s": 1.0, "S": 3.0}, ()),
    "jax.random draw": (own_coin, [1.0, 0.4], ()),
    "untaken branch": (untaken_root, 0.5, ()),
    "used twice": (used_twice, 1.0, ()),
    "dropped in a loop": (dropped_in_loop, 1.0, ()),
    "stale stream": (stale_return, 1.0, ()),
}
CORRECT = {
    "min at its optimum": (stock_cost, 10.986, ()),
    "kinks and an offset": (sharp_kink, [1.02, 0.3], ()),
    "queue": (_QUEUE.model, 0.5, _QUEUE.args),
    "count": (count_cost, 9.5, ()),
    "branches": (branching, 1.0, ()),
    "edge of the domain": (steep, 0.95, ()),
    "steady state": (_RATE.model, 2.0, _RATE.args),
}
