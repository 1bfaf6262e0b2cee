"""Public SMPS instances against their published optimal values."""

from pathlib import Path

import jax
import pytest

import simjax as sj

SHARED = Path(__file__).parents[3] / "shared" / "smps"
pytestmark = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the public instances in ../shared/smps are absent"
)


def read(stoch):
    (core,) = (SHARED / stoch).parent.glob("*.cor")
    return sj.read_smps(core, stoch=SHARED / stoch)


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


@pytest.mark.parametrize(
    "core, message",
    [("lands.cor", "lands.tim, line 5.*third stage"), ("dakota-cc.cor", "sto, line 2.*CHANCE")],
)
def test_unsupported(core, message):
    with pytest.raises(ValueError, match=message):
        sj.read_smps(SHARED / "unsupported" / core)
