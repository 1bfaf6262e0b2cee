"""The moves around a lattice point, and the longer moves that their measured gains suggest."""

import numpy as np

from simjax.program.discrete import LARGEST_COORDINATE, Grid
from simjax.records import Array
from simjax.solvers.discrete.effects import Effects

_MOST_PAIRS = 30_000  # pairs of coordinates looked at around one point
_WIDEST_BOX = 3
MOST_TRIALS = 30  # with the point itself, one block of comparisons
_STRETCHES = (2, 4, 8, 16, 32)


def default_width(size: int) -> int:
    return max(245, 2 * size + 30)


def _pair_moves(grid: Grid, rng: np.random.Generator) -> tuple[Array, Array]:
    """Coordinates and steps: a unit in each of two, and the least exchange that keeps a constraint's total."""
    size = len(grid.low)
    if size * (size - 1) // 2 <= _MOST_PAIRS:
        pairs = np.column_stack(np.triu_indices(size, 1))
    else:
        pairs = np.unique(np.sort(rng.integers(size, size=(_MOST_PAIRS, 2))), axis=0)
        pairs = pairs[pairs[:, 0] < pairs[:, 1]]
    moves = [np.hstack([pairs, np.broadcast_to(step, pairs.shape)]) for step in ((1, -1), (1, 1))]
    exchanges = [np.zeros((0, 4), int)]
    for row in grid.matrix:
        units = np.round(1000 * row)  # prices to three decimals count as whole
        if np.allclose(units, 1000 * row, rtol=2e-7, atol=0) and len(np.unique(np.abs(row[row != 0]))) > 1:
            weights = units.astype(np.int64)[pairs]
            unequal = (weights != 0).all(1) & (np.abs(weights[:, 0]) != np.abs(weights[:, 1]))
            steps = weights[unequal, ::-1] * [1, -1] // np.gcd(*weights[unequal].T)[:, None]
            exchanges.append(np.hstack([pairs[unequal], steps * np.sign(steps[:, :1])]))
    table = np.concatenate([*moves, np.unique(np.concatenate(exchanges), axis=0)])
    return np.concatenate([table[:, :2]] * 2), np.concatenate([table[:, 2:], -table[:, 2:]])


class Neighbourhood:
    """The feasible points a move away: a step in one coordinate, or a step in each of two, such as a swap.

    Where there are more than `width`, only some are simulated: enough to give a step up and a step down in each
    coordinate an effect of its own, and the pairs that the last effects favour. The effects predict the rest.
    """

    def __init__(self, grid: Grid, x: Array, width: int, seed: Array) -> None:
        self.grid, self.width, self.rng = grid, width, np.random.default_rng(np.asarray(seed))
        self.effects, self.start, self.x = Effects(len(x)), x, x
        self.move_to(x)

    def move_to(self, x: Array) -> None:
        grid, own = self.grid, np.repeat(np.arange(len(x)), 2)
        pairs, pair_steps = _pair_moves(grid, self.rng)
        where = np.concatenate([np.column_stack([own, own]), pairs])
        steps = np.concatenate([np.tile([[1, 0], [-1, 0]], (len(x), 1)), pair_steps])
        allowed = ((x[where] + steps >= grid.low[where]) & (x[where] + steps <= grid.high[where])).all(1)
        for row, slack in zip(grid.matrix, grid.limits - grid.matrix @ x, strict=True):
            allowed &= (row[where] * steps).sum(1) <= slack
        self.where, self.steps = where[allowed], steps[allowed]
        self.last_move, self.x = x - self.x, x
        self.effects.carry_over(self.last_move)
        self.probes = np.arange(len(self)) if len(self) <= self.width else self._choose_probes()

    def __len__(self) -> int:
        return len(self.steps)

    @property
    def is_complete(self) -> bool:
        return len(self.probes) == len(self)

    @property
    def ran_away(self) -> bool:
        return bool(np.abs(self.x).max() > LARGEST_COORDINATE / 2)

    @property
    def _directions(self) -> Array:
        return 2 * self.where + (self.steps > 0)

    def _predicted(self) -> Array:
        return (self.effects.mean[self._directions] * np.abs(self.steps)).sum(1)

    def _choose_probes(self) -> Array:
        single = self.steps[:, 1] == 0
        order = np.lexsort((self.rng.random(len(self)), -self._predicted(), ~single))
        directions = np.where(self.steps == 0, self._directions[:, :1], self._directions)[order]
        covering = np.zeros(len(self), bool)
        covering[np.unique(directions, return_index=True)[1] // 2] = True
        return np.concatenate([self.rng.permutation(order[covering]), order[~covering]])[: self.width]

    def _offsets(self, moves: Array) -> Array:
        offsets = np.zeros((len(moves), len(self.x)), np.int64)
        np.add.at(offsets, (np.arange(len(moves))[:, None], self.where[moves]), self.steps[moves])
        return offsets

    @property
    def points(self) -> Array:
        """The neighbours to simulate, one in each row."""
        return self.x + self._offsets(self.probes)

    def _combinations(self, ranked: Array) -> list[Array]:
        """The best move; with the next that touches other coordinates and still fits; and so on."""
        grid, offset, offsets = self.grid, np.zeros_like(self.x), []
        slack = grid.limits - grid.matrix @ self.x
        for where, steps in zip(self.where[ranked], self.steps[ranked], strict=True):
            if not (offset[where[0]] or offset[where[1]]) and np.all(
                (use := grid.matrix[:, where] @ steps) <= slack
            ):
                np.add.at(offset, where, steps)
                slack = slack - use
                offsets.append(offset.copy())
        return offsets

    def _leaps(self) -> list[Array]:
        """Long steps in the coordinate that has come farthest, where one step may be too small to measure."""
        k = np.argmax(travel := np.abs(self.x - self.start))
        lengths = [length for length in (travel[k] // 4, travel[k] // 12) if length > 1]
        return [sign * length * (np.arange(len(self.x)) == k) for length in lengths for sign in (1, -1)]

    def trials(self, gains: Array, variances: Array) -> Array:
        """Points worth a second look, given each probe's gain: the best neighbours, and moves built from them."""
        expected, known = gains, np.isfinite(gains)
        if not self.is_complete:
            seen = self.probes[known]
            self.effects.fit(self._directions[seen], np.abs(self.steps[seen]), gains[known], variances[known])
            expected = self._predicted()
            expected[self.probes[~known]] = -np.inf
        ranked, measured = (np.argsort(-gain, stable=True)[: np.sum(gain > 0)] for gain in (expected, gains))
        offsets = [0 * self.x, *self._offsets(self.probes[measured[:3]])]
        if len(ranked):
            best, combined = self._offsets(ranked[:3]), self._combinations(ranked)
            sizes = np.unique(np.geomspace(1, len(combined), 8).round().astype(int))
            offsets += [*best, *(combined[size - 1] for size in sizes), 2 * combined[-1], *self._leaps()]
            offsets += [k * self.last_move for k in (1, 2, 4)]
            offsets += [stretch * move for move in best for stretch in _STRETCHES]
        points = self.x + np.array(offsets)
        points = points[self.grid.contains(points) & (points != self.x).any(1)]
        return points[np.sort(np.unique(points, axis=0, return_index=True)[1])][:MOST_TRIALS]

    def farther(self, gains: Array, most: int) -> Array:
        """Up to `most` points beyond the neighbours: a whole box round the point if one fits, and otherwise two
        of the least harmful moves together.
        """
        boxes = (self.grid.within(self.x, radius).rows(most) for radius in range(_WIDEST_BOX, 0, -1))
        points = next((box for box in boxes if box is not None), None)
        if points is None:
            mildest = self._offsets(
                self.probes[np.argsort(-gains)[: int((2 * min(most, self.width)) ** 0.5)]]
            )
            first, second = np.triu_indices(len(mildest), 1)
            points = np.unique(self.x + mildest[first] + mildest[second], axis=0)
        near = {point.tobytes() for point in (self.x, *self.points)}
        return points[self.grid.contains(points) & np.array([p.tobytes() not in near for p in points], bool)]

    def describe(self) -> str:
        if self.is_complete:
            return f"its {len(self):,} neighbours"
        return f"the {len(self.probes):,} of its {len(self):,} neighbours that were simulated"
