"""Log-probabilities and tails of the Poisson, binomial and negative binomial laws.

All are in Loader's (2000) form, and depend on the count mainly through its distance from the mean. A pair of
tails is the chance of at most the count, and of more. A count of -1 stands for any value outside the support,
and has a log-probability only.
"""

import jax
import jax.numpy as jnp

from simjax.random.distributions.discrete.digits import Split, excess, product, split
from simjax.random.distributions.incomplete_gamma import (
    deviance,
    factorial_rest,
    falling_integral,
    gamma_tails,
    negligible,
    reach,
    scaled_exp_rest,
)
from simjax.records import Array, select

Tails = tuple[Array, Array]


def _fall(t: Array, total: Array, x: Array, y: Array, slope: Array) -> Array:
    return slope * t + total * jnp.log1p(scaled_exp_rest(y, -x * t) + scaled_exp_rest(x, y * t))


def _beta_tails(a: Array, b: Array, x: Array, y: Array, gap: Array, density: Array) -> Tails:
    """The chances that a beta with b >= 1 is below and above x, as `gamma_tails` finds them.

    `y` is 1 - x, `gap` is a - (a + b) x, and `density` is that of the logit.
    """
    a, b, x, y, gap = jnp.broadcast_arrays(a, b, x, y, gap)
    total, fall = a + b, negligible(x)
    below = (gap > 0) & ((a >= 1) | (a * jnp.log(total * x) < -0.7)) | (x == 0)
    a, b, x, y, slope = select(below, (b, a, y, x, gap), (a, b, x, y, -gap))
    end = jnp.where(slope < 0, (fall - total * jnp.log(x)) / b, reach(abs(slope), total * x * y))
    end = jnp.minimum(end, jnp.log1p(jnp.expm1((fall + a * end) / total) / x))
    tail = jnp.where(density == 0, 0.0, density * falling_integral(_fall, end, total, x, y, slope))
    return select(below, (tail, 1 - tail), (1 - tail, tail))


@jax.custom_jvp
@jax.jit
def poisson_log_prob(k: Array, rate: Split) -> Array:
    count = k.astype(float)
    return jnp.where(k < 0, -jnp.inf, -deviance(count, rate.value, excess(k, rate)) - factorial_rest(count))


@poisson_log_prob.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    k, rate = primals
    score = jnp.where(k > 0, excess(k, rate), -1.0 * (k == 0)) / jnp.where(k > 0, rate.value, 1.0)
    return poisson_log_prob(k, rate), score * tangents[1].value


@jax.custom_jvp
def poisson_tails(k: Array, rate: Split) -> Tails:
    return gamma_tails((k + 1).astype(float), rate.value, excess(k + 1, rate))[::-1]


@poisson_tails.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Tails, Tails]:
    change = jnp.exp(poisson_log_prob(*primals)) * tangents[1].value
    return poisson_tails(*primals), (-change, change)


def _binomial_excess(k: Array, n: Array, p: Split, q: Split) -> Array:
    """k - n p, from the rarer outcome."""
    mirrored = p.value > 0.5
    gap = excess(jnp.where(mirrored, n - k, k), product(split(n), select(mirrored, q, p)))
    return jnp.where(mirrored, -gap, gap)


@jax.custom_jvp
@jax.jit
def binomial_log_prob(k: Array, n: Array, p: Split, q: Split) -> Array:
    gap = _binomial_excess(k, n, p, q)
    hits, misses, trials = (count.astype(float) for count in (k, n - k, n))
    ways = factorial_rest(trials) - factorial_rest(misses) - factorial_rest(hits)
    distance = deviance(hits, trials * p.value, gap) + deviance(misses, trials * q.value, -gap)
    return jnp.where(k < 0, -jnp.inf, jnp.where((k == 0) | (k == n), 0.0, ways) - distance)


@binomial_log_prob.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    k, n, p, q = primals
    # The score is (k - n p) / (p q). At either end of the support, a factor that may be zero cancels.
    above = jnp.where(k == 0, -n, jnp.where(k == n, n, _binomial_excess(k, n, p, q)))
    below = jnp.where(k > 0, p.value, 1.0) * jnp.where((k >= 0) & (k < n), q.value, 1.0)
    return binomial_log_prob(*primals), jnp.where(k < 0, 0.0, above) / below * tangents[2].value


@jax.custom_jvp
@jax.jit
def binomial_tails(k: Array, n: Array, p: Split, q: Split) -> Tails:
    """For k < n."""
    a, b = (k + 1).astype(float), (n - k).astype(float)
    density = b * p.value * jnp.exp(binomial_log_prob(k, n, p, q))
    gap = _binomial_excess(k + 1, n + 1, p, q)
    return _beta_tails(a, b, p.value, q.value, gap, density)[::-1]


@binomial_tails.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Tails, Tails]:
    k, n, p, q = primals
    change = n * jnp.exp(binomial_log_prob(k, n - 1, p, q)) * tangents[2].value
    return binomial_tails(*primals), (-change, change)


@jax.jit
def negative_binomial_log_prob(k: Array, n: Array, p: Array, q: Array, mean: Split) -> Array:
    possible, k = k >= 0, jnp.maximum(k, 0)
    count, gap = k.astype(float), p * excess(k, mean)
    size = jnp.where(n == 0, 1.0, n)
    total = size + count
    ways = factorial_rest(total) - factorial_rest(size) - factorial_rest(count) - jnp.log1p(count / size)
    distance = deviance(count, total * q, gap) + deviance(size, total * p, -gap)
    never = jnp.where(k == 0, n * jnp.log(p), -jnp.inf)
    return jnp.where(possible, jnp.where(n == 0, never, jnp.where(k == 0, 0.0, ways) - distance), -jnp.inf)


@jax.jit
def negative_binomial_tails(k: Array, n: Array, p: Array, q: Array, mean: Split) -> Tails:
    count, certain = k.astype(float), (n == 0) | (q == 0)
    # Where every draw is zero the tail is too, but not its slope.
    first_order = jnp.where(n == 0, 0.0, n * q * (k == 0))
    n, p, q = (jnp.where(certain, 0.5, each) for each in (n, p, q))
    density = (n + count) * q * jnp.exp(negative_binomial_log_prob(k, n, p, q, mean))
    tails = _beta_tails(n, count + 1, p, q, -p * excess(k + 1, mean), density)
    return select(certain, (1 - first_order, first_order), tails)
