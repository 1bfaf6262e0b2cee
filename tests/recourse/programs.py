"""Seeded random two-stage programs, and a reference solver that shares no code with simjax."""

import numpy as np
import scipy.optimize
import scipy.sparse

import simjax as sj


def random_arguments(rng, count, random="h", *, penalised=True, decisions=4, rows=4, columns=6):
    """Keywords for `sj.two_stage`. Without penalised slacks, decisions can leave the second stage infeasible."""

    def sparse(*shape):
        return rng.integers(-3, 4, shape) * (rng.random(shape) < 0.6).astype(float)

    slack = np.eye(rows)[:, : rows * penalised]
    W = np.hstack([sparse(rows, columns), slack, -slack])
    stated = {
        "q": np.append(rng.integers(-2, 6, columns), np.full(2 * rows * penalised, 9.0)),
        "T": sparse(rows, decisions),
        "W": W,
        "y_high": np.append(rng.integers(2, 9, columns), np.full(2 * rows * penalised, np.inf)),
    }
    stated["h"] = stated["T"] @ np.full(decisions, 2.0) + W[:, :columns] @ np.ones(columns)
    moving = {name: rng.random(stated[name].shape) < 0.6 for name in random.split()}
    if "W" in moving:
        moving["W"][:, columns:] = False
    size = {"h": 1.5, "q": 2.0, "T": 0.4, "W": 0.4, "y_high": 1.0}
    scenarios = [
        {k: stated[k] + mask * rng.uniform(-size[k], size[k], mask.shape) for k, mask in moving.items()}
        for _ in range(count)
    ]
    return stated | {
        "c": rng.integers(-2, 4, decisions).astype(float),
        "sense": list(rng.choice(["=", "<=", ">="], rows)),
        "A_ub": np.ones((1, decisions)),
        "b_ub": np.array([3.0 * decisions]),
        "scenarios": scenarios,
        "probabilities": rng.dirichlet(np.ones(count)),
    }


def reference_value(arguments, x=None):
    """SciPy's optimum of the extensive form, at a fixed x if one is given; +inf if it is infeasible."""
    cases = [arguments | scenario for scenario in arguments["scenarios"]]
    c, sense = arguments["c"], np.tile(arguments["sense"], len(cases))
    h, recourse = (
        np.hstack([s["h"] for s in cases]),
        scipy.sparse.block_diag([scipy.sparse.coo_array(s["W"]) for s in cases]),
    )
    matrix = scipy.sparse.block_array(
        [[arguments["A_ub"], None], [np.vstack([s["T"] for s in cases]), recourse]]
    )
    low = np.append(-np.inf, np.where(sense == "<=", -np.inf, h))
    high = np.append(arguments["b_ub"], np.where(sense == ">=", np.inf, h))
    x_low, x_high = (0 * c, 0 * c + arguments.get("high", np.inf)) if x is None else (x, x)
    integer = np.append(
        0 * c + arguments.get("integer", 0), np.resize(arguments.get("y_integer", 0), recourse.shape[1])
    )
    found = scipy.optimize.milp(
        np.hstack([c, *(p * s["q"] for p, s in zip(arguments["probabilities"], cases, strict=True))]),
        constraints=(matrix, low, high),
        bounds=(
            np.append(x_low, np.zeros(recourse.shape[1])),
            np.hstack([x_high, *(s["y_high"] for s in cases)]),
        ),
        integrality=integer,
        options={"mip_rel_gap": 1e-9},
    )
    return {0: found.fun, 2: np.inf}[found.status]


def newsvendor(demand, **changes):
    """Stock costs 1 and each unit short costs 4, so the best stock is demand's 3/4 quantile."""
    return sj.two_stage(**{"c": [1], "q": [4], "T": [[1]], "W": [[1]], "h": demand, "sense": ">="} | changes)
