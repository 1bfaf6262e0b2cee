"""The little of HiGHS's interface that simjax uses. The package is imported on first use."""

from __future__ import annotations

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import scipy

from simjax.errors import SimulationError

OPTIMAL, INFEASIBLE, UNBOUNDED, INTERRUPTED = "kOptimal", "kInfeasible", "kUnbounded", "kInterrupt"


def load(
    cost: np.ndarray,
    matrix: Any,
    low: np.ndarray,
    high: np.ndarray,
    integrality: np.ndarray | None = None,
    **options: Any,
) -> Any:
    """A silent solver that holds: minimise `cost @ v` subject to `low <= (v, matrix @ v) <= high`."""
    import highspy

    solver = highspy.Highs()
    for name, value in {"output_flag": False, "mip_rel_gap": 1e-8, **options}.items():
        solver.setOptionValue(name, value)
    matrix = scipy.sparse.csc_array(matrix)
    m, n = matrix.shape
    status = solver.passModel(
        *(n, m, matrix.nnz, int(highspy.MatrixFormat.kColwise), int(highspy.ObjSense.kMinimize), 0.0),
        *(cost, low[:n], high[:n], low[n:], high[n:], matrix.indptr, matrix.indices, matrix.data),
        np.zeros(n, np.int32) if integrality is None else integrality,
    )
    if status == highspy.HighsStatus.kError:
        raise SimulationError("HiGHS refused the program: look for matrix entries above 1e15 in size")
    return solver


def run(solver: Any) -> str:
    """Solve, and return OPTIMAL, INFEASIBLE or UNBOUNDED."""
    solver.run()
    if (status := solver.getModelStatus().name) in (OPTIMAL, INTERRUPTED):
        return status
    # A warm start can fail on its own account, and presolve can mistake one kind of failure for the other.
    _, presolve = solver.getOptionValue("presolve")
    for setting in ("off", "on"):
        solver.clearSolver()
        solver.setOptionValue("presolve", setting)
        solver.run()
        if (status := solver.getModelStatus().name) in (OPTIMAL, INFEASIBLE, UNBOUNDED):
            break
    solver.setOptionValue("presolve", presolve)
    if status == "kUnboundedOrInfeasible":
        return UNBOUNDED if _is_feasible(solver) else INFEASIBLE
    if status not in (OPTIMAL, INFEASIBLE, UNBOUNDED):
        raise SimulationError(f"HiGHS could not solve a program ({status[1:]}); it may be badly scaled")
    return status


def run_until_interrupted(solver: Any) -> str:
    """`run` for an integer program, which can take hours: Ctrl-C gives INTERRUPTED if there is an incumbent."""
    stop = threading.Event()
    solver.cbMipInterrupt.subscribe(lambda event: event.interrupt(stop.is_set()))
    with ThreadPoolExecutor(1) as pool:  # signals reach only a main thread that is running Python
        outcome = pool.submit(run, solver)
        try:
            return outcome.result()
        except KeyboardInterrupt:
            stop.set()
            if outcome.result() == INTERRUPTED and solver.getSolution().value_valid:
                return INTERRUPTED
            raise


def _is_feasible(solver: Any) -> bool:
    cost = np.array(solver.getLp().col_cost_)
    columns = np.arange(len(cost), dtype=np.int32)
    solver.changeColsCost(len(cost), columns, np.zeros_like(cost))
    solver.run()
    feasible = solver.getModelStatus().name == OPTIMAL
    solver.changeColsCost(len(cost), columns, cost)
    return feasible


def solution(solver: Any) -> np.ndarray:
    return np.array(solver.getSolution().col_value)


def add_rows(solver: Any, matrix: Any, low: np.ndarray) -> None:
    """Add `matrix @ v >= low`."""
    rows = scipy.sparse.csr_array(matrix)
    solver.addRows(
        len(low), low, np.full(len(low), np.inf), rows.nnz, rows.indptr[:-1], rows.indices, rows.data
    )
