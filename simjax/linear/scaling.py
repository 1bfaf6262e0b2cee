"""Units in which a program's numbers suit HiGHS, whose tolerances are absolute.

The logarithms of the numbers are fitted by a term for each row and one for each column (Curtis and Reid), with the
costs as one more row and the bounds as one more column. The scaled program is then the same, to a factor of two,
whatever units it was stated in. The fit is a robust one, as data often hold a few numbers that mean "huge" or "none".
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from simjax.linear.sparse_program import INFINITE, INTEGER, SparseProgram

_TYPICAL = 7  # bounds and costs are near 2**7: far above a tolerance of 1e-7, and far below where rounding reaches it
_OUTLIER = 3  # a number that misses its fit by more powers of two than this counts for less
_ROUNDS = 4
_WIDEST, _DEAREST = 200, 40  # powers of two: of any unit, and of a scaled cost
# Against a matrix entry. A column's bound is often only a large number, so it decides only where nothing else does.
_COST_WEIGHT, _RHS_WEIGHT, _BOUND_WEIGHT = 0.1, 0.1, 0.001


class Units(NamedTuple):
    """Powers of two, so that scaling is exact. A stated quantity is its scaled one times its unit."""

    columns: np.ndarray
    rows: np.ndarray
    cost: float

    @staticmethod
    def ones(program: SparseProgram) -> Units:
        return Units(np.ones(len(program.cost)), np.ones(program.matrix.shape[0]), 1.0)

    def bounds(self, stated: np.ndarray) -> np.ndarray:
        return divided(stated, np.append(self.columns, self.rows))

    def matrix(self, stated: scipy.sparse.sparray) -> scipy.sparse.csr_array:
        cells = scipy.sparse.coo_array(stated)
        values = cells.data * self.columns[cells.col] / self.rows[cells.row]
        return scipy.sparse.csr_array((values, (cells.row, cells.col)), cells.shape)

    def applied(self, stated: SparseProgram) -> SparseProgram:
        cost, matrix, low, high, integrality = stated
        scaled_cost = cost * self.columns / self.cost
        return SparseProgram(
            scaled_cost, self.matrix(matrix), self.bounds(low), self.bounds(high), integrality
        )


def divided(numbers: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A number that stands for infinity stays as it is."""
    return numbers / np.where(np.abs(numbers) < INFINITE, units, 1)


def _fit(
    heads: np.ndarray, tails: np.ndarray, logs: np.ndarray, weights: np.ndarray, size: int
) -> np.ndarray:
    """A level for each node of a graph, such that `level[head] - level[tail]` is near each edge's log."""
    from scipy.sparse.linalg import cg

    edges = np.arange(len(logs))
    signs, places = np.repeat([1.0, -1.0], len(logs)), (np.tile(edges, 2), np.append(heads, tails))
    incidence = scipy.sparse.csr_array((signs, places), (len(logs), size))
    levels, trust = np.zeros(size), weights
    # Units are rounded to a factor of two, so a large program can do with a rough fit.
    effort = {
        "atol": size**0.5 * np.clip(1e-7 * size, 1e-5, 1e-2),
        "maxiter": np.clip(10**7 // size, 30, 300),
    }
    for _ in range(_ROUNDS):
        # The ridge settles the level of each connected part, on which no scaled number depends.
        normal = incidence.T @ (incidence * trust[:, None]) + 1e-9 * scipy.sparse.eye_array(size)
        jacobi = scipy.sparse.diags_array(1 / normal.diagonal())
        levels, _ = cg(normal, incidence.T @ (trust * logs), levels, rtol=0, M=jacobi, **effort)
        misses = np.abs(incidence @ levels - logs)
        if misses.max(initial=0) <= _OUTLIER:
            break
        trust = weights * _OUTLIER / np.maximum(misses, _OUTLIER)
    return levels


def balanced_units(program: SparseProgram) -> Units:
    """An integer column keeps its unit of 1."""
    cells = scipy.sparse.coo_array(program.matrix)
    m, n = cells.shape
    objective, one = n + m, n + m + 1  # nodes after the columns and the rows
    limited = np.tile(np.arange(n + m), 2)
    limits = np.append(program.low, np.where(program.low == program.high, 0, program.high))
    heads = np.concatenate([n + cells.row, np.full(n, objective), limited])
    tails = np.concatenate([cells.col, np.arange(n), np.full(len(limits), one)])
    sizes = np.abs(np.concatenate([cells.data, program.cost, np.where(np.abs(limits) < INFINITE, limits, 0)]))
    weights = np.concatenate(
        [np.ones(cells.nnz), np.full(n, _COST_WEIGHT), np.where(limited < n, _BOUND_WEIGHT, _RHS_WEIGHT)]
    )
    kept = sizes > 0
    levels = _fit(heads[kept], tails[kept], np.log2(sizes[kept]), weights[kept], n + m + 2)
    powers = np.clip(np.round(levels - levels[one]), -_WIDEST, _WIDEST).astype(int) - _TYPICAL
    powers[objective] -= _TYPICAL
    # A column whose entries are all next to nothing must not get a cost that HiGHS takes for infinite.
    most = np.where(program.cost != 0, powers[objective] + _DEAREST - np.frexp(program.cost)[1], _WIDEST)
    columns = np.where(program.integrality & INTEGER, 0, np.minimum(powers[:n], most))
    return Units(2.0**columns, 2.0 ** powers[n:objective], float(2.0 ** powers[objective]))
