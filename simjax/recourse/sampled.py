"""What `sj.SAA` and the default solve become for a two-stage linear program."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np

from simjax import records
from simjax.errors import BudgetTooSmall
from simjax.program.gap_bound import gap_from_batches, mean_of_batches
from simjax.program.problem import Problem
from simjax.program.solution import History, Search
from simjax.random.designs import LatinHypercube
from simjax.random.threefry import subkey
from simjax.records import Array, is_traced
from simjax.recourse.decomposition.scenario_solver import solve_scenarios, weighted
from simjax.recourse.exact import Exact, history_of, scenario_count
from simjax.recourse.programs import draws, first_stage
from simjax.recourse.programs.program import TwoStageProgram
from simjax.recourse.sample_problems import program_of, sample_gaps, traced_call
from simjax.simulation.engine.replicate import Plan
from simjax.solvers.sample_average.saa import SAA
from simjax.solvers.solver import Solver, counting_from
from simjax.status import Status

_PASSES_IN_A_BUDGET = 30
_BATCHES = 10
_LEVEL = 0.95


def default_sample(program: TwoStageProgram, budget: int | None) -> int:
    """As many scenarios as can be solved in seconds."""
    size = sum(program.second.matrix.shape)
    n = np.clip(10_000 // size, 10, 200) if program.has_integers else np.clip(1_000_000 // size, 100, 16_384)
    return int(n if budget is None else max(min(n, budget // _PASSES_IN_A_BUDGET), 2))


def _solve_sample(budget: float, program: TwoStageProgram, x: np.ndarray, sample: np.ndarray) -> tuple:
    found = solve_scenarios(program, *weighted(sample), x, budget=budget)
    return found.status, found.solves, program.sign * found.value, program.sign * found.bound, found.x


@dataclass(frozen=True)
class Decomposed(Solver):
    """`saa`'s sample problem, solved to optimality. `details` holds its `sample_value` and `sample_bound`."""

    saa: SAA

    def search(self, problem: Problem, key: Array, budget: int | None) -> Search:
        stated = problem.model.program
        if not stated.has_integers and not first_stage.is_linear(stated, problem):
            return self.saa.search(problem, key, budget)
        plan = Plan.of(self.saa.sampling)
        n = plan.size(self.saa.n or default_sample(stated, budget))
        if budget is not None and budget < n:
            raise BudgetTooSmall(f"budget={budget} is less than one evaluation, which takes {n} replications")
        most = min(budget or np.inf, n * (self.saa.max_evaluations or np.inf))
        sample, note = (
            draws.sample(stated, subkey(key, 0), n, plan.sampling),
            f"sample average approximation, n = {n:,}",
        )
        if is_traced((problem, sample)):
            job = functools.partial(_solve_sample, most)
            status, results = traced_call(job, problem, problem.x0, sample, 3 + len(stated.first.cost))
            (solves, value, bound), x = results[:3], results[3:]
            solves, x = jnp.nan_to_num(solves).astype(int), jnp.where(jnp.isnan(x), problem.x0, x)
            history = History(x[None], value[None], solves[None])
        else:
            program = program_of(problem)
            found = solve_scenarios(
                program, *weighted(np.asarray(sample)), np.asarray(problem.x0), budget=most
            )
            x, status, solves, history = found.x, found.status, found.solves, history_of(program, found)
            value, bound, note = (
                program.sign * found.value,
                program.sign * found.bound,
                f"{note}, by {found.method}",
            )
        details = {"sample_value": value, "sample_bound": bound}
        return Search(x, status, solves, history, effective_n=n, details=details, notes=(note,))


@dataclass(frozen=True)
class Certified(Solver):
    """Enumerates few scenarios. Otherwise it solves a sample, and bounds the gap from independent ones."""

    def search(self, problem: Problem, key: Array, budget: int | None) -> Search:
        program = problem.model.program
        n, sampling = default_sample(program, budget), LatinHypercube(2)
        if not first_stage.is_linear(program, problem):
            return Decomposed(SAA()).search(problem, key, budget)
        if scenario_count(program) <= (2 if program.has_integers or budget else 5) * n and not is_traced(
            problem
        ):
            return Exact().search(problem, key, budget)
        found = Decomposed(SAA(n, sampling=sampling)).search(problem, key, budget)
        if not is_traced(found.status) and found.status == Status.INTERRUPTED:
            return found
        each = Plan.of(sampling).size(max(n // 2, 2))
        try:
            with counting_from(0 if is_traced(found) else found.replications, None):
                values, bounds, solves = sample_gaps(
                    problem, found.x, subkey(key, 1), each, _BATCHES, sampling
                )
        except KeyboardInterrupt:
            return records.replace(found, status=Status.INTERRUPTED)
        gap = gap_from_batches(problem, values, bounds, 0, solves, each, _LEVEL)
        # The batches are a fresh sample too, and a large one would be too many integer programs.
        fresh = mean_of_batches(values, each) if program.second.integrality.any() else None
        notes = (*found.notes, f"gap from {_BATCHES} Latin hypercube samples of {each:,}")
        return records.replace(found, gap=gap, value=fresh, notes=notes)
