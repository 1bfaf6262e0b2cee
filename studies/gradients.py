"""How often the default `sj.gradient` covers a known derivative, and how often a sound model is doubted.

Each seed also moves the seed of the check, so that its false alarms and misses are counted too.
"""

import collections
import sys
import warnings
from pathlib import Path

import numpy as np

import simjax as sj
from simjax.gradients.checking import trust

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.gradients.known import JUMPING, SOUND
from tests.models import keys

SEEDS, SAMPLE = 200, 4000


def study(name, model, x, truth, sound):
    covered, warned, used = 0, 0, collections.Counter()
    for seed, key in enumerate(keys(SEEDS)):
        trust.SEED = np.array([1, seed], np.uint32)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", sj.SimulationWarning)
            slope = sj.gradient(model, x, key, n=SAMPLE)
            if sound:  # the default would change estimator in silence, and a named one would warn
                sj.gradient(model, x, key, n=SAMPLE, estimator=sj.Mixed())
        low, high = slope.interval()
        rounding = 1e-6 * abs(truth)
        covered, warned = covered + bool(low - rounding <= truth <= high + rounding), warned + bool(caught)
        used[type(slope.estimator).__name__] += 1
    chosen = ", ".join(f"{estimator} {count}" for estimator, count in used.most_common())
    print(f"| {name} | {chosen} | {covered / SEEDS:.1%} | {warned / SEEDS:.1%} |", flush=True)


if __name__ == "__main__":
    print("| model | estimators chosen | coverage of 95% intervals | runs that warned |\n|" + " --- |" * 4)
    for name, case in (SOUND | JUMPING).items():
        if name in sys.argv[1:] or not sys.argv[1:]:
            study(name, *case, name in SOUND)
