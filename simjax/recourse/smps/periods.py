"""The time file: which rows and columns of the core belong to each stage."""

from __future__ import annotations

import bisect
import itertools
from pathlib import Path

from simjax.recourse.smps.core import Core
from simjax.recourse.smps.text import Line, SmpsError, read_lines

_KEYWORDS = ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS")
MAX_PERIODS = 1000


class Periods:
    """The stage, from 0, of each period name, constraint row and column.

    An implicit file names each period's first column and row; an explicit one lists them all.
    """

    def __init__(self, path: Path, core: Core) -> None:
        self.names: dict[str, int] = {}
        self.titles: list[str] = []  # the names as they were written
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self._core = core
        self._starts: list[Line] = []
        readers = {"PERIODS": self._period, "ROWS": self._row, "COLUMNS": self._column}
        section, place = "", f"{path}, line 1"
        for keyword, line in read_lines(path, "time", _KEYWORDS):
            section, place = keyword or section or "PERIODS", line.place
            if not keyword:
                line.read_with(readers[section])
        if len(self.names) < 2:
            raise SmpsError(f"{place}: a program needs at least two periods, but there are {len(self.names)}")
        if self._starts:
            self._split_at_starts()
        constraints = [row for row, sense in core.senses.items() if sense != "N"]
        for kind, names, stages in (
            ("row", constraints, self.rows),
            ("column", core.integrality, self.columns),
        ):
            for name in names:
                if name not in stages:
                    raise SmpsError(f"{place}: the file ends without giving {kind} {name!r} a period")
        for empty in sorted(set(self.names.values()) - set(self.columns.values())):
            raise SmpsError(
                f"{place}: period {self.titles[empty]!r} has no column. If it only holds the rows of chance "
                "constraints, those are not supported"
            )
        self.rows = {row: self.rows[row] for row in constraints}
        self.columns = {column: self.columns[column] for column in core.integrality}

    def _period(self, line: Line) -> None:
        if len(line.words) not in (1, 3):
            raise line.expected("a period's first column, first row and name")
        name = line.words[-1]
        if len(line.words) == 3:
            self._core.check_column(line, line.words[0])
            self._core.check_row(line, line.words[1])
        if name.upper() in self.names:
            raise line.error(f"period {name!r} is declared twice")
        if len(self.names) == MAX_PERIODS:
            raise line.error(f"more than the limit of {MAX_PERIODS:,} periods")
        self.titles.append(name)
        self.names[name.upper()] = len(self.names)
        if len(line.words) == 3:
            self._starts.append(line)

    def _assign(self, line: Line, stages: dict[str, int]) -> None:
        if len(line.words) != 2 or line.words[1].upper() not in self.names:
            raise line.expected("a name, then one of the periods listed under PERIODS")
        name, stage = line.words[0], self.names[line.words[1].upper()]
        if stages.setdefault(name, stage) != stage:
            raise line.error(f"{name!r} is in two periods")

    def _row(self, line: Line) -> None:
        self._core.check_row(line, line.words[0])
        self._assign(line, self.rows)

    def _column(self, line: Line) -> None:
        self._core.check_column(line, line.words[0])
        self._assign(line, self.columns)

    def _split_at_starts(self) -> None:
        if len(self._starts) < len(self.names) or self.rows or self.columns:
            raise self._starts[0].error("the file mixes the implicit and the explicit form")
        for field, names, stages in (
            (0, self._core.integrality, self.columns),
            (1, self._core.senses, self.rows),
        ):
            positions = {name: position for position, name in enumerate(names)}
            for before, start in itertools.pairwise(self._starts):
                earlier, own = before.words[field], start.words[field]
                is_formal = before is self._starts[0] and earlier == self._core.objective
                if positions[own] < positions[earlier] and not is_formal:
                    raise start.error(f"{own!r} comes before the earlier period's {earlier!r} in the core")
            splits = [positions[start.words[field]] for start in self._starts[1:]]
            stages.update({name: bisect.bisect_right(splits, at) for name, at in positions.items()})
