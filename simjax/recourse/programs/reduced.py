"""What is left of a second stage once the decision is known.

A decision closes whole parts of it, such as every route through a link with no capacity. A warm solve in HiGHS cannot
presolve, and costs in proportion to the program's size, so these parts are taken out once for all scenarios.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from simjax.recourse.programs.program import Stage, TwoStageProgram

_MOST_ROUNDS = 20


def moves_only_rows(program: TwoStageProgram) -> bool:
    """Whether scenarios only shift the rows of a continuous second stage, whose cost is then convex in them."""
    return (
        all(entry.part in ("rhs", "link") for entry in program.entries)
        and not program.second.integrality.any()
    )


def reduced(program: TwoStageProgram, x: np.ndarray) -> tuple[TwoStageProgram, float]:
    """A smaller program, and the cost to add to its second stage's, which at x then equals this one's."""
    stage, n = program.second, len(program.second.cost)
    if not moves_only_rows(program):
        return program, 0.0
    (low, row_low), (high, row_high) = (np.split(bound.base, [n]) for bound in program.recourse_bounds(x))
    cells = program.fixed_matrix.tocoo()
    cells.eliminate_zeros()
    row, column, value, m = cells.row, cells.col, cells.data, len(stage.rhs)
    is_random, kept = np.isin(np.arange(m), [entry.row for entry in program.entries]), np.ones(m, bool)
    for _ in range(_MOST_ROUNDS):
        lowest, highest = np.where(value > 0, (low[column], high[column]), (high[column], low[column]))
        least, most = np.bincount(row, value * lowest, m), np.bincount(row, value * highest, m)
        is_free, plain = (low < high)[column], kept & ~is_random
        is_slack = plain & (least >= row_low) & (most <= row_high)
        is_single = plain & (np.bincount(row, is_free, m) == 1)
        at_least, at_most = plain & (least == row_high), plain & (most == row_low)
        if not (done := is_slack | is_single | at_least | at_most).any():
            break
        # Each row that is taken out becomes bounds on its columns.
        rest = np.bincount(row, value * np.where(is_free, 0, low[column]), m)
        ends = np.sort((np.array([row_low, row_high]) - rest)[:, row] / value, axis=0)
        ends = np.where(at_least[row], lowest, np.where(at_most[row], highest, ends))
        bounded = is_free & (is_single | at_least | at_most)[row]
        np.maximum.at(low, column[bounded], ends[0, bounded])
        np.minimum.at(high, column[bounded], ends[1, bounded])
        if (low > high).any():  # infeasible, or so only by rounding: that is for HiGHS to say
            return program, 0.0
        kept &= ~done
    rows, columns, settled = np.flatnonzero(kept), np.flatnonzero(low < high), np.where(low < high, 0, low)
    if not (len(rows) and len(columns)):
        return program, 0.0
    second = Stage(
        stage.cost[columns],
        stage.matrix[rows][:, columns],
        stage.rhs[rows],
        np.append(low[columns], (stage.low[n:] - stage.matrix @ settled)[rows]),
        np.append(high[columns], (stage.high[n:] - stage.matrix @ settled)[rows]),
        stage.integrality[columns],
        tuple(stage.column_names[k] for k in columns),
        tuple(stage.row_names[k] for k in rows),
    )
    entries = tuple(entry._replace(row=int(np.searchsorted(rows, entry.row))) for entry in program.entries)
    smaller = dataclasses.replace(program, second=second, link=program.link[rows], entries=entries)
    return smaller, float(program.recourse_cost.base @ settled)
