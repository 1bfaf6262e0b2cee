"""How much memory one replication needs, read from its jaxpr, and the chunk that follows from it."""

import math
from collections.abc import Iterator
from typing import Any

import jax

# Lanes and bytes of one chunk. A CPU wants its working set in cache; an accelerator wants to be filled.
_LIMITS = {"cpu": (1024, 2**28)}
_ACCELERATOR_LIMITS = (2**17, 2**31)


def inner_jaxprs(parameters: Any) -> Iterator[Any]:
    for value in parameters:
        if isinstance(value, tuple | list):
            yield from inner_jaxprs(value)
        elif hasattr(value, "eqns"):
            yield value


def live_bytes(jaxpr: Any) -> int:
    """A rough peak: all that loops leave behind, plus the largest other value."""
    kept, largest = 0, 0
    for equation in jaxpr.eqns:
        size = sum(
            math.prod(getattr(variable.aval, "shape", ())) * getattr(variable.aval.dtype, "itemsize", 8)
            for variable in equation.outvars
            if hasattr(variable.aval, "dtype")
        )
        inner = max((live_bytes(inner) for inner in inner_jaxprs(equation.params.values())), default=0)
        if equation.primitive.name == "scan":
            kept += size
        largest = max(largest, size, inner)
    return kept + largest


def operations(jaxpr: Any, guess: int = 256) -> int:
    """A rough count of the numbers computed. A `while_loop`'s turns and a call to the host are guesses."""
    total = 0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        # Loops within a `while_loop` often only split its turns, so they are guessed to be short.
        within = 2 if name == "while" else guess
        inner = sum(operations(inner, within) for inner in inner_jaxprs(equation.params.values()))
        own = sum(math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars)
        if name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            own *= max(math.prod(equation.invars[0].aval.shape[axis] for axis in summed), 1)
        turns = equation.params["length"] if name == "scan" else guess if name == "while" else 1
        total += 10**7 if "callback" in name else turns * inner or own
    return total


def has_primitive(jaxpr: Any, prefix: str) -> bool:
    return any(
        equation.primitive.name.startswith(prefix)
        or any(has_primitive(inner, prefix) for inner in inner_jaxprs(equation.params.values()))
        for equation in jaxpr.eqns
    )


def most_lanes(jaxpr: Any, backend: str | None = None) -> int:
    """The largest power of two that fits the back end's limits."""
    lanes, budget = _LIMITS.get(backend or jax.default_backend(), _ACCELERATOR_LIMITS)
    if has_primitive(jaxpr, "while"):  # a chunk takes as long as its slowest lane
        lanes //= 2
    return min(lanes, 2 ** int(math.log2(max(budget // max(live_bytes(jaxpr), 1), 1))))
