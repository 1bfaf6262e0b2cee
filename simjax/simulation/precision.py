"""Entry points run one version of a model, in the caller's precision unless the model asks for float64."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np

from simjax.compiling.versions import pinned
from simjax.records import float_type

F = TypeVar("F", bound=Callable[..., Any])


def in_model_precision(entry_point: F) -> F:
    """For a function whose first argument is a model or a problem."""
    first = next(iter(inspect.signature(entry_point).parameters))

    @functools.wraps(entry_point)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        with pinned():
            return call(*arguments, **keywords)

    def call(*arguments: Any, **keywords: Any) -> Any:
        subject = arguments[0] if arguments else keywords.get(first)
        if not getattr(getattr(subject, "model", subject), "float64", False) or float_type() == np.float64:
            return entry_point(*arguments, **keywords)
        with jax.enable_x64(True):
            result = entry_point(*arguments, **keywords)

        def keep_digits(leaf: Any) -> Any:
            """Outside 64-bit mode, arithmetic on a JAX array would round it to float32."""
            known = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
            return np.asarray(leaf) if known else leaf

        return jax.tree.map(keep_digits, result)

    return cast(F, wrapper)
