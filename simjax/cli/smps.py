"""`simjax solve CORE [TIME STOCH]`."""

import argparse
from typing import Any

import jax

import simjax as sj
from simjax.records import Array, replace

_GAP_BATCHES, _INFORMATION_SAMPLE = 10, 1000


def certify(problem: sj.Problem, solution: sj.Solution, key: Array, samples: int) -> sj.Solution:
    """Adds a gap bound to a solve with `--samples`."""
    if not solution.converged:
        return solution
    gap = sj.optimality_gap(
        problem,
        solution.x,
        jax.random.fold_in(key, 1),
        n=max(samples // 2, 2),
        batches=_GAP_BATCHES,
        sampling=sj.LatinHypercube(2),
    )
    return replace(solution, gap=gap)


def information(problem: sj.Problem, solution: sj.Solution, key: Array, options: argparse.Namespace) -> Any:
    if solution.gap is not None and solution.gap.level == 1:  # the scenarios were few enough to enumerate
        return sj.value_of_information(problem, solution.x)
    return sj.value_of_information(
        problem, solution.x, jax.random.fold_in(key, 2), n=options.samples or _INFORMATION_SAMPLE
    )
