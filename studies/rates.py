"""Rates of convergence: of gradient estimators, of Robbins-Monro and Kiefer-Wolfowitz, and of SAA and averaged SA."""

import jax
import jax.numpy as jnp
import numpy as np

import simjax as sj

RUNS = 1000
KEYS = jax.random.split(jax.random.key(0), RUNS)


@sj.model
def cost(x, rng):
    """Mean x + 1 / x, least at 1, where the curvature is 2 and the pathwise gradient has variance 1."""
    work, rng = rng.draw(sj.dist.Exponential(mean=x))
    return work + 1 / x, rng


PROBLEM = sj.Problem(cost, 2.0, feasible=sj.Box(0.5, 4.0))


def exponent(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def estimators():
    print(f"Mean squared error of a gradient against n, {RUNS} runs")
    sizes = [100, 1000, 10_000]
    for name, estimator, theory in (
        ("IPA", sj.IPA(), "-1"),
        ("central differences, common numbers", sj.FiniteDifference(), "-1"),
        ("central differences, independent", sj.FiniteDifference(common=False), "-2/3"),
        ("forward differences, independent", sj.FiniteDifference(common=False, central=False), "-1/2"),
    ):
        slopes = [
            jax.vmap(lambda key, n=n, e=estimator: sj.gradient(cost, 1.0, key, n=n, estimator=e).mean)(KEYS)
            for n in sizes
        ]
        print(f"  {name:38} n^{exponent(sizes, [np.mean(s**2) for s in slopes]):.2f} (theory {theory})")


def searches():
    print(f"Root mean squared error of the iterate against steps, {RUNS} searches with gain 1 / (k + 10)")
    for name, estimator, theory in (
        ("Robbins-Monro, IPA", sj.IPA(), "-1/2"),
        ("Robbins-Monro, likelihood ratio", sj.Score(), "-1/2"),
        ("Kiefer-Wolfowitz, independent", sj.FiniteDifference(0.5, common=False), "-1/3"),
    ):
        solver = sj.SA(lambda k: 1 / (k + 10), steps=100_000, batch=1, estimator=estimator, average=False)
        history = jax.vmap(lambda key, solver=solver: sj.solve(PROBLEM, key, solver, report_n=2).history)(
            KEYS
        )
        errors = jnp.sqrt(jnp.mean((history.x - 1) ** 2, axis=0))[9:]
        print(
            f"  {name:38} n^{exponent(history.replications[0, 9:], errors):.2f} (theory {theory}), "
            f"ending at {errors[-1]:.4f}"
        )


def efficiency():
    print(
        f"Replications used or averaged, times mean squared error of x, {RUNS} runs (the best possible is 0.25)"
    )
    for name, solver in (("SAA", sj.SAA(10_000)), ("averaged SA", sj.SA(steps=2000, batch=8))):
        found = jax.vmap(lambda key, solver=solver: sj.solve(PROBLEM, key, solver, report_n=2))(KEYS)
        scaled = (found.x - 1) ** 2 * found.effective_n
        print(f"  {name:38} {scaled.mean():.3f} ± {scaled.std() / RUNS**0.5:.3f}")


if __name__ == "__main__":
    estimators()
    searches()
    efficiency()
