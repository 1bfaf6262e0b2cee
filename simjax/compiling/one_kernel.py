"""Compiling a whole program as one CPU kernel.

XLA compiles each fused operation apart, and dispatches each in every turn of a loop. For a simulation's small
steps that costs more than the arithmetic. XLA can instead emit a marked call as one function, as it does for its
own tiny loops. It ends the process if the call holds what that emitter lacks, such as a scatter, a library's
reduction or a branch that ignores its operand. So only listed operations qualify, on the versions of JAX tested.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_NO_LIBRARIES: dict = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_onednn": False,
    "xla_cpu_use_xnnpack": False,
}
_OLDEST, _NEWEST = (0, 10), (0, 12)
_LARGE = 2**17  # numbers in an average operation, beyond which dispatch is cheap and XLA's threads pay
_WHILE_TURNS = 256  # a guess
_TYPES = frozenset({"bool", "int32", "int64", "uint32", "uint64", "float32", "float64", "key<fry>"})
_ROUNDED_OTHERWISE = ("gamma_log_ratio",)  # a few draws for a given key would change in their last bit
_PLAIN = frozenset(
    """
    abs add add_any and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp closed_call concatenate
    convert_element_type copy cos cummax cummin cumprod cumsum custom_jvp_call device_put digamma div dot_general
    dynamic_slice dynamic_update_slice eq erf erf_inv erfc exp expm1 floor gather ge gt integer_pow iota is_finite
    jit le lgamma log log1p logistic lt max min mul ne neg not or pad polynomial pow random_bits random_fold_in
    random_split random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or reduce_sum rem reshape rev
    round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin slice split sqrt square
    squeeze stack stop_gradient sub tanh tile transpose unstack while xor
    """.split()  # noqa: SIM905
)


def _equations(jaxpr: Any, runs: int = 1) -> Iterator[tuple[Any, int]]:
    """Every equation at any depth, and about how often it runs."""
    for equation in jaxpr.eqns:
        yield equation, runs
        turns = _WHILE_TURNS if equation.primitive.name == "while" else equation.params.get("length", 1)
        for inner in equation.params.values():
            if hasattr(inner, "eqns"):
                yield from _equations(inner, runs * turns)


def _is_plain(equation: Any) -> bool:
    return (
        equation.primitive.name in _PLAIN
        and equation.params.get("name") not in _ROUNDED_OTHERWISE
        and not any(equation.params.get("devices", ()))
        and all(str(each.aval.dtype) in _TYPES for each in (*equation.invars, *equation.outvars))
    )


def suits(jaxpr: Any) -> bool:
    """Whether a program for one CPU device can be one kernel, and would gain by it."""
    if not _OLDEST <= jax.__version_info__[:2] <= _NEWEST:
        return False
    operations = numbers = products = 0
    for equation, runs in _equations(jaxpr):
        if not _is_plain(equation):
            return False
        size = sum(each.aval.size for each in equation.outvars)
        operations, numbers = operations + runs, numbers + runs * size
        if equation.primitive.name == "dot_general":
            (contracted, _), _ = equation.params["dimension_numbers"]
            products += runs * size * math.prod(equation.invars[0].aval.shape[axis] for axis in contracted)
    return 0 < numbers <= _LARGE * operations and products <= numbers / 4  # or matrices want their library


def _read(leaf: Any) -> Any:
    if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    return leaf.ravel()[0] == 0


def compiled(function: Callable[..., Any], arguments: tuple, options: dict) -> Callable[..., Any]:
    """An executable for arguments of these types."""
    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def reading_all(*arguments: Any) -> Any:
        # The emitter also lacks arguments that are never read. So one more output reads each, and an empty
        # one is made here.
        read = [_read(leaf) for leaf in jax.tree.leaves(arguments) if leaf.size]
        own = jax.tree.map(lambda leaf: leaf if leaf.size else jnp.zeros_like(leaf), arguments)
        return function(*own), sum(read, np.int32(0))

    def call(*arguments: Any) -> Any:
        return set_xla_metadata(reading_all(*arguments), xla_cpu_small_call="true", inlineable="false")

    call.__name__ = function.__name__
    executable = jax.jit(call).lower(*arguments).compile(options | _NO_LIBRARIES)
    return lambda *arguments: executable(*arguments)[0]
