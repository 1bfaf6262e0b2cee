"""Digests of data and of traced programs, which are the same in every process."""

import hashlib
import re
from typing import Any

import jax
import numpy as np

from simjax.records import PyTree

_ADDRESS = re.compile(r"0x[0-9a-f]+")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _array(value: Any) -> str:
    if jax.dtypes.issubdtype(getattr(value, "dtype", np.float32), jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    if array.dtype == jax.dtypes.float0:  # the tangent of an integer, which holds nothing
        return f"{array.shape}"
    # Widened, so that the width of an integer or a float does not tell equal numbers apart.
    wide = array.astype("<c16" if array.dtype.kind == "c" else "<i8" if array.dtype.kind in "biu" else "<f8")
    return f"{array.shape}{hashlib.sha256(wide.tobytes()).hexdigest()}"


def of_data(tree: PyTree) -> str:
    return _digest(" ".join(_array(leaf) for leaf in jax.tree.leaves(tree)))


def of_program(jaxpr: Any) -> str | None:
    """Of every operation and constant, or None if the program calls the host, whose code cannot be seen.

    The printed jaxpr would not do: it leaves out constants, and depends on what the process traced earlier.
    """
    digests: dict[int, str] = {}
    calls_host = False

    def describe(value: Any) -> str:
        if isinstance(value, tuple | list):
            return f"({','.join(map(describe, value))})"
        if hasattr(value, "eqns"):
            if id(value) not in digests:
                digests[id(value)] = _digest(program(value))
            return digests[id(value)]
        if isinstance(value, np.ndarray | jax.Array):
            return _array(value)
        if isinstance(value, set | frozenset):
            return str(sorted(map(describe, value)))
        # A custom derivative that the solver uses has been traced into operations by now.
        return "" if callable(value) or hasattr(value, "call_wrapped") else _ADDRESS.sub("", repr(value))

    def program(closed: Any) -> str:
        nonlocal calls_host
        inner, numbers = getattr(closed, "jaxpr", closed), dict[int, int]()

        def name(variable: Any) -> str:
            known = (
                _array(variable.val)
                if hasattr(variable, "val")
                else numbers.setdefault(id(variable), len(numbers))
            )
            return f"{known}:{getattr(variable.aval, 'dtype', '')}{getattr(variable.aval, 'shape', '')}"

        words = [*map(_array, getattr(closed, "consts", ())), *map(name, (*inner.constvars, *inner.invars))]
        for equation in inner.eqns:
            calls_host |= "callback" in equation.primitive.name
            words += [equation.primitive.name, *map(name, (*equation.invars, *equation.outvars))]
            words += [f"{key}={describe(value)}" for key, value in sorted(equation.params.items())]
        return " ".join([*words, *map(name, inner.outvars)])

    digest = describe(jaxpr)
    return None if calls_host else digest
