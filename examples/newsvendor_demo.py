"""Kim's four newsvendor cases, solved by SA and SAA with default settings, beside the paper's values."""

import jax

import simjax as sj

# "Gradient-Based Simulation Optimization": the exact optima of Table 2, and the SAA results of Table 3.
PAPER = {1: (11.45, 16.78, 21.52), 2: (11.45, 10.0, 17.03), 3: (7.15, 21.54, 13.40), 4: (6.76, 21.87, 13.22)}


def row(case, source, first, second, value):
    print(f"{case:<6}{source:<8}{first:>7.2f}{second:>8.2f}   {value}", flush=True)


def main():
    print(f"{'case':<6}{'by':<8}{'capacities':>15}   expected profit")
    for case, (first, second, value) in PAPER.items():
        row(case, "paper", first, second, f"{value:.2f}")
        for name, solver in (("SA", sj.SA()), ("SAA", sj.SAA())):
            solution = sj.solve(sj.problems.newsvendor(case), jax.random.key(case), solver)
            row("", name, *solution.x, f"{solution.value.mean:.4f} ± {solution.value.stderr:.4f}")


if __name__ == "__main__":
    main()
