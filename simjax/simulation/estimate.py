"""The expected cost, with its standard error."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simjax import checks
from simjax.compiling.algebra import algebra
from simjax.compiling.namespace import product, xp
from simjax.display import Rows, Summary, to_error, with_error
from simjax.errors import SimulationError
from simjax.random.designs import SOBOL_DIMENSIONS, Sampling, Sobol
from simjax.random.stream import Mode, Stream, in_mode, open_stream
from simjax.random.threefry import subkey
from simjax.records import Array, PyTree, as_jax, float_type, is_traced, record, replace
from simjax.simulation.audit import invalid_parameter
from simjax.simulation.controls import Controls, as_controls, regress_out
from simjax.simulation.engine.moments import NO_FAILURE, Moments
from simjax.simulation.engine.replicate import Plan, replicate
from simjax.simulation.layout import as_arrays
from simjax.simulation.misuse import warn_of_misuse
from simjax.simulation.model import Model, Outcome, as_args, as_model, scalar, traits
from simjax.simulation.precision import in_model_precision
from simjax.status import Status

PILOT = 128  # replications that set a baseline
_FEWEST_SOBOL_POINTS = 1024
_LARGEST_TABULATED_DOF = 30


def student_quantile(probability: float, dof: Array) -> Array:
    from scipy.special import stdtrit

    if not is_traced(dof):
        return stdtrit(np.maximum(np.asarray(dof, np.float64), 1), probability)
    # The quantile is nearly linear in 1 / dof.
    nodes = np.concatenate([[1e12, 1e3, 300, 120, 60, 40], np.arange(_LARGEST_TABULATED_DOF, 0, -1)])
    return jnp.interp(1 / jnp.maximum(dof, 1), 1 / nodes, stdtrit(nodes, probability))


@record
class Estimate(Summary):
    """A `mean` with its `stderr`, from `n` replications.

    `dof` is the degrees of freedom of the standard error. `nonfinite` counts replications that were NaN or
    infinite and `unfinished` those that passed a step limit; if either is not zero, the mean is NaN.

    >>> result = sj.estimate(lambda x, key: x * jax.random.uniform(key), 2.0, jax.random.key(0), n=10_000)
    >>> low, high = result.interval(0.999)
    >>> bool(low < 1 < high), result.n
    (True, 10000)
    """

    mean: Array
    stderr: Array
    n: Array
    dof: Array
    nonfinite: Array = 0
    unfinished: Array = 0

    @property
    def status(self) -> Any:
        """`sj.Status.OK`, `NONFINITE` or `UNFINISHED`; an integer array when traced or batched."""
        code = (self.unfinished > 0) * int(Status.UNFINISHED) + (self.unfinished == 0) * (self.nonfinite > 0)
        return code if is_traced(code) or np.ndim(code) else Status(int(code))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Student's confidence interval, which assumes that the mean is close to normal."""
        half = self.stderr * student_quantile((1 + checks.probability("level", level)) / 2, self.dof)
        return self.mean - half, self.mean + half

    def __str__(self) -> str:
        return repr(self) if is_traced(self) or self._is_batched() else self._line()

    def _line(self) -> str:
        if self.status != Status.OK:
            return f"failed: {failure_count(self)}"
        if self.stderr == 0:
            return f"{float(self.mean):.9g} (no sampling error seen, n = {int(self.n):,})"
        low, high = (to_error(end, self.stderr) for end in self.interval())
        return f"{with_error(self.mean, self.stderr)} (95% interval {low} to {high}, n = {int(self.n):,})"

    def _is_batched(self) -> bool:
        return np.ndim(self.mean) > 0

    def _rows(self) -> Rows:
        return [("mean", self._line())]


def failure_count(value: Estimate) -> str:
    if value.unfinished:
        return f"{int(value.unfinished):,} of {int(value.n):,} replications passed the step limit"
    return f"{int(value.nonfinite):,} of {int(value.n):,} replications were NaN or infinite"


def raise_on_failure(
    value: Estimate, model: Model, x: PyTree, args: tuple, seed: Array, first: Array, plan: Plan
) -> None:
    """Eagerly, turns a failed estimate into an error that names the cause."""
    if is_traced(value) or value.status == Status.OK:
        return
    cause = value.status.message
    if value.status == Status.NONFINITE and first != NO_FAILURE and model.has_density:
        rng = open_stream(seed, int(first), int(value.n), plan.sampling)
        if (error := model.explain_failure(x, rng)) is not None:
            raise SimulationError(f"{failure_count(value)}: {error}")
        invalid = invalid_parameter(model, x, args, rng)
        if invalid:
            raise InvalidParameter(f"{failure_count(value)}: {invalid}. Check x and args, or bound x.")
    raise SimulationError(f"{failure_count(value)}. {cause}")


class InvalidParameter(SimulationError, ValueError):
    """A distribution's parameter was out of range at run time."""


def terms(outcome: Outcome) -> Array:
    """What is averaged: the cost, and for a ratio its length too."""
    cost = scalar(outcome.cost)
    return cost[None] if outcome.length is None else jnp.stack([cost, outcome.length])


def value_of(sample: Moments, ratio: bool, baseline: Array, n: Array) -> Estimate:
    """The estimate from moments that start with `terms`; for a ratio, by the delta method."""
    mean, variance = sample.mean[0], sample.variance[0]
    if ratio:
        excess = mean / sample.mean[1]
        slope = xp.stack([1.0, -excess]) / sample.mean[1]
        mean, variance = baseline + excess, product(product(slope, sample.covariance[:2, :2]), slope)
    poison = xp.where(sample.nonfinite + sample.unfinished > 0, np.nan, 0)
    stderr = xp.sqrt(xp.maximum(variance, 0))
    return Estimate(mean + poison, stderr + poison, n, sample.count - 1, sample.nonfinite, sample.unfinished)


@dataclass(frozen=True)
class _Cost:
    model: Model
    controls: Controls

    def __call__(self, rng: Stream, operands: PyTree) -> tuple[Array, Array]:
        x, args, baseline = operands
        outcome = self.model.run(x, in_mode(rng, Mode("pathwise")), args, baseline)
        deviations = [control.deviation(x, rng, args) for control in self.controls]
        return jnp.concatenate([terms(outcome), *deviations]), outcome.unfinished


@algebra(statics=1)
def _summarise(ratio: bool, sample: Moments, baseline: Array, n: Array) -> Estimate:
    return value_of(regress_out(sample, 1 + ratio), ratio, baseline, n)


def sample_value(
    model: Model,
    x: PyTree,
    args: tuple,
    seed: Array,
    n: Array,
    plan: Plan,
    controls: Controls = (),
    baseline: Array = None,
) -> tuple[Estimate, Array]:
    """The estimate and the first replication that failed, with no checks and no errors."""
    if baseline is None:
        baseline = (
            pilot_baseline(model, x, args, seed, as_for=plan.as_for)
            if model.is_ratio
            else np.zeros((), float_type())
        )
    full = model.is_ratio or bool(controls)
    sample = replicate(_Cost(model, controls), (x, args, baseline), seed, n, plan, full=full)
    return _summarise(model.is_ratio, sample, baseline, n), sample.first_failure


def pilot_baseline(
    model: Model, x: PyTree, args: tuple, seed: Array, n: int = PILOT, as_for: int | None = None
) -> Array:
    """The mean of a small sample that is independent of the one drawn from `seed`."""
    zero = np.zeros((), float_type())
    return as_baseline(
        sample_value(model, x, args, subkey(seed, 1), n, Plan(as_for=as_for), baseline=zero)[0].mean
    )


def as_baseline(mean: Array) -> Array:
    return (jnp if is_traced(mean) else np).nan_to_num(mean)


def best_sampling(model: Model, x: PyTree, args: tuple, n: int) -> Sampling | None:
    """Sobol points where a replication makes few enough draws for them to pay, else None."""
    if not model.has_density or n < _FEWEST_SOBOL_POINTS:
        return None
    draws = traits(model, None, x, args).draws
    return Sobol(32) if draws is not None and 0 < draws <= SOBOL_DIMENSIONS else None


def check_sampling(model: Model, plan: Plan) -> None:
    if plan.sampling != Sampling() and not model.has_density:
        raise TypeError(
            f"sampling={type(plan.sampling).__name__}() arranges the uniforms of rng.draw, and {model!r} is a "
            "plain function that makes its own from a key. Write it with @sj.model."
        )


def with_known_counts(value: Estimate) -> Estimate:
    """Eager results hold their counts as Python ints, and their mean and error as JAX arrays."""
    if is_traced(value):
        return value
    return Estimate(
        *as_jax((value.mean, value.stderr)),
        *(int(v) for v in (value.n, value.dof, value.nonfinite, value.unfinished)),
    )


@in_model_precision
def estimate(
    model: Any,
    x: PyTree,
    key: Array,
    *,
    n: int,
    args: Any = (),
    sampling: Sampling | None = None,
    controls: Any = None,
    chunk: int | None = None,
    mesh: Any = None,
) -> Estimate:
    """The expected cost of `model` at `x`, from `n` replications.

    Assumes that the cost has a finite variance. The same key gives the same draws at every x, so estimates
    that share a key are on common random numbers. Called eagerly, a non-finite or unfinished replication raises
    `sj.SimulationError`; under `jit` or `vmap` it is counted on the result.

    Args:
        args: the model's further arguments.
        sampling: `sj.Antithetic()`, `sj.LatinHypercube()` or `sj.Sobol()`. n is rounded up to whole units.
        controls: an `sj.ControlVariate`, or a list of them.
        chunk: replications run at once. Chosen from the model's memory and the back end if not given.
        mesh: a `jax.sharding.Mesh` whose devices share the replications.

    >>> print(sj.estimate(lambda x, key: x * jax.random.uniform(key), 2.0, jax.random.key(0), n=10_000))
    ... # doctest: +ELLIPSIS
    0.99... ± 0.0058 (95% interval 0.98... to 1.00..., n = 10,000)
    """
    model, args, plan = as_model(model), as_args(args), Plan.of(sampling, chunk, mesh)
    check_sampling(model, plan)
    x, seed = as_arrays(x, keep_integers=_holds_integer_arrays(x)), subkey(key, 0)
    n = plan.size(checks.sample_size(n))
    value, first = sample_value(model, x, args, seed, n, replace(plan, as_for=n), as_controls(controls))
    value = with_known_counts(value)
    raise_on_failure(value, model, x, args, seed, first, plan)
    if not is_traced(value):
        warn_of_misuse(model, x, args, seed)
    return value


def _holds_integer_arrays(x: PyTree) -> bool:
    """An integer array is a discrete decision, which a model may index with. A bare `1` means 1.0."""
    return any(hasattr(leaf, "dtype") and leaf.dtype.kind in "iub" for leaf in jax.tree.leaves(x))
