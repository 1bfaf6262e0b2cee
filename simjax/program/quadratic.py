"""Small convex quadratic programs, solved exactly on the device.

This is the dual active-set method of Goldfarb and Idnani (1983), written as principal pivots on one tableau so
that shapes stay fixed under `jit` and `vmap`. Dependent and repeated constraints are allowed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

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


def product(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision="highest")


def _pivot(table: Array, k: Array) -> Array:
    row, column, pivot = table[k], table[:, k], table[k, k]
    on_row, on_column = (jnp.arange(size) == k for size in table.shape)
    new_row = jnp.where(on_column, 1, -row) / pivot
    return jnp.where(on_row[:, None], new_row, jnp.where(on_column, 0, table) + column[:, None] * new_row)


def solve_quadratic(inverse: Array, slope: Array, values: Array, normals: Array) -> QuadraticSolution:
    """Minimises `p H p / 2 + slope p` subject to `values + normals p <= 0`.

    `inverse` is H⁻¹, or its diagonal. A value of minus infinity switches its constraint off.
    """

    def scaled(matrix: Array) -> Array:
        return matrix * inverse if inverse.ndim == 1 else product(matrix, inverse)

    if len(values) == 0:
        return QuadraticSolution(-scaled(slope), values, jnp.array(True))
    eps = jnp.finfo(slope.dtype).eps
    reach = scaled(normals)
    length = jnp.sqrt(jnp.abs((reach * normals).sum(1)))
    length = jnp.where(length > 0, length, 1)
    off = values == -jnp.inf
    room, pull = jnp.where(off, 0, -values) / length, product(reach, slope) / length
    gram = product(reach / length[:, None], (normals / length[:, None]).T)
    index = jnp.arange(len(values))

    def violation(state: _Tableau, roundings: float) -> Array:
        constant = state.table[:, -1]
        size = (
            jnp.abs(room)
            + jnp.abs(pull)
            + product(jnp.abs(gram), jnp.where(state.active, jnp.abs(constant), 0))
        )
        return jnp.where(~state.active & ~off & (constant < -roundings * eps * size), -constant, 0)

    def choose(state: _Tableau) -> _Tableau:
        pending = jnp.where(state.hopeless, 0, violation(state, 2))
        worst = jnp.where(jnp.any(pending > 0), jnp.argmax(pending), -1)
        return state._replace(entering=jnp.where(state.entering >= 0, state.entering, worst))

    def advance(state: _Tableau) -> _Tableau:
        entering = state.entering
        column = state.table[:, entering]
        blocks = jnp.where(index == entering, column > 30 * eps, state.active & (column < -30 * eps))
        leaving = jnp.argmin(jnp.where(blocks, -state.table[:, -1] / column, jnp.inf))
        stuck = ~blocks.any()
        pivoted = _Tableau(
            jnp.where(stuck, state.table, _pivot(state.table, leaving)),
            state.active ^ ((index == leaving) & ~stuck),
            state.hopeless | ((index == entering) & stuck),
            jnp.where(stuck | (leaving == entering), -1, entering),
            state.pivots + 1,
        )
        return choose(pivoted)

    none = jnp.zeros(len(values), bool)
    start = _Tableau(
        jnp.column_stack([gram, room + pull]), none, none, jnp.array(-1, index.dtype), jnp.array(0)
    )
    end = lax.while_loop(
        lambda s: (s.entering >= 0) & (s.pivots < 4 * len(values) + 10), advance, choose(start)
    )
    multipliers = jnp.where(end.active, jnp.maximum(end.table[:, -1], 0), 0) / length
    step = -scaled(slope + product(multipliers, normals))
    return QuadraticSolution(step, multipliers, ~jnp.any(violation(end, 1000) > 0))
