"""Second stages solved one by one in HiGHS, on every core, each from the best basis at hand."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from simjax.linear import highs
from simjax.recourse.programs.program import Affine, TwoStageProgram

_SCENARIOS_PER_THREAD = 4  # fewer do not repay starting a thread
_OPTIONS: dict[str, Any] = {
    "presolve": "off",
    "simplex_dual_edge_weight_strategy": 1,  # Devex: exact edge weights cost more than a warm solve
}


class Solved(NamedTuple):
    """Values are +inf where the second stage is infeasible and -inf where it is unbounded."""

    values: np.ndarray
    duals: np.ndarray


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class WarmHighs:
    """Solvers that outlive a call, so that each solve starts where the last one ended."""

    def __init__(self, program: TwoStageProgram) -> None:
        self._program = program
        self._solvers: list[Any] = []

    def solve(self, low: Affine, high: Affine, scenarios: np.ndarray, bases: np.ndarray) -> Solved:
        """`bases` holds each scenario's starting basis, or None, and receives its optimal one."""
        program = self._program
        solved = Solved(np.empty(len(scenarios)), np.zeros((len(scenarios), len(program.second.rhs))))
        threads = max(1, min(_cores(), len(scenarios) // _SCENARIOS_PER_THREAD))
        while len(self._solvers) < threads:
            stage, cost = program.second, program.recourse_cost.base
            options = {} if stage.integrality.any() else _OPTIONS
            data = cost, program.fixed_matrix, stage.low, stage.high, stage.integrality
            self._solvers.append(highs.load(*data, **options))

        def work(thread: int) -> None:
            share = slice(thread, None, threads)
            out = Solved(solved.values[share], solved.duals[share])
            self._solve_share(self._solvers[thread], low, high, scenarios[share], bases[share], out)

        if threads == 1:
            work(0)
        else:
            with ThreadPoolExecutor(threads) as pool:  # HiGHS releases the interpreter's lock
                list(pool.map(work, range(threads)))
        return solved

    def _solve_share(
        self, solver: Any, low: Affine, high: Affine, scenarios: np.ndarray, bases: np.ndarray, out: Solved
    ) -> None:
        program = self._program
        n, is_linear = len(program.second.cost), not program.second.integrality.any()
        moves = (np.diff(low.slope.indptr) > 0) | (np.diff(high.slope.indptr) > 0)
        updates: list[tuple] = []
        for change, offset, stop in (solver.changeColsBounds, 0, n), (solver.changeRowsBounds, n, len(moves)):
            still = offset + np.flatnonzero(~moves[offset:stop]).astype(np.int32)
            change(len(still), still - offset, low.base[still], high.base[still])
            if len(moving := offset + np.flatnonzero(moves[offset:stop]).astype(np.int32)):
                updates.append(
                    (change, moving - offset, low.at(scenarios, moving), high.at(scenarios, moving))
                )
        if len(priced := program.slots("cost").row.astype(np.int32)):
            updates.append((solver.changeColsCost, priced, program.recourse_cost.at(scenarios, priced)))
        coefficients = list(zip(*program.slots("matrix"), strict=True))

        for index, scenario in enumerate(scenarios):
            for change, places, *numbers in updates:
                change(len(places), places, *(array[index] for array in numbers))
            for source, row, column in coefficients:
                solver.changeCoeff(row, column, scenario[source])
            if bases[index] is not None:
                solver.setBasis(bases[index])
            status = highs.run(solver)
            if status != highs.OPTIMAL:
                out.values[index] = np.inf if status == highs.INFEASIBLE else -np.inf
                continue
            out.values[index] = solver.getObjectiveValue()
            if is_linear:
                out.duals[index] = solver.getSolution().row_dual
                bases[index] = solver.getBasis()
