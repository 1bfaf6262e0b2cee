"""Stochastic approximation: Robbins-Monro, Kiefer-Wolfowitz, and Polyak-Ruppert averaging."""

import functools
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax

from simjax import checks
from simjax.compiling.algebra import algebra
from simjax.compiling.namespace import select, xp
from simjax.compiling.programs import program
from simjax.errors import BudgetTooSmall
from simjax.gradients.differences import Differences
from simjax.gradients.estimator import Setting
from simjax.gradients.sampler import Sampler
from simjax.program.problem import Problem, as_problem
from simjax.program.solution import History, Search
from simjax.random.designs import Sampling
from simjax.random.threefry import subkey
from simjax.records import Array, PyTree, as_jax, is_traced, record, replace
from simjax.simulation.engine.moments import Moments
from simjax.simulation.engine.replicate import Plan
from simjax.simulation.engine.threads import workers
from simjax.simulation.reading import closes_over_tracer, is_open_ended
from simjax.solvers.approximation import estimates
from simjax.solvers.approximation.estimates import Running
from simjax.solvers.approximation.moves import Walk, conclude, move, start_walk
from simjax.solvers.solver import Solver, replications, report_progress, report_value, samplers_of
from simjax.status import Status

DEFAULT_STEPS, DEFAULT_BATCH = 1000, 64
AVERAGE_FROM = 0.3  # of the steps
_MOST_RECORDS, _RECORDS_A_CALL = 1000, 50
_GROUP_FROM, _LARGEST_GROUP = 32, 32  # variables; replications
_LARGE_STEP = 10**7  # operations, which take longer than handing them to threads does
_WIDE_BATCH = 256
_MOST_RECORDED = 2**24  # numbers in a history


@record
class SAState:
    """One run of `sj.SA` between steps: the iterate `x`, the `average` so far, and the last batch's `value`."""

    walk: Walk
    value: Array
    count: Array
    status: Array
    stopped: Array
    running: tuple[Running, ...]
    seed: Array
    first_difference: Array  # in the decision's units if given, else as a share of its size
    stop_below: Array

    @property
    def x(self) -> PyTree:
        return self.walk.region.layout.unravel(self.walk.x)

    @property
    def average(self) -> PyTree:
        return self.walk.region.layout.unravel(self.walk.averaging.average)


@dataclass(frozen=True)
class _Rule:
    """All that shapes the compiled step."""

    samplers: tuple[Sampler, ...]
    optimizer: Any
    batch: int
    sign: int
    absolute_differences: bool
    needs_baseline: bool  # before the first move, so the first batch only measures it

    @property
    def cost(self) -> int:
        return self.batch * sum(sampler.cost for sampler in self.samplers)

    @property
    def differences(self) -> Differences | None:
        return next((s.estimator for s in self.samplers if isinstance(s.estimator, Differences)), None)


def _difference_steps(rule: _Rule, state: SAState) -> Array:
    if rule.differences is None:
        return None
    step, walk = (
        state.first_difference * (state.count + 1.0) ** (-1 / (2 * rule.differences.order + 2)),
        state.walk,
    )
    if rule.absolute_differences:
        return step
    # The average, unlike the iterate, barely depends on recent noise.
    return step * walk.region.typical_size(xp.maximum(xp.abs(walk.averaging.average), 0.2 * walk.scale))


def _request(rule: _Rule, state: SAState) -> tuple[Array, Array, list[Setting]]:
    """The x, the seed and each model's setting for the next batch."""
    step, region = _difference_steps(rule, state), state.walk.region
    settings = [
        estimates.setting(running, region, None if sampler.estimator.kind else step)
        for sampler, running in zip(rule.samplers, state.running, strict=True)
    ]
    return state.walk.x, subkey(state.seed, state.count), settings


def _simulate(rule: _Rule, args: tuple, x: Array, seed: Array, settings: list[Setting]) -> list[Moments]:
    pairs = zip(rule.samplers, settings, strict=True)
    return [sampler.moments(x, args, setting, seed, rule.batch) for sampler, setting in pairs]


def _advance(rule: _Rule, state: SAState, samples: list[Moments]) -> SAState:
    batches = [
        estimates.absorb(sampler, running, sample, state.walk.x, state.count)
        for sampler, running, sample in zip(rule.samplers, state.running, samples, strict=True)
    ]
    objective, constraints = batches[0], batches[1:]
    walk, length = move(
        rule.optimizer,
        state.walk,
        rule.sign * objective.gradient,
        rule.sign * objective.value,
        constraints,
        state.count,
    )
    status = functools.reduce(xp.maximum, [batch.status for batch in batches])
    status = xp.where((status == 0) & ~xp.isfinite(walk.x).all(), int(Status.UNBOUNDED), status)
    moves = (status == 0) & ~(rule.needs_baseline & (state.count == 0))
    return replace(
        state,
        walk=select(moves, walk, state.walk),
        value=objective.value,
        count=state.count + 1,
        status=status,
        stopped=(status != 0) | (moves & (length < state.stop_below)),
        running=tuple(batch.running for batch in batches),
    )


@program(statics=1)
def _step(rule: _Rule, args: tuple, state: SAState) -> SAState:
    return _advance(rule, state, _simulate(rule, args, *_request(rule, state)))


def _turn(rule: _Rule, state: SAState, samples: list[Moments]) -> tuple[SAState, tuple]:
    """All of a step but its simulation."""
    state = _advance(rule, state, samples)
    return state, _request(rule, state)


@program(statics=2)
def _scan(
    rule: _Rule, records: int, args: tuple, state: SAState, stride: Array, steps: Array
) -> tuple[SAState, tuple]:
    def until_next_record(state: SAState, _: None) -> tuple[SAState, tuple]:
        last = jnp.minimum(state.count + stride, steps)
        state = lax.while_loop(
            lambda s: (s.count < last) & ~s.stopped, functools.partial(_step, rule, args), state
        )
        return state, (state.walk.x, state.value, state.count)

    return lax.scan(until_next_record, state, length=records)


@dataclass(frozen=True, eq=False)
class SA(Solver):
    """Projected stochastic approximation: `x <- project(x - step * gradient)`, on a new batch each step.

    With `estimator=sj.FiniteDifference()` it is Kiefer-Wolfowitz, with differences that shrink like k^(-1/6)
    (forward ones like k^(-1/4)). It finds a local optimum, and counts as converged when its later iterates
    wander without drifting (Kim, "Gradient-Based Simulation Optimization", section 4).

    Args:
        optimizer: an optax optimizer, or a schedule or number for the gain of plain Robbins-Monro. The default
            tunes its own steps, whatever the units of x and of the cost.
        steps, batch: by default 1,000 steps of 64 replications, or whatever fits the budget.
        average: return the mean of the last 70% of the iterates, not the last one. A number between 0 and 1
            gives another share.
        stop_below: Kim's rule: stop once an update is shorter than this.
        estimator, sampling, controls, mesh: as in `sj.gradient`.

    >>> solution = sj.solve(sj.problems.newsvendor(case=1), jax.random.key(0), sj.SA())
    >>> np.round(solution.x).tolist()
    [11.0, 17.0]
    """

    optimizer: Any = None
    _: KW_ONLY
    steps: int | None = None
    batch: int | None = None
    estimator: Any = None
    average: bool | float = True
    stop_below: Array = None
    sampling: Sampling | None = None
    controls: Any = None
    mesh: Any = None

    def __post_init__(self) -> None:
        for name in ("steps", "batch"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checks.count(name, getattr(self, name)))
        if self.stop_below is not None:
            checks.positive("stop_below", self.stop_below)
        if not 0 <= self.average <= 1:
            raise ValueError(f"average must be True, False or a share between 0 and 1, got {self.average!r}")
        object.__setattr__(self, "optimizer", as_optimizer(self.optimizer))

    def _plan(self, problem: Problem, budget: int | None) -> tuple[_Rule, int]:
        samplers = samplers_of(
            self, as_problem(problem), need_value=bool(problem.subject_to), need_covariance=False
        )
        plan, x = samplers[0].plan, problem.layout.ravel(problem.x0)
        least = 2 if any(sampler.model.is_ratio for sampler in samplers) else 1
        batch = self.batch or DEFAULT_BATCH
        if self.batch is None and budget is not None:
            affordable = budget // sum(sampler.cost for sampler in samplers)
            batch = max(
                affordable // (self.steps or int(np.clip(5 * affordable**0.5, 1, 2 * DEFAULT_STEPS))), least
            )
        if batch < least:
            raise ValueError(
                "batch must be at least 2 for a steady-state ratio, whose gradient one cycle biases"
            )
        absolute = any(getattr(sampler.estimator, "step", None) is not None for sampler in samplers)
        needs_baseline, batch = (
            any(sampler.pilot_size(x, problem.args) for sampler in samplers),
            plan.size(batch),
        )
        samplers = tuple(_grouped(sampler, batch) for sampler in samplers)
        rule = _Rule(samplers, self.optimizer, batch, problem.sign, absolute, needs_baseline)
        if budget is None:
            return rule, self.steps or DEFAULT_STEPS
        if budget < rule.cost:
            raise BudgetTooSmall(
                f"budget={budget} is less than one step, which takes {rule.cost} replications"
            )
        return rule, min(self.steps or budget, budget // rule.cost)

    def _init(self, rule: _Rule, steps: int, problem: Problem, key: Array) -> SAState:
        estimator, layout = rule.differences, problem.layout
        first: Array = None
        if estimator is not None:
            fine = estimator.common and estimator.order == 1
            first = (
                layout.spread(estimator.step, "step") if rule.absolute_differences else 0.03 if fine else 0.2
            )
        skipped = int(steps * (AVERAGE_FROM if isinstance(self.average, bool) else 1 - self.average))
        stop_below = 0.0 if self.stop_below is None else self.stop_below
        return _start(
            rule,
            problem.region,
            layout.ravel(problem.x0),
            problem.args,
            subkey(key, 0),
            skipped,
            first,
            stop_below,
        )

    def init(self, problem: Problem, key: Array) -> SAState:
        """The state before the first step, for a loop of your own."""
        return self._init(*self._plan(problem, None), problem, key)

    def step(self, problem: Problem, state: SAState) -> SAState:
        """One batch and one move. Pure, so it can go inside `jit` and `scan`."""
        return _step(self._plan(problem, None)[0], problem.args, state)

    def search(self, problem: Problem, key: Array, budget: int | None) -> Search:
        rule, steps = self._plan(problem, budget)
        state = self._init(rule, steps, problem, key)
        stride = -(-steps // int(np.clip(_MOST_RECORDED // problem.layout.size, 1, _MOST_RECORDS)))
        records = -(-steps // stride)
        interrupted = False
        if is_traced(state):
            state, trace = _scan(rule, records, problem.args, state, stride, steps)
        else:
            run = _step_in_threads if _is_large(rule, problem) else _scan_in_pieces
            state, trace, interrupted = run(rule, problem.args, state, stride, steps)
        x, status = conclude(state.walk, bool(self.average), state.status, state.stopped)
        if budget is not None and steps < (self.steps or budget + 1):
            status += (status == int(Status.STEP_LIMIT)) * (Status.BUDGET - Status.STEP_LIMIT)
        state = state if is_traced(state) else jax.device_get(state)
        return Search(
            x=as_jax(problem.layout.unravel(x)),
            status=int(Status.INTERRUPTED) if interrupted else status,
            replications=replications(state.count, rule.cost, steps),
            history=History(
                problem.layout.unravel(trace[0]), trace[1], replications(trace[2], rule.cost, steps)
            ),
            samplers=rule.samplers,
            wandered=True,
            effective_n=-state.walk.averaging.waiting * float(rule.batch) if self.average else None,
            estimator=self.estimator,
            notes=(f"stochastic approximation, {steps:,} steps of {rule.batch:,}",),
        )


def as_optimizer(optimizer: Any) -> Any:
    if optimizer is None or (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        return optimizer
    if callable(optimizer):
        if getattr(optax, name := getattr(optimizer, "__name__", ""), None) is optimizer:
            raise TypeError(f"optimizer must be built: write optax.{name}(learning_rate)")
        return optax.sgd(optimizer)
    if isinstance(optimizer, str):
        raise TypeError(f"optimizer must be an optax optimizer, a schedule or a number, got {optimizer!r}")
    return optax.sgd(checks.positive("optimizer (a gain)", optimizer))


@program(statics=1)
def _start(
    rule: _Rule,
    region: Any,
    x: Array,
    args: tuple,
    seed: Array,
    skipped: Array,
    first: Array,
    stop_below: Array,
) -> SAState:
    zero = jnp.zeros((), np.int32)
    walk = start_walk(rule.optimizer, region, x, skipped, len(rule.samplers) - 1)
    running = tuple(estimates.start(sampler, walk.x, args, region) for sampler in rule.samplers)
    first, stop_below = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), (first, stop_below))
    return SAState(
        walk, jnp.full((), jnp.nan, x.dtype), zero, zero, jnp.array(False), running, seed, first, stop_below
    )


def _scan_in_pieces(
    rule: _Rule, args: tuple, state: SAState, stride: int, steps: int
) -> tuple[SAState, tuple, bool]:
    """The same scan in a few calls, between which progress shows and Ctrl-C is heard."""
    pieces = [
        (
            np.zeros((0, len(state.walk.x)), state.value.dtype),
            np.zeros(0, state.value.dtype),
            np.zeros(0, int),
        )
    ]
    interrupted = False
    try:
        while int(state.count) < steps and not state.stopped:
            following, piece = _scan(rule, _RECORDS_A_CALL, args, state, stride, steps)
            if is_traced(following):  # the model or the args hold a tracer
                state, trace = _scan(rule, -(-steps // stride), args, state, stride, steps)
                return state, trace, False
            pieces.append(jax.device_get(piece))
            state = following
            report_value(pieces[-1][1].mean())
            report_progress(int(state.count) * rule.cost, steps * rule.cost)
    except KeyboardInterrupt:
        interrupted = True
    kept = -(-int(state.count) // stride)
    return state, tuple(np.concatenate(part)[:kept] for part in zip(*pieces, strict=True)), interrupted


def _grouped(sampler: Sampler, batch: int) -> Sampler:
    """With many variables, a gradient for each replication is most of the work, and SA needs only their mean."""
    plain = sampler.plan == Plan() and not (sampler.controls or sampler.model.is_ratio)
    if sampler.layout.size < _GROUP_FROM or sampler.estimator.kind is None or not plain:
        return sampler
    return replace(sampler, group=max(size for size in range(1, _LARGEST_GROUP + 1) if batch % size == 0))


def _is_large(rule: _Rule, problem: Problem) -> bool:
    x, args = problem.layout.ravel(problem.x0), problem.args
    work = rule.batch * sum(2 * sampler.cost * sampler.operations(x, args) for sampler in rule.samplers)
    # The turns of a `while_loop` are only guessed, so there the batch itself must be wide.
    if rule.batch < _WIDE_BATCH and any(is_open_ended(model, problem.x0, args) for model in problem.models):
        return False
    traced = any(closes_over_tracer(model, problem.x0, args) for model in problem.models) or is_traced(args)
    return work >= _LARGE_STEP and rule.samplers[0].plan.mesh is None and workers() > 1 and not traced


def _step_in_threads(
    rule: _Rule, args: tuple, state: SAState, stride: int, steps: int
) -> tuple[SAState, tuple, bool]:
    """The same steps driven from Python, so that the engine can share each batch among the cores."""
    shared = replace(rule, samplers=tuple(s.for_every_core(rule.batch) for s in rule.samplers))
    # An optax optimizer is JAX code. The default rule also runs in NumPy, with nothing to compile.
    turn = (algebra if rule.optimizer is None else program)(statics=1)(_turn)
    records, interrupted = [], False
    try:
        request = algebra(statics=1)(_request)(rule, state)
        for count in range(1, steps + 1):
            state, request = turn(rule, state, _simulate(shared, args, *jax.tree.map(np.asarray, request)))
            if state.stopped or count % stride == 0 or count == steps:
                records.append((np.asarray(state.walk.x), np.asarray(state.value), count))
                report_value(np.mean([record[1] for record in records[-_RECORDS_A_CALL:]]))
            report_progress(count * rule.cost, steps * rule.cost)
            if state.stopped:
                break
    except KeyboardInterrupt:
        interrupted = True
    records = records or [(np.asarray(state.walk.x), np.asarray(state.value), int(state.count))]
    return state, tuple(map(np.array, zip(*records, strict=True))), interrupted
