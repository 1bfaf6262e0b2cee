"""The first stage as a problem's feasible set, and back again if the user has replaced that set."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import scipy

from simjax.linear.sparse_program import SEMICONTINUOUS
from simjax.program.feasible import Box, FeasibleSet, Polytope
from simjax.program.problem import Problem
from simjax.recourse.programs.program import Stage, TwoStageProgram, relaxed
from simjax.simulation.layout import Layout

_LARGEST_POLYTOPE = 20_000_000  # cells: `Polytope` is dense


def is_polytope(first: Stage) -> bool:
    """Whether `feasible_set` is the first stage exactly, rather than a relaxation of it."""
    return not first.integrality.any() and np.prod(first.matrix.shape) <= _LARGEST_POLYTOPE


def feasible_set(first: Stage) -> Box | Polytope:
    (low, row_low), (high, row_high) = (np.split(b, [len(first.cost)]) for b in relaxed(first).bounds())
    if not 0 < np.prod(first.matrix.shape) <= _LARGEST_POLYTOPE:
        return Box(low, high)
    matrix, equal = first.matrix.toarray(), row_low == row_high
    capped, floored = np.isfinite(row_high) & ~equal, np.isfinite(row_low) & ~equal
    A_ub, b_ub = np.vstack([matrix[capped], -matrix[floored]]), np.append(row_high[capped], -row_low[floored])
    return Polytope(A_ub, b_ub, matrix[equal], row_high[equal], low, high)


def is_linear(program: TwoStageProgram, problem: Problem) -> bool:
    """Whether the problem, which the user may have changed, is still one that decomposition can solve."""
    is_polyhedral = isinstance(problem.feasible_set, Box | Polytope)
    return is_polyhedral and not problem.subject_to and problem.maximize == program.maximize


def limits_of(feasible: FeasibleSet, x: Any) -> list[Any]:
    """The feasible set as `low <= x <= high` and `matrix @ x <= limits`."""
    region = feasible.region(Layout.of(x))
    return [region.low, region.high, region.matrix, region.limits]


def within(program: TwoStageProgram, own: list[np.ndarray], given: list[np.ndarray]) -> TwoStageProgram:
    """The program with the `given` limits in place of its `own`."""
    # Passing through a caller's float32 `jit` rounds the numbers without changing what is meant.
    if all(
        np.array_equal(a, b) or np.array_equal(a.astype(np.float32), b)
        for a, b in zip(own, given, strict=True)
    ):
        return program
    first, (low, high, matrix, limits) = program.first, given
    if np.prod(first.matrix.shape) > _LARGEST_POLYTOPE or (first.integrality & SEMICONTINUOUS).any():
        raise ValueError("this problem's feasible set is not its whole first stage, so it cannot be replaced")
    first = dataclasses.replace(
        first,
        matrix=scipy.sparse.csr_array(matrix),
        rhs=np.zeros(len(limits)),
        low=np.append(low, np.full(len(limits), -np.inf)),
        high=np.append(high, limits),
        row_names=("",) * len(limits),
    )
    timeline = program.timeline
    if timeline is not None:
        timeline = timeline._replace(
            rows=np.append(np.zeros(len(limits), int), timeline.rows[timeline.rows > 0])
        )
    return dataclasses.replace(program, first=first, timeline=timeline)
