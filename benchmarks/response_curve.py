"""A 100-point response curve of a costly output: one reweighted sample against simulating every point."""

import jax
import jax.numpy as jnp
from timing import race, verdict

import simjax as sj

REPLICATIONS, POINTS = 4096, jnp.linspace(0.8, 1.2, 100)


@sj.model
def peak_heat(mean_load, rng):
    """Four random loads heat a rod of 32 cells, whose temperature is found by 200 relaxation sweeps."""
    loads, rng = rng.draw(sj.dist.Normal(mean_load, 1.0), 4)
    source = jnp.repeat(loads, 8) / 100

    def relax(heat, _):
        return (jnp.pad(heat[1:], (0, 1)) + jnp.pad(heat[:-1], (1, 0))) / 2 + source - 0.01 * heat**3, None

    return jax.lax.scan(relax, jnp.zeros(32), length=200)[0].max(), rng


def main():
    key = jax.random.key(0)

    def reweighted():
        return sj.response_curve(peak_heat, POINTS, key, reference=1.0, n=REPLICATIONS).value.mean

    def simulated():
        return jnp.stack([sj.estimate(peak_heat, point, key, n=REPLICATIONS).mean for point in POINTS])

    results = race({"reweighted, with gradients": reweighted, "simulated, values only": simulated}, repeats=2)
    for name, (seconds, compilation, curve) in results.items():
        print(
            f"{name}: {seconds:.3f} s, compiles in {compilation:.1f} s, from {curve[0]:.3f} to {curve[-1]:.3f}"
        )
    ours, peer = (result[0] for result in results.values())
    print("reweighting:", verdict(peer / ours, 10))


if __name__ == "__main__":
    main()
