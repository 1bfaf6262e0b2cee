"""Counts and their means, to more digits than a float holds.

A count of a billion has a spread of 30,000, and float32 rounds it by 32. So counts stay integers, and a mean is
an integer and a remainder. Parameters that are known while tracing give all their float64 digits.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax.records import Array, float_type, is_traced


def int_type() -> np.dtype:
    return np.dtype(np.int64 if float_type() == np.float64 else np.int32)


def largest_count() -> int:
    """The most that any law draws. There is room above it for sums of a count and a small number."""
    return 2**62 if float_type() == np.float64 else 2**31 - 128


def fits(size: Array, name: str) -> dict[str, Array]:
    """The requirement that counts of about this size fit the integers in use."""
    most, text = (1e15, "1e15") if float_type() == np.float64 else (2e9, "2e9 (larger counts need float64)")
    return {f"{name} <= {text}": library(size).logical_not(size > most)}


def library(*values: Any) -> Any:
    """NumPy for known values, which keeps them known and in float64."""
    return jnp if is_traced(values) else np


def as_float(value: Any) -> Array:
    return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, np.float64)


def as_count(value: Any) -> tuple[Array, Array]:
    """The floor of a value as an integer, -1 if it is negative, and whether the value is a count."""
    xp, most = library(value), largest_count()
    value = xp.asarray(value)
    if value.dtype.kind in "bi":
        value = value.astype(int)
        return xp.clip(value, -1, most).astype(int_type()), (value >= 0) & (value <= most)
    value = as_float(value)
    floor = xp.where(value >= 0, xp.minimum(xp.floor(value), float(most)), -1.0)
    return floor.astype(int_type()), (floor == value) & (value >= 0)


class Split(NamedTuple):
    """A number, and the same as head + rest, where the product of two heads is exact."""

    value: Array
    head: Array
    rest: Array


def _head(value: Array) -> Array:
    word, dropped = (np.int64, 27) if value.dtype == np.float64 else (np.int32, 12)
    if not is_traced(value):
        return (value.view(word) & word(-(2**dropped))).view(value.dtype)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(value, word) & word(-(2**dropped)), value.dtype)


def split(number: Any) -> Split:
    dtype = float_type()
    number = number if is_traced(number) else as_float(number)
    value = number.astype(dtype)
    head = _head(value)
    if number.dtype.kind == "i":
        return Split(value, head, (number - head.astype(number.dtype)).astype(dtype))
    return Split(value, head, (number - head).astype(dtype))


def complement(p: Any) -> Split:
    """1 - p, with the digits of a small p kept."""
    p = as_float(p)
    if not is_traced(p):
        return split(1 - p)
    head = _head(1 - p)
    return Split(1 - p, head, abs(1 - head) - p)  # abs: see whole_and_rest


def product(a: Split, b: Split) -> Split:
    """Its head is too long to multiply again."""
    return Split(a.value * b.value, a.head * b.head, a.head * b.rest + a.rest * b.value)


def quotient(a: Split, b: Split) -> Split:
    value = a.value / b.value
    head = _head(value)
    return Split(value, head, ((a.head - head * b.head) + (a.rest - head * b.rest)) / b.value)


def whole_and_rest(mean: Split) -> tuple[Array, Array]:
    whole = lax.stop_gradient(jnp.floor(mean.head))
    # The abs changes no value. It stops XLA from adding constants in another order, which would round them.
    return whole.astype(int), abs(mean.head - whole) + mean.rest


def excess(count: Array, mean: Split) -> Array:
    """count - mean."""
    whole, rest = whole_and_rest(mean)
    return (count - whole).astype(float) - rest
