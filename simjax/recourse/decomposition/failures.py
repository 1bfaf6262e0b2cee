"""Why a two-stage program has no optimum: which stage, and which scenario."""

from __future__ import annotations

import bisect

import numpy as np

from simjax.errors import SimulationError
from simjax.linear import highs, verified
from simjax.recourse.decomposition.second_stage import recourse_costs
from simjax.recourse.programs.extensive import extensive_form
from simjax.recourse.programs.program import TwoStageProgram


class Infeasible(SimulationError):
    """No decision suits the first stage and every scenario."""


class Unbounded(SimulationError):
    """The objective improves without limit."""

    @classmethod
    def first_stage(cls, program: TwoStageProgram, far_out: np.ndarray | None = None) -> Unbounded:
        names = program.first.column_names
        moving = "the decision" if far_out is None else names[np.abs(far_out).argmax()]
        return cls(
            f"the first stage is unbounded: over the scenarios solved, the objective improves without limit "
            f"as {moving} moves; add a bound or a constraint"
        )


def unbounded_second_stage(program: TwoStageProgram, scenario: np.ndarray) -> Unbounded:
    return Unbounded(
        f"the second stage is unbounded in {program.describe(scenario)}; add a bound or a constraint"
    )


def feasible_decision(program: TwoStageProgram, scenarios: np.ndarray) -> np.ndarray | None:
    """A first-stage decision that all of these scenarios allow, if there is one."""
    first = program.first
    whole = extensive_form(program, scenarios, np.ones(len(scenarios))) if len(scenarios) else first.alone()
    found = verified.solve(whole._replace(cost=np.zeros_like(whole.cost)))
    if found.status == highs.INTERRUPTED:
        raise KeyboardInterrupt
    return None if found.v is None else found.v[: len(first.cost)]


def explain_infeasible(program: TwoStageProgram, scenarios: np.ndarray) -> SimulationError:
    """The error for scenarios that no decision satisfies together."""
    needed = bisect.bisect_left(
        range(len(scenarios)), True, key=lambda count: feasible_decision(program, scenarios[:count]) is None
    )
    if needed == 0:
        return Infeasible("the first stage is infeasible: no decision meets its constraints and bounds")
    culprit = scenarios[needed - 1]
    alone = feasible_decision(program, culprit[None]) is None
    return Infeasible(
        f"the second stage is infeasible in {program.describe(culprit)}, for every first-stage decision"
        + ("" if alone else " that the other scenarios allow")
    )


def explain_unbounded(program: TwoStageProgram, scenarios: np.ndarray) -> SimulationError:
    x = feasible_decision(program, scenarios)
    if x is None:
        return explain_infeasible(program, scenarios)
    values = recourse_costs(program, x, scenarios)
    if np.isneginf(values).any():
        return unbounded_second_stage(program, scenarios[values.argmin()])
    return Unbounded.first_stage(program)


def explain_failure_at(program: TwoStageProgram, x: np.ndarray, scenario: np.ndarray) -> SimulationError:
    """The error for a scenario whose cost at x was not finite."""
    if not (np.isfinite(x).all() and np.isfinite(scenario).all()):
        return SimulationError(f"the decision or {program.describe(scenario)} holds a NaN or an infinity")
    (value,) = recourse_costs(program, x, scenario[None])
    if value == -np.inf:
        return unbounded_second_stage(program, scenario)
    if value < np.inf:
        return SimulationError(
            f"the second stage is too badly scaled to solve in {program.describe(scenario)}"
        )
    return Infeasible(
        f"the second stage is infeasible at this decision in {program.describe(scenario)}. A decision found "
        "from a sample can miss a rare scenario: use sj.Exact() or a larger sample, or add a penalised slack"
    )
