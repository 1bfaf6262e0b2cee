"""A sparse linear or integer program, and how nearly an answer meets its conditions of optimality."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

CONTINUOUS, INTEGER, SEMICONTINUOUS, SEMIINTEGER = range(4)  # HiGHS's codes
INFINITE = 1e20  # a bound of this size is no bound
_SMALLEST_SHARE = (
    1e-5  # a sum of smaller terms than this share of the largest holds the others' rounding error
)
_TINY = np.finfo(float).tiny


class SparseProgram(NamedTuple):
    """Minimise `cost @ v` subject to `low <= (v, matrix @ v) <= high`."""

    cost: np.ndarray
    matrix: Any
    low: np.ndarray
    high: np.ndarray
    integrality: np.ndarray


def _largest(sizes: np.ndarray) -> np.ndarray:
    return sizes.max(axis=-1, keepdims=True, initial=0)


def _margins(program: SparseProgram, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How far `(v, matrix @ v)` is above `low` and below `high`, as shares of the size of its terms; and that size."""
    levels = np.concatenate([v, (program.matrix @ v.T).T], axis=-1)
    sizes = np.concatenate([np.abs(v), (abs(program.matrix) @ np.abs(v).T).T], axis=-1)
    sizes += _SMALLEST_SHARE * _largest(sizes) + _TINY
    with np.errstate(over="ignore"):
        return (levels - program.low) / sizes, (program.high - levels) / sizes, sizes


def violation(program: SparseProgram, v: np.ndarray) -> np.ndarray:
    """The largest relative miss of a bound or a row."""
    return -np.minimum(*_margins(program, v)[:2]).min(axis=-1, initial=0)


def backward_error(
    program: SparseProgram, v: np.ndarray, duals: np.ndarray, binding: float = 1e-7
) -> np.ndarray:
    """The relative change of the data that would make v optimal, with these duals of the rows as proof.

    All but the matrix may have a leading axis of programs.
    """
    n, (above, below, sizes) = v.shape[-1], _margins(program, v)
    duals = np.where(np.where(duals > 0, above[..., n:], below[..., n:]) > binding, 0, duals)
    reduced, prices = (
        program.cost - (program.matrix.T @ duals.T).T,
        (abs(program.matrix).T @ np.abs(duals).T).T,
    )
    noise = _SMALLEST_SHARE * _largest(prices) + _TINY
    room = np.where(reduced > 0, above[..., :n], below[..., :n])
    gains = np.abs(reduced) * (room > binding) / (np.abs(program.cost) + prices + noise)
    # A column that is as good as at its bound can still matter, if it is dear enough.
    lost = np.abs(reduced * np.where(room > binding, 0, room) * sizes[..., :n]).sum(axis=-1)
    whole = (
        ((np.abs(program.cost) + prices) * np.abs(v)).sum(axis=-1) + (noise * _largest(sizes))[..., 0] + _TINY
    )
    misses = -np.minimum(above, below).min(axis=-1, initial=0)
    with np.errstate(over="ignore"):
        return np.maximum.reduce([gains.max(axis=-1, initial=0), lost / whole, misses])
