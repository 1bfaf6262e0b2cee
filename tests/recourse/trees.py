"""A store over four periods, as SMPS files and as an extensive form written scenario by scenario.

In each period it buys, sells up to the demand, and keeps a share of the rest. A contract made in the first period
delivers in every later one.
"""

import itertools

import numpy as np
import scipy.optimize

PERIODS = 4
STATED = {"price": 2.0, "demand": 5.0, "kept": 0.9, "most": 6.0}
PLACES = {"price": "BUY{0} COST", "demand": "RHS WANT{0}", "kept": "KEEP{1} FLOW{0}", "most": "UP BND BUY{0}"}


def line(kind, period, value):
    return f"  {PLACES[kind].format(period, period - 1)} {value}"


def core(integer=False):
    rows = [f" E FLOW{t}\n L WANT{t}" for t in range(PERIODS)]
    columns = [" DEAL COST 6.5", *(f" DEAL FLOW{t} 1" for t in range(1, PERIODS))]
    for t in range(PERIODS):
        columns += [f" BUY{t} COST {STATED['price']} FLOW{t} 1", f" SELL{t} COST -4 FLOW{t} -1"]
        columns += [f" SELL{t} WANT{t} 1", f" KEEP{t} COST 0.1 FLOW{t} -1"]
        columns += [line("kept", t + 1, STATED["kept"])] * (t + 1 < PERIODS)
    rhs = [" RHS COST -3", *(line("demand", t, STATED["demand"]) for t in range(PERIODS))]
    bounds = [
        line("most", t, STATED["most"]).replace("UP", "UI" if integer else "UP") for t in range(PERIODS)
    ]
    sections = ["NAME STORE\nROWS\n N COST", *rows, "COLUMNS", *columns, "RHS", *rhs, "BOUNDS", *bounds]
    return "\n".join([*sections, "ENDATA\n"])


TIME = "TIME\nPERIODS\n DEAL FLOW0 T0\n" + "".join(f" BUY{t} FLOW{t} T{t}\n" for t in (1, 2, 3)) + "ENDATA\n"


def random_tree(rng, form):
    """A stoch file, and its scenarios: a probability, the numbers that change, and what is known in each period."""

    def drawn(kinds, period):
        return {(kind, period): round(STATED[kind] * rng.uniform(0.3, 1.7), 3) for kind in kinds}

    lines, factors = [], []
    if "INDEP" in form:  # the last demand is known a period early
        lines.append("INDEP DISCRETE")
        for period, known in (1, 1), (3, 2):
            factors.append([])
            for k, chance in enumerate([0.25, 0.75]):
                numbers = drawn(["demand"], period)
                lines.append(f"{line('demand', period, numbers['demand', period])} T{known} {chance}")
                factors[-1].append((chance, numbers, [k * (t >= known) for t in range(PERIODS)]))
    if "BLOCKS" in form:
        lines.append("BLOCKS DISCRETE")
        for period in 2, 3:
            factors.append([])
            for k, chance in enumerate([0.4, 0.6]):
                numbers = drawn(["kept", "most"], period)
                lines += [f" BL B{period} T{period} {chance}", *(line(*key, v) for key, v in numbers.items())]
                factors[-1].append((chance, numbers, [k * (t >= period) for t in range(PERIODS)]))
    if "SCENARIOS" in form:
        lines.append("SCENARIOS")
        factors.append(listed := [])
        for k, chance in enumerate([0.1, 0.2, 0.3, 0.15, 0.25]):
            parent, branch = rng.integers(max(k, 1)), rng.integers(1, PERIODS) if k else 0
            _, inherited, known = listed[parent] if k else (0, {}, [])
            numbers = {
                key: v for t in range(max(branch, 1), PERIODS) for key, v in drawn(["price"], t).items()
            }
            numbers = dict(list(numbers.items())[: rng.integers(1, PERIODS)])
            lines.append(f" SC S{k} {f'S{parent}' if k else 'ROOT'} {chance} T{branch}")
            lines += [line(*key, value) for key, value in numbers.items()]
            listed.append((chance, inherited | numbers, known[:branch] + [k] * (PERIODS - branch)))
    scenarios = []
    for outcomes in itertools.product(*factors):
        chances, changes, known = zip(*outcomes, strict=True)
        numbers = {key: value for change in changes for key, value in change.items()}
        scenarios.append((np.prod(chances), numbers, list(zip(*known, strict=True))))
    return "\n".join(["STOCH", *lines, "ENDATA\n"]), scenarios


def reference_value(scenarios, integer=False):
    """Scenarios share a variable for as long as they know the same."""
    index, cost, high, rows = {}, {}, {}, []

    def variable(name, period, known):
        return index.setdefault((name, period, known[period]), len(index))

    for chance, changes, known in scenarios:
        deal = variable("deal", 0, known)
        cost[deal] = 6.5
        for t in range(PERIODS):
            now = {kind: changes.get((kind, t), value) for kind, value in STATED.items()}
            buy, sell, keep = (variable(name, t, known) for name in ("buy", "sell", "keep"))
            for column, price in (buy, now["price"]), (sell, -4), (keep, 0.1):
                cost[column] = cost.get(column, 0) + chance * price
            high |= {buy: now["most"], sell: now["demand"]}
            arriving = {deal: 1, variable("keep", t - 1, known): now["kept"]} if t else {}
            rows.append({buy: 1, sell: -1, keep: -1, **arriving})
    columns = range(len(index))
    found = scipy.optimize.milp(
        [cost[k] for k in columns],
        constraints=([[row.get(k, 0) for k in columns] for row in rows], 0, 0),
        bounds=(0, [high.get(k, np.inf) for k in columns]),
        integrality=[integer and name == "buy" for name, _, _ in index],
        options={"mip_rel_gap": 1e-9},
    )
    return found.fun + 3


def save(folder, stoch, integer=False):
    for extension, content in ("cor", core(integer)), ("tim", TIME), ("sto", stoch):
        (folder / f"store.{extension}").write_text(content)
    return folder / "store.cor"
