"""Models with a derivative in closed form: each is a model, an x, and the derivative there."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import simjax as sj
from tests.models import count_cost, exceeds, late, stock_cost

D, density = sj.dist, stats.norm.pdf


def drawn(law, cost=lambda x, value: value * 1.0, shape=()):
    @sj.model
    def model(x, rng):
        value, rng = rng.draw(law(x), shape)
        return cost(x, value), rng

    return model


def normal(x):
    return D.Normal()


@sj.model
def autoregression(memory, rng):
    shocks, rng = rng.draw(D.Normal(), (5,))
    return jax.lax.scan(lambda level, shock: (memory * level + shock, None), 0.0, shocks)[0] ** 2, rng


@sj.model
def arrivals(gap, rng):
    """How many come before time 5: on average 5 / gap."""

    def arrive(carry):
        wait, rng = carry[2].draw(D.Exponential(mean=gap))
        return carry[0] + wait, carry[1] + 1, rng

    return jax.lax.while_loop(lambda carry: carry[0] < 5, arrive, (0.0, -1.0, rng))[1:]


@sj.model
def count_and_threshold(x, rng):
    count, rng = rng.draw(D.Poisson(x))
    noise, rng = rng.draw(D.Normal())
    return count + 4.0 * (noise > x - 2), rng


@sj.model
def count_and_kink(x, rng):
    count, rng = rng.draw(D.Poisson(x))
    noise, rng = rng.draw(D.Normal())
    return count + jnp.where(noise > x - 2, noise - x + 2, 0), rng


def digital(spot, z):
    return 1.0 * (spot * jnp.exp(0.2 * z - 0.02) > 100)


SOUND = {
    "newsvendor": (stock_cost, 5.0, 1 - 3 * np.exp(-0.5)),
    "kink by where": (drawn(normal, lambda x, z: jnp.where(z > x, z - x, 0)), 0.5, -stats.norm.sf(0.5)),
    "kink by cond": (
        drawn(normal, lambda x, z: jax.lax.cond(z > x, lambda: z, lambda: x)),
        0.3,
        stats.norm.cdf(0.3),
    ),
    "largest by argmax": (
        drawn(normal, lambda x, z: (v := z + jnp.array([1, 0]) * x)[v.argmax()], (2,)),
        1.0,
        stats.norm.cdf(0.5**0.5),
    ),
    "Huber loss": (
        drawn(normal, lambda x, z: jnp.where(abs(x - z) < 1, (x - z) ** 2 / 2, abs(x - z) - 0.5)),
        0.7,
        stats.norm.expect(lambda z: np.clip(0.7 - z, -1, 1)),
    ),
    "Poisson cost": (count_cost, 5.0, -9.0),
    "binomial": (drawn(lambda p: D.Binomial(20, p)), 0.3, 20.0),
    "count and kink": (count_and_kink, 2.5, 1 - stats.norm.sf(0.5)),
    "gamma shape": (drawn(D.Gamma, lambda x, value: value**2), 2.0, 5.0),
    "gamma from a key": (lambda x, key: jax.random.gamma(key, x), 1.5, 1.0),
    "autoregression": (autoregression, 0.5, sum(2 * k * 0.5 ** (2 * k - 1) for k in range(1, 5))),
    "smoothed threshold": (
        drawn(normal, lambda x, z: sj.smooth_threshold(D.Normal(z, 1.0), x)),
        1.0,
        -density(1, scale=2**0.5),
    ),
}
JUMPING = {
    "indicator": (exceeds, 0.5, -density(0.5)),
    "narrow indicator": (lambda x, key: 1000 + jax.random.normal(key) > x, 1000.5, -density(0.5)),
    "late": (late, 1.0, np.exp(-1)),
    "digital option": (drawn(normal, digital), 100.0, density(-0.1) / 20),
    "fixed charge": (
        drawn(
            lambda x: D.Exponential(mean=10.0), lambda x, d: x + 3 * jnp.maximum(d - x, 0) + 40.0 * (d > x)
        ),
        11.0,
        1 - 7 * np.exp(-1.1),
    ),
    "rounding": (drawn(lambda x: D.Uniform(0, 1), lambda x, u: jnp.floor(x + u) ** 2), 2.5, 5.0),
    "Poisson from a key": (lambda rate, key: 3 * rate - 2.6 * jax.random.poisson(key, rate), 4.0, 0.4),
    "coin from a key": (lambda p, key: 3.0 * jax.random.bernoulli(key, p) + p**2, 0.4, 3.8),
    "arrivals": (arrivals, 1.0, -5.0),
    "count and threshold": (count_and_threshold, 2.5, 1 - 4 * density(0.5)),
    "choice by argmax": (
        drawn(lambda x: D.Gumbel(0.0, 1.0), lambda x, g: 1.0 * ((g - jnp.array([0, 1]) * x).argmax()), (2,)),
        1.0,
        -np.e / (1 + np.e) ** 2,
    ),
    "rate of zero": (drawn(D.Poisson), 0.0, 1.0),
    "arrivals at a rate of zero": (
        drawn(lambda x: D.Exponential(rate=x), lambda x, wait: jnp.minimum(wait, 2.0)),
        0.0,
        -2.0,
    ),
    "chance of one": (drawn(D.Bernoulli, lambda x, heads: 3.0 * heads), 1.0, 3.0),
}
