"""The bundle method's model of the cost: the first stage and a set of cuts, held in one warm HiGHS."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from simjax.linear import highs, verified
from simjax.linear.sparse_program import backward_error
from simjax.recourse.programs.program import TwoStageProgram

_IDLE_SOLVES = 10  # a cut that has been slack for this many solves may go


class Proposal(NamedTuple):
    x: np.ndarray
    value: float  # the model's, so a lower bound on the cost within the region searched
    shares: np.ndarray  # the model's value of each group of scenarios


class Master:
    """Minimise `c @ x + sum(shares)`, where each group's share lies above all of its cuts.

    HiGHS's tolerances are absolute, so shares are stored in units that make a cut's slope about 1.
    """

    def __init__(self, program: TwoStageProgram, groups: int, typical_slope: float) -> None:
        first = program.first
        self._n, self._fixed_rows, self._groups = len(first.cost), len(first.rhs), groups
        self.typical_slope, self._unit = typical_slope, typical_slope / groups
        low, high = first.bounds()
        self._low, self._high = low[: self._n], high[: self._n]
        self._solver = highs.load(
            np.concatenate([program.sign * first.cost / self._unit, np.ones(groups)]),
            scipy.sparse.hstack([first.matrix, scipy.sparse.csr_array((self._fixed_rows, groups))]),
            np.insert(low, self._n, np.zeros(groups)),  # a share is held at 0 until it has a cut
            np.insert(high, self._n, np.zeros(groups)),
            presolve="off",
            primal_feasibility_tolerance=1e-9,
            simplex_dual_edge_weight_strategy=1,
        )
        self._idle = np.zeros(0)

    def add_cuts(self, groups: np.ndarray, x: np.ndarray, shares: np.ndarray, slopes: np.ndarray) -> None:
        """Each of these groups' shares is at least `share + slope @ (x' - x)` at every x'."""
        count = len(groups)
        owners = scipy.sparse.csr_array((np.ones(count), (np.arange(count), groups)), (count, self._groups))
        rows = scipy.sparse.hstack([scipy.sparse.csr_array(-slopes / self._unit), owners])
        highs.add_rows(self._solver, rows, (shares - slopes @ x) / self._unit)
        free = np.full(count, np.inf)
        highs.check(self._solver.changeColsBounds(count, (self._n + groups).astype(np.int32), -free, free))
        self._idle = np.concatenate([self._idle, np.zeros(count)])

    def add_feasibility_cuts(self, x: np.ndarray, violations: np.ndarray, slopes: np.ndarray) -> None:
        """Only decisions x' with `violation + slope @ (x' - x) <= 0` have a feasible second stage."""
        size = np.abs(slopes).max(axis=1)
        scale = np.where((size > 1e-9) & (size < 1), size, 1)
        highs.add_rows(self._solver, -slopes / scale[:, None], (violations - slopes @ x) / scale)
        self._idle = np.concatenate([self._idle, np.full(len(violations), -np.inf)])

    def drop_idle_cuts(self) -> None:
        idle = np.flatnonzero(self._idle > _IDLE_SOLVES)
        if len(idle) > self._groups:
            highs.check(self._solver.deleteRows(len(idle), (self._fixed_rows + idle).astype(np.int32)))
            self._idle = np.delete(self._idle, idle)

    def propose(self, centre: np.ndarray, radius: float) -> Proposal | None:
        """The model's minimum within a box about `centre`, or None if it has none there."""
        return self.within(np.maximum(self._low, centre - radius), np.minimum(self._high, centre + radius))

    def within(self, low: np.ndarray, high: np.ndarray) -> Proposal | None:
        highs.check(self._solver.changeColsBounds(self._n, np.arange(self._n, dtype=np.int32), low, high))
        if highs.run(self._solver) != highs.OPTIMAL:
            return None
        _, basic = self._solver.getBasicVariables()
        slack = np.isin(self._fixed_rows + np.arange(len(self._idle)), -1 - basic)
        self._idle = np.where(slack, self._idle + 1, np.minimum(self._idle, 0))
        x, shares = np.split(highs.solution(self._solver), [self._n])
        return Proposal(
            np.clip(x, low, high), self._unit * self._solver.getObjectiveValue(), self._unit * shares
        )

    def lower_bound(self, verify: bool = False) -> float:
        """The model lies below the cost everywhere, so its minimum without a trust region bounds it."""
        if (anywhere := self.propose(np.zeros(self._n), np.inf)) is None:
            return -np.inf
        if verify:
            v, duals, model = (
                highs.solution(self._solver),
                highs.duals(self._solver),
                highs.held(self._solver),
            )
            if backward_error(model, v, duals) > verified.ACCURATE:
                return self._unit * verified.solve(model, is_scaled=True).bound
        return anywhere.value
