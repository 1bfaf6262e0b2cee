"""An expected cost as an ordinary differentiable JAX function."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from simjax import checks
from simjax.compiling.versions import pinned
from simjax.gradients.gradient import trusted_slope
from simjax.gradients.sampler import Sampler
from simjax.random.designs import Sampling
from simjax.random.stream import Stream
from simjax.random.threefry import subkey
from simjax.records import Array, PyTree, as_jax, forbid_derivative
from simjax.simulation.engine.replicate import Plan
from simjax.simulation.estimate import raise_on_failure, sample_value
from simjax.simulation.layout import Layout, as_arrays
from simjax.simulation.model import Model, Outcome, as_args, as_model

_FIRST_ORDER_ONLY = (
    "sj.expectation has first derivatives only: a second derivative of sample paths misses their kinks. "
    "Take differences of the gradient on a common key."
)


@dataclass(frozen=True)
class InLeaves(Model):
    """A model seen as a function of chosen leaves of `(x, args)`, with the other leaves for its args."""

    inner: Model
    structure: Any
    chosen: tuple[bool, ...]

    def __post_init__(self) -> None:
        vars(self).update(has_density=self.inner.has_density, is_ratio=self.inner.is_ratio)

    def __repr__(self) -> str:
        return repr(self.inner)

    def split(self, leaves: Any) -> tuple[tuple, tuple]:
        pairs = list(zip(leaves, self.chosen, strict=True))
        return tuple(leaf for leaf, own in pairs if own), tuple(leaf for leaf, own in pairs if not own)

    def run(self, x: PyTree, rng: Stream, args: tuple, baseline: Array) -> Outcome:
        moving, fixed = iter(x), iter(args)
        x, args = jax.tree.unflatten(self.structure, [next(moving if own else fixed) for own in self.chosen])
        return self.inner.run(x, rng, args, baseline)


def expectation(
    model: Any, *, n: int, estimator: Any = None, sampling: Sampling | None = None, mesh: Any = None
) -> Callable[..., Array]:
    """Returns `f(x, key, *args)`: the mean of `n` replications, whose `jax.grad` is the estimator.

    It can be differentiated once, in x and in args, in either mode, whatever loops the model has. Pass what you
    differentiate through x or args, not by closing over it. Under `jit`, a failed replication makes it NaN.

    >>> sales = sj.model(lambda rate, rng: rng.draw(sj.dist.Poisson(rate)))
    >>> mean_sales = sj.expectation(sales, n=100_000)
    >>> revenue = lambda price: price * mean_sales(10 - price, jax.random.key(0))
    >>> round(float(jax.grad(revenue)(3.0)))
    4
    """
    model, plan = as_model(model), Plan.of(sampling, None, mesh)
    n = plan.size(checks.sample_size(n))
    Sampler.of(
        model, estimator, Layout.of(0.0), plan
    )  # reports a wrong estimator now, not at the first gradient

    def precise(function: Callable[..., Any]) -> Callable[..., Any]:
        def as_an_entry_point(*arguments: Any) -> Any:
            with pinned(), jax.enable_x64(True) if model.float64 else contextlib.nullcontext():
                return function(*arguments)

        return as_an_entry_point

    @precise
    def mean(x: PyTree, key: Array, *args: Any) -> Array:
        leaves, structure = jax.tree.flatten((as_arrays(x), as_args(args)))

        @jax.custom_jvp
        def sample_mean(seed: Array, *leaves: Array) -> Array:
            x, args = jax.tree.unflatten(structure, leaves)
            value, first = sample_value(model, x, args, seed, n, plan)
            raise_on_failure(value, model, x, args, seed, first, plan)
            return as_jax(value.mean)

        def differentiate(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
            seed, *leaves = forbid_derivative(primals, _FIRST_ORDER_ONLY)
            view = InLeaves(model, structure, tuple(not isinstance(t, SymbolicZero) for t in tangents[1:]))
            moving, fixed = view.split(leaves)
            moving = as_arrays(moving)
            layout = Layout.of(moving)
            sampler = Sampler.of(view, estimator, layout, plan, need_covariance=False)
            slope = trusted_slope(sampler, estimator is not None, layout.ravel(moving), fixed, seed, n).slope
            direction = jnp.concatenate([jnp.ravel(t) for t in view.split(tangents[1:])[0]])
            return as_jax(slope.value.mean), jnp.sum(direction * slope.gradient)

        sample_mean.defjvp(precise(differentiate), symbolic_zeros=True)
        return sample_mean(subkey(key, 0), *leaves)

    return mean
