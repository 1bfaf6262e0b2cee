"""The gradient of the expected cost, with its standard errors."""

import functools
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simjax import checks
from simjax.display import Rows, Summary, shorten, with_error
from simjax.errors import SimulationWarning
from simjax.gradients.sampler import Sampler, Slope
from simjax.random.designs import Sampling
from simjax.random.threefry import subkey
from simjax.records import Array, PyTree, is_traced, record, replace
from simjax.simulation.engine.replicate import Plan
from simjax.simulation.estimate import Estimate, raise_on_failure, student_quantile, with_known_counts
from simjax.simulation.layout import Layout, as_arrays
from simjax.simulation.misuse import warn_of_misuse
from simjax.simulation.model import as_args, traits
from simjax.simulation.precision import in_model_precision

_FEW_COORDINATES = 20  # among more, such as a network's weights, some are rightly zero


@record
class Gradient(Summary):
    """A gradient: `mean` and `stderr` shaped like x, and the `value` from the same replications.

    `covariance` is that of `mean`, over the flattened x; it is None beyond 2,048 coordinates.

    >>> bowl = lambda x, key: jnp.sum((x - jax.random.normal(key, x.shape)) ** 2)
    >>> slope = sj.gradient(bowl, [1.0, 2.0], jax.random.key(0), n=1000)
    >>> slope.mean.shape, slope.covariance.shape, slope.n
    ((2,), (2, 2), 1000)
    """

    mean: PyTree
    stderr: PyTree
    covariance: Array
    value: Estimate

    @property
    def n(self) -> Array:
        """Observations in the sample."""
        return self.value.n

    @property
    def status(self) -> Any:
        """As `value.status`; a non-finite derivative counts as a non-finite replication."""
        return self.value.status

    def interval(self, level: float = 0.95) -> tuple[PyTree, PyTree]:
        """Student's interval for each coordinate on its own."""
        width = student_quantile((1 + checks.probability("level", level)) / 2, self.value.dof)

        def end(sign: int) -> PyTree:
            def of_leaf(mean: Array, stderr: Array) -> Array:
                return mean + sign * stderr * jnp.reshape(
                    width, np.shape(width) + (1,) * (mean.ndim - np.ndim(width))
                )

            return jax.tree.map(of_leaf, self.mean, self.stderr)

        return end(-1), end(1)

    def _is_batched(self) -> bool:
        return self.value._is_batched()

    def _rows(self) -> Rows:
        layout = Layout.of(self.mean)
        entries = zip(layout.names, layout.ravel(self.mean), layout.ravel(self.stderr), strict=True)
        rows = [(f"d/d {name}", with_error(mean, stderr)) for name, mean, stderr in entries]
        return [*shorten(rows), ("value", str(self.value))]


@functools.partial(jax.jit, static_argnums=0)
def shape_like_x(layout: Layout, slope: Slope) -> Gradient:
    stderr = jnp.sqrt(slope.variance)
    return Gradient(layout.unravel(slope.gradient), layout.unravel(stderr), slope.covariance, slope.value)


def warn_if_blind(sampler: Sampler, x: Array, args: tuple, slope: Slope) -> None:
    """Warns of the two ways in which a gradient can be plainly missing part of the slope."""
    model, layout = sampler.model, sampler.layout
    pathwise = sampler.estimator.kind == "pathwise" and model.has_density
    if pathwise and traits(model, "mixed", layout.unravel(x), args).scored:
        warnings.warn(
            "x enters a discrete draw, whose effect estimator=IPA() leaves out, so this gradient is biased. "
            "Use the default estimator.",
            SimulationWarning,
            stacklevel=4,
        )
        return
    if is_traced(slope) or slope.value.stderr == 0:
        return
    zero = (np.asarray(slope.gradient) == 0) & (np.asarray(slope.variance) == 0)
    if zero.all() or (zero.any() and layout.size <= _FEW_COORDINATES):
        names = ", ".join(np.array(layout.names)[zero][:5])
        remedy = (
            "If it enters through a comparison, a rounding or a jax.random discrete draw, autodiff cannot see "
            "it: run sj.check_gradient."
            if sampler.estimator.kind
            else "If it does affect the cost, take a larger step or more replications."
        )
        warnings.warn(
            f"the derivative in {names} was exactly zero in every replication. {remedy}",
            SimulationWarning,
            stacklevel=4,
        )


@in_model_precision
def gradient(
    model: Any,
    x: PyTree,
    key: Array,
    *,
    n: int,
    args: Any = (),
    estimator: Any = None,
    sampling: Sampling | None = None,
    controls: Any = None,
    chunk: int | None = None,
    mesh: Any = None,
) -> Gradient:
    """The gradient in `x` of the expected cost, from `n` replications of an `estimator`.

    The default, `sj.Mixed()`, assumes that the cost does not jump as x moves; `sj.check_gradient` tests that.
    The other arguments, the draws and the treatment of failures are those of `sj.estimate`.

    >>> @sj.model
    ... def shortage(stock, rng):
    ...     demand, rng = rng.draw(sj.dist.Uniform(0, 10))
    ...     return jnp.maximum(demand - stock, 0.0), rng
    >>> round(float(sj.gradient(shortage, 7.0, jax.random.key(0), n=100_000).mean), 2)
    -0.3
    """
    x, args, seed = as_arrays(x, "the decision x"), as_args(args), subkey(key, 0)
    layout, plan = Layout.of(x), Plan.of(sampling, chunk, mesh)
    sampler = Sampler.of(model, estimator, layout, plan, controls)
    flat, n = layout.ravel(x), plan.size(checks.sample_size(n))
    slope = sampler.sample(flat, args, sampler.setting(flat, args, seed, n), seed, n)
    value = with_known_counts(slope.value)
    raise_on_failure(value, sampler.model, x, args, seed, slope.first_failure, plan)
    if not is_traced(value):
        warn_of_misuse(sampler.model, x, args, seed)
    warn_if_blind(sampler, flat, args, slope)
    return replace(shape_like_x(layout, slope), value=value)
