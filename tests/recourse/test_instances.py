"""Public SMPS instances against their published optimal values."""

import os
from pathlib import Path

import jax
import pytest

import simjax as sj

SHARED = Path(__file__).parents[3] / "shared" / "smps"
pytestmark = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the public instances in ../shared/smps are absent"
)


def read(stoch):
    """The core is the one whose name starts like the stoch file's."""
    path = SHARED / stoch
    core = max(path.parent.glob("*.cor"), key=lambda core: len(os.path.commonprefix([core.name, path.name])))
    return sj.read_smps(core, stoch=path)


@pytest.mark.parametrize(
    "stoch, value",
    [
        ("lands/lands.sto", 225.6294),
        ("electric/lands.sto", 381.853333),
        ("electric/lands-blocks.sto", 381.853333),
        ("airlift/airl-first.sto", 249101.6721),
        ("airlift/airl-second.sto", 269665.4984),
        ("chem/chem.sto", -13009.16667),
        ("cargo/4node-16.sto", 423.0125),
        ("stormg2/stormg2-27.sto", 15508982.31),
        ("pltexp/pltexpa-2-6.sto", -9.479354),
        ("multistage/lands-indep.sto", 719.2066667),
        ("multistage/lands-dep.sto", 722.5836667),
        ("multistage/pltexpa-3-6.sto", -13.969368),
        ("multistage/sgpf3y-3.sto", -2967.910853),
        ("multistage/watc-10-16.sto", -2401.875),
        ("sslp/sslp_5_25-50.sto", -121.6),
        pytest.param("multistage/pltexpa-5-6.sto", -23.214073, marks=pytest.mark.long),
        pytest.param("sslp/sslp_10_50-100.sto", -354.19, marks=pytest.mark.long),
    ],
)
def test_exact_value(stoch, value):
    solution = sj.solve(read(stoch), jax.random.key(0), sj.Exact())
    assert solution.value.mean == pytest.approx(value, rel=1e-6) and solution.value.stderr == 0


def test_probabilities_that_miss_one_warn():
    with pytest.warns(sj.SimulationWarning, match=r"DEMAND[12]: probabilities sum to 0\.988"):
        read("airlift/randgen.sto")


def test_too_many_scenarios_are_counted():
    with pytest.raises(ValueError, match="1,099,511,627,776 scenarios"):
        sj.solve(read("20term/20.sto"), jax.random.key(0), sj.Exact())


def test_chance_constraints_are_refused():
    with pytest.raises(ValueError, match="sto, line 2.*CHANCE"):
        sj.read_smps(SHARED / "unsupported/dakota-cc.cor")


@pytest.mark.long
def test_a_hard_integer_program_gives_a_decision_and_a_bound_in_time():
    with pytest.warns(sj.SimulationWarning, match="time limit"):
        solution = sj.solve(read("semi/semi-2-2.sto"), jax.random.key(0), time_limit=60)
    assert solution.gap.lower <= 1534.33 and 1457.1 <= solution.value.mean == solution.gap.upper
