"""Mistakes with randomness that give a wrong number and no error."""

import warnings
from typing import Any

import jax
import numpy as np

from simjax.errors import SimulationWarning
from simjax.random.stream import open_stream
from simjax.records import Array, PyTree
from simjax.simulation.audit import stream_misuse
from simjax.simulation.engine.footprint import inner_jaxprs
from simjax.simulation.model import Model

_CARRY = "Write `value, rng = rng.draw(...)`, carry that rng through every loop and branch, and return it."
MISUSE = {  # the cause and the remedy
    "reused": (
        "The same stream is used twice, so two draws share their random numbers. In a loop, this is a stream "
        "that is closed over, or dropped instead of carried.",
        _CARRY,
    ),
    "dropped": (
        "A stream is dropped: the model returns one from before some of its draws, so their density is lost.",
        f"{_CARRY} In place of jax.vmap over a draw, give the distribution arrays of parameters.",
    ),
    "frozen": (
        "The model differs each time it is traced, as when it calls numpy.random or random. Such a number is "
        "drawn once, and is then the same in every replication.",
        "Draw with rng.draw, or with jax.random from the model's key.",
    ),
}
_REMEMBERED = 256
_verdicts: dict[Model, str | None] = {}


def _constants(jaxpr: Any) -> list[Any]:
    found = list(getattr(jaxpr, "consts", ()))
    for equation in jaxpr.eqns:
        found += [variable.val for variable in equation.invars if hasattr(variable, "val")]
        for inner in inner_jaxprs(equation.params.values()):
            found += _constants(inner)
    return found


def _is_frozen(model: Model, x: PyTree, args: tuple, seed: Array) -> bool:
    def trace() -> list[Any]:
        run = jax.make_jaxpr(lambda x, args, seed: model.run(x, open_stream(seed), args, 0.0).cost)
        return [value for value in _constants(run(x, args, seed)) if _is_number(value)]

    first, second = trace(), trace()
    return len(first) == len(second) and any(
        a is not b and np.asarray(a).tobytes() != np.asarray(b).tobytes()
        for a, b in zip(first, second, strict=True)
    )


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) or isinstance(getattr(value, "dtype", None), np.dtype)


def find_misuse(model: Model, x: PyTree, args: tuple, seed: Array, replications: int = 1) -> str | None:
    """A key of `MISUSE`, from watching a few replications. Call it eagerly."""
    if _is_frozen(model, x, args, seed):
        return "frozen"
    if not model.has_density:
        return None
    return stream_misuse(model, x, args, [open_stream(seed, index) for index in range(replications)])


def warn_of_misuse(model: Model, x: PyTree, args: tuple, seed: Array) -> str | None:
    """Looks at a model the first time it is used. Warns each time, and returns the cause."""
    if model not in _verdicts:
        if len(_verdicts) >= _REMEMBERED:
            _verdicts.clear()
        _verdicts[model] = find_misuse(model, x, args, seed)
    if misuse := _verdicts.get(model):
        warnings.warn(" ".join(MISUSE[misuse]), SimulationWarning, stacklevel=4)
    return misuse and MISUSE[misuse][0]
