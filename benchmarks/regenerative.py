"""Regenerative score gradients of an M/M/1 queue at load 0.8, against a two-thread Numba loop."""

import jax
import numba
import numpy as np
from timing import race, verdict

import simjax as sj
from simjax.random.stream import open_stream

RATE, PRICE, CYCLES, REPLICATIONS = 1.25, 0.25, 2_000_000, 16_384


@numba.njit(parallel=True, fastmath=True)
def by_numba(rate):
    """Cost and length of each cycle and their derivatives, each cost weighted by the draws before it."""
    cost = length = cost_slope = length_slope = 0.0
    hold = 1 / (1 + rate)
    for _ in numba.prange(CYCLES):
        own_cost, own_length, own_cost_slope, own_length_slope = PRICE * rate, 1.0, PRICE, 0.0
        present, score = 1, 0.0
        while present > 0:
            paid, time_slope = present + PRICE * rate, hold * (score - hold)
            own_cost += paid * hold
            own_length += hold
            own_cost_slope += PRICE * hold + paid * time_slope
            own_length_slope += time_slope
            arrives = np.random.random() < hold
            score += (1 - arrives) / rate - hold
            present += 2 * arrives - 1
        cost += own_cost
        length += own_length
        cost_slope += own_cost_slope
        length_slope += own_length_slope
    return (cost_slope - cost / length * length_slope) / length


def main():
    numba.set_num_threads(min(2, numba.config.NUMBA_NUM_THREADS))
    problem = sj.problems.service_rate(arrival_rate=1.0, price=PRICE)

    def by_simjax():
        return sj.gradient(problem.model, RATE, jax.random.key(0), n=REPLICATIONS, args=problem.args).mean

    # A replication is many cycles: its simulated time over a cycle's mean length says how many.
    sample = np.asarray(
        jax.vmap(lambda key: simulated_time(problem, key))(jax.random.split(jax.random.key(1), 4096))
    )
    cycles = {"simjax": REPLICATIONS * sample.mean() / (1 + 1 / (RATE - 1)), "Numba": CYCLES}
    results = race({"simjax": by_simjax, "Numba": lambda: by_numba(RATE)})
    each = {name: 1e9 * result[0] / cycles[name] for name, result in results.items()}
    for name, (_, compilation, slope) in results.items():
        print(f"{name}: {each[name]:.1f} ns a cycle, compiles in {compilation:.1f} s, gradient {slope:.2f}")
    print(
        f"exact gradient {PRICE - 1 / (RATE - 1) ** 2:.2f}; against Numba:",
        verdict(each["Numba"] / each["simjax"], 1),
    )


def simulated_time(problem, key):
    return problem.model.run(RATE, open_stream(jax.random.key_data(key)), problem.args, 0.0).length


if __name__ == "__main__":
    main()
