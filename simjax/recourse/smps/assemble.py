"""The contents of the three SMPS files, put together as one program. Its second stage holds all later periods."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
import scipy

from simjax.linear.sparse_program import SEMICONTINUOUS
from simjax.recourse.programs.program import Entry, Stage, Timeline, TwoStageProgram
from simjax.recourse.programs.uncertainty import Continuous, Table, normalised, table
from simjax.recourse.smps.branches import nodes_of, period_of
from simjax.recourse.smps.core import Core, row_limits
from simjax.recourse.smps.periods import Periods
from simjax.recourse.smps.stoch import Stoch, Target, Variable, core_value
from simjax.recourse.smps.text import SmpsError


def _outcome_values(core: Core, variable: Variable) -> np.ndarray:
    positions = {target: position for position, target in enumerate(variable.targets)}
    stated = np.array([core_value(core, target) for target in positions])
    values = np.empty((len(variable.outcomes), len(positions)))
    for row, outcome in zip(values, variable.outcomes, strict=True):
        row[:] = stated if outcome.parent is None else values[outcome.parent]
        row[[positions[target] for target in outcome.values]] = list(outcome.values.values())
    return values


def _stage_name(periods: Periods, period: int) -> str:
    return ("first-stage", "second-stage")[period] if period < 2 else f"period {periods.titles[period]}"


class _Assembly:
    def __init__(self, core: Core, periods: Periods) -> None:
        self.core, self.periods = core, periods
        self.rows = [self._numbered(periods.rows, stage) for stage in (0, 1)]
        self.columns = [self._numbered(periods.columns, stage) for stage in (0, 1)]
        self.entries: dict[Entry, int] = {}  # with the period of each
        self.restated: dict[str, str] = {}  # where the stoch file last gave a first-stage column a bound

    @staticmethod
    def _numbered(stages: dict[str, int], stage: int) -> dict[str, int]:
        return {name: index for index, name in enumerate(n for n, s in stages.items() if min(s, 1) == stage)}

    def _is_first_stage(self, target: Target) -> bool:
        if target.row in self.periods.rows:
            return target.row in self.rows[0]
        return target.column in self.columns[0]

    def _is_unused(self, target: Target) -> bool:
        is_objective = target.row == self.core.objective and target.kind != "RANGES"
        return self.core.senses.get(target.row) == "N" and not is_objective

    def _settle(self, variable: Variable, target: Target, values: np.ndarray | None) -> None:
        """Put in the core a first-stage number that the stoch file restates, as scenario trees often do."""
        line, core = variable.targets[target], self.core
        if values is None or np.ptp(values) > 0:
            raise line.error(f"{target} belongs to the first stage, which cannot be random")
        if target.column and target.kind:
            self.restated[target.column] = line.place
        if not target.kind:
            core.coefficients[target.column, target.row] = values[0], line.number
        vectors = {"RHS": [core.rhs], "RANGES": [core.ranges], "LO": [core.low], "UP": [core.high]}
        for vector in (vectors | {"FX": [core.low, core.high]}).get(target.kind, []):
            vector[target.row or target.column] = values[0] if abs(values[0]) < 1e20 else values[0] * math.inf

    def _places(self, target: Target) -> list[tuple[Entry, float]]:
        """Where a number that is not a range goes in the second stage, and with which sign."""
        kind, column, row = target
        if row == self.core.objective:
            return [(Entry("constant"), -1.0) if kind else (Entry("cost", self.columns[1][column]), 1.0)]
        if kind == "RHS":
            return [(Entry("rhs", self.rows[1][row]), 1.0)]
        if kind:
            low, high = Entry("low", self.columns[1][column]), Entry("high", self.columns[1][column])
            return [(entry, 1.0) for entry in {"LO": [low], "UP": [high], "FX": [low, high]}[kind]]
        if column in self.columns[0]:
            return [(Entry("link", self.rows[1][row], self.columns[0][column]), 1.0)]
        return [(Entry("matrix", self.rows[1][row], self.columns[1][column]), 1.0)]

    def _add(self, variable: Variable, target: Target, entry: Entry) -> None:
        if entry in self.entries:
            raise variable.targets[target].error(f"{target} sets a bound that is already random")
        self.entries[entry] = period_of(self.periods, target)

    def _table(self, variable: Variable) -> Table:
        try:
            subject = f"{variable.line.place}: {variable.name}"
            probabilities = normalised([outcome.probability for outcome in variable.outcomes], subject)
        except ValueError as error:
            raise SmpsError(str(error)) from None
        columns = [np.empty((len(probabilities), 0))]
        stated, moving = _outcome_values(self.core, variable), {}
        for target, values in zip(variable.targets, stated.T, strict=True):
            if self._is_unused(target):
                continue
            if self._is_first_stage(target):
                self._settle(variable, target, values[probabilities > 0])
                continue
            moving[target] = values
            if target.kind == "RANGES":
                index = len(self.columns[1]) + self.rows[1][target.row]
                self._add(variable, target, Entry("low", index))
                self._add(variable, target, Entry("high", index))
                columns.append(np.array([row_limits(self.core.senses[target.row], span) for span in values]))
            else:
                for entry, sign in self._places(target):
                    self._add(variable, target, entry)
                    columns.append(sign * values)
        names = [outcome.name for outcome in variable.outcomes if outcome.name]
        nodes = nodes_of(self.core, self.periods, variable, moving) if len(self.periods.names) > 2 else None
        return table(np.column_stack(columns), probabilities, names, nodes)

    def _continuous(self, variable: Variable) -> Continuous | None:
        (target,) = variable.targets
        if self._is_unused(target):
            return None
        if self._is_first_stage(target):
            self._settle(variable, target, None)
        if target.kind == "RANGES":
            raise variable.line.error("a random range must have a DISCRETE distribution")
        places = self._places(target)
        for entry, _ in places:
            self._add(variable, target, entry)
        (offset, spread, *shapes), signs = variable.parameters, np.array([sign for _, sign in places])
        return Continuous(variable.law, signs * offset, signs * spread, tuple(shapes))

    def factors(self, stoch: Stoch) -> tuple[Any, ...]:
        made = [
            self._table(v) if v.law == "DISCRETE" else self._continuous(v) for v in stoch.variables.values()
        ]
        return tuple(factor for factor in made if factor is not None and factor.size)

    def matrix(self, row_stage: int, column_stage: int) -> scipy.sparse.csr_array:
        rows, columns = self.rows[row_stage], self.columns[column_stage]
        cells = [
            (value, rows[row], columns[column])
            for (column, row), (value, _) in self.core.coefficients.items()
            if row in rows and column in columns and value
        ]
        values, *places = np.array(cells).reshape(-1, 3).T
        return scipy.sparse.csr_array((values, np.array(places, int)), (len(rows), len(columns)))

    def check_order(self, stoch: Stoch) -> None:
        """A row may use the columns of its own period and of earlier ones."""
        core, periods = self.core, self.periods
        cells = (
            (column, row, core.path, number)
            for (column, row), (value, number) in core.coefficients.items()
            if value
        )
        random = (
            (target.column, target.row, line.path, line.number)
            for variable in stoch.variables.values()
            for target, line in variable.targets.items()
            if not target.kind and target.row not in self.rows[0]  # those are in the core by now
        )
        for column, row, path, number in itertools.chain(random, cells):
            if periods.columns[column] > periods.rows.get(row, math.inf):
                own, later = (_stage_name(periods, t) for t in (periods.rows[row], periods.columns[column]))
                raise SmpsError(
                    f"{path}, line {number}: the {own} row {row!r} uses the {later} column {column!r}; check where "
                    "the time file starts each period"
                )

    def check_bounds(self) -> None:
        core = self.core
        for column in self.columns[0]:
            low, high = core.bounds(column)
            if low > high and not core.integrality[column] & SEMICONTINUOUS:
                place = (
                    self.restated.get(column) or f"{core.path}, line {max(core.bound_lines[column].values())}"
                )
                raise SmpsError(f"{place}: the bounds of {column!r} cross: {low:g} is above {high:g}")

    def timeline(self) -> Timeline | None:
        periods = self.periods
        if len(periods.names) == 2:
            return None
        columns = [periods.columns[name] for stage in self.columns for name in stage]
        rows = [periods.rows[name] for stage in self.rows for name in stage]
        numbers = (np.array(each, int) for each in (columns, rows, list(self.entries.values())))
        return Timeline(tuple(periods.titles), *numbers)

    def stage(self, stage: int) -> Stage:
        core, rows, columns = self.core, self.rows[stage], self.columns[stage]
        rhs = np.array([core.rhs.get(row, 0.0) for row in rows])
        limits = [core.bounds(column) for column in columns]
        limits += [row_limits(core.senses[row], core.ranges.get(row)) for row in rows]
        low, high = np.array(limits).T.copy()
        for index in np.flatnonzero(np.isinf(rhs)).tolist():
            if stage == 0 or Entry("rhs", index) not in self.entries:
                low[len(columns) + index], high[len(columns) + index] = -math.inf, math.inf
            rhs[index] = 0
        cost = np.array([core_value(core, Target("", column, core.objective)) for column in columns])
        integrality = np.array([core.integrality[column] for column in columns])
        return Stage(
            cost, self.matrix(stage, stage), rhs, low, high, integrality, tuple(columns), tuple(rows)
        )


def assemble(core: Core, periods: Periods, stoch: Stoch) -> TwoStageProgram:
    assembly = _Assembly(core, periods)
    factors = assembly.factors(stoch)
    assembly.check_order(stoch)
    assembly.check_bounds()
    return TwoStageProgram(
        assembly.stage(0),
        assembly.stage(1),
        assembly.matrix(1, 0),
        tuple(assembly.entries),
        factors,
        constant=-core.rhs.get(core.objective, 0.0),
        maximize=core.maximize,
        timeline=assembly.timeline(),
    )
