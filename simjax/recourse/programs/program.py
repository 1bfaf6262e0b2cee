"""The data of a two-stage linear program, and how a scenario changes them."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy

from simjax.linear.scaling import divided
from simjax.linear.sparse_program import SEMICONTINUOUS, SparseProgram
from simjax.recourse.programs.uncertainty import Table

Part = Literal["cost", "constant", "rhs", "low", "high", "link", "matrix"]


@dataclass(frozen=True, eq=False)
class Stage:
    """One stage's columns v and rows: `low <= (v, matrix @ v - rhs) <= high`, at a cost of `cost @ v`."""

    cost: np.ndarray
    matrix: scipy.sparse.csr_array
    rhs: np.ndarray
    low: np.ndarray
    high: np.ndarray
    integrality: np.ndarray
    column_names: tuple[str, ...]
    row_names: tuple[str, ...]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on `(v, matrix @ v)`."""
        shift = np.concatenate([np.zeros_like(self.cost), self.rhs])
        return self.low + shift, self.high + shift

    def alone(self) -> SparseProgram:
        return SparseProgram(self.cost, self.matrix, *self.bounds(), self.integrality)


def relaxed(stage: Stage) -> Stage:
    """The stage with every variable continuous."""
    may_be_zero = np.append(stage.integrality & SEMICONTINUOUS > 0, np.zeros(len(stage.rhs), bool))
    low = np.where(may_be_zero, np.minimum(stage.low, 0), stage.low)
    high = np.where(may_be_zero, np.maximum(stage.high, 0), stage.high)
    return replace(stage, low=low, high=high, integrality=np.zeros_like(stage.integrality))


class Entry(NamedTuple):
    """A random number's place in the second stage. A vector's entries are indexed by `row`."""

    part: Part
    row: int = 0
    column: int = 0


class Slots(NamedTuple):
    """The random entries of one part: `part[row, column] = scenario[source]`."""

    source: np.ndarray
    row: np.ndarray
    column: np.ndarray


class Timeline(NamedTuple):
    """The period of each column, row and random entry, of a program whose `second` stage holds several."""

    names: tuple[str, ...]
    columns: np.ndarray  # the first stage's, then the others
    rows: np.ndarray
    entries: np.ndarray


class Affine(NamedTuple):
    """A vector that is `base + slope @ scenario`."""

    base: np.ndarray
    slope: scipy.sparse.csr_array

    def at(self, scenarios: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        return np.ascontiguousarray(self.base[rows] + (self.slope[rows] @ scenarios.T).T)


@dataclass(frozen=True, eq=False)
class TwoStageProgram:
    """Optimise `first.cost @ x + constant + E[second.cost @ y]`, with `link @ x` added to y's rows.

    The stages hold the data as the user stated them. The methods give them with the random entries taken
    out, and as a minimisation: costs are multiplied by `sign`.
    """

    first: Stage
    second: Stage
    link: scipy.sparse.csr_array
    entries: tuple[Entry, ...]
    factors: tuple[Any, ...]
    constant: float = 0.0
    maximize: bool = False
    timeline: Any = None  # with more than two stages
    entry_units: Any = None  # once scaled: what turns a scenario back into the stated one

    @property
    def sign(self) -> float:
        return -1.0 if self.maximize else 1.0

    @property
    def has_integers(self) -> bool:
        return bool(self.first.integrality.any() or self.second.integrality.any())

    def check_two_stages(self, subject: str) -> None:
        if self.timeline is not None:
            raise ValueError(
                f"{subject} applies only to two-stage programs, and this one has {len(self.timeline.names)} stages. "
                "Solve it exactly: with sj.Exact() or no solver, or on the command line with no --samples"
            )

    @functools.cached_property
    def _slots(self) -> dict[Part, Slots]:
        places: dict[Part, list[tuple[int, int, int]]] = {}
        for source, (part, row, column) in enumerate(self.entries):
            places.setdefault(part, []).append((source, row, column))
        return {part: Slots(*np.array(rows).T) for part, rows in places.items()}

    def slots(self, part: Part) -> Slots:
        return self._slots.get(part) or Slots(*np.zeros((3, 0), int))

    def _affine(self, part: Part, stated: np.ndarray, scale: float = 1.0) -> Affine:
        source, row, _ = self.slots(part)
        base = scale * stated
        base[row] = 0
        shape = len(base), len(self.entries)
        return Affine(base, scipy.sparse.csr_array((np.full(len(row), scale), (row, source)), shape))

    def _fixed(self, part: Part, stated: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        _, row, column = self.slots(part)
        is_random = scipy.sparse.csr_array((np.ones(len(row)), (row, column)), stated.shape)
        return scipy.sparse.csr_array(stated - stated.multiply(is_random))

    @functools.cached_property
    def fixed_link(self) -> scipy.sparse.csr_array:
        return self._fixed("link", self.link)

    @functools.cached_property
    def fixed_matrix(self) -> scipy.sparse.csr_array:
        return self._fixed("matrix", self.second.matrix)

    @functools.cached_property
    def recourse_cost(self) -> Affine:
        return self._affine("cost", self.second.cost, self.sign)

    @functools.cached_property
    def constant_cost(self) -> Affine:
        return self._affine("constant", np.array([self.constant], float), self.sign)

    def recourse_bounds(self, x: np.ndarray) -> tuple[Affine, Affine]:
        """The bounds on `(y, W @ y)` once x is decided."""
        columns = len(self.second.cost)
        rhs, link = self._affine("rhs", self.second.rhs), self.slots("link")
        taken = scipy.sparse.csr_array((x[link.column], (link.row, link.source)), rhs.slope.shape)
        base = np.concatenate([np.zeros(columns), rhs.base - self.fixed_link @ x])
        slope = scipy.sparse.vstack(
            [scipy.sparse.csr_array((columns, len(self.entries))), rhs.slope - taken], "csr"
        )
        low, high = self._affine("low", self.second.low), self._affine("high", self.second.high)
        return Affine(low.base + base, low.slope + slope), Affine(high.base + base, high.slope + slope)

    def slopes(self, duals: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
        """Derivatives in x of the second stages' values, from their rows' duals."""
        source, row, column = self.slots("link")
        slopes = -(duals @ self.fixed_link)
        np.subtract.at(slopes.T, column, (duals[:, row] * scenarios[:, source]).T)
        return slopes

    def label(self, entry: Entry) -> str:
        columns, rows = self.second.column_names, self.second.row_names
        match entry.part:
            case "cost":
                return f"cost of {columns[entry.row]}"
            case "rhs":
                return f"right-hand side of {rows[entry.row]}"
            case "low" | "high":
                return f"{entry.part} bound of {(columns + rows)[entry.row]}"
            case "link":
                return f"{self.first.column_names[entry.column]} in {rows[entry.row]}"
            case "matrix":
                return f"{columns[entry.column]} in {rows[entry.row]}"
        return "objective constant"

    def describe(self, scenario: np.ndarray) -> str:
        """A scenario as an error message names it."""
        if self.entry_units is not None:
            scenario = divided(scenario, 1 / self.entry_units)
        shown = [f"{self.label(e)} = {value:g}" for e, value in zip(self.entries[:4], scenario, strict=False)]
        values = ", ".join(shown + ["..."] * (len(scenario) > 4)) or "nothing is random"
        listed = self.factors[0] if self.factors else None
        if isinstance(listed, Table) and listed.names:
            for index in np.flatnonzero((listed.values == scenario[: listed.size]).all(axis=1)):
                return f"scenario {listed.names[index]} ({values})"
        return f"the scenario ({values})"
