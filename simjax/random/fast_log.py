"""A logarithm for uniforms. XLA's spends time on special values in float32, and does not vectorise in float64."""

import functools
from fractions import Fraction
from math import comb, log, sqrt

import numpy as np
from jax import lax

from simjax.records import Array


@functools.cache
def _pade(order: int) -> tuple[list[float], list[float]]:
    """The diagonal Padé approximant of log(1 + f): numerator and denominator, lowest power first."""
    below = [Fraction(comb(order, k) ** 2, comb(2 * order, k)) for k in range(order + 1)]
    above = [sum(below[j] * Fraction((-1) ** (k - j + 1), k - j) for j in range(k)) for k in range(order + 1)]
    return [float(c) for c in above], [float(c) for c in below]


def horner(coefficients: list[float], x: Array) -> Array:
    total: Array = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def fast_log(u: Array) -> Array:
    """log(u) to a few roundings, for positive normal numbers. It has no derivative, which a uniform does not need."""
    word, order = (np.uint64, 8) if u.dtype == np.float64 else (np.uint32, 4)
    limits, (above, below) = np.finfo(u.dtype), _pade(order)
    one, root_half = np.array([1, sqrt(0.5)], u.dtype).view(word)
    bits = lax.bitcast_convert_type(u, word) + (one - root_half)
    exponent = ((bits >> word(limits.nmant)).astype(np.int32) - (limits.maxexp - 1)).astype(u.dtype)
    f = lax.bitcast_convert_type((bits & word(2**limits.nmant - 1)) + root_half, u.dtype) - 1
    denominator = horner(below, f)
    # Ending on the division stops XLA from copying all of this into each consumer.
    return (exponent * log(2) * denominator + horner(above, f)) / denominator
