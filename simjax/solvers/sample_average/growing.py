"""Retrospective approximation: SAA on samples that grow until the answer is precise enough."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from simjax import checks
from simjax.errors import BudgetTooSmall
from simjax.gradients.sampler import Slope
from simjax.program.problem import Problem, as_problem
from simjax.program.solution import History, Search
from simjax.random.designs import Sampling
from simjax.random.threefry import subkey
from simjax.records import Array, float_type, is_traced, replace
from simjax.solvers.sample_average import quasi_newton
from simjax.solvers.sample_average.saa import SAAState, SampleProblem, default_evaluations, history_of
from simjax.solvers.solver import Solver, counting_from, samplers_of
from simjax.solvers.stationarity import stationarity
from simjax.status import Status

DEFAULT_BUDGET = 20_000_000
RELATIVE_TOLERANCE = 1e-3  # of the cost's standard deviation
STAGE_TOLERANCE = 0.1  # standard errors; solving a small sample more finely is wasted
_FEWEST_EVALUATIONS = 6  # a stage that cannot afford these is not begun
_LEAST_GAIN = 0.01  # of the tolerance. Among kinks the gradient never vanishes, so small gains end a stage
_LAST_GAINS = 0.05  # or gains that are this share of the stage's
_SIGNIFICANCE = 0.05

Tolerance = Callable[
    [float, float, int], float
]  # from the cost's mean and spread, and the replications spent


def default_tolerance(mean: Array, spread: Array) -> float:
    return float(RELATIVE_TOLERANCE * spread + 30 * np.finfo(float_type()).eps * abs(mean))


def join_histories(histories: list[History]) -> History:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *histories)


def _passes_test(sample: SampleProblem, state: SAAState, slopes: list[Slope]) -> bool:
    """Shapiro's test at the best point, on this stage's sample."""
    descent, slopes = jax.device_get((state.descent, slopes))
    weights = np.append(sample.sign, descent.multipliers[: len(slopes) - 1])
    covariance: Array = sum(
        weight**2 * slope.covariance for weight, slope in zip(weights, slopes, strict=True)
    )
    no_constraints = np.zeros((0, len(covariance)))  # the residual is already clear of their cone
    test = stationarity(
        descent.residual, covariance, no_constraints, descent.first_gradient, float(slopes[0].value.dof)
    )
    # With next to no noise the statistic is large at any point, and the descent's own stop decides.
    return not test.p_value < _SIGNIFICANCE or bool(quasi_newton.is_stalled(descent))


@dataclass(frozen=True, eq=False, kw_only=True)
class GrowingSAA(Solver):
    """SAA on ever larger samples, each solved roughly from the last one's answer and curvature.

    It stops as Shapiro's "Simulation Based Optimization" (section 4) advises: when the optimality test accepts
    and the noise left in the gradient is worth less than `tolerance` in cost. The test alone would accept any
    point on a small enough sample. All stages share one compiled program. Call it eagerly, not under `jit`.

    Args:
        n, growth: the first sample size, and the factor between stages.
        tolerance: in the cost's units; by default a thousandth of the cost's standard deviation.
        method: `"quasi-newton"`, or `"armijo"` for steepest descent with backtracking.
        estimator, sampling, controls, mesh: as in `sj.gradient`.

    >>> solution = sj.solve(sj.problems.newsvendor(case=2), jax.random.key(0), sj.GrowingSAA(tolerance=0.002))
    >>> np.round(solution.x).tolist()
    [11.0, 10.0]
    """

    n: int = 64
    growth: float = 4.0
    tolerance: float | None = None
    method: str = "quasi-newton"
    estimator: Any = None
    sampling: Sampling | None = None
    controls: Any = None
    mesh: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.sample_size(self.n))
        if not self.growth > 1:
            raise ValueError(f"growth must be more than 1, got {self.growth!r}")
        if self.method not in ("quasi-newton", "armijo"):
            raise ValueError(f"method must be 'quasi-newton' or 'armijo', got {self.method!r}")
        if self.tolerance is not None:
            checks.positive("tolerance", self.tolerance)

    def sample_problem(self, problem: Problem) -> SampleProblem:
        samplers = samplers_of(self, as_problem(problem))
        steady = tuple(replace(sampler, plan=replace(sampler.plan, one_program=True)) for sampler in samplers)
        return SampleProblem(steady, problem.sign, self.method == "armijo")

    def search(self, problem: Problem, key: Array, budget: int | None) -> Search:
        if is_traced((problem, subkey(key, 0))):
            raise TypeError(
                "GrowingSAA decides its sample sizes as it goes, so it cannot be traced: use sj.SAA(n)"
            )
        return self.grow(
            problem, key, budget, lambda mean, spread, _: self.tolerance or default_tolerance(mean, spread)
        )[0]

    def grow(
        self, problem: Problem, key: Array, budget: int | None, tolerance_for: Tolerance
    ) -> tuple[Search, Array]:
        """The search, and the inverse Hessian that it learned, or None where kinks have spoiled that."""
        sample, args = self.sample_problem(problem), problem.args
        size, limit = sample.samplers[0].plan.size, budget or DEFAULT_BUDGET
        histories: list[History] = []
        n, spent, x = size(self.n), 0, problem.layout.ravel(problem.x0)
        length, pilot = default_evaluations(len(x)), sample.pilot_cost(x, args)
        if limit < pilot + 2 * n * sample.cost:
            raise BudgetTooSmall(f"budget={budget} is less than two evaluations of the first sample: lower n")
        state = sample.start(problem.region, x, args, subkey(key, 0), n, STAGE_TOLERANCE, length)
        if not problem.subject_to:
            state = replace(state, descent=quasi_newton.content_with(state.descent, _LAST_GAINS))
        tolerance = tolerance_for(0.0, 0.0, 0)
        while True:
            each = n * sample.cost
            spent += pilot
            if not problem.subject_to:  # there a step may be worth taking for the constraints alone
                least_gain = np.full_like(state.descent.t, _LEAST_GAIN * tolerance)
                state = replace(state, descent=replace(state.descent, least_gain=least_gain))
            with counting_from(spent, budget):
                state, interrupted = sample.solve(state, args, n, min(length, (limit - spent) // each - 1))
            if interrupted and not state.evaluations:
                status, histories = Status.INTERRUPTED, histories or [history_of(state, spent, each)]
                break
            histories.append(history_of(state, spent, each))
            spent += int(state.evaluations) * each
            status = Status(max(int(state.descent.status), 0))
            if interrupted or status not in (Status.OK, Status.INFEASIBLE):
                status = Status.INTERRUPTED if interrupted else status
                break
            spent += each
            at_best = replace(state, descent=replace(state.descent, trial=state.descent.best.x))
            try:
                slopes = sample.evaluate(at_best, args, n)
                tolerance = tolerance_for(float(slopes[0].value.mean), float(slopes[0].spread), spent)
            except KeyboardInterrupt:
                status = Status.INTERRUPTED
                break
            solved = state.done and status == Status.OK and len(histories) > 1
            if solved and self._loss(state, slopes) <= tolerance and _passes_test(sample, state, slopes):
                break
            affordable = (limit - spent - pilot) // (_FEWEST_EVALUATIONS * sample.cost)
            following = min(size(int(np.ceil(n * self.growth))), size(max(affordable - size(1), 1)))
            if following <= n or (status == Status.INFEASIBLE and len(histories) > 2):
                status = status or Status.BUDGET
                break
            n = following
            state = self._next_stage(sample, state, args, subkey(key, len(histories)), n)
        note = f"SAA on {len(histories)} growing samples, the last of {n:,}"
        found = Search(
            x=state.x,
            status=status,
            replications=spent,
            history=join_histories(histories),
            samplers=sample.samplers,
            effective_n=n,
            estimator=self.estimator,
            notes=(note,),
        )
        return found, quasi_newton.curvature(state.descent)

    def _next_stage(
        self, sample: SampleProblem, state: SAAState, args: tuple, seed: Array, n: int
    ) -> SAAState:
        descent = quasi_newton.restart(state.descent)
        if (inverse := quasi_newton.curvature(state.descent)) is not None:
            descent = replace(descent, inverse=inverse)
        settings = sample.settings(
            descent.region, descent.trial, args, seed, n, descent.region.typical_size(descent.trial)
        )
        return replace(
            state,
            descent=descent,
            settings=settings,
            seed=seed,
            evaluations=np.int32(0),
        )

    def _loss(self, state: SAAState, slopes: list[Slope]) -> float:
        """What the noise in this stage's sample may cost."""
        descent = jax.device_get(state.descent)
        free = (descent.best.x > descent.region.low) & (descent.best.x < descent.region.high)
        # Twice the expected loss, by the quadratic model; and, since kinks shrink that model, by the last gain.
        modelled = np.sum((descent.inverse * np.asarray(slopes[0].covariance))[np.ix_(free, free)])
        observed = 2 * abs(float(state.path[0, -1] - state.value)) / self.growth
        constrained = np.sum(descent.multipliers[: len(slopes) - 1] * descent.best.value_errors[1:])
        return max(modelled, observed, 0.1 * constrained)
