"""Balanced samples of scenarios, drawn on the host with nothing to compile.

The points are a randomly shifted rank-1 lattice, folded by the tent map. Each is uniform on its own, so averages are
unbiased. Like a Latin hypercube, a lattice stratifies every coordinate; it also spreads their pairs.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from simjax.random.designs import SOBOL_DIMENSIONS, LatinHypercube, Sobol
from simjax.random.threefry import subkey
from simjax.records import Array
from simjax.recourse.programs import draws
from simjax.recourse.programs.program import TwoStageProgram
from simjax.recourse.programs.uncertainty import Drawn

_CANDIDATES, _CELLS = (
    128,
    2**21,
)  # multipliers tried, unless the table of their errors would be larger than this
_WEIGHT = 0.02  # of each further coordinate in an interaction: small, so that pairs matter most


@functools.lru_cache(maxsize=16)
def _multipliers(n: int, dimensions: int) -> np.ndarray:
    """Chosen one at a time, each to least raise the lattice's worst-case error for smooth functions."""
    coprime = np.flatnonzero(np.gcd(np.arange(n // 2 + 1), n) == 1)
    candidates = np.random.default_rng(0).permutation(coprime)[: np.clip(_CELLS // n, 8, _CANDIDATES)]
    points = candidates[:, None] * np.arange(n) % n / n
    errors, so_far, chosen = 2 * np.pi**2 * (points**2 - points + 1 / 6), np.ones(n), []
    for _ in range(dimensions):
        chosen.append(best := (errors @ so_far).argmin())
        so_far *= 1 + _WEIGHT * errors[best]
        so_far /= so_far.mean()
    return candidates[chosen]


def balanced_samples(program: TwoStageProgram, key: Array, n: int, count: int) -> Iterator[np.ndarray]:
    """`count` independent samples of n scenarios. Call it eagerly, in 64-bit mode."""
    if any(isinstance(factor, Drawn) for factor in program.factors):  # whose laws are JAX code
        design = Sobol(2) if len(program.entries) <= SOBOL_DIMENSIONS else LatinHypercube(2)
        for index in range(count):
            yield np.asarray(draws.sample(program, subkey(key, index), n + n % 2, design))[:n]
        return
    rng = np.random.default_rng(np.asarray(subkey(key, 0)))
    lattice = _multipliers(n, len(program.factors))[:, None] * np.arange(n) % n / n
    for _ in range(count):
        points = 1 - np.abs(2 * ((lattice + rng.random((len(lattice), 1))) % 1) - 1)
        points = np.clip(points, 2.0**-53, 1 - 2.0**-53)
        parts = (factor.quantile(u) for factor, u in zip(program.factors, points, strict=True))
        # Shuffled, so that any part of a sample is a fair one too.
        yield rng.permutation(np.hstack([np.zeros((n, 0)), *parts]))
