"""Small convex quadratic programs, solved exactly.

This is the dual active-set method of Goldfarb and Idnani (1983), written as principal pivots on one tableau so
that shapes stay fixed under `jit` and `vmap`. Dependent and repeated constraints are allowed.
"""

from typing import NamedTuple

import numpy as np

from simjax.compiling.namespace import epsilon, is_on_host, product, while_loop, xp
from simjax.records import Array


class QuadraticSolution(NamedTuple):
    step: Array
    multipliers: Array
    feasible: Array


class _Tableau(NamedTuple):
    """Row i gives multiplier i if constraint i is active, and its slack if not. The last column is constant."""

    table: Array
    active: Array
    hopeless: Array  # violated, with no pivot that helps
    entering: Array  # the constraint being made to hold, or -1
    pivots: Array


def _pivot(table: Array, k: Array) -> Array:
    row, column, pivot = table[k], table[:, k], table[k, k]
    on_row, on_column = (xp.arange(size) == k for size in table.shape)
    new_row = xp.where(on_column, 1, -row) / pivot
    return xp.where(on_row[:, None], new_row, xp.where(on_column, 0, table) + column[:, None] * new_row)


def solve_quadratic(inverse: Array, slope: Array, values: Array, normals: Array) -> QuadraticSolution:
    """Minimises `p H p / 2 + slope p` subject to `values + normals p <= 0`.

    `inverse` is H⁻¹, or its diagonal. A value of minus infinity switches its constraint off.
    """

    def scaled(matrix: Array) -> Array:
        return matrix * inverse if inverse.ndim == 1 else product(matrix, inverse)

    if len(values) == 0:
        return QuadraticSolution(-scaled(slope), values, xp.array(True))
    if is_on_host() and np.all(
        values - product(normals, scaled(slope)) <= 0
    ):  # the usual case needs no tableau
        return QuadraticSolution(-scaled(slope), np.zeros(len(values)), np.True_)
    eps = epsilon()
    reach = scaled(normals)
    length = xp.sqrt(xp.abs((reach * normals).sum(1)))
    length = xp.where(length > 0, length, 1)
    off = values == -np.inf
    room, pull = xp.where(off, 0, -values) / length, product(reach, slope) / length
    gram = product(reach / length[:, None], (normals / length[:, None]).T)
    index = xp.arange(len(values))

    def violation(state: _Tableau, roundings: float) -> Array:
        constant = state.table[:, -1]
        size = (
            xp.abs(room) + xp.abs(pull) + product(xp.abs(gram), xp.where(state.active, xp.abs(constant), 0))
        )
        return xp.where(~state.active & ~off & (constant < -roundings * eps * size), -constant, 0)

    def choose(state: _Tableau) -> _Tableau:
        pending = xp.where(state.hopeless, 0, violation(state, 2))
        worst = xp.where(xp.any(pending > 0), xp.argmax(pending), -1)
        return state._replace(entering=xp.where(state.entering >= 0, state.entering, worst))

    def advance(state: _Tableau) -> _Tableau:
        entering = state.entering
        column = state.table[:, entering]
        blocks = xp.where(index == entering, column > 30 * eps, state.active & (column < -30 * eps))
        leaving = xp.argmin(xp.where(blocks, -state.table[:, -1] / column, np.inf))
        stuck = ~blocks.any()
        pivoted = _Tableau(
            xp.where(stuck, state.table, _pivot(state.table, leaving)),
            state.active ^ ((index == leaving) & ~stuck),
            state.hopeless | ((index == entering) & stuck),
            xp.where(stuck | (leaving == entering), -1, entering),
            state.pivots + 1,
        )
        return choose(pivoted)

    none = xp.zeros(len(values), bool)
    start = _Tableau(xp.column_stack([gram, room + pull]), none, none, xp.array(-1, index.dtype), xp.array(0))
    end = while_loop(lambda s: (s.entering >= 0) & (s.pivots < 4 * len(values) + 10), advance, choose(start))
    multipliers = xp.where(end.active, xp.maximum(end.table[:, -1], 0), 0) / length
    step = -scaled(slope + product(multipliers, normals))
    return QuadraticSolution(step, multipliers, ~xp.any(violation(end, 1000) > 0))
