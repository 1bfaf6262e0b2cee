"""The assembly line against the same line in SimPy, for one design and for a neighbourhood of designs."""

import jax
import numpy as np
from simpy_line import simpy_throughput
from timing import race, verdict

import simjax as sj

TARGET = 200
PARTS, WARMUP = 800, 200
DESIGNS = 31


def compare(stations):
    line = sj.problems.assembly_line(
        stations, jam_spread=10, transport_time=0.1, buffer_budget=2 * stations, parts=PARTS, warmup=WARMUP
    )
    design = {"buffers": np.full(stations, 2), "pallets": np.array(2 * stations)}
    designs = [design | {"pallets": design["pallets"] - k % stations} for k in range(DESIGNS)]
    batch, key = line.replace(x0=design, feasible=sj.Choices(designs)), jax.random.key(0)
    runs = {"SimPy": 100 // stations, "one design": 40_960 // stations, "many designs": 3200 // stations}
    results = race(
        {
            "SimPy": lambda: np.mean(
                [simpy_throughput(design, *line.args, PARTS, WARMUP, seed) for seed in range(runs["SimPy"])]
            ),
            "one design": lambda: (
                sj.estimate(line.model, design, key, n=runs["one design"], args=line.args).mean
            ),
            "many designs": lambda: (
                sj.DiscreteSAA(runs["many designs"]).search(batch, key, None).details.values[0]
            ),
        },
        repeats=2,
    )
    peer_time, _, expected = results.pop("SimPy")
    peer_time /= runs["SimPy"] * stations * (PARTS + WARMUP)
    print(
        f"{stations} stations, SimPy on one core: {1e9 * peer_time:,.0f} ns an operation, throughput {expected:.3f}"
    )
    for name, (seconds, compiling, found) in results.items():
        np.testing.assert_allclose(found, expected, rtol=0.1)
        each = seconds / (
            runs[name] * (DESIGNS if name == "many designs" else 1) * stations * (PARTS + WARMUP)
        )
        print(
            f"  {name}: {1e9 * each:.1f} ns, {verdict(peer_time / each, TARGET)}, throughput {found:.3f}, "
            f"compiled in {compiling:.1f} s"
        )


if __name__ == "__main__":
    compare(10)
    compare(100)
