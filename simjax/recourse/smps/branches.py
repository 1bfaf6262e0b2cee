"""When the outcomes of a stoch file's variable can be told apart, which shapes the scenario tree."""

from __future__ import annotations

import numpy as np

from simjax.recourse.smps.core import Core
from simjax.recourse.smps.periods import Periods
from simjax.recourse.smps.stoch import Target, Variable, core_value

_ROOT = -1


def period_of(periods: Periods, target: Target) -> int:
    """The objective's constant decides nothing, so it may as well be known last."""
    return periods.rows.get(target.row, periods.columns.get(target.column, len(periods.names) - 1))


def _revealed_at_once(periods: Periods, variable: Variable, moving: dict[Target, np.ndarray]) -> np.ndarray:
    """An entry or a block is known in the period that the file gives, or else in the first that needs it."""
    varying = [period_of(periods, target) for target, values in moving.items() if np.ptp(values) > 0]
    period = needed = min(varying, default=len(periods.names))
    for name, line in {outcome.period: outcome.line for outcome in reversed(variable.outcomes)}.items():
        if name and varying and periods.names.get(name, np.inf) > needed:
            fault = "comes after that of its entries" if name in periods.names else "is not in the time file"
            line.warn(f"period {name!r} {fault}; it is taken to be {periods.titles[needed]!r}")
        period = min(period, periods.names.get(name, needed))
    is_known = np.arange(len(periods.names)) >= max(period, 1)
    return np.where(is_known, np.arange(len(variable.outcomes))[:, None], _ROOT)


def _branching(
    core: Core, periods: Periods, variable: Variable, moving: dict[Target, np.ndarray]
) -> np.ndarray:
    """A scenario shares its parent's nodes before the period that the file gives, or else until it differs."""
    count, targets = len(periods.names), list(moving)
    own = np.array([period_of(periods, target) for target in targets], int)
    values = np.array([np.append(moving[t], core_value(core, t)) for t in targets])
    values = values.reshape(len(targets), len(variable.outcomes) + 1).T  # the last row stands for the root
    nodes, first_child = np.full((len(values), count), _ROOT), np.full(count, -1)
    for k, outcome in enumerate(variable.outcomes):
        if outcome.period and outcome.period not in periods.names:
            raise outcome.line.error(f"period {outcome.period!r} is not in the time file")
        parent = _ROOT if outcome.parent is None else outcome.parent
        differs = own[values[k] != values[parent]].min(initial=count)
        branch = max(periods.names.get(outcome.period, differs), 1)
        nodes[k] = np.where(np.arange(count) < branch, nodes[parent], k)
        first_child = np.where((first_child < 0) & (nodes[k] == _ROOT), k, first_child)
        sharer = np.where(nodes[k] == _ROOT, first_child, nodes[k])[own]
        for clash in np.flatnonzero(values[k] != values[sharer, np.arange(len(own))]):
            other, period = variable.outcomes[sharer[clash]].name, periods.titles[own[clash]]
            raise outcome.line.error(
                f"scenario {outcome.name!r} differs in {targets[clash]} from {other!r}, with which it still shares "
                f"period {period!r}; check the period that it branches in"
            )
    return nodes[:-1]


def nodes_of(
    core: Core, periods: Periods, variable: Variable, moving: dict[Target, np.ndarray]
) -> np.ndarray:
    """A label for each outcome and period. `moving` holds the outcomes' values beyond the first stage."""
    if variable.is_tree:
        return _branching(core, periods, variable, moving)
    return _revealed_at_once(periods, variable, moving)
