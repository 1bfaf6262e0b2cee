"""The homotopy method of Glynn and Sanders, section 5. Run all parts, or name some: queue, small, large.

queue: the M/M/1 service rate as arrivals grow, against its closed form.
small: lines small enough to enumerate. How often a search ends within 0.5% of the best design.
large: a longer line, where the two searches' answers are compared on one fresh sample.

The cold start is `sj.LocalSearch` on the real line, from the same no-jam design and with the same budget.
"""

import sys

import jax
import numpy as np

import simjax as sj
from simjax.problems import assembly_line, service_rate

SHORT_RUNS = {"parts": 100, "warmup": 30}
SMALL_LINES = {  # the first two have designs over 0.5% short of the best that no neighbour beats
    "equal stations": {"stations": 4, "buffer_budget": 4},
    "transport and prices": {
        "stations": 4, "buffer_budget": 4, "transport_time": 0.3, "buffer_price": 0.02, "pallet_price": 0.02,
    },
    "unequal stations": {"stations": 4, "buffer_budget": 5, "jam_spread": 10, "buffer_price": 0.005},
}  # fmt: skip
SMALL_SEEDS, SMALL_BUDGET = 100, 20_000
LARGE_LINE = {"stations": 12, "buffer_budget": 24, "jam_spread": 20}
LARGE_SEEDS, LARGE_BUDGETS = 12, (8000, 32_000)


def queue():
    price = 0.25
    solver = sj.Homotopy(service_rate(0.5, price))
    path = sj.solve(service_rate(4.0, price), jax.random.key(0), solver).details
    arrivals = path.args[0]
    error = np.abs(path.x / (arrivals + np.sqrt(arrivals / price)) - 1).max()
    print(
        f"M/M/1, arrival rate 0.5 to 4: {len(arrivals)} points, largest error {100 * error:.2f}% (target 2%)"
    )


def searches(options, seeds, budget):
    """The real line, and each method's searches."""
    line, easy = (assembly_line(jam_rate=rate, **options, **SHORT_RUNS) for rate in (0.05, 0.0))
    methods = {"homotopy": sj.Homotopy(easy, n=16), "cold start": sj.LocalSearch()}
    keys = [jax.random.key(seed) for seed in range(seeds)]
    return line, {
        name: [solver.search(line, key, budget) for key in keys] for name, solver in methods.items()
    }


def true_values(line, designs, n):
    _, first, place = np.unique([line.layout.ravel(x) for x in designs], True, True, axis=0)
    problem = line.replace(x0=designs[0], feasible=sj.Choices([designs[k] for k in first]))
    return sj.DiscreteSAA(n).search(problem, jax.random.key(10**6), None).details.values[place]


def report(line, runs, best, n):
    values = true_values(line, [*best, *(run.x for found in runs.values() for run in found)], n)
    losses = 100 * (1 - values[len(best) :].reshape(2, -1) / values.max())
    for (name, found), loss in zip(runs.items(), losses, strict=True):
        spent = np.mean([run.replications for run in found])
        print(
            f"  {name}: within 0.5% of the best in {np.sum(loss <= 0.5)} of {len(loss)}, mean loss {loss.mean():.3f}%, "
            f"{spent:,.0f} replications used"
        )
    lead, stderr = np.mean(losses[1] - losses[0]), np.sqrt(losses.var(1, ddof=1).sum() / losses.shape[1])
    winner = (
        "neither wins" if abs(lead) <= 2 * stderr else f"{'homotopy' if lead > 0 else 'the cold start'} wins"
    )
    print(f"  homotopy leads by {lead:.3f} ± {stderr:.3f}% of the best value: {winner}", flush=True)


def small():
    for name, options in SMALL_LINES.items():
        line, runs = searches(options, SMALL_SEEDS, SMALL_BUDGET)
        table = sj.DiscreteSAA(256, delta=0.01).search(line, jax.random.key(10**6 + 1), None).details
        print(f"{name}: {len(table.values):,} designs, budget {SMALL_BUDGET:,}")
        report(line, runs, table.decisions, 2048)


def large():
    for budget in LARGE_BUDGETS:
        print(
            f"{LARGE_LINE['stations']} stations, budget {budget:,}; the best is the best that any run found"
        )
        report(*searches(LARGE_LINE, LARGE_SEEDS, budget), [], 2048)


if __name__ == "__main__":
    parts = {"queue": queue, "small": small, "large": large}
    for name in sys.argv[1:] or parts:
        parts[name]()
