"""The optimal plan over a scenario tree."""

from __future__ import annotations

import bisect
from collections.abc import Sequence

import numpy as np

from simjax.display import Rows, Summary, number, shorten
from simjax.linear import highs, verified
from simjax.records import Array, record, static
from simjax.recourse.decomposition.cuts import Optimum
from simjax.recourse.decomposition.failures import Infeasible, Unbounded
from simjax.recourse.decomposition.scenario_solver import from_highs
from simjax.recourse.multistage.tree import Level, levels, tree_form
from simjax.recourse.programs.draws import mean_scenario
from simjax.recourse.programs.program import TwoStageProgram


@record
class PeriodPlan(Summary):
    """What to do in one period. Each array has a row for each node of the tree in that period.

    Attributes:
        x, names: the decisions, and their columns' names.
        value: the expected objective of this period and the later ones, given the node, without the constant.
        parent: the node's row in the period before; -1 at the root.
        data, data_names: the values of the period's random entries, and what they are.
    """

    x: Array
    value: Array
    parent: Array
    probability: Array
    data: Array
    period: str = static()
    names: tuple[str, ...] = static()
    data_names: tuple[str, ...] = static()

    def _title(self) -> str:
        return f"Plan for {self.period}: {len(self.x):,} nodes of {len(self.names):,} decisions"

    def _rows(self) -> Rows:
        nodes = enumerate(zip(self.probability, self.value, strict=True))
        return shorten([(f"node {k}", f"probability {number(p)}, value {number(v)}") for k, (p, v) in nodes])


def _plans(
    program: TwoStageProgram, tree: Sequence[Level], costs: Sequence[np.ndarray], v: np.ndarray
) -> tuple[PeriodPlan, ...]:
    timeline, names = program.timeline, program.first.column_names + program.second.column_names
    decisions = np.split(v + 0.0, np.cumsum([cost.size for cost in costs])[:-1])
    plans = []
    later: Array = np.zeros(len(tree[-1].parent))
    for period in reversed(range(len(tree))):
        level, x = tree[period], decisions[period].reshape(costs[period].shape)
        value = (costs[period] * x).sum(axis=1) + later / level.probability
        later = np.bincount(level.parent, level.probability * value)
        plan = PeriodPlan(
            x=x,
            value=program.sign * value,
            parent=level.parent - (period == 0),
            probability=level.probability,
            data=level.values,
            period=timeline.names[period],
            names=tuple(names[k] for k in np.flatnonzero(timeline.columns == period)),
            data_names=tuple(program.label(program.entries[k]) for k in level.entries),
        )
        plans.append(plan)
    return tuple(reversed(plans))


def _infeasible(program: TwoStageProgram, tree: Sequence[Level]) -> Infeasible:
    def fails_by(period: int) -> bool:
        form, _ = tree_form(program, tree[: period + 1])
        return verified.solve(form._replace(cost=0 * form.cost)).status == highs.INFEASIBLE

    period = program.timeline.names[bisect.bisect_left(range(len(tree) - 1), True, key=fails_by)]
    return Infeasible(
        f"the program is infeasible: no plan meets the rows of every node up to period {period}"
    )


def solve_tree(program: TwoStageProgram, tolerance: float) -> tuple[Optimum, tuple[PeriodPlan, ...]]:
    """Minimise `sign` times the expected cost, constant included. Cut short, x may be None and the plan empty."""
    tree = list(levels(program))
    form, costs = tree_form(program, tree)
    found = verified.solve(form, mip_rel_gap=500 * tolerance)
    if found.status == highs.INFEASIBLE:
        raise _infeasible(program, tree)
    if found.status == highs.UNBOUNDED:
        raise Unbounded(
            "the program is unbounded: the objective improves without limit; add a bound or a row"
        )
    constant = program.constant_cost.at(mean_scenario(program)[None]).item()
    found = found._replace(value=found.value + constant, bound=found.bound + constant)
    best = from_highs(program, found, len(tree[-1].parent))
    return best, () if found.v is None else _plans(program, tree, costs, found.v)
