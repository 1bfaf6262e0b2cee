"""What `solve` asks of a solver, and the loop and progress reports that solvers share."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from jax import lax

from simjax import deadline
from simjax.gradients.sampler import Sampler
from simjax.program.problem import Problem
from simjax.program.solution import Search
from simjax.records import Array, is_traced
from simjax.simulation.engine.replicate import Plan

S = TypeVar("S")
_listener: contextvars.ContextVar[Callable[[int, int | None], None] | None] = contextvars.ContextVar(
    "simjax_progress", default=None
)


class Solver:
    """Base class of solvers."""

    def search(self, problem: Problem, key: Array, budget: int | None) -> Search:
        """Looks for the best decision with at most `budget` replications. Failure is a status, not an error."""
        raise NotImplementedError


def samplers_of(solver: Any, problem: Problem, **needs: bool) -> tuple[Sampler, ...]:
    """The objective's sampler, then each constraint's, from a solver's sampling fields."""
    plan = Plan.of(solver.sampling, None, solver.mesh)
    return tuple(
        Sampler.of(model, solver.estimator, problem.layout, plan, solver.controls, **needs)
        for model in problem.models
    )


def report_progress(replications: Array, total: int | None = None) -> None:
    listener = _listener.get()
    if listener is not None and not is_traced(replications):
        listener(int(replications), total)
    deadline.check()


@contextlib.contextmanager
def listening(listener: Callable[[int, int | None], None] | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextlib.contextmanager
def counting_from(spent: int, total: int | None) -> Iterator[None]:
    """Reports an inner solver's progress as part of the outer one's."""
    outer = _listener.get()
    with listening(outer and (lambda done, _: outer(spent + done, total))):
        yield


def run_until(done: Callable[[S], Array], step: Callable[[S], S], state: S) -> tuple[S, bool]:
    """The last state, and whether Ctrl-C ended the loop.

    Traced, this is `lax.while_loop`. Eagerly, the same steps are driven from Python, which lets each use all
    cores and share its compiled program with other calls.
    """
    try:
        while not is_traced(state):
            if done(state):
                return state, False
            state = step(state)
    except KeyboardInterrupt:
        return state, True
    return lax.while_loop(lambda state: ~done(state), step, state), False
