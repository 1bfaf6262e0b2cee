"""Picking an estimator that is valid for a model, within a budget."""

from typing import NamedTuple

import numpy as np

from simjax.gradients.autodiff import Mixed, Score
from simjax.gradients.check import can_score
from simjax.gradients.comparison import POINTS
from simjax.gradients.differences import FiniteDifference
from simjax.gradients.estimator import Estimator
from simjax.gradients.findings import MOST_DIRECTIONS, Finding, examine
from simjax.gradients.sampler import Sampler
from simjax.records import Array, replace

_FIRST_SIZE, _FEWEST, _WORTHWHILE = 2000, 8, 200  # replications for a direction


class Choice(NamedTuple):
    estimator: Estimator
    reason: str
    replications: int
    cost: tuple[float, float] | None = None  # its mean and standard deviation near x


def _doubt(findings: list[Finding], scored: bool) -> str | None:
    if any(finding.comparison.failed for finding in findings):
        return "is not finite"
    if any(finding.verdict == "wrong" for finding in findings):
        return "is biased"
    # A small sample cannot show a bias, but a single path can show a jump.
    if not scored and any(f.verdict == "undecided" and f.comparison.jump_share > 0 for f in findings):
        return "misses jumps in the cost"
    return None


def choose_estimator(
    sampler: Sampler, x: np.ndarray, args: tuple, seed: Array, budget: float, **bounds: Array
) -> Choice:
    """The first of `sampler`'s estimator, the score function and differences that the evidence allows."""
    candidates = [sampler.estimator]
    if sampler.estimator == Mixed() and can_score(sampler, x, args):
        candidates.append(Score())
    spent, reason = 0, ""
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
        findings = examine(
            trial, x, args, seed, [first, 8 * first], directions=directions, budget=allowance, **bounds
        )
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
    return Choice(FiniteDifference(), f"finite differences, as {reason}", spent)
