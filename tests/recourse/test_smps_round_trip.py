"""Random programs, written out in every form of SMPS, must read back as the same programs."""

import itertools

import highspy
import numpy as np
import pytest
import scipy.sparse

from simjax.recourse.programs.extensive import extensive_form
from simjax.recourse.programs.uncertainty import all_scenarios
from simjax.recourse.smps.files import read_program

N1, N2, M1, M2 = 3, 4, 2, 3
BOUND_TYPES = ["", "UP", "LO", "FX", "FR", "MI", "PL", "BV", "LI", "UI", "SC", "LO UP", "MI UP"]


class RandomFiles:
    """A program as a dict of numbers, each under the words that name it in a stoch file."""

    def __init__(self, rng, fixed_columns):
        self.rng, self.fixed_columns = rng, fixed_columns
        blank = " " if fixed_columns else "_a_long_name_"
        self.columns = [f"C{blank}{k}" for k in range(N1 + N2)]
        self.rows = [f"R{blank}{k}" for k in range(M1 + M2)]
        self.senses = dict(zip(self.rows, rng.choice(list("LGE"), M1 + M2), strict=True))
        self.numbers = {("", column, "OBJ"): self.number() for column in self.columns}
        for (j, column), (i, row) in itertools.product(enumerate(self.columns), enumerate(self.rows)):
            if (i >= M1 or j < N1) and rng.random() < 0.6:
                self.numbers["", column, row] = self.number()
        self.numbers |= {("", "RHS", row): self.number() for row in [*self.rows, "OBJ"] if rng.random() < 0.8}
        self.numbers |= {("", "RNG", row): self.number() for row in self.rows if rng.random() < 0.4}
        self.numbers |= {
            (kind, "BND", column): 9.0 * s for column in self.columns for kind, s in [("LO", -1), ("UP", 1)]
        }

    def number(self):
        return float(self.rng.choice([-1, 1]) * self.rng.integers(1, 20) / 4)

    def line(self, *fields):
        code, first, second, value, third, last = (str(field) for field in (*fields, "", "", "", "")[:6])
        if self.fixed_columns:
            return f" {code:2} {first:8}  {second:8}  {value:>12}   {third:8}  {last:>12}"
        return " " + "\t".join(map(str, fields))

    def core(self, bounds=None):
        lines = [
            "NAME",
            "ROWS",
            self.line("N", "OBJ"),
            *(self.line(s, row) for row, s in self.senses.items()),
        ]
        for section, names in ("COLUMNS", self.columns), ("RHS", ["RHS"]), ("RANGES", ["RNG"]):
            lines.append(section)
            lines += [
                self.line(*key, v) for name in names for key, v in self.numbers.items() if key[1] == name
            ]
        bounds = bounds or [self.line(*key, v) for key, v in self.numbers.items() if key[0]]
        return [*lines, "BOUNDS", *bounds]

    def time(self, explicit):
        if not explicit:
            starts = [(self.columns[0], "OBJ", "", "T1"), (self.columns[N1], self.rows[M1], "", "T2")]
            return ["TIME", "PERIODS", *(self.line("", *start) for start in starts)]
        lines = ["TIME", "PERIODS EXPLICIT", self.line("", "T1"), self.line("", "T2")]
        for section, names, split in ("ROWS", self.rows, M1), ("COLUMNS", self.columns, N1):
            lines += [
                section,
                *(self.line("", n, f"T{1 + (k >= split)}") for k, n in reversed(list(enumerate(names)))),
            ]
        return lines

    def stoch(self, form, mode):
        """The file, and for each independent variable its outcomes as (probability, changed numbers)."""
        rng, later = self.rng, self.rows[M1:]
        places = [("", column, row) for column in [*self.columns, "RHS"] for row in later]
        places += [("", column, "OBJ") for column in [*self.columns[N1:], "RHS"]]
        places += [(kind, "BND", column) for column in self.columns[N1:] for kind in ("LO", "UP")]
        places += [key for key in self.numbers if key[1] == "RNG" and key[2] in later]
        chosen = [places[k] for k in rng.permutation(len(places))[: 3 if form == "INDEP" else 8]]
        groups = {
            "INDEP": [[key] for key in chosen],
            "BLOCKS": [chosen[:4], chosen[4:]],
            "SCENARIOS": [chosen],
        }
        combine = {"REPLACE": lambda _, new: new, "ADD": np.add, "MULTIPLY": np.multiply}[mode]
        lines, variables = ["STOCH", f"{form} DISCRETE {mode}"], []
        for index, keys in enumerate(groups[form]):
            outcomes = []
            for k, chance in enumerate(rng.permutation([0.125, 0.375, 0.5])):
                stated = {key: self.number() for key in keys if form == "INDEP" or rng.random() < 0.7}
                parent = {"INDEP": -1, "BLOCKS": min(k - 1, 0), "SCENARIOS": rng.integers(-1, k)}[form]
                if form == "BLOCKS":
                    lines.append(self.line("BL", f"B{index}", "T2", chance))
                if form == "SCENARIOS":
                    lines.append(
                        self.line("SC", f"S{k}", f"S{parent}" if parent >= 0 else "'ROOT'", chance, "T2")
                    )
                lines += [
                    self.line(*key, v, *(("T2", chance) * (form == "INDEP"))) for key, v in stated.items()
                ]
                own = {key: combine(self.numbers.get(key, 0.0), v) for key, v in stated.items()}
                outcomes.append((chance, (outcomes[parent][1] if parent >= 0 else {}) | own))
            variables.append(outcomes)
        return lines, variables

    def realised(self, changes):
        """Cost, matrix, lower and upper bounds, and constant of one scenario, in one vector."""
        numbers = self.numbers | changes
        limits = [(numbers["LO", "BND", column], numbers["UP", "BND", column]) for column in self.columns]
        for row, sense in self.senses.items():
            rhs, span = (
                numbers.get(("", "RHS", row), 0),
                numbers.get(("", "RNG", row), 0 if sense == "E" else np.inf),
            )
            limits.append(sorted([rhs, rhs + {"L": -abs(span), "G": abs(span), "E": span}[sense]]))
        table = [numbers.get(("", column, row), 0) for row in ["OBJ", *self.rows] for column in self.columns]
        return np.hstack([table, *np.transpose(limits), -numbers.get(("", "RHS", "OBJ"), 0)])


def write(folder, core, time, stoch):
    for extension, lines in ("mps", core), ("tim", time), ("sto", stoch):
        (folder / f"random.{extension}").write_text("\n".join([*lines, "ENDATA", ""]))
    return folder / "random.mps"


def law(weighted_vectors):
    chances = {}
    for chance, vector in weighted_vectors:
        chances[tuple(vector)] = chances.get(tuple(vector), 0) + chance
    return chances


@pytest.mark.parametrize("mode", ["REPLACE", "ADD", "MULTIPLY"])
@pytest.mark.parametrize("form", ["INDEP", "BLOCKS", "SCENARIOS"])
def test_every_scenario_reads_back(tmp_path, form, mode):
    for seed in range(8):
        files = RandomFiles(np.random.default_rng([seed, len(form), len(mode)]), fixed_columns=seed % 2)
        stoch, variables = files.stoch(form, mode)
        program = read_program(write(tmp_path, files.core(), files.time(explicit=seed % 4 > 1), stoch))
        written = [
            (
                np.prod([p for p, _ in picks]),
                files.realised({k: v for _, own in picks for k, v in own.items()}),
            )
            for picks in itertools.product(*variables)
        ]
        read = []
        for scenario, chance in zip(*all_scenarios(program.factors), strict=True):
            cost, matrix, low, high, _ = extensive_form(program, scenario[None], np.ones(1))
            constant = program.constant_cost.at(scenario[None])[0]
            read.append((chance, np.hstack([cost, matrix.toarray().ravel(), low, high, constant])))
        assert law(read) == law(written)
        assert program.first.column_names == tuple(files.columns[:N1])


@pytest.mark.parametrize("seed", range(12))
def test_the_core_means_what_it_means_to_highs(tmp_path, seed):
    rng = np.random.default_rng(seed)
    files = RandomFiles(rng, fixed_columns=False)
    kinds = dict(zip(files.columns, rng.choice(BOUND_TYPES, N1 + N2), strict=True)) | {files.columns[1]: "UP"}
    values = {"UP": [7], "UI": [7], "SC": [7], "LO": [-2], "LI": [-2], "FX": [3]}
    bounds = [files.line(kind, "BND", c, *values.get(kind, [])) for c in kinds for kind in kinds[c].split()]
    core = files.core(bounds)
    core[1:1] = ["OBJSENSE", "    MAX" if seed % 2 else "    MIN"]
    if kinds[files.columns[0]] != "SC":
        core.insert(core.index("COLUMNS") + 1, " M 'MARKER' 'INTORG'")
        core.insert(
            next(k for k, line in enumerate(core) if files.columns[2] in line), " M 'MARKER' 'INTEND'"
        )
    path = write(tmp_path, core, files.time(explicit=False), ["STOCH"])
    program, highs = read_program(path), highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    lp, ours = highs.getLp(), extensive_form(program, np.zeros((1, 0)), np.ones(1))
    cells = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    np.testing.assert_equal(ours.matrix.toarray(), scipy.sparse.csc_array(cells, ours.matrix.shape).toarray())
    np.testing.assert_equal(program.sign * ours.cost, lp.col_cost_)
    np.testing.assert_equal(
        [ours.low, ours.high], [lp.col_lower_ + lp.row_lower_, lp.col_upper_ + lp.row_upper_]
    )
    assert ours.integrality.tolist() == [int(kind) for kind in lp.integrality_]
    assert (program.constant, program.sign) == (lp.offset_, int(lp.sense_))
