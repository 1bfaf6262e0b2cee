"""The bakery example, saved as people save files, and damaged as files get damaged."""

import gzip
import re
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import simjax as sj
from simjax.recourse.programs import draws
from simjax.recourse.programs.extensive import extensive_form
from simjax.recourse.programs.uncertainty import all_scenarios
from simjax.recourse.smps import text
from simjax.recourse.smps.assemble import read_program
from simjax.recourse.smps.text import SmpsError

EXAMPLE = Path(sj.__file__).parent / "recourse/smps/example"
CLEAN = {extension: (EXAMPLE / f"bakery.{extension}").read_text() for extension in ("cor", "tim", "sto")}
KEYWORDS = (
    "NAME|OBJSENSE|MAX|ROWS|COLUMNS|RHS|BOUNDS|UP|N|L|TIME|PERIODS|STOCH|INDEP|BLOCKS|DISCRETE|BL|ENDATA"
)


def save(folder, change=str, only=CLEAN):
    for extension, content in CLEAN.items():
        content = change(content) if extension in only else content
        (folder / f"bakery.{extension}").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
    return folder / "bakery.cor"


def contents(core):
    program = read_program(core)
    cost, matrix, *rest = extensive_form(program, *all_scenarios(program.factors))
    return [cost, matrix.toarray(), *rest, program.first.column_names]


VARIANTS = {
    "free columns": lambda t: re.sub(" +", " ", t),
    "tabs": lambda t: re.sub(" +", "\t", t),
    "unindented": lambda t: re.sub("(?m)^ +", "", t),
    "indented": lambda t: re.sub("(?m)^", "  ", t),
    "crlf": lambda t: t.replace("\n", " \r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no final newline": str.rstrip,
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "latin-1": lambda t: ("* caf\xe9 \x85 ROWS\n" + t).encode("latin-1"),
    "comments and blanks": lambda t: t.replace("\n", "\n\n* ENDATA\n   \n"),
    "trailing comments": lambda t: re.sub(r"(?m)(\d)$", r"\1  $ a remark", t),
    "lower case": lambda t: re.sub(rf"\b({KEYWORDS})\b", lambda word: word[0].lower(), t),
    "fortran": lambda t: re.sub(r"(\d+\.\d+)", lambda n: f"{float(n[0]):.3E}".replace("E", "D"), t),
    "gzip": lambda t: gzip.compress(t.encode("utf-16")),
    "other names": lambda t: t.replace("BAKERY", f"PROBLEM {len(t)}"),
    "sense on its header": lambda t: t.replace("OBJSENSE\n", "OBJSENSE"),
    "no period in stoch": lambda t: t.replace("MORNING   0", "0"),
    "a second free row": lambda t: t.replace(" L  CASH", " N  NOTE\n L  CASH"),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_read_as_the_clean_files(tmp_path, variant):
    np.testing.assert_equal(contents(save(tmp_path, VARIANTS[variant])), contents(EXAMPLE / "bakery.cor"))


def test_the_example_against_a_search_of_all_whole_decisions():
    def profit(oven, flour, bread, cake, price):
        loaves, cakes = np.meshgrid(np.arange(0, bread + 0.1, 0.5), np.arange(0, cake + 0.1, 0.5))
        sales = 30 * loaves + price * cakes - 9 * np.maximum(2 * loaves + cakes - flour, 0)
        return sales[loaves + 2 * cakes <= oven].max() - 10 * oven - 4 * flour

    def expected(oven, flour):
        days = [
            (p * q, b, c, v)
            for p, b in [(0.3, 10), (0.4, 20), (0.3, 35)]
            for q, c, v in [(0.75, 5, 50), (0.25, 16, 65)]
        ]
        return sum(chance * profit(oven, flour, *day) for chance, *day in days)

    value, oven, flour = max((expected(o, f), o, f) for o in range(36, 49) for f in range(40, 56))
    solution = sj.solve(sj.read_smps(str(EXAMPLE / "bakery.cor")), jax.random.key(0))
    assert solution.labelled == pytest.approx({"OVEN": oven, "FLOUR": flour})
    assert solution.value.mean == pytest.approx(value)


def test_companion_files_are_found_or_asked_for(tmp_path):
    save(tmp_path)
    for old, new in ("cor", "BAKERY.MPS"), ("tim", "Bakery.Time"), ("sto", "monday.STOCH.gz"):
        (tmp_path / f"bakery.{old}").rename(tmp_path / new)
    np.testing.assert_equal(contents(tmp_path / "BAKERY.MPS"), contents(EXAMPLE / "bakery.cor"))
    (tmp_path / "tuesday.sto").write_text(CLEAN["sto"])
    with pytest.raises(SmpsError, match="name the stoch file.*monday.STOCH.gz, tuesday.sto"):
        read_program(tmp_path / "BAKERY.MPS")
    with pytest.raises(SmpsError, match="no such core file"):
        read_program(tmp_path / "absent.cor")
    with pytest.raises(SmpsError, match="line 1: not an SMPS time file"):
        read_program(tmp_path / "BAKERY.MPS", tmp_path / "tuesday.sto", tmp_path / "Bakery.Time")


def test_normal_and_uniform_entries(tmp_path):
    stoch = """STOCH
    INDEP NORMAL MULTIPLY
        RHS WANTBRD 1.5 MORNING 0.04
    INDEP DISCRETE
        RUSH PROFIT -8 0.75
        RUSH PROFIT -12 0.25
    INDEP UNIFORM ADD
        RHS WANTCAKE -2 MORNING 10
    ENDATA"""
    program, n = read_program(save(tmp_path, lambda _: stoch, ["sto"])), 4000
    with jax.enable_x64(True):
        sample = np.asarray(draws.sample(program, np.array([1, 2], np.uint32), n))
    mean, deviation = np.array([30, -9, 12]), np.array([4, 3**0.5, 12**0.5])
    assert draws.mean_scenario(program) == pytest.approx(mean)
    assert np.all(abs(sample.mean(0) - mean) < 4 * deviation / n**0.5)
    assert np.all(abs(sample.std(0) - deviation) < 4 * deviation / (2 * n) ** 0.5)


def test_a_scenario_tree_may_restate_the_first_stage(tmp_path):
    stoch = (
        "STOCH\nSCENARIOS\n SC A ROOT .5 EVENING\n  RHS CASH 500\n SC B A .5 MORNING\n  RHS WANTBRD 9\nENDATA"
    )
    program = read_program(save(tmp_path, lambda _: stoch, ["sto"]))
    assert program.first.rhs.tolist() == [500] and program.factors[0].values.tolist() == [[9], [20]]


def test_probabilities_are_normalised(tmp_path):
    def read(chance):
        return (
            read_program(save(tmp_path, lambda t: t.replace("0.4", chance), ["sto"])).factors[0].probabilities
        )

    assert read("0.3999").sum() == pytest.approx(1, abs=1e-15)
    with pytest.warns(sj.SimulationWarning, match="line 3: RHS WANTBRD: probabilities sum to 1.05"):
        assert read("0.45") == pytest.approx(np.array([0.3, 0.45, 0.3]) / 1.05)


@pytest.mark.parametrize(
    "extension, old, new, message",
    [
        ("cor", "RUSH      PROFIT", "RUSH      PROFTI", "cor, line 22: unknown row 'PROFTI'"),
        ("cor", "800.0", "800,0", "cor, line 24: '800,0' is not a number"),
        ("cor", "800.0", "nan", "cor, line 24: 'nan' is not a number"),
        ("cor", "ENDATA\n", "", "cor, line 27: .* cut off"),
        ("cor", "BOUNDS", "QUADOBJ", "cor, line 26: a QUADOBJ section"),
        ("cor", "OVEN      HOURS", "OVEN      CASH ", "cor, line 15: .* two values"),
        ("cor", "-9.0           SACKS", "-9.0           CASH ", "cor, line 22: the first-stage row 'CASH'"),
        ("tim", "ENDATA", "    RUSH WANTCAKE NOON\nENDATA", "tim, line 5: 'NOON' is a third stage"),
        ("tim", "BREAD", "BRED", "tim, line 4: unknown column 'BRED'"),
        ("sto", "WANTBRD   20", "WANTBRED  20", "sto, line 4: unknown row 'WANTBRED'"),
        ("sto", "CAKE      PROFIT    65", "CAKES     PROFIT    65", "sto, line 13: unknown column 'CAKES'"),
        ("sto", "0.4", "0.34", "sto, line 3: RHS WANTBRD: probabilities sum to 0.94"),
        ("sto", "0.4", "-0.4", "sto, line 4: .* negative"),
        ("sto", "MORNING   0.25", "NOON      0.25", "sto, line 11: period 'NOON'"),
        ("sto", "WANTBRD", "CASH   ", "sto, line 3: RHS CASH belongs to the first stage"),
        ("sto", "WANTCAKE  5", "WANTBRD   5", "sto, line 9: .* already has a distribution, from line 3"),
        ("sto", "BLOCKS        DISCRETE", "CHANCE", "sto, line 7: a CHANCE section"),
        ("sto", "BLOCKS        DISCRETE", "BLOCKS LINTR", "sto, line 7: BLOCKS LINTR is not supported"),
    ],
)
def test_errors_give_file_and_line(tmp_path, extension, old, new, message):
    with pytest.raises(SmpsError, match=message):
        read_program(save(tmp_path, lambda t: t.replace(old, new), [extension]))


def test_size_limit_applies_after_expansion(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 10_000)
    with pytest.raises(SmpsError, match="larger than the limit"):
        read_program(save(tmp_path, lambda t: t + "\n" * 10_000))
    with pytest.raises(SmpsError, match="once expanded"):
        read_program(save(tmp_path, lambda t: gzip.compress(t.encode() + b"\n" * 10_000)))
    with pytest.raises(SmpsError, match="cut off"):
        read_program(save(tmp_path, lambda t: gzip.compress(t.encode())[:-20]))


def damaged(rng, content):
    pieces = re.split(r"(\s+)" if rng.random() < 0.6 else r"(\n)", content)
    here, there = rng.integers(len(pieces), size=2)
    stray = [
        "",
        "1e999",
        "-1e30",
        "0",
        "SC",
        "BL",
        "UP",
        "FR",
        "RANGES",
        "SCENARIOS",
        "NORMAL",
        "'MARKER'",
        "ROWS",
    ]
    pieces[here] = [pieces[there], rng.choice(stray), rng.bytes(3).decode("latin-1"), ""][rng.integers(4)]
    return "".join(pieces[: here if rng.random() < 0.1 else None])


def test_damage_gives_only_our_own_errors(tmp_path):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(600):
        core = save(tmp_path, lambda t: damaged(rng, t), [rng.choice(list(CLEAN))])
        try:
            with warnings.catch_warnings(action="ignore", category=sj.SimulationWarning):
                read_program(core)
        except SmpsError as error:
            assert "bakery." in str(error)
            refused += 1
    assert refused > 300
