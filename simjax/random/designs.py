"""Sampling designs: how the uniforms of different replications relate.

Under each, a replication on its own has independent uniforms, so any model stays unbiased. Standard errors
come from the units that are independent: replications, antithetic pairs, or whole randomisations.
"""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax import checks
from simjax.random.threefry import U32, inside_unit_interval, threefry, to_uniform
from simjax.records import Array, float_type

SOBOL_DIMENSIONS = 256
_SOBOL_BITS = 16


@dataclass(frozen=True)
class Sampling:
    """Independent replications."""

    @property
    def stride(self) -> int:
        """Sample sizes are rounded up to a multiple of this."""
        return 1

    def uniform(self, key0: Array, key1: Array, index: Array, size: Array, counter: Array) -> Array:
        """Uniform number `counter` of replication `index`, in a sample of `size`."""
        return to_uniform(*threefry(key0, key1, index, counter))


@dataclass(frozen=True)
class Antithetic(Sampling):
    """Pairs of replications that use u and 1 - u. Helps when the cost is monotone in its draws.

    >>> growth = sj.model(lambda x, rng: rng.draw(sj.dist.LogNormal(x, 0.1)))
    >>> plain = sj.estimate(growth, 0.0, jax.random.key(0), n=1000)
    >>> paired = sj.estimate(growth, 0.0, jax.random.key(0), n=1000, sampling=sj.Antithetic())
    >>> bool(paired.stderr < plain.stderr / 5)
    True
    """

    @property
    def stride(self) -> int:
        return 2

    def uniform(self, key0: Array, key1: Array, index: Array, size: Array, counter: Array) -> Array:
        high, low = threefry(key0, key1, index & ~U32(1), counter)
        mirror = jnp.where(index & U32(1), ~U32(0), U32(0))
        return to_uniform(high ^ mirror, low ^ mirror)


@dataclass(frozen=True)
class Randomised(Sampling):
    """A balanced point set, randomised independently `replicates` times; replications take turns among them."""

    replicates: int = 16

    def __post_init__(self) -> None:
        object.__setattr__(self, "replicates", checks.sample_size(self.replicates, "replicates"))

    @property
    def stride(self) -> int:
        return self.replicates


def _scramble(word: Array, shift: Array, multiplier: Array) -> Array:
    """A bijection in which each bit depends on lower bits only (after Laine and Karras, and Vegdahl)."""
    word = word ^ (word * U32(0x3D20ADEA))
    word = (word + shift) * (multiplier | U32(1))
    word = word ^ (word * U32(0x05526C56))
    return word ^ (word * U32(0x53A22864))


def _reverse_bits(word: Array) -> Array:
    for width, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0xFFFF)):
        word = ((word >> U32(width)) & U32(mask)) | ((word & U32(mask)) << U32(width))
    return word


@functools.cache
def _reversed_directions() -> np.ndarray:
    """SciPy's Sobol direction numbers, bit by dimension, read off its points, which come in Gray-code order."""
    from scipy.stats import qmc

    engine = qmc.Sobol(SOBOL_DIMENSIONS, scramble=False, bits=32)
    engine.random(1)
    rows = []
    for bit in range(_SOBOL_BITS):
        engine.fast_forward(2 ** (bit + 1) - 1 - engine.num_generated)
        rows.append((engine.random(1)[0] * 2.0**32).astype(U32))
    return _reverse_bits(np.stack(rows))


@functools.cache
def _digit_tables() -> np.ndarray:
    """What each hexadecimal digit of a position adds to its point: digit's place, then dimension, then its value."""
    bits = (np.arange(16)[:, None] >> np.arange(4) & 1).astype(U32)
    directions = _reversed_directions().reshape(-1, 4, SOBOL_DIMENSIONS).swapaxes(1, 2)
    return np.bitwise_xor.reduce(directions[:, :, None, :] * bits, axis=-1).reshape(len(directions), -1)


@jax.jit
def _sobol(key0: Array, key1: Array, index: Array, replicates: Array, counter: Array) -> Array:
    position = index // replicates
    # Each 65,536 points of a replicate are a net of their own, with a scramble of their own.
    first_of_net = index - (position & U32(2**_SOBOL_BITS - 1)) * replicates
    covered = counter < SOBOL_DIMENSIONS
    high, low = threefry(key0, key1, jnp.where(covered, first_of_net, index), counter)
    word = jnp.zeros_like(high)
    for place, table in enumerate(_digit_tables()):
        entry = counter % U32(SOBOL_DIMENSIONS) * U32(16) + (position >> U32(4 * place) & U32(15))
        word ^= jnp.asarray(table).at[entry].get(mode="promise_in_bounds")
    point = _reverse_bits(_scramble(word, high, low))
    return to_uniform(jnp.where(covered, point, high), jnp.where(covered, U32(2**31), low))


@dataclass(frozen=True)
class Sobol(Randomised):
    """Owen-scrambled Sobol points, in `replicates` independent scrambles that give the standard error.

    Best when n is a power of two and few draws matter. A replication's first 256 uniforms come from the point
    set, and later ones are independent.

    >>> demand = sj.model(lambda x, rng: rng.draw(sj.dist.Uniform(0, x)))
    >>> bool(sj.estimate(demand, 2.0, jax.random.key(0), n=4096, sampling=sj.Sobol()).stderr < 1e-4)
    True
    """

    def uniform(self, key0: Array, key1: Array, index: Array, size: Array, counter: Array) -> Array:
        return _sobol(key0, key1, index, U32(self.replicates), counter)


@jax.jit
def _latin(key0: Array, key1: Array, index: Array, replicates: Array, size: Array, counter: Array) -> Array:
    strata = size // replicates
    bits = U32(32) - lax.clz(strata)
    mask = (U32(1) << bits) - U32(1)
    first, second = threefry(key0, key1, ~(index % replicates), counter)

    def shuffle(word: Array) -> Array:
        for turn in range(4):
            turned = (first >> U32(7 * turn), second >> U32(5 * turn))
            word = _scramble(word, *turned) & mask
            word ^= word >> ((bits + U32(1)) >> U32(1))
        return word

    def walk(word: Array) -> Array:
        """Shuffling again until the value is in range permutes any number of strata."""
        return jnp.where(word >= strata, shuffle(word), word)

    start = shuffle(jnp.broadcast_to(index // replicates % strata, first.shape))
    stratum = lax.while_loop(lambda word: jnp.any(word >= strata), walk, start)
    stratum = (stratum + threefry(key0, key1, first, second)[0] % strata) % strata  # exactly uniform
    jitter = to_uniform(*threefry(key0, key1, index, counter))
    return inside_unit_interval((stratum.astype(float_type()) + jitter) / strata.astype(float_type()))


@dataclass(frozen=True)
class LatinHypercube(Randomised):
    """Latin hypercubes, `replicates` of them, in which every draw of the model is stratified.

    Removes the variance that is additive in the draws, however many there are.

    >>> demand = sj.model(lambda x, rng: rng.draw(sj.dist.Uniform(0, x)))
    >>> result = sj.estimate(demand, 2.0, jax.random.key(0), n=1600, sampling=sj.LatinHypercube())
    >>> bool(result.stderr < 1e-3)
    True
    """

    def uniform(self, key0: Array, key1: Array, index: Array, size: Array, counter: Array) -> Array:
        return _latin(key0, key1, index, U32(self.replicates), size, counter)
