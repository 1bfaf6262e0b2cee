"""The extensive form: one linear or integer program with a copy of the second stage for each scenario."""

from __future__ import annotations

import numpy as np
import scipy

from simjax.linear.sparse_program import SparseProgram
from simjax.recourse.programs.program import Slots, TwoStageProgram


def _copies(
    fixed: scipy.sparse.csr_array, slots: Slots, scenarios: np.ndarray, step: int
) -> scipy.sparse.coo_array:
    """A matrix once for each scenario, each copy below the last and `step` columns to its right."""
    count, cells = len(scenarios), fixed.tocoo()
    copy = np.arange(count)[:, None]
    values = np.hstack([np.tile(cells.data, (count, 1)), scenarios[:, slots.source]])
    rows = np.concatenate([cells.row, slots.row]) + copy * fixed.shape[0]
    columns = np.concatenate([cells.col, slots.column]) + copy * step
    shape = count * fixed.shape[0], fixed.shape[1] + (count - 1) * step
    return scipy.sparse.coo_array((values.ravel(), (rows.ravel(), columns.ravel())), shape)


def extensive_form(program: TwoStageProgram, scenarios: np.ndarray, weights: np.ndarray) -> SparseProgram:
    """The first columns are x; the objective lacks the constant."""
    first, second = program.first, program.second
    decisions, n = len(first.cost), len(second.cost)
    link = _copies(program.fixed_link, program.slots("link"), scenarios, 0)
    recourse = _copies(program.fixed_matrix, program.slots("matrix"), scenarios, n)

    def stacked(own: np.ndarray, later: np.ndarray) -> np.ndarray:
        return np.concatenate([own[:decisions], later[:, :n].ravel(), own[decisions:], later[:, n:].ravel()])

    bounds = zip(first.bounds(), program.recourse_bounds(np.zeros(decisions)), strict=True)
    low, high = (stacked(own, later.at(scenarios)) for own, later in bounds)
    return SparseProgram(
        stacked(program.sign * first.cost, weights[:, None] * program.recourse_cost.at(scenarios)),
        scipy.sparse.block_array([[first.matrix, None], [link, recourse]], format="csc"),
        low,
        high,
        np.concatenate([first.integrality, np.tile(second.integrality, len(scenarios))]),
    )
