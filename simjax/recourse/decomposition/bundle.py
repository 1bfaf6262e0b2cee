"""The trust-region L-shaped method, for a weighted list of scenarios.

Linderoth and Wright, "Decomposition Algorithms for Stochastic Programming on a Computational Grid". The
scenarios are dealt into groups, each with cuts of its own. Two things here save most of the second-stage
solves: the search starts from the optimum of a subsample, and a trial decision is abandoned as soon as the
first few groups show that the model was far too hopeful about it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from simjax.errors import SimulationError
from simjax.linear.sparse_program import violation
from simjax.linear.verified import ACCEPTABLE
from simjax.recourse.decomposition.cuts import SMALLEST_BATCH, CutModel, Optimum
from simjax.recourse.decomposition.failures import Unbounded
from simjax.recourse.decomposition.master import Proposal
from simjax.recourse.decomposition.second_stage import SecondStage
from simjax.recourse.programs.program import TwoStageProgram
from simjax.status import Status

_MOST_STEPS = 5000
_ABANDONED_IN_A_ROW = 4  # then a trial is evaluated in full, which the proof of convergence needs
_SUBSAMPLE_RATIO = 10
_RUNAWAY = 1e8  # a region this much wider than any number in the data means that there is no minimum


class _Incumbent(NamedTuple):
    x: np.ndarray
    value: float
    size: float  # of the terms in the value, which sets the scale of its rounding error


class Bundle(CutModel):
    def first_feasible(self, x: np.ndarray, radius: float) -> tuple[np.ndarray, float, float]:
        centre, unknown = x, np.full(self.groups, -np.inf)
        for _ in range(_MOST_STEPS):
            value, size, complete = self.evaluate(Proposal(x, -np.inf, unknown), np.inf)
            if complete:
                return x, value, size
            limit = _RUNAWAY * _data_size(self.program, self.scenarios, centre)
            while (trial := self.master.propose(centre, radius)) is None:
                if radius > limit:
                    raise self.infeasible()
                radius *= 4
            if np.array_equal(trial.x, x):
                break
            x = trial.x
        raise SimulationError(
            "no decision feasible in every scenario was found; the program may be badly scaled"
        )

    def descend(
        self, x: np.ndarray, radius: float, tolerance: float, budget: float, slack: float = 0.0
    ) -> Optimum:
        try:
            x, value, size = self.first_feasible(x, radius)
        except KeyboardInterrupt:
            return Optimum(x, np.inf, -np.inf, Status.INTERRUPTED, self.solves, ((self.solves, x, np.inf),))
        self.best = _Incumbent(x, value, size)
        self.path.append((self.solves, x, value))
        try:
            status = self._improve(radius, tolerance, budget, slack)
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        x, value, size = self.best
        verify = self.stage.verify and status != Status.INTERRUPTED
        bound = min(max(-np.inf if verify else self.bound, self.master.lower_bound(verify)), value)
        if verify and violation(self.program.first.alone(), x) > ACCEPTABLE:
            raise SimulationError(
                "the decision found breaks a row of the first stage, which may be badly scaled"
            )
        allowed = max(tolerance, 1e-6) * max(size, 1e-3 * self.master.typical_slope)
        if value - bound <= max(allowed, slack * (self.path[0][2] - value)):
            status = Status.OK
        return Optimum(x, value, bound, status, self.solves, tuple(self.path))

    def _improve(self, radius: float, tolerance: float, budget: float, slack: float) -> Status:
        """Move `best` downhill. Returns what to blame should the final gap turn out too wide."""
        limit = _RUNAWAY * _data_size(self.program, self.scenarios, self.best.x)
        last_seen, poor_steps, abandoned = self.best.x + np.nan, 0, 0
        for _ in range(_MOST_STEPS):
            x, value, size = self.best
            if (trial := self.master.propose(x, radius)) is None:
                break
            promised, allowed = value - trial.value, max(tolerance * size, slack * (self.path[0][2] - value))
            is_repeat = np.array_equal(trial.x, last_seen)  # what is promised there is rounding error
            if promised <= allowed or is_repeat:
                self.bound = max(self.bound, self.master.lower_bound())
                if value - self.bound <= max(allowed, is_repeat * 2 * promised) or radius > limit:
                    break
                radius *= 4
                continue
            if self.solves + len(self.scenarios) > budget:
                return Status.BUDGET
            excess = promised if abandoned < _ABANDONED_IN_A_ROW else np.inf
            found, found_size, complete = self.evaluate(trial, excess)
            abandoned = 0 if complete else abandoned + 1
            last_seen = trial.x if complete or np.isinf(found) else last_seen
            achieved, step = (value - found) / promised, np.abs(trial.x - x).max()
            if complete and achieved > 1e-4:
                if step > limit:
                    raise Unbounded.first_stage(self.program, trial.x)
                radius *= 2 if achieved > 0.5 and step > 0.99 * radius else 1
                self.best, poor_steps = _Incumbent(trial.x, found, found_size), 0
                self.path.append((self.solves, trial.x, found))
                self.master.drop_idle_cuts()  # only now, or null steps could go round in a circle
            elif -np.inf < achieved < 0:
                poor_steps += 1
                if achieved < -3 or (achieved < -1 and poor_steps >= 3):
                    radius, poor_steps = max(step / min(-achieved, 4), radius / 100), 0
        return Status.STEP_LIMIT


def _data_size(program: TwoStageProgram, scenarios: np.ndarray, x: np.ndarray) -> float:
    numbers = np.abs(np.concatenate([x, scenarios[0], *program.first.bounds(), *program.second.bounds()]))
    return float(numbers[numbers < 1e20].max()) or 1.0


def _subsample(weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Systematic sampling from a shuffled list. It only finds a starting point, so the shuffle is fixed."""
    order = np.random.default_rng(0).permutation(len(weights))
    picks = np.searchsorted(np.cumsum(weights[order]), weights.sum() * (np.arange(count) + 0.5) / count)
    picks, repeats = np.unique(picks, return_counts=True)
    return order[picks], repeats / count


def minimize(
    stage: SecondStage,
    scenarios: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray,
    *,
    tolerance: float,
    budget: float = np.inf,
    start_is_near: bool = False,
    slack: float = 0.0,
    bases: np.ndarray | None = None,
) -> Optimum:
    """Minimise over the scenarios from a `start` that is feasible in the first stage.

    It stops once value and bound differ by `tolerance` times the total size of the cost's terms, or before
    a step that would take it past `budget` second-stage solves. It also stops once they differ by `slack` times
    the gain since a near start or a subsample's optimum: that gain is a measure of the sampling error.
    """
    bases = np.full(len(scenarios), None) if bases is None else bases
    radius = 0.05 * (np.abs(start).max() or _data_size(stage.program, scenarios, start))
    bundle = Bundle(stage, scenarios, weights, bases)
    own_slack, count = slack * start_is_near, len(scenarios) // _SUBSAMPLE_RATIO
    if count >= SMALLEST_BATCH and not start_is_near and budget >= 4 * len(scenarios):
        chosen, chosen_weights = _subsample(weights, count)
        starts, loose = bases[chosen], max(tolerance, 1e-4)
        try:
            rough = minimize(
                stage,
                scenarios[chosen],
                chosen_weights,
                start,
                tolerance=loose,
                budget=budget / 2,
                slack=slack,
                bases=starts,
            )
        except Unbounded:
            pass  # the scenarios left out may be the ones that bound it
        else:
            if rough.status == Status.INTERRUPTED:
                return rough._replace(value=np.inf, bound=-np.inf)  # its own are those of the subsample
            radius = max(np.abs(rough.x - start).max() / 8, radius / 100)
            start, bases[chosen], bundle.solves, own_slack = rough.x, starts, rough.solves, slack
    return bundle.descend(start, radius, tolerance, budget, own_slack)
