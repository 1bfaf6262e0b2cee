"""Picking an estimator that is valid for a model, within a budget."""

from typing import NamedTuple

import numpy as np

from simjax.gradients.autodiff import Mixed, Score
from simjax.gradients.checking.check import can_score
from simjax.gradients.checking.comparison import POINTS, Comparison, compare
from simjax.gradients.checking.findings import FALSE_ALARM, MOST_DIRECTIONS, Finding, examine
from simjax.gradients.differences import FiniteDifference
from simjax.gradients.estimator import Estimator
from simjax.gradients.sampler import Sampler
from simjax.records import Array, replace
from simjax.simulation.estimate import student_quantile

_FIRST_SIZE, _FEWEST, _WORTHWHILE = 2000, 8, 200  # replications for a direction
_STEADY = 0.1  # the most that jumps may vary between paths, as a share of their mean, to count as shared


class Choice(NamedTuple):
    estimator: Estimator
    reason: str
    replications: int
    cost: tuple[float, float] | None = None  # its mean and standard deviation near x
    shared_jumps: bool = False  # every path jumps alike, so the expected cost jumps too


def _doubt(findings: list[Finding], scored: bool) -> str | None:
    if any(finding.comparison.failed for finding in findings):
        return "is not finite"
    if any(finding.verdict == "wrong" for finding in findings):
        return "is biased"
    # A small sample cannot show a bias, but a single path can show a jump.
    if not scored and any(f.verdict == "undecided" and f.comparison.jump_share > 0 for f in findings):
        return "misses jumps in the cost"
    return None


def _jumps_alike(seen: Comparison, n: int) -> bool:
    return bool(seen.jump_share > 0.5 and seen.stderr * n**0.5 < _STEADY * abs(seen.measured - seen.claimed))


def choose_estimator(
    sampler: Sampler, x: np.ndarray, args: tuple, seed: Array, budget: float, **bounds: Array
) -> Choice:
    """The first of `sampler`'s estimator, the score function and differences that the evidence allows."""
    candidates = [sampler.estimator]
    if sampler.estimator == Mixed() and can_score(sampler, x, args):
        candidates.append(Score())
    spent, reason, shared = 0, "", False
    for position, estimator in enumerate(candidates):
        trial = replace(sampler, estimator=estimator)
        pilot = trial.pilot_size(x, args)
        allowance = (budget - spent) * (0.7 if position + 1 < len(candidates) else 1) - pilot
        directions = int(np.clip(allowance / POINTS / _WORTHWHILE, 1, min(len(x), MOST_DIRECTIONS)))
        first = int(min(allowance / POINTS / directions, _FIRST_SIZE))
        if first < _FEWEST:
            if position == 0:
                return Choice(estimator, "autodiff, unchecked, as the budget is too small", 0)
            break
        # The score function is noisier and must pass outright, so it may go on to a third sample.
        sizes = [first, 8 * first, 64 * first][: 2 + position]
        findings = examine(trial, x, args, seed, sizes, directions=directions, budget=allowance, **bounds)
        spent += pilot + sum(finding.replications for finding in findings)
        doubt = _doubt(findings, trial.is_scored(x, args))
        passed = all(finding.verdict == "ok" for finding in findings)
        name = "the score function" if estimator == Score() else "autodiff"
        if doubt is None and (passed or position == 0):
            evidence = (
                "passed the gradient check"
                if passed
                else "showed no fault in a gradient check of limited power"
            )
            seen = findings[0].comparison
            return Choice(
                estimator,
                f"{name}, which {evidence}{reason and ', as ' + reason}",
                spent,
                (seen.cost, seen.cost_spread),
            )
        reason = reason or f"{name} {doubt}"
        shared |= any(_jumps_alike(finding.comparison, first) for finding in findings)
    return Choice(FiniteDifference(), f"finite differences, as {reason}", spent, shared_jumps=shared)


class Route(NamedTuple):
    """What lay between two decisions."""

    replications: int = 0
    jumps: bool = False  # which autodiff misses
    shared: bool = False  # every path jumps alike, so the expected cost jumps too
    rise: float = 0.0  # of the expected cost


def check_route(
    sampler: Sampler, start: np.ndarray, end: np.ndarray, args: tuple, seed: Array, budget: float
) -> Route:
    """Whether autodiff explains the whole change of cost along a search, where a check at a point can be blind."""
    n = int(min(budget / POINTS, _FIRST_SIZE))
    if n < _FEWEST or sampler.pilot_size(start, args) or np.array_equal(start, end):
        return Route()
    setting = sampler.setting(start, args, seed, n)
    seen = compare(sampler, (start + end) / 2, (end - start) / 2, args, setting, seed, n)
    missed = abs(seen.measured - seen.claimed)
    biased = missed > student_quantile(1 - FALSE_ALARM / 2, n - 1) * seen.stderr + seen.allowance
    # Over a long way slopes are skewed, which can fool a small test; so some path must show a jump too.
    jumps = bool(biased and seen.jump_share > 0)
    return Route(n * POINTS, jumps, jumps and _jumps_alike(seen, n), 2 * seen.measured)
