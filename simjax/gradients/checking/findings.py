"""The verdict on each coordinate of a gradient, from a few rounds of comparison."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from simjax.gradients.checking.comparison import Comparison, Look, compare
from simjax.gradients.sampler import Sampler
from simjax.random.threefry import subkey
from simjax.records import Array
from simjax.simulation.estimate import PILOT, student_quantile

Verdict = Literal["ok", "wrong", "undecided"]
MOST_DIRECTIONS = 32
FALSE_ALARM = 0.002  # over all coordinates and rounds
_HALF_WIDTH, _RATIO_HALF_WIDTH, _WIDE = 0.1, 0.04, 0.6  # shares of each coordinate's size
_MEANS_ONLY = Look()
_PRECISION = 0.1  # of the slope, which the comparison must resolve to pass


@dataclass(frozen=True)
class Finding:
    coordinates: np.ndarray
    verdict: Verdict
    comparison: Comparison
    half_width: float  # of the first coordinate, which turns the comparison into derivatives
    replications: int

    @property
    def unmoved(self) -> bool:
        return _is_unmoved(self.comparison)


def _is_unmoved(seen: Comparison) -> bool:
    return seen.claimed == 0 and seen.measured == 0 and seen.stderr == 0


def _judge(seen: Comparison, critical: float, share: float, scored: bool, last: bool) -> Verdict:
    if seen.failed:
        return "undecided"
    if seen.confirmed:
        return "wrong"
    margin = critical * seen.stderr + seen.allowance
    missed = abs(seen.measured - seen.claimed)
    if missed > margin:
        # A narrow miss may be chance, and a real one grows clearer in the next, larger sample.
        return "wrong" if last or missed > 2 * margin else "undecided"
    size = max(abs(seen.claimed), abs(seen.measured), 0 if scored or seen.jump_share else seen.slope_spread)
    # Near an optimum the slope is about zero, and the cost's own spread is the only scale left.
    size = max(size, seen.cost_spread * share) if last else size
    return "ok" if margin <= _PRECISION * size or _is_unmoved(seen) else "undecided"


def examine(
    sampler: Sampler,
    x: np.ndarray,
    args: tuple,
    seed: Array,
    sizes: list[int],
    *,
    scale: np.ndarray,
    low: Array = -np.inf,
    high: Array = np.inf,
    directions: int = MOST_DIRECTIONS,
    budget: float = np.inf,
    look: Look = _MEANS_ONLY,
) -> list[Finding]:
    """A finding for each coordinate, or for each of `directions` groups of them, within bounds and budget."""
    groups = np.array_split(np.arange(len(x)), min(len(x), directions))
    # Unequal lengths keep the moves within a group from cancelling in a sum or a difference.
    source = np.random.default_rng(np.asarray(seed))
    signs = source.choice([-1.0, 1.0], len(x)) * source.uniform(0.6, 1, len(x))
    setting = sampler.setting(x, args, seed, sizes[-1], pilot=0 if look.held else PILOT)
    scored, ratio = sampler.is_scored(x, args) and not look.held, sampler.model.is_ratio
    tail = FALSE_ALARM / (2 * len(groups) * len(sizes))

    def look_for(n: int) -> Look:
        """Only the first sample's paths are halved."""
        return look if n == sizes[0] else look._replace(halvings=0)

    def cost(n: int) -> int:
        return n * look_for(n).points * sampler.cost

    def examine_group(index: int, group: np.ndarray) -> Finding:
        spent, attempts, share = 0, 0, _RATIO_HALF_WIDTH if ratio else _HALF_WIDTH

        def run(share: float, n: int) -> tuple[Comparison, float]:
            nonlocal spent, attempts
            widths = np.zeros(len(x))
            widths[group] = np.minimum(share * scale, (high - low) / 2)[group]
            direction = widths * (signs if len(group) > 1 else 1)
            if not widths.any():  # the bounds fix it
                return Comparison(), 1.0
            spent, attempts = spent + cost(n), attempts + 1
            centre = np.clip(x, low + widths, high - widths)
            return compare(
                sampler,
                centre,
                direction,
                args,
                setting,
                subkey(seed, 64 * index + attempts + 2),
                look_for(n),
                n,
            ), widths.max()

        def affordable(n: int) -> bool:
            return spent + cost(n) <= budget / len(groups)

        seen, width = run(share, sizes[0])
        while seen.failed and attempts < 5 and affordable(sizes[0]):  # the interval left the model's domain
            share /= 5
            seen, width = run(share, sizes[0])
        if _is_unmoved(seen) and affordable(sizes[0]):  # perhaps between two steps of a staircase
            wide, wide_width = run(_WIDE, sizes[0])
            if not wide.failed:
                seen, width, share = wide, wide_width, _WIDE
        for n, following in zip(sizes, [*sizes[1:], None], strict=True):
            last = following is None or not affordable(following)
            verdict = _judge(seen, float(student_quantile(1 - tail, n - 1)), share, scored, last)
            if following is None or last or seen.failed or (verdict != "undecided" and not _is_unmoved(seen)):
                break
            seen, width = run(share, following)
        return Finding(group, verdict, seen, width, spent)

    return [examine_group(index, group) for index, group in enumerate(groups)]
