"""How often the optimality test, gap bounds, Sobol intervals and the gradient check are right."""

import functools
import sys
from pathlib import Path

import jax
import numpy as np

import simjax as sj

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.gradients.faults import CORRECT, FAULTY
from tests.models import bowl, keys

RUNS = 1000
OPTIMA = {1: [11.446, 16.783], 3: [6.916, 22.814]}


def precise_value(problem, x, n=2**21):
    return sj.estimate(problem.model, x, jax.random.key(1), n=n, args=problem.args, sampling=sj.Sobol()).mean


def optimality_tests():
    print(f"Rejections by the optimality test at level 5% and n = 500, {RUNS} runs")
    problem = sj.Problem(bowl, np.zeros(3), args=(np.array([1.0, 2.0, 3.0]),))
    cases = {
        "interior optimum": (problem, [1, 2, 3]),
        "optimum on a face": (problem.replace(feasible=sj.Box(None, [5, 5, 1])), [1, 2, 1]),
        **{f"{away} from the optimum": (problem, [1 + away, 2, 3]) for away in (0.05, 0.1, 0.2)},
    }
    for name, (problem, x) in cases.items():
        p_values = np.array([sj.optimality_test(problem, x, key, n=500).p_value for key in keys(RUNS)])
        print(f"  {name}: {np.mean(p_values < 0.05):.1%}", flush=True)


def gap_bounds():
    print(f"95% gap bounds from 20 batches of 200, {RUNS} runs")
    cases = {
        f"newsvendor {case}": (sj.problems.newsvendor(case), np.array(best)) for case, best in OPTIMA.items()
    }
    cases["smooth bowl"] = (
        sj.Problem(bowl, np.zeros(2), args=(np.array([2.0, 3.0]),), convex=True),
        np.array([2.0, 3.0]),
    )
    for name, (problem, best) in cases.items():
        for label, x in (("near", 0.95 * best), ("poor", 0.6 * best)):
            truth = abs(precise_value(problem, x) - precise_value(problem, best))
            bounds = [sj.optimality_gap(problem, x, key, n=200, batches=20).bound for key in keys(RUNS)]
            covered, ratio = np.mean(np.array(bounds) >= truth), np.median(bounds) / truth
            print(
                f"  {name}, {label}: gap {truth:.3f}, covered {covered:.1%}, median bound {ratio:.2f} times it",
                flush=True,
            )


def default_bounds():
    print("95% gap bounds of the default solve, 200 runs")
    cases = {
        "newsvendor 1, budget 1,000": (1, {"budget": 1000}),
        "newsvendor 3": (3, {}),
        "newsvendor 3, tolerance 0.001": (3, {"solver": sj.Auto(tolerance=0.001)}),
    }
    for name, (case, options) in cases.items():
        problem = sj.problems.newsvendor(case)
        solutions = [sj.solve(problem, key, report_n=2, **options) for key in keys(200)]
        # On the same points, a difference of values is far more precise than either.
        value = functools.partial(precise_value, problem, n=2**15)
        best = value(np.array(OPTIMA[case]))
        gaps = np.array([best - value(solution.x) for solution in solutions])
        covered = np.mean(gaps <= [solution.gap.bound for solution in solutions])
        print(f"  {name}: mean gap {gaps.mean():.2g}, covered {covered:.1%}", flush=True)


def sobol():
    print(f"The newsvendor's value at n = 4,096, {RUNS} runs")
    for case, best in OPTIMA.items():
        problem = sj.problems.newsvendor(case)
        results = [
            sj.estimate(problem.model, best, key, n=4096, args=problem.args, sampling=sj.Sobol())
            for key in keys(RUNS)
        ]
        plain = (
            sj.estimate(problem.model, best, jax.random.key(1), n=2**20, args=problem.args).stderr ** 2 * 2**8
        )
        low, high = np.transpose([result.interval() for result in results])
        truth, variance = precise_value(problem, best), np.var([result.mean for result in results])
        print(
            f"  case {case}: Sobol cuts the variance {plain / variance:.0f} times, "
            f"intervals cover {np.mean((low < truth) & (truth < high)):.1%}"
        )


def gradient_checks():
    print("Verdicts of check_gradient in 100 seeds")
    for name, (model, x, args) in (FAULTY | CORRECT).items():
        verdicts = [sj.check_gradient(model, x, key, args=args).verdict for key in keys(100)]
        counts = ", ".join(f"{verdicts.count(verdict)} {verdict}" for verdict in sorted(set(verdicts)))
        print(f"  {'faulty' if name in FAULTY else 'correct'}, {name}: {counts}", flush=True)


if __name__ == "__main__":
    optimality_tests()
    gap_bounds()
    default_bounds()
    sobol()
    gradient_checks()
