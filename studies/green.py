"""Eckman's findings on green search, and whether reuse pays at an equal simulation budget."""

import jax
import jax.numpy as jnp
import numpy as np

import simjax as sj

RUNS, STEPS = 1000, 60
KEYS = jax.random.split(jax.random.key(0), RUNS)
CONSTANT, QUADRATIC = sj.problems.eckman_constant(), sj.problems.eckman_quadratic()
ECKMAN = {"weights": "individual", "normalise": False}
FORMS = {
    "individual (Eckman's)": ECKMAN,
    "individual, self-normalised": {"weights": "individual", "normalise": True},
    "mixture": {"weights": "mixture", "normalise": False},
    "mixture, self-normalised": {"weights": "mixture", "normalise": True},
}


def search(problem, solver):
    return jax.lax.map(lambda key: sj.solve(problem, key, solver, report_n=2), KEYS, batch_size=50)


def mean(values):
    return f"{np.mean(values):+.4f} ± {np.std(values) / len(values) ** 0.5:.4f}"


def green(batch, window=STEPS, first=0.15):
    def gain(step):
        return first / (step + 1) ** 0.5

    return sj.GreenSA(gain, steps=STEPS, batch=batch, window=window, average=False, **ECKMAN)


def findings():
    for name, problem, truth in (("constant", CONSTANT, lambda x: 0.5), ("quadratic", QUADRATIC, jnp.square)):
        print(f"The {name} problem, {RUNS} searches with estimators (1) and (2)")
        paths = {batch: search(problem, green(batch)).history for batch in (5, 20)}
        for batch, path in paths.items():
            bias = path.value - truth(path.x)
            print(
                f"  bias of the value, {batch:2} a step:",
                ", ".join(f"step {k} {mean(bias[:, k - 1])}" for k in (5, 20, STEPS)),
            )
        plain = search(problem, green(5, window=1)).history.x  # a window of one is plain SA
        roughness = [np.median(np.abs(np.diff(x[:, 10:], 2))) for x in (paths[5].x, plain)]
        print(
            f"  median change from one step to the next: {roughness[0]:.4f} green, {roughness[1]:.4f} plain"
        )


def overshoot():
    print("Overshoot of the quadratic's minimum, coming from above: the lowest point of the median path")
    for first in (0.15, 0.3, 0.6):
        paths = [search(QUADRATIC, green(5, window, first)).history.x for window in (STEPS, 1)]
        reuse, plain = (np.median(x, axis=0).min() for x in paths)
        print(f"  first gain {first}: {reuse:+.3f} green, {plain:+.3f} plain")


def fixed_designs():
    def estimates(key):
        archive = sj.Archive(QUADRATIC.model, 0.0, batch=5, window=20, args=QUADRATIC.args)
        designs = (jnp.linspace(1.0, 0.0, 20), jax.random.split(key, 20))
        archive, _ = jax.lax.scan(lambda archive, new: (archive.add(*new), None), archive, designs)
        result = archive.gradient(0.0, **ECKMAN)
        return result.value.mean, result.mean

    values, slopes = jax.jit(jax.vmap(estimates))(KEYS)
    print(f"Designs fixed beforehand: bias of the value {mean(values)}, of the gradient {mean(slopes)}")


def equal_budgets():
    print(
        "Mean excess cost on the quadratic problem, default steps and window (every point of the constant is optimal)"
    )
    for steps, batch in ((40, 5), (200, 10)):
        solvers = {"plain SA": sj.SA(steps=steps, batch=batch, estimator=sj.Score())}
        solvers |= {name: sj.GreenSA(steps=steps, batch=batch, **form) for name, form in FORMS.items()}
        for name, solver in solvers.items():
            print(
                f"  budget {steps * batch:5}, {name:28}{mean(search(QUADRATIC, solver).x ** 2)}", flush=True
            )


if __name__ == "__main__":
    findings()
    overshoot()
    fixed_designs()
    equal_budgets()
