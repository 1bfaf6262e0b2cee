"""One program solved in HiGHS: scaled on the way in, and its answer checked against the data on the way out."""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple

import numpy as np
import scipy

from simjax.linear import highs
from simjax.linear.scaling import Units, balanced_units
from simjax.linear.sparse_program import INTEGER, SEMICONTINUOUS, SparseProgram, backward_error, violation

ACCURATE, ACCEPTABLE = (
    1e-7,
    1e-6,
)  # backward errors: of a first answer, and of one at HiGHS's finest tolerances
_FINEST: dict[str, Any] = dict.fromkeys(["primal_feasibility_tolerance", "dual_feasibility_tolerance"], 1e-10)
_MAGNIFIED = 2.0**16
_STRETCH = 100  # of a semi-continuous variable's intervals


class Answer(NamedTuple):
    """`v` is None unless a feasible point is known. No point costs less than `bound`."""

    status: str
    v: Any = None
    value: float = np.inf
    bound: float = -np.inf
    duals: Any = None  # of a linear program's rows


def _without_semis(program: SparseProgram) -> SparseProgram:
    """HiGHS cuts a semi-continuous variable off at 1e5, so each is restated with a new integer k, after the columns.

    With `least * k <= v <= stretch * least * k`, k = 0 gives zero and the other intervals overlap: no large
    coefficient is needed, however far off the upper bound is.
    """
    cost, matrix, low, high, integrality = program
    n, semi = len(cost), np.flatnonzero(integrality & SEMICONTINUOUS)
    semi = semi[(low[semi] > 0) | (high[semi] < 0)]
    if not len(semi):
        return program._replace(integrality=integrality & INTEGER)
    sign = np.where(low[semi] > 0, 1.0, -1.0)
    least, most = np.where(sign > 0, (low[semi], high[semi]), (-high[semi], -low[semi]))
    stretch, zeros = np.minimum(most / least, _STRETCH), np.zeros(len(semi))
    picked = scipy.sparse.csr_array((sign, (np.arange(len(semi)), semi)), (len(semi), n))
    spans = [scipy.sparse.diags_array(span) for span in (least, stretch * least)]
    low, high = low.copy(), high.copy()
    low[semi], high[semi] = np.minimum(low[semi], 0), np.maximum(high[semi], 0)
    counts = np.select([most < least, stretch < _STRETCH], [0, 1], np.inf)
    return SparseProgram(
        np.append(cost, zeros),
        scipy.sparse.block_array([[matrix, None], [picked, -spans[0]], [-picked, spans[1]]], format="csr"),
        np.concatenate([low[:n], zeros, low[n:], zeros, zeros]),
        np.concatenate([high[:n], counts, high[n:], zeros + np.inf, zeros + np.inf]),
        np.append(integrality & INTEGER, np.ones(len(semi), int)),
    )


def _linear(program: SparseProgram, options: dict[str, Any]) -> Answer | None:
    """None if no answer passes the check."""
    solver = highs.load(*program, **options)
    for allowed, tolerances in (ACCURATE, {}), (ACCEPTABLE, _FINEST):
        highs.set_options(solver, **tolerances)
        if (status := highs.run_stoppably(solver)) != highs.OPTIMAL:
            return Answer(status)
        v, duals = highs.solution(solver), highs.duals(solver)
        if backward_error(program, v, duals) <= allowed:
            return Answer(status, v, program.cost @ v, program.cost @ v, duals)
    return None


def _made_whole(program: SparseProgram, v: np.ndarray) -> np.ndarray | None:
    """v with its integers rounded; if that breaks a row, with the other variables chosen afresh."""
    whole, n = program.integrality > 0, len(v)
    v = np.clip(np.where(whole, np.round(v), v), program.low[:n], program.high[:n])
    if violation(program, v) <= ACCURATE:
        return v
    low, high = (np.append(np.where(whole, v, b[:n]), b[n:]) for b in (program.low, program.high))
    solver = highs.load(program.cost, program.matrix, low, high, **_FINEST)
    if highs.run(solver) == highs.OPTIMAL and violation(program, v := highs.solution(solver)) <= ACCEPTABLE:
        return v
    return None


def _integer(program: SparseProgram, options: dict[str, Any]) -> Answer | None:
    """None if no answer passes the check."""
    for tolerances in {}, {"mip_feasibility_tolerance": 1e-10}:
        solver = highs.load(*program, **options)
        highs.set_options(solver, **tolerances)
        if (status := highs.run_stoppably(solver)) in (highs.INFEASIBLE, highs.UNBOUNDED):
            return Answer(status)
        v = _made_whole(program, highs.solution(solver)) if solver.getSolution().value_valid else None
        value, info = np.inf if v is None else program.cost @ v, solver.getInfo()
        bound = min(info.mip_dual_bound, value) if info.mip_node_count >= 0 else -np.inf
        if status == highs.INTERRUPTED:
            return Answer(status, v, value, bound)
        if v is not None and value - solver.getObjectiveValue() <= ACCEPTABLE * np.abs(program.cost) @ np.abs(
            v
        ):
            return Answer(status, v, value, bound)
    return None


def solve(program: SparseProgram, *, is_scaled: bool = False, **options: Any) -> Answer:
    """The optimum, or the reason that there is none. After Ctrl-C or the time limit, the best point found.

    Scaling by powers of two changes no digit, so a relative check of the scaled data is one of the stated data,
    with the entries that HiGHS drops.
    """
    (m, n), program = program.matrix.shape, _without_semis(program)
    is_integer = program.integrality.any()
    first = Units.ones(program) if is_scaled else balanced_units(program)
    # Should the numbers that matter be far smaller than the typical ones, they may still be seen when magnified.
    columns = np.where(program.integrality, 1, first.columns / _MAGNIFIED)
    magnified = Units(columns, first.rows / _MAGNIFIED, first.cost / _MAGNIFIED**2)
    for units in first, magnified, Units.ones(program):
        found = None
        with contextlib.suppress(highs.Unsolved):
            found = (_integer if is_integer else _linear)(units.applied(program), options)
        if found is not None:
            v = None if found.v is None else (found.v * units.columns)[:n]
            duals = None if found.duals is None else (found.duals * units.cost / units.rows)[:m]
            return Answer(found.status, v, found.value * units.cost, found.bound * units.cost, duals)
    raise highs.Unsolved(
        "no answer from HiGHS holds in the program's own numbers, which span too many orders of magnitude even "
        "after scaling: look for a huge coefficient or cost that stands for a rule"
    )
