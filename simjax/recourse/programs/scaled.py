"""A two-stage program in units that suit its solvers."""

from __future__ import annotations

import dataclasses
import weakref
from typing import NamedTuple

import numpy as np

from simjax.linear.scaling import Units, balanced_units, divided
from simjax.recourse.programs.extensive import extensive_form
from simjax.recourse.programs.program import Entry, Stage, TwoStageProgram


class Scaled(NamedTuple):
    """A stated decision, scenario or cost is that of `program` times its unit. The factors stay as stated."""

    program: TwoStageProgram
    x: np.ndarray
    entries: np.ndarray
    cost: float

    def scenarios(self, stated: np.ndarray) -> np.ndarray:
        return divided(stated, self.entries)


def _in_units(stage: Stage, units: Units) -> Stage:
    return dataclasses.replace(
        stage,
        cost=stage.cost * units.columns / units.cost,
        matrix=units.matrix(stage.matrix),
        rhs=stage.rhs / units.rows,
        low=units.bounds(stage.low),
        high=units.bounds(stage.high),
    )


def _scale(program: TwoStageProgram) -> Scaled:
    typical = np.concatenate([np.zeros(0), *(factor.magnitude for factor in program.factors)])
    whole = balanced_units(extensive_form(program, typical[None], np.ones(1)))
    (x, y), cost = np.split(whole.columns, [len(program.first.cost)]), whole.cost
    own_rows, rows = np.split(whole.rows, [len(program.first.rhs)])
    limits = np.append(y, rows)

    def unit(entry: Entry) -> float:
        part, row, column = entry
        if part in ("link", "matrix"):
            return rows[row] / (x if part == "link" else y)[column]
        if part in ("cost", "constant"):
            return cost / y[row] if part == "cost" else cost
        return (rows if part == "rhs" else limits)[row]

    entries = np.array([unit(entry) for entry in program.entries], float)
    inner = dataclasses.replace(
        program,
        first=_in_units(program.first, Units(x, own_rows, cost)),
        second=_in_units(program.second, Units(y, rows, cost)),
        link=Units(x, rows, cost).matrix(program.link),
        constant=program.constant / cost,
        entry_units=entries,
    )
    return Scaled(inner, x, entries, cost)


_known: weakref.WeakKeyDictionary[TwoStageProgram, Scaled] = weakref.WeakKeyDictionary()


def scaled(program: TwoStageProgram) -> Scaled:
    if program.entry_units is not None:
        return Scaled(program, np.ones(len(program.first.cost)), np.ones(len(program.entries)), 1.0)
    if program not in _known:
        _known[program] = _scale(program)
    return _known[program]
