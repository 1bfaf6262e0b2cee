"""Samples of a value and its gradient on a flat decision: what every solver and test is built on."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simjax.gradients.autodiff import Mixed
from simjax.gradients.differences import Differences
from simjax.gradients.estimator import Estimator, Setting
from simjax.random.stream import DECISIONS, Mode, Stream, in_mode
from simjax.records import Array, PyTree, float_type, record
from simjax.simulation.controls import Controls, as_controls, regress_out
from simjax.simulation.engine.moments import Moments
from simjax.simulation.engine.replicate import Plan, replicate
from simjax.simulation.estimate import PILOT, Estimate, check_sampling, pilot_baseline, terms, value_of
from simjax.simulation.layout import Layout
from simjax.simulation.model import Model, Outcome, as_model, traits

LARGEST_COVARIANCE = 2048  # coordinates; beyond it only variances are kept


@record
class Slope:
    """A sampled value and gradient. `covariance` is that of the gradient's mean, or None if not kept."""

    value: Estimate
    gradient: Array
    variance: Array
    covariance: Array
    effective_share: Array  # effective sample size over n; 1 unless reweighted
    first_failure: Array


def _join(parts: list[Array]) -> Array:
    """Concatenates. XLA fuses a loop-free model into a short concatenation, and then cannot vectorise it."""
    if sum(len(part) for part in parts) > 4:
        return jnp.concatenate(parts)
    first, *rest = (part[k] for part in parts for k in range(len(part)))
    joined = jnp.full(1 + len(rest), first)
    for position, entry in enumerate(rest, 1):
        joined = jnp.where(np.arange(len(joined)) == position, entry, joined)
    return joined


def weight_sums(outcome: Outcome) -> Array:
    if outcome.weight_sums is not None:
        return outcome.weight_sums
    weight = jnp.exp(outcome.rng.log_weight)
    return jnp.stack([jnp.ones_like(weight), weight, weight**2])


def effective_share(sums: Array) -> Array:
    """Kish's effective sample size as a share of n, from mean `weight_sums` on the last axis.

    Weights average 1 in theory. A sample that misses the heavy ones can look even, so it is marked down by how
    far its average falls short.
    """
    count, total, squares = sums[..., 0], sums[..., 1], sums[..., 2]
    share = total**2 / (count * squares) * jnp.minimum(total / count, 1)
    return jnp.nan_to_num(share, nan=0.0, posinf=0.0)


def reweighted(
    model: Model, kind: Any, reference: PyTree, decisions: PyTree, rng: Stream, args: tuple, baseline: Array
) -> Any:
    """Terms, weight sums and step-limit flags for a stack of decisions, on draws made under `reference`."""

    def lane(x: PyTree) -> Any:
        outcome = model.run(x, in_mode(rng, Mode(kind, reweighting=True)), args, baseline)
        return terms(outcome), weight_sums(outcome), jnp.asarray(outcome.unfinished)

    lanes = jax.tree.map(lambda first, rest: jnp.concatenate([first[None], rest]), reference, decisions)
    return jax.tree.map(lambda leaf: leaf[1:], jax.vmap(lane, axis_name=DECISIONS)(lanes))


@dataclass(frozen=True)
class Sampler:
    """A model, an estimator and a way to run them. Hashable, so it names its compiled programs."""

    model: Model
    estimator: Estimator
    layout: Layout
    plan: Plan = Plan()
    controls: Controls = ()
    need_value: bool = True
    need_covariance: bool = True

    @staticmethod
    def of(
        model: Any, estimator: Any, layout: Layout, plan: Plan, controls: Any = None, **needs: bool
    ) -> "Sampler":
        model, estimator = as_model(model), Mixed() if estimator is None else estimator
        if not isinstance(estimator, Estimator):
            raise TypeError(
                "estimator must be sj.IPA(), sj.Score(), sj.Mixed(), sj.FiniteDifference() or sj.SPSA(), "
                f"got {estimator!r}"
            )
        if estimator.kind == "score" and not model.has_density:
            raise TypeError(
                f"estimator=Score() needs a log-density, and {model!r} is a plain function. Write it with "
                "@sj.model and rng.draw, or use sj.IPA() or sj.FiniteDifference()."
            )
        check_sampling(model, plan)
        return Sampler(model, estimator, layout, plan, as_controls(controls), **needs)

    @property
    def cost(self) -> int:
        """Simulations in one observation."""
        return self.estimator.replications(self.layout.size, self.need_value or self.model.is_ratio)

    @property
    def term_count(self) -> int:
        return 1 + self.model.is_ratio

    @property
    def full(self) -> bool:
        wanted = self.need_covariance and self.layout.size <= LARGEST_COVARIANCE
        return wanted or self.model.is_ratio or bool(self.controls)

    def is_scored(self, x: Array, args: tuple) -> bool:
        """Whether x reaches a draw through its likelihood ratio."""
        kind = self.estimator.kind
        if kind in (None, "pathwise") or not self.model.has_density:
            return False
        return traits(self.model, kind, self.layout.unravel(x), args).scored

    def pilot_size(self, x: Array, args: tuple) -> int:
        return PILOT if self.model.is_ratio or self.is_scored(x, args) else 0

    def setting(
        self, x: Array, args: tuple, seed: Array, n: Array, scale: Array = None, pilot: int = PILOT
    ) -> Setting:
        """A baseline from a pilot sample where one is needed, and the steps of differences."""
        baseline: Array = np.zeros((), float_type())
        if self.pilot_size(x, args):
            baseline = pilot_baseline(self.model, self.layout.unravel(x), args, seed, pilot)
        if not isinstance(self.estimator, Differences):
            return Setting(baseline)
        scale = jnp.where(x == 0, 1, jnp.abs(x)) if scale is None else scale
        return Setting(baseline, self.estimator.steps(self.layout, scale, n))

    def __call__(self, rng: Stream, operands: PyTree) -> tuple[Array, Array]:
        """One observation: terms, their derivatives, weight sums if reweighted, and controls."""
        x, args, setting = operands
        kind, unravel = self.estimator.kind or "pathwise", self.layout.unravel

        def simulate(x: Array, rng: Stream) -> tuple[Array, Any]:
            if setting.reference is None:
                outcome = self.model.run(unravel(x), in_mode(rng, Mode(kind)), args, setting.baseline)
                return terms(outcome), jnp.asarray(outcome.unfinished)
            origin = unravel(setting.reference)
            own, sums, late = reweighted(
                self.model, kind, origin, unravel(x[None]), rng, args, setting.baseline
            )
            return own[0], (sums[0], late[0])

        need_value = self.need_value or self.model.is_ratio
        own, jacobian, rest = self.estimator.observe(simulate, x, rng, setting, need_value)
        sums, unfinished = (jnp.zeros(0), rest) if setting.reference is None else rest
        deviations = [control.deviation(unravel(x), rng, args) for control in self.controls]
        return _join([own, jacobian.reshape(-1), sums, *deviations]), unfinished

    def moments(self, x: Array, args: tuple, setting: Setting, seed: Array, n: Array) -> Moments:
        return replicate(self, (x, args, setting), seed, n, self.plan, full=self.full)

    def sample(self, x: Array, args: tuple, setting: Setting, seed: Array, n: Array) -> Slope:
        sample = self.moments(x, args, setting, seed, n)
        weighted = setting.reference is not None
        return summarise(self.model.is_ratio, self.layout.size, weighted, sample, setting.baseline, n)


def quotient_rule(means: Array, size: int) -> Array:
    """The gradient of a ratio, from the means of its two terms and of their derivatives."""
    total, length, total_slope, length_slope = (
        means[0],
        means[1],
        means[2 : 2 + size],
        means[2 + size : 2 + 2 * size],
    )
    return (total_slope - total / length * length_slope) / length


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def summarise(ratio: bool, size: int, weighted: bool, sample: Moments, baseline: Array, n: Array) -> Slope:
    own = (1 + ratio) * (1 + size)
    share = effective_share(sample.mean[own : own + 3]) if weighted else jnp.ones(())
    sample = regress_out(sample, own + 3 * weighted)
    value = value_of(sample, ratio, baseline, n)
    covariance: Array
    if ratio:
        gradient = quotient_rule(sample.mean, size)
        sensitivity = jax.jacfwd(quotient_rule)(sample.mean, size)
        covariance = jnp.matmul(sensitivity @ sample.covariance, sensitivity.T, precision="highest")
        variance = jnp.diagonal(covariance)
    else:
        gradient, variance = sample.mean[1:own], sample.variance[1:own]
        covariance = sample.covariance[1:own, 1:own] if sample.scatter.ndim == 2 else None
    poison = jnp.where(value.nonfinite + value.unfinished > 0, jnp.nan, 0)
    return Slope(
        value, gradient + poison, jnp.maximum(variance, 0) + poison, covariance, share, sample.first_failure
    )
