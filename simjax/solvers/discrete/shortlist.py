"""The candidates that a discrete solver compared, and those it kept."""

import numpy as np

from simjax.display import Rows, Summary, number, shorten
from simjax.program.discrete import take
from simjax.program.problem import Problem
from simjax.records import Array, PyTree, record, static
from simjax.simulation.layout import Layout

_NUMBERS_SHOWN = 8


@record
class Shortlist(Summary):
    """The `details` of `sj.DiscreteSAA` and `sj.Selection`.

    Attributes:
        candidates: the decisions compared, stacked along a first axis.
        values: their sample averages. The best of these flatters its decision.
        kept: which of them are δ-optimal (`DiscreteSAA`), or were not ruled out (`Selection`).
    """

    candidates: PyTree
    values: Array
    kept: Array
    maximize: bool = static(default=False)

    @property
    def decisions(self) -> list[PyTree]:
        """The kept candidates, best first."""
        return [take(self.candidates, index) for index in self._order()]

    def _order(self) -> Array:
        order = np.argsort(-self.values if self.maximize else self.values, stable=True)
        return order[np.asarray(self.kept)[order]]

    def _is_batched(self) -> bool:
        return np.ndim(self.kept) > 1

    def _title(self) -> str:
        return f"Shortlist: {int(np.sum(self.kept)):,} of {len(self.kept):,} candidates"

    def _rows(self) -> Rows:
        return shorten([(brief(take(self.candidates, k)), number(self.values[k])) for k in self._order()])


def brief(x: PyTree) -> str:
    """A decision's numbers on one short line."""
    flat = Layout.of(x).ravel(x)
    words = [number(value) for value in flat]
    if len(words) > _NUMBERS_SHOWN:
        words[_NUMBERS_SHOWN - 2 : -1] = ["..."]
    return words[0] if len(words) == 1 else f"[{', '.join(words)}]"


def require_discrete(problem: Problem, method: str) -> None:
    if not problem.feasible_set.discrete:
        raise TypeError(
            f"{method} needs a discrete decision: give the problem feasible=sj.Choices(...) or sj.Lattice(...)"
        )


def refuse_constraints(problem: Problem, method: str) -> None:
    if problem.subject_to:
        raise ValueError(
            f"{method} does not handle subject_to. Use sj.SAA(n), which imposes the constraints on its sample, "
            "or add a penalty to the cost."
        )
