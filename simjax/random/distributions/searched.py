"""Tails for a law that offers only a distribution function and a quantile."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax.random.distributions.discrete import Empirical
from simjax.random.distributions.distribution import Distribution
from simjax.random.distributions.tails import LOG_HALF, Tails, both_tails, log_or_never
from simjax.random.threefry import inside_unit_interval
from simjax.records import Array, float_type


def jumps(law: Distribution) -> bool:
    """Whether the law's quantile jumps as the uniform moves."""
    return bool(law.discrete or law.has_gaps or isinstance(law, Empirical))


def _rank(value: Array) -> Array:
    """Whole numbers in the same order as these floats, and consecutive for neighbouring ones."""
    word = np.dtype(f"int{8 * value.dtype.itemsize}")
    size = lax.bitcast_convert_type(jnp.abs(value), word)
    return jnp.where(value < 0, -size, size)


def _ranked(rank: Array) -> Array:
    return jnp.sign(rank) * lax.bitcast_convert_type(jnp.abs(rank), float_type())


class _Searched(Tails):
    """Any law with a `cdf` and a `quantile`. The quantile cannot resolve 1 - u, so rare intervals are bisected."""

    def __init__(self, law: Distribution) -> None:
        self.law = law
        self._data_names = ("law",)

    def log_tails(self, value: Array) -> tuple[Array, Array]:
        below, above = self.law.cdf(value), self.law.sf(value)
        return both_tails(log_or_never(jnp.where(above < below, above, below) * 1.0), above < below)

    @property
    def sf_rounding(self) -> float:
        return float(np.finfo(float_type()).eps) if type(self.law).sf is Distribution.sf else 0.0

    def tail_quantile(self, log_tail: Array, upper: Array) -> Array:
        chance = jnp.where(upper, -jnp.expm1(log_tail), jnp.exp(log_tail))
        return self.law.quantile(inside_unit_interval(chance))

    def quantile_within(self, log_tail: Array, upper: Array, low: Array, high: Array, rare: Array) -> Array:
        guess = self.tail_quantile(jnp.where(rare, LOG_HALF, log_tail), upper)

        def surplus(law: Tails, log_tail: Array, value: Array) -> Array:
            below, above = law.log_tails(value)
            return jnp.where(upper, log_tail - above, below - log_tail)

        law, target, start, ends = lax.stop_gradient((self, log_tail, guess * 1.0, (low * 1.0, high * 1.0)))
        whole = not jnp.issubdtype(guess.dtype, jnp.inexact)
        # Rounding may pick an atom just outside, and the bound next to it need not be an atom.
        wanted = jnp.broadcast_to(rare | (start < low) | (start > high), start.shape)
        largest = jnp.iinfo(guess.dtype).max // 2 if whole else np.finfo(float_type()).max ** 0.5
        first, last = (jnp.broadcast_to(jnp.clip(end, -largest, largest), start.shape) for end in ends)
        if whole:
            first, last = jnp.ceil(first).astype(guess.dtype), jnp.floor(last).astype(guess.dtype)
        else:
            first, last = _rank(first.astype(float)), _rank(last.astype(float))

        def halve(state: tuple) -> tuple:
            short, ample = state
            middle = (short & ample) + ((short ^ ample) >> 1)
            middle = jnp.where(middle > short, middle, ample)
            enough = surplus(law, target, middle * 1.0 if whole else _ranked(middle)) >= 0
            return jnp.where(enough, short, middle), jnp.where(enough, middle, ample)

        bracket = jnp.where(wanted, first, last) - 1, last
        found = lax.while_loop(lambda state: jnp.any(state[0] + 1 < state[1]), halve, bracket)[1]
        if whole or jumps(self.law):
            return jnp.where(wanted, found if whole else _ranked(found), guess)
        root = lax.custom_root(
            lambda value: surplus(self, log_tail, value),
            jnp.where(wanted, _ranked(found), start),
            lambda _, value: value,
            lambda slope, change: jnp.where(
                wanted, change / jnp.where(wanted, slope(jnp.ones_like(change)), 1), 0
            ),
        )
        return jnp.where(wanted, root, guess)


def with_tails(law: Distribution) -> Tails:
    return law if isinstance(law, Tails) else _Searched(law)
