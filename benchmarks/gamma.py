"""Gamma draws and their shape gradients: `sj.dist.Gamma` against `jax.random.gamma`, in the same harness."""

import jax
import jax.numpy as jnp
from timing import race, verdict

import simjax as sj

DRAWS, SHAPE = 2**17, 2.5
drawn = sj.model(lambda shape, rng: rng.draw(sj.dist.Gamma(shape), DRAWS))


def by_simjax(shape, key):
    return drawn(shape, key).mean()


def by_jax(shape, key):
    return jax.random.gamma(key, shape, (DRAWS,)).mean()


def main():
    key, shape = jax.random.key(0), jnp.asarray(SHAPE)
    for task, transform in (("draws", lambda f: f), ("shape gradients", jax.grad)):
        compiled = {"simjax": jax.jit(transform(by_simjax)), "jax.random.gamma": jax.jit(transform(by_jax))}
        results = race({name: lambda f=f: f(shape, key) for name, f in compiled.items()}, repeats=3)
        for name, (seconds, compilation, mean) in results.items():
            print(
                f"{task}, {name}: {1e9 * seconds / DRAWS:.1f} ns each, compiles in {compilation:.1f} s, mean {mean:.3f}"
            )
        print(f"{task}:", verdict(results["jax.random.gamma"][0] / results["simjax"][0], 10))


if __name__ == "__main__":
    main()
