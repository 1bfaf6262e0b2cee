"""The optimum over a list of scenarios, by whichever of the two methods suits its size."""

from __future__ import annotations

import contextlib
import dataclasses
from typing import Any

import numpy as np

from simjax.linear import highs, verified
from simjax.linear.sparse_program import SEMICONTINUOUS, violation
from simjax.recourse.decomposition import branching, bundle
from simjax.recourse.decomposition.cuts import Optimum
from simjax.recourse.decomposition.failures import explain_infeasible, explain_unbounded, feasible_decision
from simjax.recourse.decomposition.second_stage import SecondStage, recourse_costs
from simjax.recourse.programs.extensive import extensive_form
from simjax.recourse.programs.program import Stage, TwoStageProgram, relaxed
from simjax.recourse.programs.scaled import Scaled, scaled
from simjax.recourse.programs.uncertainty import distinct
from simjax.status import Status

TINY = 4000  # rows and columns of an extensive form that HiGHS solves faster than it can be decomposed
FEWEST_TO_BRANCH = 4  # scenarios; with fewer, one of them is nearly as hard as all


def tidied(first: Stage, columns: np.ndarray) -> np.ndarray:
    """The x in a solution from HiGHS, which meets bounds only to a tolerance."""
    n = len(first.cost)
    x, low, high = columns[:n], first.low[:n], first.high[:n]
    inside = np.clip(x, low, high)
    is_off = (first.integrality & SEMICONTINUOUS > 0) & (np.abs(x) < np.abs(inside) / 2)
    return np.where(is_off, 0, inside) + 0.0  # no negative zeros


def from_highs(program: TwoStageProgram, found: verified.Answer, count: int) -> Optimum:
    """The answer to an extensive form of `count` scenarios."""
    x = None if found.v is None else tidied(program.first, found.v)
    path = () if x is None else ((count, x, found.value),)
    ending = Status.OK if found.status == highs.OPTIMAL else Status.INTERRUPTED
    return Optimum(x, found.value, found.bound, ending, count, path, "the extensive form in HiGHS")


def solve_extensive(
    program: TwoStageProgram, scenarios: np.ndarray, weights: np.ndarray, tolerance: float = 1e-9
) -> Optimum:
    # The last digits of an integer program's bound cost most of its time.
    found = verified.solve(extensive_form(program, scenarios, weights), mip_rel_gap=500 * tolerance)
    if found.status in (highs.INFEASIBLE, highs.UNBOUNDED):
        raise (explain_infeasible if found.status == highs.INFEASIBLE else explain_unbounded)(
            program, scenarios
        )
    return from_highs(program, found, len(scenarios))


def any_decision(program: TwoStageProgram) -> np.ndarray:
    """A point of the first stage's relaxation: the one nearest zero within the bounds, if the rows allow it."""
    first = relaxed(program.first)
    x = tidied(first, np.zeros(len(first.cost)))
    if violation(first.alone(), x) == 0:
        return x
    program, none = dataclasses.replace(program, first=first), np.zeros((0, len(program.entries)))
    if (found := feasible_decision(program, none)) is None:
        raise explain_infeasible(program, none)
    return tidied(first, found)


def starting_point(program: TwoStageProgram, scenario: np.ndarray) -> np.ndarray:
    """A linear program's best decision for one scenario. An integer program is not solved, as that can take hours."""
    if not program.has_integers:
        with contextlib.suppress(highs.Unsolved):
            found = verified.solve(extensive_form(program, scenario[None], np.ones(1)))
            if found.status == highs.INTERRUPTED:
                raise KeyboardInterrupt
            if found.v is not None:
                return tidied(program.first, found.v)
    return any_decision(program)


def costs_at(program: TwoStageProgram, x: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
    """`sign` times each scenario's total cost: +inf where x leaves it infeasible."""
    later = recourse_costs(program, x, scenarios)
    return program.sign * program.first.cost @ x + program.constant_cost.at(scenarios)[:, 0] + later


def weighted(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A sample's distinct scenarios and their shares of it."""
    scenarios, which = distinct(sample)
    return scenarios, np.bincount(which) / len(sample)


def _in_stated_units(found: Optimum, units: Scaled) -> Optimum:
    path = tuple((solves, x * units.x, value * units.cost) for solves, x, value in found.path)
    x = None if found.x is None else found.x * units.x
    return found._replace(x=x, value=found.value * units.cost, bound=found.bound * units.cost, path=path)


def _finished_by(later: Optimum, earlier: Optimum) -> Optimum:
    """The better decision and the better bound of two searches."""
    solves, best = earlier.solves + later.solves, min(later, earlier, key=lambda found: found.value)
    path = earlier.path + ((solves, later.x, later.value),) * bool(later.value < earlier.value)
    bound = min(max(earlier.bound, later.bound), best.value)
    return Optimum(best.x, best.value, bound, later.status, solves, path, later.method)


def or_start(found: Optimum, start: np.ndarray) -> Optimum:
    """If the search was cut short before it had a decision: the start, with an infinite value."""
    return found._replace(x=start, path=((found.solves, start, np.inf),)) if found.x is None else found


def solve_scenarios(
    program: TwoStageProgram,
    scenarios: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray | None = None,
    *,
    tolerance: float = 1e-7,
    budget: float = np.inf,
    start_is_near: bool = False,
    slack: float = 0.0,
    verify: bool = False,
) -> Optimum:
    """Minimise `sign` times the weighted cost, constant included."""
    mean, units = weights @ scenarios, scaled(program)
    start = starting_point(program, mean) if start is None else start
    is_tiny = len(scenarios) * sum(program.second.matrix.shape) <= TINY
    if (
        branching.applies(program)
        and not is_tiny
        and len(scenarios) >= FEWEST_TO_BRANCH
        and budget >= 4 * len(weights)
    ):
        limits: dict[str, Any] = {"gap": 500 * tolerance, "budget": budget - len(weights), "verify": verify}
        found = branching.minimize(units.program, units.scenarios(scenarios), weights, start, **limits)
        found = _in_stated_units(found, units)
        if found.status == Status.STEP_LIMIT:
            found = _finished_by(solve_extensive(program, scenarios, weights, tolerance), found)
    elif program.has_integers or is_tiny:
        found = solve_extensive(program, scenarios, weights, tolerance)
    else:
        found = bundle.minimize(
            SecondStage(units.program, verify),
            units.scenarios(scenarios),
            weights,
            start / units.x,
            tolerance=tolerance,
            budget=budget,
            start_is_near=start_is_near,
            slack=slack,
        )
        found = _in_stated_units(found, units)
    found, constant = or_start(found, start), program.constant_cost.at(mean[None]).item()
    path = tuple((solves, x, value + constant) for solves, x, value in found.path)
    return found._replace(value=found.value + constant, bound=found.bound + constant, path=path)
