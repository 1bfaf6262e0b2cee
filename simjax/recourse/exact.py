"""The exact optimum of a two-stage program with finitely many scenarios."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from simjax import checks
from simjax.errors import BudgetTooSmall
from simjax.program.problem import Problem
from simjax.program.solution import Gap, History, Search
from simjax.records import Array, is_traced
from simjax.recourse.decomposition.cuts import Optimum
from simjax.recourse.decomposition.scenario_solver import solve_scenarios
from simjax.recourse.programs.program import TwoStageProgram
from simjax.recourse.programs.uncertainty import Table, all_scenarios, count_scenarios
from simjax.recourse.sample_problems import program_of
from simjax.simulation.estimate import Estimate
from simjax.solvers.solver import Solver
from simjax.status import Status

# Limits on the number of scenarios times the second stage's rows, columns and random entries.
_LARGEST_LINEAR = 100_000_000
_LARGEST_INTEGER = 1_000_000


def scenario_count(program: TwoStageProgram) -> float:
    tables = [factor for factor in program.factors if isinstance(factor, Table)]
    return count_scenarios(tables) if len(tables) == len(program.factors) else math.inf


def enumerated(program: TwoStageProgram, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Every scenario and its probability, unless there are too many."""
    count = scenario_count(program)
    remedy = "Sample instead: sj.SAA(n), or --samples N on the command line"
    if count == math.inf:
        raise ValueError(
            f"an exact answer needs finitely many scenarios, and a distribution has more. {remedy}"
        )
    size = sum(program.second.matrix.shape) + len(program.entries)
    most = most or (_LARGEST_INTEGER if program.has_integers else _LARGEST_LINEAR) // size
    if count > most:
        power = math.floor(math.log10(count))
        shown = f"{count:,}" if power < 15 else f"{count / 10**power:.2g}e{power}"
        raise ValueError(f"{shown} scenarios are too many to enumerate; the limit here is {most:,}. {remedy}")
    return all_scenarios(program.factors)


def exactly(value: float, count: int) -> Estimate:
    return Estimate(np.float64(value), np.float64(0), count, max(count - 1, 1))


def history_of(program: TwoStageProgram, found: Optimum) -> History:
    solves, xs, values = map(np.array, zip(*found.path, strict=True))
    return History(xs, program.sign * values, solves)


@dataclass(frozen=True)
class Exact(Solver):
    """Solves a two-stage linear program over all of its scenarios, with no sampling error.

    For problems from `sj.two_stage` or `sj.read_smps` whose distributions are all finite. The value has a
    standard error of zero and the gap is certain. It runs on the host, so not under `jit` or `vmap`.

    Args:
        max_scenarios: more than this are refused at once. By default the scenarios times the second stage's
            rows, columns and random entries may reach 1e8, or 1e6 with integer variables.

    >>> demand = sj.dist.Empirical([10, 20, 30])
    >>> stock = sj.two_stage(c=[1], q=[2], T=[[1]], W=[[1]], h=demand, sense=">=")
    >>> solution = sj.solve(stock, jax.random.key(0), sj.Exact())
    >>> solution.x.tolist(), round(float(solution.value.mean), 4), float(solution.value.stderr)
    ([20.0], 26.6667, 0.0)
    """

    max_scenarios: int | None = None

    def __post_init__(self) -> None:
        if self.max_scenarios is not None:
            object.__setattr__(self, "max_scenarios", checks.count("max_scenarios", self.max_scenarios))

    def search(self, problem: Problem, key: Array, budget: int | None) -> Search:
        if is_traced(problem):
            raise TypeError("sj.Exact() runs on the host: call it outside jit and vmap, or use sj.SAA(n)")
        program = program_of(problem)
        scenarios, weights = enumerated(program, self.max_scenarios)
        count = len(weights)
        if budget is not None and budget < count:
            raise BudgetTooSmall(f"budget={budget} is less than one pass over the {count:,} scenarios")
        start = np.asarray(problem.x0, float)
        found = solve_scenarios(
            program, scenarios, weights, start, tolerance=1e-9, budget=budget or np.inf, verify=True
        )
        history, notes = history_of(program, found), (f"exact: all {count:,} scenarios, by {found.method}",)
        if found.status == Status.INTERRUPTED:  # perhaps while on a subsample, whose value is not exact
            return Search(found.x, found.status, found.solves, history)
        gap = np.float64(found.value - found.bound)
        lower, upper = sorted([program.sign * found.bound, program.sign * found.value])
        certain = Gap(gap, exactly(gap, count), lower, upper, level=1.0, local=False)
        value = exactly(program.sign * found.value, count)
        return Search(found.x, found.status, found.solves, history, certain, value, notes=notes)
