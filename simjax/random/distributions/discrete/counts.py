"""Laws of one count. A draw is the quantile of one uniform, so for a given key it is monotone in each parameter."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax.random.distributions.discrete import chances, inversion
from simjax.random.distributions.discrete.chances import Tails
from simjax.random.distributions.discrete.digits import (
    Split,
    as_count,
    as_float,
    complement,
    fits,
    largest_count,
    library,
    product,
    quotient,
    split,
)
from simjax.random.distributions.discrete.search import edges_of, look_up, search
from simjax.random.distributions.distribution import Distribution
from simjax.random.fast_log import fast_log
from simjax.random.threefry import stored
from simjax.records import Array, float_type, is_traced, select

_LONGEST_TABLE = 2**12 - 1


def is_probability(p: Array) -> Array:
    return (p >= 0) & (p <= 1)


def trials_requirements(n: Array) -> dict[str, Array]:
    return {"a whole n >= 0": (n >= 0) & (n % 1 == 0)} | fits(n, "n")


class Count(Distribution):
    """A law on 0, 1, 2, ... Subclasses give its functions inside the support, and a guess at its quantile."""

    discrete = True
    _guess_is_exact = True  # for a float32 uniform

    @property
    def _most(self) -> Array:
        return largest_count()

    def _inner_log_prob(self, k: Array) -> Array:
        raise NotImplementedError

    def _inner_tails(self, k: Array) -> Tails:
        raise NotImplementedError

    def _known_tails(self, special: Any, k: np.ndarray) -> Tails:
        """The same from `scipy.special`, for known parameters."""
        raise NotImplementedError

    def _guess(self, u: Array) -> tuple[Array, Array]:
        """A count near the quantile, and where it may not be the quantile."""
        raise NotImplementedError

    def _table(self) -> np.ndarray | None:
        """The distribution function up to the largest uniform, if that is short and known."""
        if is_traced(self) or self.batch_shape:
            return None
        from scipy import special

        edges = edges_of(*self._known_tails(special, np.arange(min(_LONGEST_TABLE + 1, int(self._most)))))
        edges = edges[~(edges >= 1 - np.finfo(edges.dtype).epsneg)]
        return edges if len(edges) <= _LONGEST_TABLE else None

    def _invert(self, u: Array, exact: bool) -> Array:
        if (edges := self._table()) is not None:
            return look_up(edges, u)
        u = lax.stop_gradient(jnp.asarray(u, float))

        def tied(leaf: Array) -> Array:
            """Made to depend on u. Otherwise each term that does not is moved out of loops, and compiled apart."""
            return jnp.where(u < 0, 0, lax.stop_gradient(leaf)) if is_traced(leaf) else leaf

        law = jax.tree.map(tied, self)
        guess, unsure = law._guess(u)
        if not exact:
            return stored(guess)
        return search(
            law._inner_tails, u, stored(guess), stored(jnp.asarray(unsure, np.int32)) > 0, law._most
        )

    def from_uniform(self, u: Array) -> Array:
        return self._invert(u, float_type() == np.float64 or not self._guess_is_exact)

    def quantile(self, u: Array) -> Array:
        return self._invert(u, True)

    def log_prob(self, value: Array) -> Array:
        k, whole = as_count(value)
        return self._inner_log_prob(jnp.where(whole & (k <= self._most), k, -1))

    def _tails(self, value: Array) -> Tails:
        k = as_count(value)[0]
        inside = (k >= 0) & (k < self._most)
        beyond = jnp.where(library(value).isnan(as_float(value)), jnp.nan, k >= 0)
        return select(inside, self._inner_tails(jnp.where(inside, k, 0)), (beyond, 1 - beyond))

    def cdf(self, value: Array) -> Array:
        return self._tails(value)[0]

    def sf(self, value: Array) -> Array:
        return self._tails(value)[1]


@dataclass(eq=False)
class Poisson(Count):
    """A count with mean `rate`.

    >>> int(sj.dist.Poisson(100.0).quantile(0.95))
    117
    """

    rate: Array

    def requirements(self) -> dict[str, Array]:
        return {"rate >= 0": self.rate >= 0} | fits(self.rate, "rate")

    def _inner_log_prob(self, k: Array) -> Array:
        return chances.poisson_log_prob(k, split(self.rate))

    def _inner_tails(self, k: Array) -> Tails:
        return chances.poisson_tails(k, split(self.rate))

    def _known_tails(self, special: Any, k: np.ndarray) -> Tails:
        return special.pdtr(k, float(self.rate)), special.pdtrc(k, float(self.rate))

    def _guess(self, u: Array) -> tuple[Array, Array]:
        return inversion.poisson_quantile(u, split(self.rate))


@dataclass(eq=False)
class Binomial(Count):
    """The successes in `n` trials of probability `p`.

    >>> int(sj.dist.Binomial(10, 0.3).quantile(0.5))
    3
    """

    n: Array
    p: Array
    support_parameters = ("n",)

    def requirements(self) -> dict[str, Array]:
        return trials_requirements(self.n) | {"0 <= p <= 1": is_probability(self.p)}

    @property
    def _most(self) -> Array:
        return as_count(self.n)[0]

    def quantile(self, u: Array) -> Array:
        return jnp.where(jnp.asarray(u) >= 1, self._most, super().quantile(u))

    def _inner_log_prob(self, k: Array) -> Array:
        return chances.binomial_log_prob(k, self._most, split(self.p), complement(self.p))

    def _inner_tails(self, k: Array) -> Tails:
        n = library(self.n).maximum(self._most, 1)
        return chances.binomial_tails(k, n, split(self.p), complement(self.p))

    def _known_tails(self, special: Any, k: np.ndarray) -> Tails:
        arguments = k + 1.0, float(self.n) - k, float(self.p)
        return special.betaincc(*arguments), special.betainc(*arguments)

    def _guess(self, u: Array) -> tuple[Array, Array]:
        return inversion.binomial_quantile(u, self._most, split(self.p), complement(self.p))


@dataclass(eq=False)
class NegativeBinomial(Count):
    """The failures before the `n`th success, in trials of probability `p`, as in SciPy. `n` need not be whole.

    Give `mean=` in place of `p` for a count that is more spread out than a Poisson: its variance is
    mean + mean² / n.

    >>> int(sj.dist.NegativeBinomial(3, 0.25).quantile(0.5))
    8
    >>> int(sj.dist.NegativeBinomial(3, mean=9.0).quantile(0.5))
    8
    """

    n: Array
    p: Array = None
    _: KW_ONLY
    mean: Array = None
    _guess_is_exact = False

    def requirements(self) -> dict[str, Array]:
        if (self.p is None) == (self.mean is None):
            raise TypeError("NegativeBinomial takes exactly one of p and mean=")
        n = as_float(self.n)
        with np.errstate(all="ignore"):
            if self.p is None:
                own = {"a finite n > 0": (n > 0) & (n < np.inf), "mean >= 0": self.mean >= 0}
                mean, odds, largest = as_float(self.mean), self.mean / n, "mean + 7 sd + 22 mean / n"
            else:
                own = {"a finite n >= 0": (n >= 0) & (n < np.inf), "0 < p <= 1": (self.p > 0) & (self.p <= 1)}
                odds, largest = (1 - as_float(self.p)) / self.p, "7 sd + (n + 22) (1 - p) / p"
                mean = n * odds
            # A gamma's tail bound, at about the smallest chance that a float32 uniform resolves.
            return own | fits(mean + 7 * (mean * (1 + odds)) ** 0.5 + 22 * odds * (n > 0), largest)

    def _p_and_q(self) -> tuple[Array, Array]:
        if self.p is not None:
            return as_float(self.p), 1 - as_float(self.p)
        n, mean = as_float(self.n), as_float(self.mean)
        return n / (n + mean), mean / (n + mean)

    def _parts(self) -> tuple[Array, Array, Array, Split]:
        n, (p, q) = as_float(self.n), self._p_and_q()
        if self.p is None:
            return n, p, q, split(self.mean)
        return n, p, q, quotient(product(split(self.n), complement(p)), split(p))

    def _inner_log_prob(self, k: Array) -> Array:
        return chances.negative_binomial_log_prob(k, *self._parts())

    def _inner_tails(self, k: Array) -> Tails:
        return chances.negative_binomial_tails(k, *self._parts())

    def _known_tails(self, special: Any, k: np.ndarray) -> Tails:
        n, (p, q) = float(self.n), self._p_and_q()
        if n == 0:
            return np.ones(len(k)), np.zeros(len(k))
        if p < 0.5:
            return special.betainc(n, k + 1.0, p), special.betaincc(n, k + 1.0, p)
        return special.betaincc(k + 1.0, n, q), special.betainc(k + 1.0, n, q)

    def _guess(self, u: Array) -> tuple[Array, Array]:
        n, p, q, mean = self._parts()
        return inversion.negative_binomial_guess(u, p, q, mean.value), True


@dataclass(eq=False)
class Geometric(Distribution):
    """The trials up to and including the first success: 1, 2, ..., as in SciPy.

    >>> int(sj.dist.Geometric(0.1).quantile(0.5))
    7
    """

    p: Array
    discrete = True

    def requirements(self) -> dict[str, Array]:
        # The smallest uniform gives a draw of 22.2 / p in float32, and 36.7 / p in float64.
        least, text = (
            (1e-17, "1e-17")
            if float_type() == np.float64
            else (1.1e-8, "1.1e-8 (larger counts need float64)")
        )
        return {"0 < p <= 1": (self.p > 0) & (self.p <= 1), f"p >= {text}": (self.p >= least) | (self.p <= 0)}

    def _log_failures(self, failures: Array) -> Array:
        """The log-probability of that many in a row. With none, it and its derivative are zero even at p = 1."""
        p = as_float(self.p)
        if is_traced(p):
            return failures * jnp.log1p(-jnp.where(failures == 0, 0.0, p))
        with np.errstate(divide="ignore"):
            return failures * jnp.where(failures == 0, 0.0, np.log1p(-p))

    def _trials(self, log_tail: Array) -> Array:
        return jnp.maximum(jnp.ceil(log_tail / self._log_failures(1.0)), 1).astype(int)

    def quantile(self, u: Array) -> Array:
        return self._trials(jnp.log1p(-u))

    def from_uniform(self, u: Array) -> Array:
        return self._trials(fast_log(u))

    def log_prob(self, value: Array) -> Array:
        k, whole = as_count(value)
        log_chance = library(self.p).log(as_float(self.p)) + self._log_failures(
            jnp.maximum(k - 1, 0).astype(float)
        )
        return jnp.where(whole & (k >= 1), log_chance, -jnp.inf)

    def _tails(self, value: Array) -> Tails:
        k, p = jnp.floor(jnp.clip(as_float(value), 0.0, 1e30)), as_float(self.p)
        log_sf = Geometric(library(p).where(p == 1, 0.5, p))._log_failures(k)
        certain = jnp.where(k == 1, 1 - p, k == 0)  # (1 - p)^k to first order, where its log has no slope
        return select(p == 1, (1 - certain, certain), (-jnp.expm1(log_sf), jnp.exp(log_sf)))

    def cdf(self, value: Array) -> Array:
        return self._tails(value)[0]

    def sf(self, value: Array) -> Array:
        return self._tails(value)[1]
