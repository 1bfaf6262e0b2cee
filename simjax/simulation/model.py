"""Models: functions of a decision and randomness, and what the methods need to know about them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from simjax.compiling.programs import fact
from simjax.random.stream import Kind, Mode, Stream, in_mode, open_stream, weigh
from simjax.random.threefry import subkey
from simjax.records import Array, PyTree, float_type, is_perturbed, is_traced


class Outcome(NamedTuple):
    """One replication, weighted so that its derivative is the estimator that the stream's mode asks for."""

    cost: Array  # of a ratio, the numerator less baseline * length
    rng: Stream
    length: Array = None  # the denominator of a ratio
    unfinished: Array = False  # passed a step limit
    weight_sums: Array = None  # count, sum and sum of squares of the weights, where a run has several


class Model:
    """A simulation, called as `model(x, key, *args)` for one replication's cost.

    Made by `@sj.model` or from an `sj.Chain`. `jax.grad` of the call is one replication's default gradient.

    >>> demand = sj.model(lambda mean, rng: rng.draw(sj.dist.Exponential(mean=mean)))
    >>> isinstance(demand, sj.Model), bool(demand(2.0, jax.random.key(0)) > 0)
    (True, True)
    """

    has_density = True
    is_ratio = False
    restarts = False  # a replication is several paths, each with a likelihood ratio of its own
    sealed = False  # holds no code of the user's and never changes, so it need not be watched
    float64 = False  # entry points switch to 64-bit mode for such a model

    def run(self, x: PyTree, rng: Stream, args: tuple, baseline: Array) -> Outcome:
        """One replication. `baseline` is a guess at the mean, independent of this replication."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"<model {type(self).__name__}>"

    def explain_failure(self, x: PyTree, rng: Stream) -> Exception | None:
        """Why this replication's cost was not finite, if the model can tell."""
        return None

    def __call__(self, x: PyTree, key: Array, *args: Any) -> Array:
        if isinstance(key, Stream):
            raise TypeError("a model takes a key; to pass on a stream, call the undecorated `.function`")
        with jax.enable_x64(self.float64 or float_type() == np.float64):
            outcome = self.run(x, open_stream(subkey(key, 0)), args, 0.0)
            value = outcome.cost / outcome.length if self.is_ratio else outcome.cost
            return value if outcome.unfinished is False else jnp.where(outcome.unfinished, jnp.nan, value)


@dataclass(eq=False, repr=False)
class _FunctionModel(Model):
    """Equal to any other wrapper of the same function, so that a second call finds the compiled program."""

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        functools.update_wrapper(self, self.function, updated=())

    def _identity(self) -> tuple:
        method = self.function
        return type(self), id(getattr(method, "__self__", None)), id(getattr(method, "__func__", method))

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _FunctionModel) and self._identity() == other._identity()

    def __repr__(self) -> str:
        return f"<model {getattr(self.function, '__name__', 'function')}>"


class _StreamModel(_FunctionModel):
    def run(self, x: PyTree, rng: Stream, args: tuple, baseline: Array) -> Outcome:
        result = self.function(x, rng, *args)
        if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Stream)):
            raise TypeError(
                f"{self!r} must return its stream with its cost: end it with `return cost, rng`, where rng "
                "is the stream that its last draw returned"
            )
        return Outcome(weigh(result[1], as_cost(result[0]), baseline), result[1])


class _PlainModel(_FunctionModel):
    has_density = False

    def run(self, x: PyTree, rng: Stream, args: tuple, baseline: Array) -> Outcome:
        key, rng = rng.key()
        try:
            return Outcome(as_cost(self.function(x, key, *args)), rng)
        except AttributeError as error:
            if "'draw'" in str(error) or "attribute draw" in str(error):
                raise TypeError(f"{self!r} draws from a stream, so decorate it with @sj.model") from error
            raise


def model(function: Callable[..., tuple[Array, Stream]]) -> Model:
    """Turns `function(x, rng, *args) -> (cost, rng)` into a model that knows its log-density.

    The function must be pure JAX, use each stream once, and return the last one. The model is called with a
    key, as `model(x, key, *args)`. A plain function of `(x, key, *args)` needs no decorator, and works with
    every method that needs no density.

    >>> @sj.model
    ... def shortage(stock, rng):
    ...     demand, rng = rng.draw(sj.dist.Exponential(mean=10.0))
    ...     return jnp.maximum(demand - stock, 0.0), rng
    >>> round(float(sj.estimate(shortage, 10.0, jax.random.key(0), n=1_000_000).mean), 1)  # 10 / e
    3.7
    """
    if not callable(function):
        raise TypeError(f"sj.model decorates a function of (x, rng, *args), got {function!r}")
    return function if isinstance(function, Model) else _StreamModel(function)


def as_model(function: Any) -> Model:
    if isinstance(function, Model):
        return function
    if not callable(function):
        hint = getattr(function, "_model_hint", "")
        raise TypeError(f"model must be a function of (x, key, *args), got {type(function).__name__}{hint}")
    return _PlainModel(function)


def as_cost(cost: Any) -> Array:
    if cost is None or isinstance(cost, tuple | list | dict | Stream):
        raise TypeError(f"the model's cost must be one scalar number, got {type(cost).__name__}")
    return jnp.asarray(cost).astype(float_type())


def scalar(cost: Array) -> Array:
    if jnp.ndim(cost) != 0:
        raise ValueError(
            f"the model's cost must be a scalar, got shape {jnp.shape(cost)}: sum or average it in the model"
        )
    return cost


def as_args(args: Any) -> tuple:
    """A tuple of the model's further arguments, which are traced and so must hold only numbers."""
    args = tuple(args) if isinstance(args, list) or type(args) is tuple else (args,)
    if any(hasattr(leaf, "to_numpy") for leaf in jax.tree.leaves(args)):  # a table or a column
        args = jax.tree.map(lambda leaf: leaf.to_numpy() if hasattr(leaf, "to_numpy") else leaf, args)
    for leaf in jax.tree.leaves(args):
        if not isinstance(leaf, int | float | complex | np.ndarray | np.generic | jax.Array):
            raise TypeError(
                f"args are traced, so they must hold numbers and arrays, got {type(leaf).__name__}: "
                "convert it, or bind it with functools.partial"
            )
    return args


@dataclass(frozen=True)
class Traits:
    scored: bool  # x reaches a draw that carries a likelihood ratio
    draws: int | None  # uniforms in a replication; None once a loop or a branch draws


@fact(statics=2)
def traits(model: Model, kind: Kind | None, x: PyTree, args: tuple) -> Traits:
    """What tracing tells of a model. With a `kind`, also raises if it cannot be differentiated that way."""
    found = []

    def look(x: PyTree, args: tuple) -> None:
        rng = in_mode(open_stream(jnp.zeros(2, np.uint32)), Mode(kind or "pathwise"))
        counters = []

        def log_weight(x: PyTree) -> Array:
            after = model.run(x, rng, args, 0.0).rng
            counters.append(after.counter)
            return jnp.asarray(after.log_weight)

        if kind is None:
            log_weight(x)
        scored = kind is not None and is_perturbed(log_weight, x)
        found.append(Traits(scored, None if is_traced(counters) else int(counters[0])))

    jax.make_jaxpr(look)(x, args)
    return found[0]
