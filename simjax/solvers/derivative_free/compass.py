"""Compass search: the default solver's last stage where the expected cost itself jumps."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from simjax.program.problem import Problem
from simjax.program.solution import History, Search
from simjax.random.threefry import subkey
from simjax.records import Array, float_type, replace
from simjax.simulation.engine.replicate import Plan
from simjax.simulation.estimate import sample_value
from simjax.solvers.solver import Solver, report_progress
from simjax.status import Status

_FIRST_STEP, _LAST_STEP = 0.1, 1e-5  # of each coordinate's size
_TRIALS, _LARGEST_SAMPLE = 50, 4096  # for a coordinate; for a trial
_VERDICT_SHARE = 0.1  # of the budget


@dataclass(frozen=True)
class Compass(Solver):
    """Tries a step in each coordinate of a box in turn, on one fixed sample; eager only.

    A step that lowers the sample average is kept and lengthened, and one that fails both ways is shortened. A
    small sample can be fitted too closely, so the answer must also beat the start on a second one.
    """

    mesh: Any = None

    def search(self, problem: Problem, key: Array, budget: int | None) -> Search:
        assert budget is not None
        layout, region = problem.layout, problem.region
        start, plan = layout.ravel(problem.x0), Plan(mesh=Plan.of(mesh=self.mesh).mesh, one_program=True)
        verdict_n = int(np.clip(_VERDICT_SHARE * budget / 2, 2, _LARGEST_SAMPLE))
        n = int(np.clip(budget // (_TRIALS * len(start)), 1, _LARGEST_SAMPLE))
        plan = replace(plan, most_lanes=max(n, 4))
        spent, zero = 0, np.zeros((), float_type())

        def cost(x: np.ndarray, tag: int, n: int) -> float:
            nonlocal spent
            spent += n
            report_progress(spent)
            sample = (problem.models[0], layout.unravel(x), problem.args, subkey(key, tag), n, plan)
            return problem.sign * float(sample_value(*sample, baseline=zero)[0].mean)

        def affordable() -> bool:
            return spent + n + 2 * verdict_n <= budget

        scale = np.asarray(region.typical_size(start))
        x, best, steps = start, cost(start, 0, n), _FIRST_STEP * scale
        path = [(x, best, spent)]

        def poll(moving: np.ndarray) -> None:
            nonlocal x, best
            for k in moving:
                for step in (steps[k], -steps[k]):
                    trial = x.copy()
                    trial[k] = np.clip(x[k] + step, region.low[k], region.high[k])
                    if trial[k] != x[k] and affordable() and (value := cost(trial, 0, n)) < best:
                        x, best, steps[k] = trial, value, np.clip(1.5 * step, -scale[k], scale[k])
                        path.append((x, best, spent))
                        break
                else:
                    steps[k] /= 3

        try:
            while affordable() and (moving := np.flatnonzero(np.abs(steps) > _LAST_STEP * scale)).size:
                poll(moving)
            x = x if cost(x, 1, verdict_n) <= cost(start, 1, verdict_n) else start
            status = Status.BUDGET if np.any(np.abs(steps) > _FIRST_STEP * scale / 3) else Status.OK
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        points, values, counts = map(np.array, zip(*path, strict=True))
        return Search(
            layout.unravel(x),
            status,
            spent,
            History(layout.unravel(points), problem.sign * values, counts),
            notes=(f"compass search on a sample of {n:,}, as the expected cost itself jumps",),
        )
