"""The three SMPS files, found and put together as one two-stage program."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from simjax.recourse.programs.program import Entry, Stage, TwoStageProgram
from simjax.recourse.programs.uncertainty import Continuous, Table, normalised, table
from simjax.recourse.smps.core import Core, row_limits
from simjax.recourse.smps.periods import Periods
from simjax.recourse.smps.stoch import Stoch, Target, Variable, core_value
from simjax.recourse.smps.text import SmpsError

MAX_TABLE_VALUES = 50_000_000
EXTENSIONS = {"core": ("cor", "core", "mps"), "time": ("tim", "time"), "stoch": ("sto", "stoch")}
PathLike = str | os.PathLike[str]


def _stem_and_extension(path: Path) -> tuple[str, str]:
    name = Path(path.name.lower().removesuffix(".gz"))
    return name.stem, name.suffix[1:]


def _locate(given: PathLike | None, kind: str, core: Path) -> Path:
    """The file itself, or else the one beside the core: of the same name, or the only one of its kind."""
    if given is not None:
        if not isinstance(given, str | os.PathLike):
            raise TypeError(f"the {kind} file must be given as a path, not {type(given).__name__}")
        if not Path(given).exists() or Path(given).is_dir():
            raise SmpsError(f"{given}: there is no such {kind} file")
        return Path(given)
    stem = _stem_and_extension(core)[0]
    beside = {path: _stem_and_extension(path) for path in sorted(core.parent.iterdir()) if path.is_file()}
    found = [path for path, (_, extension) in beside.items() if extension in EXTENSIONS[kind]]
    namesakes = [path for path in found if beside[path][0] == stem]
    if sum(extension in EXTENSIONS["core"] for _, extension in beside.values()) > 1 or namesakes:
        found = namesakes
    found = [path for path in found if path.suffix != ".gz" or path.with_suffix("") not in found]
    if len(found) == 1:
        return found[0]
    listed = (
        ", ".join(path.name for path in found) or "no ." + " or .".join(EXTENSIONS[kind]) + " file for it"
    )
    raise SmpsError(f"{core}: name the {kind} file to use; its folder has {listed}")


def _outcome_values(core: Core, variable: Variable) -> np.ndarray:
    if len(variable.outcomes) * len(variable.targets) > MAX_TABLE_VALUES:
        raise variable.line.error(
            f"{variable.name}: {len(variable.outcomes):,} outcomes of {len(variable.targets):,} entries "
            f"exceed the limit of {MAX_TABLE_VALUES:,} values"
        )
    positions = {target: position for position, target in enumerate(variable.targets)}
    stated = np.array([core_value(core, target) for target in positions])
    values = np.empty((len(variable.outcomes), len(positions)))
    for row, outcome in zip(values, variable.outcomes, strict=True):
        row[:] = stated if outcome.parent is None else values[outcome.parent]
        row[[positions[target] for target in outcome.values]] = list(outcome.values.values())
    return values


class _Assembly:
    def __init__(self, core: Core, periods: Periods) -> None:
        self.core, self.periods = core, periods
        self.rows = [self._numbered(periods.rows, stage) for stage in (0, 1)]
        self.columns = [self._numbered(periods.columns, stage) for stage in (0, 1)]
        self.entries: dict[Entry, None] = {}

    @staticmethod
    def _numbered(stages: dict[str, int], stage: int) -> dict[str, int]:
        return {name: index for index, name in enumerate(n for n, s in stages.items() if s == stage)}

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
        self.entries[entry] = None

    def _table(self, variable: Variable) -> Table:
        try:
            subject = f"{variable.line.place}: {variable.name}"
            probabilities = normalised([outcome.probability for outcome in variable.outcomes], subject)
        except ValueError as error:
            raise SmpsError(str(error)) from None
        columns = [np.empty((len(probabilities), 0))]
        for target, values in zip(variable.targets, _outcome_values(self.core, variable).T, strict=True):
            if self._is_unused(target):
                continue
            if self._is_first_stage(target):
                self._settle(variable, target, values[probabilities > 0])
            elif target.kind == "RANGES":
                index = len(self.columns[1]) + self.rows[1][target.row]
                self._add(variable, target, Entry("low", index))
                self._add(variable, target, Entry("high", index))
                columns.append(np.array([row_limits(self.core.senses[target.row], span) for span in values]))
            else:
                for entry, sign in self._places(target):
                    self._add(variable, target, entry)
                    columns.append(sign * values)
        names = [outcome.name for outcome in variable.outcomes if outcome.name]
        return table(np.column_stack(columns), probabilities, names)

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
        first, second = variable.parameters
        spread = second if variable.law == "NORMAL" else second - first
        signs = np.array([sign for _, sign in places])
        return Continuous(variable.law, signs * first, signs * spread)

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

    def check_staircase(self) -> None:
        for (column, row), (value, number) in self.core.coefficients.items():
            if value and row in self.rows[0] and column in self.columns[1]:
                raise SmpsError(
                    f"{self.core.path}, line {number}: the first-stage row {row!r} uses the second-stage "
                    f"column {column!r}; check where the time file starts the second period"
                )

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


def read_program(
    core: PathLike, time: PathLike | None = None, stoch: PathLike | None = None
) -> TwoStageProgram:
    try:
        core_path = _locate(core or "", "core", Path())
        time_path, stoch_path = _locate(time, "time", core_path), _locate(stoch, "stoch", core_path)
        mps = Core(core_path)
        periods = Periods(time_path, mps)
        variables = Stoch(stoch_path, mps, periods)
    except OSError as error:
        raise SmpsError(f"{error.filename}: cannot be read ({error.strerror})") from None
    assembly = _Assembly(mps, periods)
    factors = assembly.factors(variables)
    assembly.check_staircase()
    return TwoStageProgram(
        assembly.stage(0),
        assembly.stage(1),
        assembly.matrix(1, 0),
        tuple(assembly.entries),
        factors,
        constant=-mps.rhs.get(mps.objective, 0.0),
        maximize=mps.maximize,
    )
