"""The exact optimum of a stochastic program with finitely many scenarios."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from simjax import checks
from simjax.errors import BudgetTooSmall
from simjax.program.problem import Problem
from simjax.program.solution import Gap, History, Search
from simjax.records import Array, is_traced, replace
from simjax.recourse.decomposition import branching
from simjax.recourse.decomposition.cuts import Optimum
from simjax.recourse.decomposition.scenario_solver import or_start, solve_scenarios
from simjax.recourse.fresh_value import UNKNOWN, OnHost
from simjax.recourse.multistage.plan import solve_tree
from simjax.recourse.multistage.tree import node_counts, period_sizes
from simjax.recourse.programs.program import TwoStageProgram
from simjax.recourse.programs.uncertainty import Table, all_scenarios, count_scenarios
from simjax.recourse.sample_problems import program_of
from simjax.simulation.estimate import Estimate
from simjax.status import Status

# Limits on the number of scenarios times the second stage's rows, columns and random entries.
_LARGEST_LINEAR = 100_000_000
_LARGEST_BINARY, _LARGEST_INTEGER = 10_000_000, 1_000_000
_LARGEST_TREE = 20_000_000  # rows, columns and matrix entries of its extensive form
_TOLERANCE = 1e-9


def scenario_count(program: TwoStageProgram) -> float:
    tables = [factor for factor in program.factors if isinstance(factor, Table)]
    return count_scenarios(tables) if len(tables) == len(program.factors) else math.inf


def _shown(count: Any) -> str:
    power = math.floor(math.log10(count))
    return f"{count:,}" if power < 15 else f"{count / 10**power:.2g}e{power}"


def enumerated(program: TwoStageProgram, most: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Every scenario and its probability, unless there are too many."""
    count = scenario_count(program)
    remedy = "Sample instead: sj.SAA(n), or --samples N on the command line"
    if count == math.inf:
        raise ValueError(
            f"an exact answer needs finitely many scenarios, and a distribution has more. {remedy}"
        )
    size = sum(program.second.matrix.shape) + len(program.entries)
    largest = _LARGEST_BINARY if branching.applies(program) else _LARGEST_INTEGER
    most = most or (largest if program.has_integers else _LARGEST_LINEAR) // size
    if count > most:
        raise ValueError(
            f"{_shown(count)} scenarios are too many to enumerate; the limit here is {most:,}. {remedy}"
        )
    return all_scenarios(program.factors)


def _checked_tree(program: TwoStageProgram, most: int | None) -> list[int]:
    """The number of nodes in each period, unless there are too many."""
    counts = node_counts(program)
    size = sum(count * each for count, each in zip(counts, period_sizes(program), strict=True))
    if size > _LARGEST_TREE if most is None else counts[-1] > most:
        limit = f"{_LARGEST_TREE:,} of those" if most is None else f"{most:,} scenarios"
        raise ValueError(
            f"the tree is too large: {_shown(counts[-1])} scenarios and {_shown(sum(counts))} nodes make "
            f"{_shown(size)} rows, columns and matrix entries, and the limit is {limit}. Use fewer outcomes or "
            "periods, or raise the limit with sj.Exact(max_scenarios=...)"
        )
    return counts


def exactly(value: float, count: int) -> Estimate:
    return Estimate(np.float64(value), np.float64(0), count, max(count - 1, 1))


def history_of(program: TwoStageProgram, found: Optimum) -> History:
    solves, xs, values = map(np.array, zip(*found.path, strict=True))
    return History(xs, program.sign * np.where(np.isfinite(values), values, np.nan), solves)


def _certain(program: TwoStageProgram, found: Optimum, count: int, note: str) -> Search:
    """The search of every scenario. If it was cut short before it had valued a decision, it has no value yet."""
    gap, is_valued = np.float64(found.value - found.bound), np.isfinite(found.value)
    lower, upper = sorted([program.sign * found.bound, program.sign * found.value])
    certain = Gap(bound=gap, estimate=exactly(gap, count), lower=lower, upper=upper, level=1.0, local=False)
    return Search(
        x=found.x,
        status=found.status,
        replications=found.solves,
        history=history_of(program, found),
        gap=certain if is_valued or np.isfinite(found.bound) else None,
        value=exactly(program.sign * found.value, count) if is_valued else None,
        notes=(f"{'exact: ' * (found.status == Status.OK)}{note}, by {found.method}",),
    )


def _check_budget(budget: int | None, count: int) -> None:
    if budget is not None and budget < count:
        raise BudgetTooSmall(f"budget={budget} is less than one pass over the {count:,} scenarios")


@dataclass(frozen=True)
class Exact(OnHost):
    """Solves a stochastic linear or integer program over all of its scenarios, with no sampling error.

    For problems from `sj.two_stage` or `sj.read_smps` whose distributions are all finite. The value has a
    standard error of zero and the gap is certain. It runs on the host, so not under `jit` or `vmap`. With
    more than two stages, `details["plan"]` holds each period's decisions and values at every node of the tree.

    Args:
        max_scenarios: more than this are refused at once. By default the scenarios times the second stage's
            rows, columns and random entries may reach 1e8, 1e7 with a binary first stage, or 1e6 with other integer
            variables. A tree's extensive form may have 2e7 rows, columns and matrix entries.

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
        program, start = program_of(problem), np.asarray(problem.x0, float)
        if program.timeline is not None:
            counts = _checked_tree(program, self.max_scenarios)
            _check_budget(budget, counts[-1])
            found, plan = solve_tree(program, _TOLERANCE)
            note = (
                f"all {counts[-1]:,} scenarios, in a tree of {len(counts)} stages and {sum(counts):,} nodes"
            )
            search = _certain(program, or_start(found, start), counts[-1], note)
            return replace(search, details={"plan": plan}, value=search.value or UNKNOWN)
        scenarios, weights = enumerated(program, self.max_scenarios)
        _check_budget(budget, count := len(weights))
        found = solve_scenarios(
            program, scenarios, weights, start, tolerance=_TOLERANCE, budget=budget or np.inf, verify=True
        )
        return _certain(program, found, count, f"all {count:,} scenarios")
