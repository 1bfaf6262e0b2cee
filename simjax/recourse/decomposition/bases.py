"""Optimal bases of the second stage, kept on the host and tried on many scenarios at once.

With W fixed, a basis makes the solution, the duals and the reduced costs affine in the scenario. Finding
every scenario for which it is optimal is then one matrix product.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from simjax.recourse.programs.program import Affine, TwoStageProgram

_TOLERANCE = 1e-9
_AT_LOW, _BASIC, _AT_HIGH = range(3)  # HiGHS's codes; any other means free and at zero


class Region(NamedTuple):
    """What a basis gives at one decision, as matrices that multiply `(scenario, 1)`."""

    margins: np.ndarray  # the basis is optimal where none is negative
    value: np.ndarray  # a quadratic form if costs are random, else a vector
    duals: np.ndarray


def dense(vector: Affine) -> np.ndarray:
    return np.column_stack([vector.slope.toarray(), vector.base])


class Basis:
    def __init__(self, program: TwoStageProgram, highs_basis: Any) -> None:
        self.status = np.array([int(code) for code in highs_basis.col_status + highs_basis.row_status])
        self.hits = 0
        rows = program.fixed_matrix.shape[0]
        self._basic = self.status == _BASIC
        equations = np.hstack([program.fixed_matrix.toarray(), -np.eye(rows)])
        inverse = np.linalg.inv(equations[:, self._basic])
        self._tableau = -inverse @ equations[:, ~self._basic]
        self._cost = np.pad(dense(program.recourse_cost), ((0, rows), (0, 0)))
        self._duals = inverse.T @ self._cost[self._basic]
        self._reduced = self._cost[~self._basic] + self._tableau.T @ self._cost[self._basic]

    def region(self, low: np.ndarray, high: np.ndarray, typical: np.ndarray) -> Region:
        """`low` and `high` are dense affine bounds; `typical` is the size of each entry of a scenario."""
        basic, status = self._basic, self.status[~self._basic, None]
        held_low, held_high = low[~basic], high[~basic]
        held = np.where(status == _AT_LOW, held_low, np.where(status == _AT_HIGH, held_high, 0))
        levels = self._tableau @ held
        movable = (held_low != held_high).any(axis=1)
        can_rise, can_fall = movable & (status[:, 0] != _AT_HIGH), movable & (status[:, 0] != _AT_LOW)
        primal = np.vstack([levels - low[basic], high[basic] - levels, held_high - held_low])
        dual = np.vstack([self._reduced[can_rise], -self._reduced[can_fall]])
        primal[:, -1] += _TOLERANCE * (np.abs(levels) @ typical).max(initial=0)
        dual[:, -1] += _TOLERANCE * (np.abs(self._cost) @ typical).max()
        margins = np.vstack([primal, dual])
        margins = margins[margins[:, -1] < np.abs(margins[:, :-1]) @ typical[:-1]]  # the rest always hold
        value = self._reduced.T @ held
        return Region(margins, value if value[:-1].any() else value[-1], self._duals)
