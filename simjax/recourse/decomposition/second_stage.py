"""The second stage on the host: known bases where they pay, and HiGHS for every other scenario."""

from __future__ import annotations

import dataclasses
import functools

import numpy as np
import scipy

from simjax.recourse.decomposition.bases import Basis, dense
from simjax.recourse.decomposition.warm_highs import Solved, WarmHighs
from simjax.recourse.programs.program import Affine, TwoStageProgram
from simjax.recourse.programs.scaled import scaled

_LARGEST_FOR_REUSE = 50_000  # cells of W: a basis is stored as a dense tableau
_MOST_BASES = 400
_FEWEST_FOR_REUSE = 30
_HITS_TO_PAY = 4  # trying a basis on a small batch costs about this many warm solves
_CHECKS_PER_SOLVE = 2000  # and one more solve for each so many scenarios tried


class SecondStage:
    """Solves a scaled program's second stages, learning from each call. Not for use by two threads at once.

    With `verify`, each of HiGHS's answers is checked against the data.
    """

    def __init__(self, program: TwoStageProgram, verify: bool = False) -> None:
        self.program, self.verify = program, verify
        self._highs = WarmHighs(program, verify)
        self._known: list[Basis] = []
        self._can_reuse = (
            0 < np.prod(program.second.matrix.shape) <= _LARGEST_FOR_REUSE
            and not program.second.integrality.any()
            and not len(program.slots("matrix").source)
        )
        self._pause = self._calls_to_skip = 0

    def solve(self, x: np.ndarray, scenarios: np.ndarray, bases: np.ndarray | None = None) -> Solved:
        """Values and duals at x. `bases` is the caller's store of each scenario's last HiGHS basis."""
        low, high = self.program.recourse_bounds(x)
        count = len(scenarios)
        bases = np.full(count, None) if bases is None else bases
        solved = Solved(np.empty(count), np.empty((count, len(self.program.second.rhs))))
        left = np.arange(count)
        if self._can_reuse and count >= _FEWEST_FOR_REUSE:
            self._calls_to_skip -= 1
            if self._calls_to_skip < 0:
                left = self._reuse(low, high, scenarios, solved)
                # Where bases are rarely shared, try again only after longer and longer pauses.
                self._pause = self._calls_to_skip = 2 * self._pause + 1 if len(left) > 0.8 * count else 0
        if len(left):
            starts = bases[left]
            solved.values[left], solved.duals[left] = self._highs.solve(low, high, scenarios[left], starts)
            bases[left] = starts
        return solved

    def _reuse(self, low: Affine, high: Affine, scenarios: np.ndarray, solved: Solved) -> np.ndarray:
        """Fill in the scenarios that share bases, for as long as that pays, and return the others."""
        left, points = np.arange(len(scenarios)), np.vstack([scenarios.T, np.ones(len(scenarios))])
        bounds, typical = (dense(low), dense(high)), np.abs(points).max(axis=1)
        if typical.max() >= 1e20:  # an infinite bound, which is affine in nothing
            return left

        def settle(basis: Basis) -> int:
            nonlocal left, points
            margins, value, duals = basis.region(*bounds, typical)
            fits = (margins @ points).min(axis=0, initial=0) >= 0
            if hits := int(np.count_nonzero(fits)):
                inside, where = points.compress(fits, axis=1), left[fits]
                solved.values[where] = (
                    value @ inside if value.ndim == 1 else (inside * (value @ inside)).sum(0)
                )
                solved.duals[where] = (duals @ inside).T if duals[:, :-1].any() else duals[:, -1]
                left, points = left[~fits], points.compress(~fits, axis=1)
            basis.hits = basis.hits // 2 + hits
            return hits

        for basis in self._known:
            if len(left):
                settle(basis)
        credit, stubborn = 5.0 * _HITS_TO_PAY + len(left) / 20, []
        while len(left) and credit > 0:
            pick, found = len(left) // 2, np.full(1, None)
            index = left[pick]
            self._highs.solve(low, high, scenarios[[index]], found)
            credit -= 3 * _HITS_TO_PAY + len(left) / _CHECKS_PER_SOLVE
            if found[0] is not None:
                self._known.append(Basis(self.program, found[0]))
                credit += settle(self._known[-1])
            if not (others := left != index).all():  # infeasible, or optimal only within HiGHS's tolerance
                stubborn.append(index)
                left, points = left[others], points[:, others]
        useful = sorted((basis for basis in self._known if basis.hits > 1), key=lambda basis: -basis.hits)
        self._known = useful[:_MOST_BASES]
        return np.concatenate([left, np.array(stubborn, int)])

    @functools.cached_property
    def elastic(self) -> SecondStage:
        """The second stage whose value is the least total violation of this one's rows."""
        program, stage = self.program, self.program.second
        m, n = stage.matrix.shape
        identity = scipy.sparse.eye_array(m)
        relaxed = dataclasses.replace(
            stage,
            cost=np.concatenate([np.zeros(n), np.ones(2 * m)]),
            matrix=scipy.sparse.hstack([stage.matrix, identity, -identity], format="csr"),
            low=np.insert(stage.low, n, np.zeros(2 * m)),
            high=np.insert(stage.high, n, np.full(2 * m, np.inf)),
            integrality=np.zeros(n + 2 * m, int),
        )
        entries = []
        for entry in program.entries:
            if entry.part == "cost":
                entry = entry._replace(part="constant", row=0)  # which no solver reads
            elif entry.part in ("low", "high") and entry.row >= n:
                entry = entry._replace(row=entry.row + 2 * m)
            entries.append(entry)
        return SecondStage(
            dataclasses.replace(program, second=relaxed, entries=tuple(entries), maximize=False)
        )


def recourse_costs(program: TwoStageProgram, x: np.ndarray, scenarios: np.ndarray) -> np.ndarray:
    """`sign` times each second stage's verified value, in the stated units: +inf where it is infeasible."""
    units = scaled(program)
    stage, count = SecondStage(units.program, verify=True), len(scenarios)
    batches = np.array_split(scenarios, min(count, 1 + count * sum(program.second.matrix.shape) // 500_000))
    return units.cost * np.concatenate([stage.solve(x / units.x, units.scenarios(b)).values for b in batches])
