"""The entry point that runs a solver and reports its answer on a fresh sample."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp

from simjax import checks, deadline
from simjax.errors import SimulationError, SimulationWarning
from simjax.program.problem import Problem, as_problem
from simjax.program.solution import Search, Solution
from simjax.random.threefry import subkey
from simjax.records import Array, is_traced, replace
from simjax.simulation.engine.replicate import Plan
from simjax.simulation.estimate import (
    Estimate,
    best_sampling,
    raise_on_failure,
    sample_value,
    with_known_counts,
)
from simjax.simulation.misuse import warn_of_misuse
from simjax.simulation.model import Model
from simjax.simulation.precision import in_model_precision
from simjax.solvers.discrete.dispatch import discrete_solver
from simjax.solvers.solver import Solver, listening
from simjax.solving.auto import Auto
from simjax.solving.derivatives import attach, detach
from simjax.status import Status

REPORT_SAMPLE = 16_384


@contextlib.contextmanager
def _progress_bar(shown: bool, budget: int | None) -> Iterator[None]:
    if not shown:
        yield
        return
    from tqdm.auto import tqdm

    with tqdm(total=budget, unit=" replications", unit_scale=True, leave=False, file=sys.stderr) as bar:

        def show(done: int, total: int | None) -> None:
            bar.total = total or bar.total
            bar.update(done - bar.n)

        with listening(show):
            yield


def _fresh_value(model: Model, problem: Problem, x: Any, seed: Array, n: int, mesh: Any) -> Estimate:
    plan = Plan.of(best_sampling(model, x, problem.args, n), None, mesh)
    value, first = sample_value(model, x, problem.args, seed, plan.size(n), plan)
    value = with_known_counts(value)
    raise_on_failure(value, model, x, problem.args, seed, first, plan)
    return value


def _report(problem: Problem, search: Search, key: Array, n: int, mesh: Any) -> Solution:
    objective, *constraints = problem.models
    if not is_traced(search.status) and Status(int(search.status)).is_failure:
        n = min(n, 2048)  # enough to name the cause
    value = search.value or _fresh_value(objective, problem, search.x, key, n, mesh)
    status = search.status
    if is_traced((status, value)):
        status = jnp.where(value.status != 0, value.status, status)
    return Solution(
        search.x, value, status, search.replications, search.history, search.gap,
        tuple(_fresh_value(model, problem, search.x, key, n, mesh) for model in constraints),
        search.effective_n, search.details, search.notes, problem.maximize, problem.names,
    )  # fmt: skip


def _raise_or_warn(solution: Solution) -> Solution:
    status = Status(int(solution.status))
    if status.is_failure:
        where = ", ".join(f"{name} = {value:g}" for name, value in list(solution.labelled.items())[:6])
        raise SimulationError(f"the search failed at or next to {where}. {status.message}")
    if status != Status.OK:
        warnings.warn(f"solve did not converge. {status.message}", SimulationWarning, stacklevel=4)
    return replace(solution, status=status, replications=int(solution.replications))


@in_model_precision
def solve(
    problem: Problem,
    key: Array,
    solver: Solver | None = None,
    *,
    budget: int | None = None,
    report_n: int = REPORT_SAMPLE,
    progress: bool = False,
    time_limit: float | None = None,
) -> Solution:
    """Finds the best decision for `problem`, and estimates its value on a fresh sample.

    With no solver it checks the gradient, picks a valid estimator, and grows the sample until the gap is small:
    see `sj.Auto`. With `sj.SA` or `sj.SAA` it also works under `jit` and `vmap`, where a failure is a status.
    Called eagerly, a failure raises `sj.SimulationError`, a search that did not converge warns, and Ctrl-C
    returns the best decision so far. `jax.grad` of the solution's `x` and `value.mean`, in the problem's `args`
    and in the numbers of its feasible set, gives the derivatives of the true optimum.

    Args:
        budget: the most replications that the search may use.
        report_n: replications in the fresh sample, which the budget does not count.
        progress: show a progress bar.

    >>> solution = sj.solve(sj.problems.newsvendor(case=2), jax.random.key(0))
    >>> np.round(solution.x).tolist(), round(float(solution.value.mean), 1)
    ([11.0, 10.0], 17.0)
    """
    problem, report_n = as_problem(problem), checks.sample_size(report_n, "report_n")
    budget = None if budget is None else checks.count("budget", budget)
    if solver is not None and not isinstance(solver, Solver):
        hint = f": write {solver.__name__}()" if isinstance(solver, type) else ""
        raise TypeError(f"solver must be a solver such as sj.SA() or sj.SAA(), got {solver!r}{hint}")
    solver = problem.models[0].own_solver(solver)
    if problem.feasible_set.discrete:
        solver = discrete_solver(problem, solver, budget)
    solver = solver or Auto()
    detached = detach(problem)
    time_limit = None if time_limit is None else checks.seconds("time_limit", time_limit)
    with _progress_bar(progress, budget), deadline.within(time_limit):
        search = solver.search(detached, subkey(key, 1), budget)
        if not deadline.seconds_left() and search.status == Status.INTERRUPTED:
            search = replace(search, status=Status.TIME_LIMIT)
    solution = _report(detached, search, subkey(key, 2), report_n, getattr(solver, "mesh", None))
    if not is_traced(solution):
        for model in problem.models:
            if cause := warn_of_misuse(model, solution.x, detached.args, subkey(key, 2)):
                solution = replace(solution, notes=(*solution.notes, f"the model looks wrong. {cause}"))
        solution = _raise_or_warn(solution)
    return attach(problem, solution, subkey(key, 3), search.estimator)
