"""Designs a line of 100 unequal stations, and compares it with equal buffers at their best pallet count.

The search is that of `simjax solve assembly_line --stations 100 --jam-spread 10 --buffer-budget 200`.
"""

import time

import jax
import numpy as np

import simjax as sj

STATIONS, PLACES = 100, 2


def main():
    line = sj.problems.assembly_line(STATIONS, jam_spread=10, buffer_budget=STATIONS * PLACES)
    start = time.perf_counter()
    solution = sj.solve(line, jax.random.key(0))
    seconds = time.perf_counter() - start
    print(
        f"{solution}\nsolved in {seconds:.0f} s, using {time.process_time():.0f} s of processor time",
        flush=True,
    )

    counts = range(155, 210, 3)  # throughput is flat near its best count, and falls off to either side
    rivals = [{"buffers": np.full(STATIONS, PLACES), "pallets": pallets} for pallets in counts]
    among = line.replace(x0=rivals[0], feasible=sj.Choices(rivals))
    rival = sj.DiscreteSAA(256).search(among, jax.random.key(1), None).x

    def advantage(x, key, plant):
        return line.model(x, key, plant) - line.model(rival, key, plant)

    lead = sj.estimate(advantage, solution.x, jax.random.key(2), n=1024, args=line.args)
    print(f"lead over equal buffers with {rival['pallets']} pallets, on a fresh sample: {lead}")
    print(
        f"that is {100 * lead.mean / solution.value.mean:.2f}%, or {lead.mean / lead.stderr:.0f} standard errors"
    )


if __name__ == "__main__":
    main()
