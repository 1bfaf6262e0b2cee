import json
import re
import sys
from pathlib import Path

import simjax as sj
from simjax.cli import main
from simjax.recourse.decomposition import device

EXAMPLE = Path(sj.__file__).parent / "recourse/smps/example"
FILES = [str(EXAMPLE / f"bakery.{extension}") for extension in ("cor", "tim", "sto")]
BEST = 337.4  # as the search in test_smps_files.py finds


def test_exact_prints_column_names_and_values_of_information(capsys):
    assert main(["solve", FILES[0], "--exact", "--information"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert f"OVEN 42 FLOUR 45 value {BEST}" in printed and "EVPI" in printed


def test_a_sampled_solve_is_certified(capsys, monkeypatch):
    monkeypatch.setattr(device, "_LARGEST_TABLEAU", 0)  # HiGHS needs no compiling
    assert main(["solve", *FILES, "--samples", "80", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    true_value = sj.value_of_information(sj.read_smps(*FILES), result["x"]).value.mean
    assert abs(result["value"]["mean"] - true_value) < 4 * result["value"]["stderr"]
    assert BEST - true_value <= result["gap"]["bound"] + 1e-9 and not result["gap"]["local"]


def test_a_damaged_file_is_one_line_of_error(capsys, tmp_path):
    (tmp_path / "cut.sto").write_text("STOCH\nINDEP DISCRETE\n")
    assert main(["solve", *FILES[:2], str(tmp_path / "cut.sto")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cut.sto, line 2" in line


def test_a_long_decision_prints_its_non_zeros_and_is_written_whole(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "wide.py").write_text(
        "import numpy as np, simjax as sj\n"
        "problem = sj.two_stage(np.ones(60), 2, np.eye(60), np.eye(60), np.arange(60) % 2, sense='>=')"
    )
    assert main(["solve", str(tmp_path / "wide.py"), "--output", str(tmp_path / "x.csv")]) == 0
    printed = capsys.readouterr().out
    assert (
        re.findall(r"x\[(\d+)\]", printed) == [str(k) for k in range(1, 60, 2)]
        and "30 more are zero" in printed
    )
    rows = (tmp_path / "x.csv").read_text().splitlines()
    assert rows == ["name,value", *(f"x[{k}],{k % 2}.0" for k in range(60))]
