"""The core file: a linear program in MPS format.

HiGHS reads MPS too, but it drops the set names and row order that the other two files refer to, skips
unknown rows, and reports no line numbers.
"""

from __future__ import annotations

import math
from pathlib import Path

from simjax.linear.sparse_program import CONTINUOUS, INTEGER, SEMICONTINUOUS, SEMIINTEGER
from simjax.recourse.smps.text import Line, SmpsError, read_lines

_KEYWORDS = ("NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_BOUNDS_WITH_VALUE = ("UP", "LO", "FX", "LI", "UI", "SC", "SI")
_BOUNDS_WITHOUT_VALUE = ("FR", "MI", "PL", "BV")
_BOUND_INTEGRALITY = {"BV": INTEGER, "LI": INTEGER, "UI": INTEGER, "SC": SEMICONTINUOUS, "SI": SEMIINTEGER}
_SIDES = {
    **dict.fromkeys(["LO", "LI", "MI"], ("low",)),
    **dict.fromkeys(["UP", "UI", "PL", "SC", "SI"], ("high",)),
    **dict.fromkeys(["FX", "FR", "BV"], ("low", "high")),
}
_IMPOSSIBLE = {(kind, math.inf) for kind in ("LO", "LI", "FX")}
_IMPOSSIBLE |= {(kind, -math.inf) for kind in ("UP", "UI", "SC", "SI", "FX")}


def row_limits(sense: str, span: float | None) -> tuple[float, float]:
    """How far below and above its right-hand side a row may lie, given its entry in RANGES."""
    if sense == "E":
        return min(span or 0.0, 0.0), max(span or 0.0, 0.0)
    width = math.inf if span is None else abs(span)
    return (-width, 0.0) if sense == "L" else (0.0, width)


class Core:
    """The contents of an MPS file, by name and in the file's order."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.maximize = False
        self.objective = ""
        self.senses: dict[str, str] = {}
        self.integrality: dict[str, int] = {}  # its keys are the columns
        self.coefficients: dict[tuple[str, str], tuple[float, int]] = {}  # (column, row): (value, line)
        self.rhs: dict[str, float] = {}
        self.ranges: dict[str, float] = {}
        self.low: dict[str, float] = {}
        self.high: dict[str, float] = {}
        self.set_names: dict[str, str] = {}
        self._ignored_sets: set[tuple[str, str]] = set()
        self.row_lines: dict[str, int] = {}
        self.bound_lines: dict[str, dict[str, int]] = {}  # column: {type: line}
        self._marked: set[str] = set()
        self._in_markers = False
        self._read()

    def check_row(self, line: Line, row: str) -> str:
        if row not in self.senses:
            raise line.error(f"unknown row {row!r}: it is not in the ROWS section of {self.path.name}")
        return row

    def check_column(self, line: Line, column: str) -> str:
        if column not in self.integrality:
            raise line.error(
                f"unknown column {column!r}: it is not in the COLUMNS section of {self.path.name}"
            )
        return column

    def bounds(self, column: str) -> tuple[float, float]:
        # As in HiGHS, a column between integer markers is binary unless BOUNDS mentions it.
        binary = column in self._marked and column not in self.low
        return self.low.get(column, 0.0), self.high.get(column, 1.0 if binary else math.inf)

    def _read(self) -> None:
        readers = {
            "OBJSENSE": self._sense,
            "OBJSENS": self._sense,
            "OBJNAME": self._objective_name,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": lambda line: self._vector(line, "RHS", self.rhs),
            "RANGES": lambda line: self._vector(line, "RANGES", self.ranges),
            "BOUNDS": self._bound,
        }
        section, place = "", f"{self.path}, line 1"
        for keyword, line in read_lines(self.path, "core", _KEYWORDS):
            place = line.place
            if keyword:
                section = keyword
                if keyword.startswith("OBJ") and line.words[1:]:
                    readers[section](line._replace(words=line.words[1:]))
            elif section:
                line.read_with(readers[section])
            else:
                raise line.expected("the ROWS section")
        self.objective = self.objective or next((r for r, sense in self.senses.items() if sense == "N"), "")
        if self.senses.get(self.objective) != "N":
            raise SmpsError(f"{place}: the file ends with no objective row {self.objective}(type N) in ROWS")
        if not self.integrality:
            raise SmpsError(f"{place}: the file ends with no COLUMNS section, or an empty one")

    def _sense(self, line: Line) -> None:
        sense = " ".join(line.words).upper()
        if sense not in ("MIN", "MINIMIZE", "MINIMISE", "MAX", "MAXIMIZE", "MAXIMISE"):
            raise line.expected("MIN or MAX")
        self.maximize = sense.startswith("MAX")

    def _objective_name(self, line: Line) -> None:
        self.objective = " ".join(line.words)

    def _row(self, line: Line) -> None:
        if len(line.words) != 2 or line.words[0].upper() not in ("N", "L", "G", "E"):
            raise line.expected("a row's type (N, L, G or E) and name")
        sense, row = line.words
        if row in self.senses:
            raise line.error(f"row {row!r} is declared twice")
        self.senses[row], self.row_lines[row] = sense.upper(), line.number

    def _column(self, line: Line) -> None:
        *_, marker, action = ["", *(word.strip("'\"").upper() for word in line.words[-2:])]
        if marker == "MARKER" and action[:1].isalpha():
            if action not in ("INTORG", "INTEND"):
                raise line.error(f"the marker {action} is not supported, only INTORG and INTEND")
            self._in_markers = action == "INTORG"
            return
        column, *rest = line.words
        pairs = line.pairs(rest, "a column, then one or two rows, each with a value")
        values = {(column, self.check_row(line, row)): (line.value(word), line.number) for row, word in pairs}
        if len(values) < len(pairs) or any(place in self.coefficients for place in values):
            raise line.error(f"column {column!r} has two values in the same row")
        self.coefficients.update(values)
        self.integrality.setdefault(column, INTEGER if self._in_markers else CONTINUOUS)
        if self._in_markers:
            self._marked.add(column)

    def _is_first_set(self, line: Line, section: str, name: str) -> bool:
        """A file may hold alternative vectors; by convention the first is the one that counts."""
        if not name or self.set_names.setdefault(section, name) == name:
            return True
        if (section, name) not in self._ignored_sets:
            self._ignored_sets.add((section, name))
            line.warn(
                f"the {section} set {name!r} is ignored; only the first, {self.set_names[section]!r}, counts"
            )
        return False

    def _vector(self, line: Line, section: str, vector: dict[str, float]) -> None:
        name, *rest = line.words if len(line.words) % 2 else ["", *line.words]
        pairs = line.pairs(rest, f"a name for the {section} set, then one or two rows, each with a value")
        values = {
            self.check_row(line, row): line.value(
                word, may_be_infinite=section == "RANGES" or self.senses[row] in "LG"
            )
            for row, word in pairs
        }
        for row, value in values.items():
            if section == "RHS" and value == (math.inf if self.senses[row] == "G" else -math.inf):
                raise line.error(f"row {row!r} can never reach its infinite right-hand side")
        if self._is_first_set(line, section, name):
            if len(values) < len(pairs) or any(vector.get(row, new) != new for row, new in values.items()):
                raise line.error(f"a row has two values in {section}")
            vector.update(values)

    def _bound(self, line: Line) -> None:
        kind, rest = line.words[0].upper(), line.words[1:]
        value = math.inf
        if kind not in _BOUNDS_WITH_VALUE + _BOUNDS_WITHOUT_VALUE:
            raise line.expected(f"a bound type ({', '.join(_BOUNDS_WITH_VALUE + _BOUNDS_WITHOUT_VALUE)})")
        ends_in_value = len(rest) == 3 or (len(rest) == 2 and rest[1] not in self.integrality)
        if rest and (kind in _BOUNDS_WITH_VALUE or (ends_in_value and rest[-2] in self.integrality)):
            value = line.value(rest.pop(), may_be_infinite=True)
        if len(rest) not in (1, 2):
            raise line.expected("a bound's type, set, column and value")
        name, column = ["", *rest][-2:]
        self.check_column(line, column)
        if not self._is_first_set(line, "BOUNDS", name):
            return
        if (kind, value) in _IMPOSSIBLE:
            raise line.error(f"{column!r} can never reach its infinite bound")
        earlier = self.bound_lines.setdefault(column, {})
        for other, number in earlier.items():
            # FR and then one side, or BV and then its own 0 or 1, is how some writers state a single bound.
            narrows = other in ("FR", "MI", "PL") or (other == "BV" and value == _SIDES[kind].count("high"))
            if other == kind or (not narrows and set(_SIDES[other]) & set(_SIDES[kind])):
                line.warn(f"this bound of {column!r} repeats the one on line {number}, and replaces it")
                break
        earlier[kind] = line.number
        if kind in ("UP", "UI") and value < 0 and column not in self.low:
            line.warn(
                f"{column!r} has a negative upper bound and no lower one, which is taken to be -infinity"
            )
            self.low[column] = -math.inf
        low = {"LO": value, "LI": value, "FX": value, "FR": -math.inf, "MI": -math.inf, "BV": 0.0}
        high = {"FR": math.inf, "PL": math.inf, "BV": 1.0}
        if kind in low:
            self.low[column] = low[kind]
        if "high" in _SIDES[kind]:
            self.high[column] = high.get(kind, value)
        self.integrality[column] |= _BOUND_INTEGRALITY.get(kind, CONTINUOUS)
