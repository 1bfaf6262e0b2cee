"""Small algebra runs in NumPy when its numbers are known, since compiling it takes far longer than doing it."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from simjax.compiling.namespace import is_on_host, on_host
from simjax.compiling.programs import Program
from simjax.records import PyTree, float_type, is_staging

F = TypeVar("F", bound=Callable[..., Any])


def widen(tree: PyTree) -> PyTree:
    """Known values as NumPy arrays, with floats in float64."""

    leaves, structure = jax.tree.flatten(tree)
    arrays = map(np.asarray, leaves)
    return structure.unflatten(
        [each.astype(np.float64) if each.dtype.kind == "f" else each for each in arrays]
    )


def narrow(tree: PyTree) -> PyTree:
    """Host values in the types that a traced computation gives."""
    types: dict[str, Any] = {"f": float_type(), "i": np.int32} if float_type() == np.float32 else {}

    leaves, structure = jax.tree.flatten(tree)
    arrays = map(np.asarray, leaves)
    return structure.unflatten(
        [each.astype(types.get(each.dtype.kind, each.dtype), copy=False) for each in arrays]
    )


def algebra(statics: int = 0) -> Callable[[F], F]:
    """For a function written with `xp`. It runs on the host in float64, or is jitted where it must be traced."""

    def decorate(function: F) -> F:
        jitted = Program(function, statics)

        @functools.wraps(function)
        def call(*arguments: Any) -> Any:
            if is_on_host():
                return function(*arguments)
            if not is_staging():
                try:
                    known = widen(arguments[statics:])
                    with on_host(), np.errstate(all="ignore"):
                        return narrow(function(*arguments[:statics], *known))
                except jax.errors.TracerArrayConversionError:
                    pass
            return jitted(*arguments)

        return cast(F, call)

    return decorate
