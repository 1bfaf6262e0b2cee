"""The three SMPS files, found and read."""

from __future__ import annotations

import bisect
import collections
import os
import warnings
from pathlib import Path

import numpy as np

from simjax.errors import SimulationError
from simjax.linear import highs, verified
from simjax.recourse.programs.program import TwoStageProgram, relaxed
from simjax.recourse.smps.assemble import assemble
from simjax.recourse.smps.core import Core
from simjax.recourse.smps.periods import Periods
from simjax.recourse.smps.stoch import KEYWORDS, Stoch
from simjax.recourse.smps.text import SmpsError, Unsupported, read_lines

EXTENSIONS = {"core": ("cor", "core", "mps"), "time": ("tim", "time"), "stoch": ("sto", "stoch")}
PathLike = str | os.PathLike[str]


def _stem_and_extension(path: Path) -> tuple[str, str]:
    name = Path(path.name.lower().removesuffix(".gz"))
    return name.stem, name.suffix[1:]


def _locate(given: PathLike | None, kind: str, core: Path) -> Path:
    """The file itself, or else the one beside the core: of the same name, or the only one of its kind."""
    if given is not None:
        if not isinstance(given, str | os.PathLike):
            raise TypeError(f"the {kind} file must be given as a path, not {type(given).__name__}")
        if not Path(given).exists() or Path(given).is_dir():
            raise SmpsError(f"{given}: there is no such {kind} file")
        return Path(given)
    stem = _stem_and_extension(core)[0]
    beside = {path: _stem_and_extension(path) for path in sorted(core.parent.iterdir()) if path.is_file()}
    found = [path for path, (_, extension) in beside.items() if extension in EXTENSIONS[kind]]
    namesakes = [path for path in found if beside[path][0] == stem]
    if sum(extension in EXTENSIONS["core"] for _, extension in beside.values()) > 1 or namesakes:
        found = namesakes
    found = [path for path in found if path.suffix != ".gz" or path.with_suffix("") not in found]
    if len(found) == 1:
        return found[0]
    listed = (
        ", ".join(path.name for path in found) or "no ." + " or .".join(EXTENSIONS[kind]) + " file for it"
    )
    raise SmpsError(f"{core}: name the {kind} file to use; its folder has {listed}")


def _refuse_unsupported(stoch: Path) -> None:
    """A chance-constrained program has an odd time file, and its own section is the better reason to give."""
    try:
        collections.deque(read_lines(stoch, "stoch", KEYWORDS), maxlen=0)
    except Unsupported as error:
        raise error from None
    except SmpsError:
        pass


def read_program(
    core: PathLike, time: PathLike | None = None, stoch: PathLike | None = None
) -> TwoStageProgram:
    try:
        core_path = _locate(core or "", "core", Path())
        time_path, stoch_path = _locate(time, "time", core_path), _locate(stoch, "stoch", core_path)
        mps = Core(core_path)
        try:
            periods = Periods(time_path, mps)
        except SmpsError:
            _refuse_unsupported(stoch_path)
            raise
        return assemble(mps, periods, Stoch(stoch_path, mps, periods))
    except OSError as error:
        raise SmpsError(f"{error.filename}: cannot be read ({error.strerror})") from None


class _InfeasibleFile(SmpsError, SimulationError):
    """A fault of the file, and one that a solve would have raised."""


def infeasible_first_stage(core: PathLike, program: TwoStageProgram, error: Exception) -> Exception:
    """The error, at the first row that cannot be met together with those before it."""
    first = relaxed(program.first).alone()
    n = len(first.cost)

    def fails_by(row: int) -> bool:
        rows, limits = slice(row + 1), slice(n + row + 1)
        part = first._replace(
            cost=np.zeros(n), matrix=first.matrix[rows], low=first.low[limits], high=first.high[limits]
        )
        return verified.solve(part).status == highs.INFEASIBLE

    names = program.first.row_names
    name = names[bisect.bisect_left(range(len(names) - 1), True, key=fails_by)]
    with warnings.catch_warnings(action="ignore"):  # they were given at the first reading
        line = Core(Path(core)).row_lines[name]
    return _InfeasibleFile(f"{core}, line {line}: {error}, starting with row {name!r}")
