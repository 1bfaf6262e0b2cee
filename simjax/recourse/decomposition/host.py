"""Large and integer second stages, sent from a compiled simulation to HiGHS a batch at a time."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array, lax

from simjax.recourse.decomposition.device import Recourse
from simjax.recourse.decomposition.second_stage import SecondStage
from simjax.recourse.programs.program import TwoStageProgram
from simjax.recourse.programs.uncertainty import distinct


def call_host(function: Callable[[np.ndarray], np.ndarray], inputs: Array, outputs: int) -> Array:
    """Apply a NumPy function to a float64 vector; it gets, and returns, one row for each lane of a `vmap`.

    The callback's thread is not in 64-bit mode and would round floats, so they travel as pairs of words.
    """

    def on_words(words: np.ndarray) -> np.ndarray:
        rows = np.ascontiguousarray(words).view(np.float64).reshape(-1, words.shape[-2])
        return np.ascontiguousarray(function(rows)).view(np.uint32).reshape(*words.shape[:-2], outputs, 2)

    words, result = lax.bitcast_convert_type(inputs, np.uint32), jax.ShapeDtypeStruct((outputs, 2), np.uint32)
    return lax.bitcast_convert_type(
        jax.pure_callback(on_words, result, words, vmap_method="expand_dims"), np.float64
    )


def _solve_batch(program: TwoStageProgram, inputs: np.ndarray) -> np.ndarray:
    inputs, which = distinct(inputs)
    decisions, scenarios = np.hsplit(inputs, [len(program.first.cost)])
    results = np.full((len(inputs), 1 + len(program.second.rhs)), np.nan)
    # A fresh solver for each batch keeps the callback pure: degenerate duals depend on the warm start.
    stage = SecondStage(program)
    decisions, owner = distinct(decisions)
    is_finite = np.isfinite(inputs).all(axis=1)
    for index, x in enumerate(decisions):
        if len(rows := np.flatnonzero((owner == index) & is_finite)):
            results[rows, 0], results[rows, 1:] = stage.solve(x, scenarios[rows])
    results[~np.isfinite(results[:, 0]), 1:] = np.nan
    return results[which]


def on_host(program: TwoStageProgram) -> Recourse:
    """The second stage's value and duals, to be traced in 64-bit mode."""

    def recourse(x: Array, scenario: Array) -> tuple[Array, Array]:
        inputs = lax.concatenate([x, scenario], 0)
        results = call_host(functools.partial(_solve_batch, program), inputs, 1 + len(program.second.rhs))
        return results[0], results[1:]

    return recourse
