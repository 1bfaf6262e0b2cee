"""The time file: which rows and columns of the core belong to each of the two stages."""

from __future__ import annotations

from pathlib import Path

from simjax.recourse.smps.core import Core
from simjax.recourse.smps.text import Line, SmpsError, read_lines

_KEYWORDS = ("TIME", "NAME", "PERIODS", "ROWS", "COLUMNS")


class Periods:
    """The stage, 0 or 1, of each period name, constraint row and column.

    An implicit file names each period's first column and row; an explicit one lists them all.
    """

    def __init__(self, path: Path, core: Core) -> None:
        self.names: dict[str, int] = {}
        self.rows: dict[str, int] = {}
        self.columns: dict[str, int] = {}
        self._core = core
        self._starts: list[Line] = []
        readers = {"PERIODS": self._period, "ROWS": self._row, "COLUMNS": self._column}
        section, place = "", str(path)
        for keyword, line in read_lines(path, "time", _KEYWORDS):
            section, place = keyword or section or "PERIODS", line.place
            if not keyword:
                line.read_with(readers[section])
        if len(self.names) != 2:
            raise SmpsError(
                f"{place}: a two-stage problem needs two periods, but there are {len(self.names)}"
            )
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
        if len(set(self.columns.values())) < 2:
            raise SmpsError(f"{place}: each of the two periods needs at least one column")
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
        if len(self.names) == 2:
            raise line.error(f"{name!r} is a third stage; only two-stage problems are supported")
        self.names[name.upper()] = len(self.names)
        if len(line.words) == 3:
            self._starts.append(line)

    def _assign(self, line: Line, stages: dict[str, int]) -> None:
        if len(line.words) != 2 or line.words[1].upper() not in self.names:
            raise line.expected("a name, then one of the periods listed under PERIODS")
        name, stage = line.words[0], self.names[line.words[1].upper()]
        if stages.setdefault(name, stage) != stage:
            raise line.error(f"{name!r} is in both periods")

    def _row(self, line: Line) -> None:
        self._core.check_row(line, line.words[0])
        self._assign(line, self.rows)

    def _column(self, line: Line) -> None:
        self._core.check_column(line, line.words[0])
        self._assign(line, self.columns)

    def _split_at_starts(self) -> None:
        if len(self._starts) < 2 or self.rows or self.columns:
            raise self._starts[0].error("the file mixes the implicit and the explicit form")
        first, second = self._starts
        for field, names, stages in (
            (0, self._core.integrality, self.columns),
            (1, self._core.senses, self.rows),
        ):
            order = list(names)
            start, split = order.index(first.words[field]), order.index(second.words[field])
            if split < start and first.words[field] != self._core.objective:
                raise second.error(
                    f"{order[split]!r} comes before the first period's {order[start]!r} in the core"
                )
            stages.update({name: int(position >= split) for position, name in enumerate(order)})
