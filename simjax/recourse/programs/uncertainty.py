"""The law of a program's random entries: independent factors, each setting one or several of them.

A scenario is the vector of all the random entries' values, factor after factor.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from simjax.errors import SimulationWarning
from simjax.linear.sparse_program import INFINITE
from simjax.random import dist

_ROUNDING = 1e-3
_LARGEST_MISS = 0.05


class Standard(NamedTuple):
    """A family of laws. Each function takes the shape parameters first."""

    distribution: Callable[..., Any]
    mean: Callable[..., float]
    quantile: Callable[..., np.ndarray]


STANDARD = {
    "NORMAL": Standard(lambda: dist.Normal(0.0, 1.0), lambda: 0.0, lambda u: scipy.special.ndtri(u)),
    "UNIFORM": Standard(lambda: dist.Uniform(0.0, 1.0), lambda: 0.5, lambda u: u),
    "GAMMA": Standard(dist.Gamma, lambda shape: shape, lambda shape, u: scipy.special.gammaincinv(shape, u)),
    "BETA": Standard(dist.Beta, lambda a, b: a / (a + b), lambda a, b, u: scipy.special.betaincinv(a, b, u)),
    "LOGNORM": Standard(
        lambda deviation: dist.LogNormal(0.0, deviation),
        lambda deviation: math.exp(deviation**2 / 2),
        lambda deviation, u: np.exp(deviation * scipy.special.ndtri(u)),
    ),
}


def typical_size(values: np.ndarray) -> np.ndarray:
    """The geometric mean of each column's numbers that are neither zero nor infinite, or else zero."""
    counted = (values != 0) & (np.abs(values) < INFINITE)
    logs = np.log(np.abs(np.where(counted, values, 1))).sum(axis=0)
    return np.exp(logs / np.maximum(counted.sum(axis=0), 1)) * counted.any(axis=0)


@dataclass(frozen=True, eq=False)
class Table:
    """Finitely many joint outcomes, one to a row of `values`."""

    values: np.ndarray
    probabilities: np.ndarray
    names: tuple[str, ...] = ()
    nodes: Any = None  # in a tree: a label for each outcome and period, shared while outcomes look the same

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @property
    def mean(self) -> np.ndarray:
        return self.probabilities @ self.values

    @property
    def magnitude(self) -> np.ndarray:
        return typical_size(self.values)

    def quantile(self, u: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.probabilities.cumsum()[:-1], u)]


@dataclass(frozen=True, eq=False)
class Continuous:
    """Entries equal to `offset + spread * z`, for one standard variable z of a law in `STANDARD`."""

    law: str
    offset: np.ndarray
    spread: np.ndarray
    shapes: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        return len(self.offset)

    @property
    def mean(self) -> np.ndarray:
        return self.offset + self.spread * STANDARD[self.law].mean(*self.shapes)

    @property
    def magnitude(self) -> np.ndarray:
        return typical_size(self.quantile(np.array([0.1, 0.4, 0.6, 0.9])))

    def quantile(self, u: np.ndarray) -> np.ndarray:
        return self.offset + self.spread * STANDARD[self.law].quantile(*self.shapes, u)[:, None]


@dataclass(frozen=True, eq=False)
class Drawn:
    """The `size` entries that `rng.draw(dist, shape)` gives, flattened. `draws.measured` fills in the rest."""

    dist: Any
    shape: tuple[int, ...]
    size: int
    mean: Any = None
    magnitude: Any = None


Factor = Table | Continuous | Drawn


def normalised(probabilities: Sequence[float] | np.ndarray, subject: str) -> np.ndarray:
    """Probabilities rescaled to sum to 1: silently after rounding, with a warning after a small miss."""
    probabilities = np.asarray(probabilities, float)
    if not np.all(probabilities >= 0):
        raise ValueError(f"{subject}: probabilities must be numbers of at least 0")
    total = probabilities.sum()
    miss = round(abs(total - 1), 12)
    if miss > _LARGEST_MISS:
        raise ValueError(f"{subject}: probabilities sum to {total:.6g}, not 1")
    if miss > _ROUNDING:
        message = f"{subject}: probabilities sum to {total:.6g}; they were rescaled to sum to 1"
        warnings.warn(message, SimulationWarning, stacklevel=2)
    return probabilities / total


def table(
    values: np.ndarray, probabilities: np.ndarray, names: Sequence[str] = (), nodes: Any = None
) -> Table:
    """A table without its impossible outcomes, which must not constrain the decision."""
    possible = np.flatnonzero(probabilities > 0)
    if values.shape[1] == 1:  # in order, a draw is monotone in its uniform, which sampling designs exploit
        possible = possible[np.argsort(values[possible, 0], kind="stable")]
    kept = tuple(names[k] for k in possible.tolist() if names)
    return Table(values[possible], probabilities[possible], kept, None if nodes is None else nodes[possible])


def count_scenarios(tables: Sequence[Table]) -> int:
    return math.prod(len(factor.values) for factor in tables)


def all_scenarios(tables: Sequence[Table]) -> tuple[np.ndarray, np.ndarray]:
    """Every combination of outcomes, and its probability."""
    count = count_scenarios(tables)
    scenarios, weights = np.empty((count, sum(factor.size for factor in tables))), np.ones(count)
    remaining, stop = np.arange(count), scenarios.shape[1]
    for factor in reversed(tables):
        remaining, outcome = np.divmod(remaining, len(factor.values))
        scenarios[:, stop - factor.size : stop] = factor.values[outcome]
        weights *= factor.probabilities[outcome]
        stop -= factor.size
    return scenarios, weights


def distinct(scenarios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in order of first appearance, and which of them each row is."""
    if scenarios.shape[1] == 0:
        return scenarios[:1], np.zeros(len(scenarios), int)
    rows = np.ascontiguousarray(scenarios).view(f"V{scenarios.itemsize * scenarios.shape[1]}").ravel()
    _, first, which = np.unique(rows, return_index=True, return_inverse=True)
    return scenarios[np.sort(first)], np.argsort(np.argsort(first))[which]
