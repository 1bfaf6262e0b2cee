"""The problems between an easy one and the real one, and the record of their optima."""

from typing import Any

import jax
import numpy as np

from simjax.display import Rows, Summary, shorten
from simjax.program.discrete import take
from simjax.program.problem import Problem
from simjax.records import Array, PyTree, float_type, is_traced, record, replace, static
from simjax.simulation.estimate import Estimate
from simjax.simulation.model import as_args
from simjax.solvers.discrete.shortlist import brief


def _is_count(leaf: Any) -> bool:
    """An integer array stays whole. A bare `1` means 1.0, as it does in a decision."""
    return hasattr(leaf, "dtype") and not jax.numpy.issubdtype(leaf.dtype, np.inexact)


class _Segment:
    """The straight line from one pytree to another. Leaves that agree at both ends are never touched."""

    def __init__(self, first: PyTree, last: PyTree, name: str) -> None:
        self.structure: Any
        self.last, self.structure = jax.tree.flatten(last)
        starts, structure = jax.tree.flatten(first)
        if self.structure != structure:
            raise ValueError(
                f"the start's {name} must be laid out like the problem's, {self.structure}, got {structure}"
            )
        self.spans: list[Array | None] = []
        for start, end in zip(starts, self.last, strict=True):
            if jax.dtypes.issubdtype(getattr(end, "dtype", float), jax.dtypes.prng_key):
                self.spans.append(None)
                continue
            try:
                start = np.broadcast_to(np.asarray(start, float), np.shape(end))
            except ValueError:
                raise ValueError(
                    f"the start's {name} must be shaped like the problem's: got {np.shape(start)} for {np.shape(end)}"
                ) from None
            with np.errstate(invalid="ignore"):  # a bound that is infinite at either end does not move
                span = np.nan_to_num(np.asarray(end, float) - start, nan=0.0, posinf=0.0, neginf=0.0)
            self.spans.append(span if span.any() else None)

    @property
    def moves(self) -> bool:
        return any(span is not None for span in self.spans)

    def at(self, t: float) -> PyTree:
        def leaf(end: Any, span: Array | None) -> Any:
            if span is None:
                return end
            value = np.asarray(end, float) - (1 - t) * span
            if not hasattr(end, "dtype"):
                return float(value)
            return (np.round(value) if _is_count(end) else value).astype(end.dtype)

        return jax.tree.unflatten(self.structure, list(map(leaf, self.last, self.spans)))


class Family:
    """The problem at each t from 0, where it is the easy one, to 1."""

    def __init__(self, start: Any, problem: Problem) -> None:
        whole = isinstance(start, Problem)
        if is_traced(start):
            raise TypeError("sj.Homotopy cannot be traced, and its start is")
        if whole and start.layout != problem.layout:
            raise ValueError(
                f"the start's x0 must be shaped like the problem's, {problem.layout}, got {start.layout}"
            )
        self.problem = problem
        self.args = _Segment(start.args if whole else as_args(start), problem.args, "args")
        moving_set = whole and not problem.feasible_set.discrete
        self.sets = _Segment(
            (start if moving_set else problem).feasible_set, problem.feasible_set, "feasible set"
        )
        if not (self.args.moves or self.sets.moves):
            raise ValueError(
                "the start has the problem's own args, so there is no path: give an easier setting"
            )
        self.x0 = start.x0 if whole else problem.x0
        if problem.feasible_set.discrete:
            self.x0 = problem.feasible.check_decision(self.x0, "the start's x0")

    def at(self, t: float, x0: PyTree) -> Problem:
        return replace(self.problem, x0=x0, args=self.args.at(t), feasible=self.sets.at(t))

    def tangents(self) -> tuple[list, Any]:
        """The rates of change in t of each leaf of the args, None where it has none, and of the region."""
        args = [
            None if span is None or _is_count(end) else span.astype(float_type())
            for end, span in zip(self.args.last, self.args.spans, strict=True)
        ]
        if not self.sets.moves:
            return args, None
        first, last = (self.at(t, self.x0).region for t in (0.0, 1.0))
        spans = _Segment(first, last, "feasible set").spans
        leaves, structure = jax.tree.flatten(last)

        def rate(end: Any, span: Array | None) -> Array:
            if not np.issubdtype(np.asarray(end).dtype, np.inexact):
                return np.zeros(np.shape(end), jax.dtypes.float0)
            return np.zeros(np.shape(end), float_type()) if span is None else span.astype(float_type())

        return args, jax.tree.unflatten(structure, list(map(rate, leaves, spans)))


@record
class Path(Summary):
    """The `details` of `sj.Homotopy`. Each field has a first axis along the path.

    Attributes:
        t: from 0 at the easy problem to 1 at the real one.
        args: the model's arguments there.
        x: the decision found there, and `predicted` the one that its corrector started from.
        value: an `sj.Estimate` from a fresh sample; `value.interval()` gives the intervals.
        converged: whether the corrector converged.
        predictors: "start", "implicit", "secant" or "previous".
    """

    t: Array
    args: tuple
    x: PyTree
    predicted: PyTree
    value: Estimate
    converged: Array
    predictors: tuple[str, ...] = static()

    def _title(self) -> str:
        return f"Path of {len(self.t)} points"

    def _rows(self) -> Rows:
        rows = [
            (f"t = {t:.3f}", f"x = {brief(take(self.x, k))}, value {take(self.value, k)}")
            for k, t in enumerate(self.t)
        ]
        return shorten(rows[:-1]) + rows[-1:]
