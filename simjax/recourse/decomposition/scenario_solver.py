"""The optimum over a list of scenarios, by whichever of the two methods suits its size."""

from __future__ import annotations

import numpy as np

from simjax.linear import highs
from simjax.recourse.decomposition import bundle
from simjax.recourse.decomposition.bundle import Optimum
from simjax.recourse.decomposition.failures import explain_infeasible, explain_unbounded, feasible_decision
from simjax.recourse.decomposition.second_stage import SecondStage
from simjax.recourse.programs.extensive import extensive_form
from simjax.recourse.programs.program import INTEGER, SEMICONTINUOUS, TwoStageProgram
from simjax.recourse.programs.uncertainty import distinct
from simjax.status import Status

TINY = 4000  # rows and columns of an extensive form that HiGHS solves faster than it can be decomposed


def _decision(program: TwoStageProgram, columns: np.ndarray) -> np.ndarray:
    """The x in a solution from HiGHS, which meets bounds and integrality only to a tolerance."""
    first, n = program.first, len(program.first.cost)
    x = np.where(first.integrality & INTEGER, np.round(columns[:n]), columns[:n])
    is_off = (first.integrality & SEMICONTINUOUS > 0) & (np.abs(x) < 1e-6)
    return np.where(is_off, 0, np.clip(x, first.low[:n], first.high[:n])) + 0.0  # no negative zeros


def solve_extensive(
    program: TwoStageProgram, scenarios: np.ndarray, weights: np.ndarray, tolerance: float = 1e-9
) -> Optimum:
    # The last digits of an integer program's bound cost most of its time.
    solver = highs.load(*extensive_form(program, scenarios, weights), mip_rel_gap=500 * tolerance)
    status = highs.run_until_interrupted(solver) if program.has_integers else highs.run(solver)
    if status in (highs.INFEASIBLE, highs.UNBOUNDED):
        raise (explain_infeasible if status == highs.INFEASIBLE else explain_unbounded)(program, scenarios)
    x, value = _decision(program, highs.solution(solver)), solver.getObjectiveValue()
    bound = min(solver.getInfo().mip_dual_bound, value) if program.has_integers else value
    path = ((len(scenarios), x, value),)
    ending = Status.OK if status == highs.OPTIMAL else Status.INTERRUPTED
    return Optimum(x, value, bound, ending, len(scenarios), path, "the extensive form in HiGHS")


def starting_point(program: TwoStageProgram, scenario: np.ndarray) -> np.ndarray:
    """The best decision for one scenario, or failing that any that the first stage allows."""
    cost, matrix, low, high, integrality = extensive_form(program, scenario[None], np.ones(1))
    integrality[len(program.first.cost) :] = 0  # an average scenario seldom suits integer variables
    solver = highs.load(cost, matrix, low, high, integrality, mip_rel_gap=0.05)
    found = highs.solution(solver) if highs.run(solver) == highs.OPTIMAL else None
    if found is None and (found := feasible_decision(program, scenario[None][:0])) is None:
        raise explain_infeasible(program, scenario[None][:0])
    return _decision(program, found)


def costs_at(program: TwoStageProgram, x: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
    """`sign` times each scenario's total cost: +inf where x leaves it infeasible."""
    stage, batches = SecondStage(program), 1 + len(scenarios) * (1 + len(program.second.rhs)) // 2_000_000
    later = np.concatenate([stage.solve(x, batch).values for batch in np.array_split(scenarios, batches)])
    return program.sign * program.first.cost @ x + program.constant_cost.at(scenarios)[:, 0] + later


def weighted(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A sample's distinct scenarios and their shares of it."""
    scenarios, which = distinct(sample)
    return scenarios, np.bincount(which) / len(sample)


def solve_scenarios(
    program: TwoStageProgram,
    scenarios: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray | None = None,
    *,
    tolerance: float = 1e-7,
    budget: float = np.inf,
    start_is_near: bool = False,
) -> Optimum:
    """Minimise `sign` times the weighted cost, constant included."""
    mean = weights @ scenarios
    if program.has_integers or len(scenarios) * sum(program.second.matrix.shape) <= TINY:
        found = solve_extensive(program, scenarios, weights, tolerance)
    else:
        start = starting_point(program, mean) if start is None else start
        stage = SecondStage(program)
        found = bundle.minimize(
            stage, scenarios, weights, start, tolerance=tolerance, budget=budget, start_is_near=start_is_near
        )
    constant = program.constant_cost.at(mean[None]).item()
    path = tuple((solves, x, value + constant) for solves, x, value in found.path)
    return found._replace(value=found.value + constant, bound=found.bound + constant, path=path)
