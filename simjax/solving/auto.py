"""The default solver: checks the gradient, picks a method, grows the sample and certifies the answer."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from simjax import checks
from simjax.gradients.autodiff import Mixed
from simjax.gradients.checking.choice import check_route, choose_estimator
from simjax.gradients.differences import Differences, FiniteDifference
from simjax.gradients.sampler import Sampler
from simjax.gradients.spsa import SPSA
from simjax.program.gap_bound import gap_from_batches
from simjax.program.problem import Problem
from simjax.program.solution import Gap, History, Search
from simjax.random.designs import Sobol
from simjax.random.threefry import subkey
from simjax.records import Array, is_traced, replace
from simjax.simulation.engine.replicate import Plan
from simjax.simulation.estimate import best_sampling, sample_value
from simjax.solvers.approximation.sa import DEFAULT_BATCH, DEFAULT_STEPS, SA
from simjax.solvers.derivative_free.compass import Compass
from simjax.solvers.sample_average.growing import (
    DEFAULT_BUDGET,
    GrowingSAA,
    default_tolerance,
    join_histories,
)
from simjax.solvers.solver import Solver, counting_from, listening
from simjax.status import Status
from simjax.validation.gap import solve_batch

_CHECK_SHARE, _RECHECK_SHARE, _ROUGH_SHARE = 0.08, 0.04, 0.25  # of the budget
_ROUTE_SHARE, _SCOUT_SHARE, _COMPASS_SHARE = 0.03, 0.1, 0.6
_RECHECK_FROM, _ROUTE_FROM = 5000, 500  # a smaller budget is better spent on the search
_SHORTEST_ROUTE_CHECK, _BISECTIONS = 24, 6
_SAA_BUDGET, _SAA_VARIABLES = 20_000, 100  # SAA wants this many replications for each of at most this many
_BATCHES, _FIRST_GAP_SAMPLE, _LEVEL = 20, 1024, 0.95
_GROWTH, _MOST_ROUNDS = 4, 4
_USABLE = (Status.OK, Status.STEP_LIMIT, Status.BUDGET)


@dataclass(frozen=True, eq=False, kw_only=True)
class Auto(Solver):
    """What `sj.solve` runs on a continuous problem when given no solver. `solution.notes` says what it chose.

    It checks the gradient at x0, along the way and near the optimum, and takes the first valid of autodiff, the
    score function and finite differences, which a compass search follows up if the expected cost itself jumps.
    It searches by growing SAA where sample paths are continuous and the budget is ample, and otherwise by SA. It
    then bounds the gap, and goes on with larger samples until the bound meets `tolerance` or the budget is spent.
    There is no bound with finite differences, with `subject_to`, or beyond 100 variables. The budget covers the
    checks, but not the last bound, which changes nothing. Call it eagerly, not under `jit`.

    Args:
        tolerance: for the gap, in the cost's units; by default a thousandth of the cost's standard deviation.
        certify: False skips the gap bound.

    >>> solution = sj.solve(sj.problems.newsvendor(case=2), jax.random.key(0), sj.Auto(tolerance=0.001))
    >>> bool(solution.gap.bound <= 0.001)
    True
    """

    tolerance: float | None = None
    certify: bool = True
    mesh: Any = None

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            checks.positive("tolerance", self.tolerance)

    def search(self, problem: Problem, key: Array, budget: int | None) -> Search:
        if is_traced((problem, subkey(key, 0))):
            raise TypeError(
                "the default solver decides what to run next from what it sees, so it cannot be traced: under "
                "jit or vmap, pass solver=sj.SAA() or sj.SA()"
            )
        run = _Run(self, problem, key, budget, problem.layout.ravel(problem.x0))
        try:
            run.solve()
        except KeyboardInterrupt:
            run.status, run.gap = Status.INTERRUPTED, None
        return run.result()


@dataclass
class _Run:
    """The course of one default solve."""

    options: Auto
    problem: Problem
    key: Array
    budget: int | None
    x: np.ndarray
    estimator: Any = field(default_factory=Mixed)
    reason: str = "no gradient was checked"
    shared_jumps: bool = False
    status: Status = Status.OK
    spent: int = 0
    keys_used: int = 0
    last: Search | None = None
    gap: Gap | None = None
    tolerance: float = np.inf
    histories: list[History] = field(default_factory=list)

    @property
    def limit(self) -> int:
        return self.budget or DEFAULT_BUDGET

    @property
    def left(self) -> int:
        return self.limit - self.spent

    def new_key(self) -> Array:
        self.keys_used += 1
        return subkey(self.key, self.keys_used)

    def sampler(self, model: Any = None) -> Sampler:
        return Sampler.of(
            model or self.problem.model, self.estimator, self.problem.layout, Plan(), need_covariance=False
        )

    def check(self, share: float) -> bool:
        """Updates the estimator from the evidence at x, and says whether it changed."""
        problem, before = self.problem, self.estimator
        region = problem.region
        bounds = {"scale": np.asarray(region.typical_size(self.x)), "low": region.low, "high": region.high}
        for position, model in enumerate(problem.models):
            if isinstance(self.estimator, Differences):
                break
            allowance = min(share * self.limit / len(problem.models), self.left / 2)
            choice = choose_estimator(
                self.sampler(model), self.x, problem.args, self.new_key(), allowance, **bounds
            )
            self.spent += choice.replications
            if position == 0 and choice.cost is not None:
                self.tolerance = self.options.tolerance or default_tolerance(*choice.cost) or np.inf
            if choice.estimator != self.estimator or (position == 0 and self.last is None):
                self.estimator, self.reason = choice.estimator, choice.reason
            self.shared_jumps |= choice.shared_jumps
        self.economise()
        return self.estimator != before

    def economise(self) -> None:
        if isinstance(self.estimator, Differences) and self.left < 400 * len(self.x) and len(self.x) > 2:
            self.estimator, self.reason = SPSA(), self.reason.replace("finite differences", "SPSA")

    def check_route(self, start: np.ndarray) -> bool:
        """Turns to differences if the cost jumped on the way from `start` to x, and says whether it did."""
        if self.estimator != Mixed():
            return False
        problem = self.problem
        allowance = max(_ROUTE_SHARE * self.limit, _SHORTEST_ROUTE_CHECK) / len(problem.models)
        for position, model in enumerate(problem.models):
            route = check_route(self.sampler(model), start, self.x, problem.args, self.new_key(), allowance)
            self.spent += route.replications
            if route.jumps:
                place = "a constraint" if position else "the cost"
                self.estimator, self.shared_jumps, self.status = FiniteDifference(), route.shared, Status.OK
                self.reason = f"finite differences, as autodiff misses jumps in {place} along the search"
                if position and route.rise > 0:
                    self.retreat(model, start, min(int(3 * allowance / _BISECTIONS), _FIRST_GAP_SAMPLE))
                elif not position and problem.sign * route.rise > 0:
                    self.x = start
                self.economise()
                return True
        return False

    def retreat(self, constraint: Any, inside: np.ndarray, n: int) -> None:
        """Moves x back towards `inside` until the constraint binds, as far from there its differences are zero."""
        problem, outside, key = self.problem, self.x, self.new_key()
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            value, _ = sample_value(constraint, problem.layout.unravel(middle), problem.args, key, n, Plan())
            inside, outside = (middle, outside) if value.mean <= 0 else (inside, middle)
        self.x, self.spent = inside, self.spent + _BISECTIONS * n

    @property
    def suits_saa(self) -> bool:
        samplers = [self.sampler(model) for model in self.problem.models]
        smooth = self.estimator == Mixed() and not any(
            s.pilot_size(self.x, self.problem.args) for s in samplers
        )
        return (
            smooth
            and len(self.x) <= _SAA_VARIABLES
            and self.limit >= _SAA_BUDGET * len(self.x) * len(samplers)
        )

    def growing(self, n: int = 64, tolerance: float | None = None) -> GrowingSAA:
        problem = self.problem
        sobol = all(best_sampling(model, problem.x0, problem.args, self.limit) for model in problem.models)
        sampling = Sobol() if sobol and self.estimator == Mixed() else None
        return GrowingSAA(
            n=n, tolerance=tolerance, estimator=self.estimator, sampling=sampling, mesh=self.options.mesh
        )

    def search(self, solver: Solver, budget: int) -> None:
        start = replace(self.problem, x0=self.problem.layout.unravel(self.x))
        with counting_from(self.spent, self.budget):
            found = jax.device_get(solver.search(start, self.new_key(), budget))
        self.histories.append(replace(found.history, replications=found.history.replications + self.spent))
        self.x, self.status, self.last = self.problem.layout.ravel(found.x), Status(int(found.status)), found
        self.spent += int(found.replications)
        if self.status == Status.INTERRUPTED:
            raise KeyboardInterrupt

    def improve(self, effort: float, budget: int) -> None:
        """One search from x. An `effort` of 1 should reach the tolerance on an ordinary problem."""
        if self.suits_saa:
            n = min(
                64 if effort < 1 else int(_FIRST_GAP_SAMPLE * effort),
                budget // (50 * len(self.problem.models)),
            )
            return self.search(self.growing(max(n, 16), self.tolerance / (4 * effort)), budget)
        cost = sum(self.sampler(model).cost for model in self.problem.models)
        wanted = int(effort * DEFAULT_STEPS * DEFAULT_BATCH * cost)
        share = budget if self.budget is not None and budget < _GROWTH * wanted else min(wanted, budget)
        # Differences of a rare event are mostly zero, so a small batch cannot tell where a constraint lies.
        sparse = self.problem.subject_to and isinstance(self.estimator, Differences) and share < 4000 * cost
        batch = int(np.clip(share / cost / 20, 2, 32)) if sparse else None
        return self.search(SA(batch=batch, estimator=self.estimator, mesh=self.options.mesh), share)

    def certify(self, effort: float) -> Gap:
        """Solves the batches in turn, which reuses the search's compiled programs."""
        problem, sample = self.problem, self.growing().sample_problem(self.problem)
        n = sample.samplers[0].plan.size(int(max(min(_FIRST_GAP_SAMPLE * effort, self.limit / _BATCHES), 32)))
        with listening(None):
            batches = [
                solve_batch(sample, n, problem.region, self.x, problem.args, self.new_key())
                for _ in range(_BATCHES)
            ]
        at_x, optima, statuses, evaluations = (np.array(column) for column in zip(*batches, strict=True))
        return gap_from_batches(
            problem, at_x, optima, int((statuses != 0).sum()), int(evaluations.sum()) * n, n, _LEVEL
        )

    @property
    def can_certify(self) -> bool:
        small = len(self.x) <= _SAA_VARIABLES and not self.problem.subject_to
        return self.options.certify and small and not isinstance(self.estimator, Differences)

    def solve(self) -> None:
        problem = self.problem
        self.tolerance = self.options.tolerance or np.inf
        self.check(_CHECK_SHARE)
        if self.limit >= _RECHECK_FROM:
            # A fault can hide at the start, and the cost's spread there says little of that at the optimum.
            for _ in range(2):
                start = self.x
                self.improve(0.1, int(_ROUGH_SHARE * self.left))
                if self.status.is_failure:
                    break
                if not self.check(_RECHECK_SHARE):
                    self.check_route(start)
                    break
        elif self.limit >= _ROUTE_FROM and self.estimator == Mixed():
            start = self.x
            self.search(SA(mesh=self.options.mesh, average=False), int(_SCOUT_SHARE * self.left))
            if not self.status.is_failure:
                self.check_route(start)
        if self.status.is_failure or self.status == Status.UNBOUNDED:
            return
        if (
            self.shared_jumps
            and problem.region.is_box
            and not problem.subject_to
            and self.limit >= _ROUTE_FROM
        ):
            # Differences follow a blurred cost, whose optimum is not at the foot of a step.
            self.improve(1, int((1 - _COMPASS_SHARE) * self.left))
            if self.status in (*_USABLE, Status.FLAT):
                self.search(Compass(self.options.mesh), self.left)
            return
        for effort in (_GROWTH**power for power in range(_MOST_ROUNDS)):
            self.improve(effort, self.left)
            self.gap = self.certify(effort) if self.status in _USABLE and self.can_certify else None
            met = self.status == Status.OK if self.gap is None else self.gap.bound <= self.tolerance
            price = 0 if self.gap is None else self.gap.replications
            last = effort == _GROWTH ** (_MOST_ROUNDS - 1) or self.left - price < self.spent / 2
            if met or last or self.status not in _USABLE:
                break
            self.spent += price  # the bound has steered the search, so it counts
        if self.gap is not None and np.isfinite(self.tolerance):
            self.status = Status.OK if met else Status.BUDGET if self.options.tolerance else self.status

    def result(self) -> Search:
        notes = [f"gradient by {self.reason}", *(self.last.notes if self.last else ())]
        if self.gap is not None and self.gap.bound > self.tolerance:
            notes.append(
                f"the gap bound is above the tolerance of {self.tolerance:.3g}; a larger budget would tighten it"
            )
        if isinstance(self.estimator, Differences):
            notes.append("no gap bound: sample averages with jumps cannot be solved exactly")
        layout = self.problem.layout
        start = History(layout.unravel(self.x[None]), np.array([np.nan]), np.array([0]))
        return Search(
            layout.unravel(self.x),
            self.status,
            self.spent,
            join_histories(self.histories or [start]),
            self.gap,
            effective_n=self.last and self.last.effective_n,
            estimator=self.estimator,
            notes=tuple(notes),
        )
