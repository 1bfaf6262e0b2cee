"""Several moves at once, for a descent that constraints on expectations have hemmed in.

Dropping an agent from one shift may be allowed only if others move too. Adding up the neighbours' measured effects
predicts every such trade, and a small integer program picks the best.
"""

import numpy as np

from simjax.program.discrete import Grid
from simjax.records import Array

_MOST_NODES = 2000


def best_trades(grid: Grid, x: Array, moves: Array, costs: Array, changes: Array, slack: Array) -> Array:
    """Points predicted to cost less than x and to meet its constraints, by ever wider margins.

    Each row of `moves` changes the cost by its entry of `costs`, and the constraints by its column of `changes`.
    """
    from scipy.optimize import LinearConstraint, milp

    unit = np.maximum(np.abs(changes).max(1), np.finfo(np.float32).tiny)
    apart = LinearConstraint((moves != 0).T, ub=1)
    inside = [LinearConstraint(grid.matrix @ moves.T, ub=grid.limits - grid.matrix @ x)][: len(grid.limits)]
    points = [x]
    for margin in (0.0, 0.02, 0.1, 0.3):  # effects do not quite add up
        met = LinearConstraint(changes / unit[:, None], ub=slack / unit - margin)
        found = milp(
            costs / (np.abs(costs).max() or 1),
            integrality=1,
            bounds=(0, 1),
            constraints=[apart, met, *inside],
            options={"node_limit": _MOST_NODES},
        )
        if found.x is None or found.fun >= 0:
            break
        points.append(x + (found.x > 0.5) @ moves)
    trades = np.array(points[1:], x.dtype).reshape(-1, len(x))
    return np.unique(trades[grid.contains(trades)], axis=0)
