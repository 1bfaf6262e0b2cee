"""Threefry-2x32 (Salmon et al., 2011) as a counter-based generator.

JAX's own runs as a loop on the CPU. Written unrolled, it fuses into a simulation's step and vectorises.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax.records import Array, float_type, is_staging, is_traced

U32 = np.uint32
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = U32(0x1BD11BDA)
_OWN_DOMAIN = U32(0x73696D6A)  # keeps our seeds apart from jax.random.split and fold_in of the same key


@jax.jit
def threefry(key0: Array, key1: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Two random words for the counter `(left, right)`."""
    schedule = (key0, key1, key0 ^ key1 ^ _PARITY)
    left, right = jnp.broadcast_arrays(left + key0, right + key1)
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            left = lax.add(left, right)
            rotated = lax.bitwise_or(
                lax.shift_left(right, U32(bits)), lax.shift_right_logical(right, U32(32 - bits))
            )
            right = lax.bitwise_xor(rotated, left)
        left = left + schedule[(group + 1) % 3]
        right = right + (schedule[(group + 2) % 3] + U32(group + 1))
    return left, right


def key_words(key: Any) -> Array:
    """The two words of a JAX key of either style."""
    dtype, shape = getattr(key, "dtype", None), np.shape(key)
    if dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key):
        if shape != ():
            raise ValueError(f"key must be one key, got shape {shape}: use jax.vmap to run over several")
        words = jax.random.key_data(key)
        return words if words.shape == (2,) else jax.random.bits(key, (2,), U32)
    if dtype != U32 or shape != (2,):
        raise TypeError(f"key must be a JAX random key such as jax.random.key(0), got {key!r}")
    return key


@jax.jit
def _fold(words: Array, tag: Array) -> Array:
    return jnp.stack(threefry(words[0], words[1], _OWN_DOMAIN, jnp.asarray(tag).astype(U32)))


def _fold_on_host(words: list[int], tag: int) -> np.ndarray:
    """`_fold` in Python's integers, which needs nothing compiled."""
    schedule, word = (*words, words[0] ^ words[1] ^ int(_PARITY)), 2**32
    left, right = (int(_OWN_DOMAIN) + words[0]) % word, (tag + words[1]) % word
    for group in range(5):
        for bits in _ROTATIONS[group % 2]:
            left = (left + right) % word
            right = (right << bits | right >> 32 - bits) % word ^ left
        left = (left + schedule[(group + 1) % 3]) % word
        right = (right + schedule[(group + 2) % 3] + group + 1) % word
    return np.array([left, right], U32)


def subkey(key: Any, tag: Array) -> Array:
    """A key independent of `key` and of its subkeys for other tags. Under `jit` it is always traced."""
    words = key_words(key)
    if is_staging() or is_traced((words, tag)):
        return _fold(words, tag if hasattr(tag, "dtype") else U32(tag))
    return _fold_on_host(np.asarray(words).tolist(), int(tag))


def to_uniform(high: Array, low: Array) -> Array:
    """A uniform strictly inside (0, 1), from 31 random bits in float32 and 52 in float64."""
    # XLA copies cheap operations, such as the whole hash, into every consumer, but stores a quotient. This
    # divisor is always 1, which XLA cannot tell and the code generator can.
    one = ((high | U32(2**31)) >> U32(31)).astype(np.int32).astype(float_type())
    if float_type() == np.float32:
        steps = (high >> U32(1)).astype(np.int32).astype(np.float32)
        return lax.min((steps + 0.5) * 2.0**-31, np.float32(1 - 2.0**-24)) / one
    mantissa = (high.astype(np.uint64) << np.uint64(20)) | (low >> U32(12)).astype(np.uint64)
    return (lax.bitcast_convert_type(mantissa | np.uint64(0x3FF << 52), np.float64) - (1 - 2.0**-53)) / one


def stored(count: Array) -> Array:
    """The same integers, computed once however many operations use them. It is `to_uniform`'s division by 1."""
    return lax.div(count, ((count.astype(U32) | U32(2**31)) >> U32(31)).astype(count.dtype))


def inside_unit_interval(u: Array) -> Array:
    limits = jnp.finfo(u.dtype)
    return jnp.clip(u, limits.tiny, 1 - limits.epsneg)
