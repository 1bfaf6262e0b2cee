"""Theorem 2.1 of Shapiro's "Monte Carlo Simulation Approach to Stochastic Programming".

With finitely many scenarios, the chance that SAA misses the exact solution falls exponentially in the sample
size. Here a unit of stock costs 1, a unit short costs 2, and demand is 10, 20 or 30 with probabilities 0.35,
0.3 and 0.35. The optimum is 20, and SAA returns the sample's median. It misses when most of the sample is 10 or
most is 30, so the chance is a binomial tail, whose rate of decay Cramér's theorem gives.
"""

import jax
import numpy as np
import scipy.stats

import simjax as sj

TAIL = 0.35
SIZES = np.array([11, 21, 31, 41, 61, 81])  # odd, so that the median is unique
RUNS = 2000


def misses(problem, key, n):
    solve = jax.jit(lambda key: sj.solve(problem, key, sj.SAA(n), report_n=2).x[0])
    stocks = np.asarray(jax.vmap(solve)(jax.random.split(key, RUNS)))
    return int((np.abs(stocks - 20) > 1e-6).sum())


def decay_rate(chances, weights):
    """Of chance = constant * exp(-rate * n) / sqrt(n), the form that Bahadur and Rao's theorem gives."""
    (slope, _), covariance = np.polyfit(SIZES, np.log(chances * SIZES**0.5), 1, w=weights, cov="unscaled")
    return -slope, covariance[0, 0] ** 0.5


def main():
    demand = sj.dist.Empirical([10, 20, 30], weights=[TAIL, 1 - 2 * TAIL, TAIL])
    problem = sj.two_stage(c=[1], q=[2], T=[[1]], W=[[1]], h=demand, sense=">=")
    theory = 2 * scipy.stats.binom.sf(SIZES // 2, SIZES, TAIL)
    stderr = np.sqrt(theory * (1 - theory) / RUNS)
    seen = []
    print(f"   N  share of {RUNS} runs that miss  binomial tail")
    for n, chance, error in zip(SIZES.tolist(), theory, stderr, strict=True):
        seen.append(misses(problem, jax.random.key(n), n) / RUNS)
        print(f"{n:4}  {seen[-1]:19.4f} ± {error:.4f}  {chance:13.4f}", flush=True)
    rate, error = decay_rate(np.array(seen), theory / stderr)
    print(
        f"fitted rate {rate:.4f} ± {error:.4f}; the same fit to the tails {decay_rate(theory, theory / stderr)[0]:.4f}"
    )
    print(f"limit as N grows {-np.log(4 * TAIL * (1 - TAIL)) / 2:.4f}")
    assert np.all(np.abs(seen - theory) < 4 * stderr)


if __name__ == "__main__":
    main()
