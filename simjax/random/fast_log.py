"""A float64 logarithm that vectorises. XLA calls the C library once for each element."""

from fractions import Fraction
from math import comb, log

import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax.records import Array

_ORDER = 8
_ONE = 0x3FF << 52
_ROOT_HALF = 0x3FE6A09E667F3BCD


def _pade() -> tuple[list[float], list[float]]:
    """The diagonal Padé approximant of log(1 + f), lowest power first; exact to rounding for |f| < 0.42."""
    below = [Fraction(comb(_ORDER, k) ** 2, comb(2 * _ORDER, k)) for k in range(_ORDER + 1)]
    above = [
        sum(below[j] * Fraction((-1) ** (k - j + 1), k - j) for j in range(k)) for k in range(_ORDER + 1)
    ]
    return [float(c) for c in above], [float(c) for c in below]


_ABOVE, _BELOW = _pade()


def horner(coefficients: list[float], x: Array) -> Array:
    total: Array = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def fast_log(u: Array) -> Array:
    """log(u) for positive normal numbers. It has no derivative in float64, which a uniform does not need."""
    if u.dtype != np.float64:
        return jnp.log(u)
    word = np.uint64
    bits = lax.bitcast_convert_type(u, word) + word(_ONE - _ROOT_HALF)
    exponent = (bits >> word(52)).astype(np.int32).astype(np.float64) - 1023
    f = lax.bitcast_convert_type((bits & word(2**52 - 1)) + word(_ROOT_HALF), np.float64) - 1
    below = horner(_BELOW, f)
    # Ending on the division stops XLA from copying all of this, and the hash, into each consumer.
    return (exponent * log(2) * below + horner(_ABOVE, f)) / below
