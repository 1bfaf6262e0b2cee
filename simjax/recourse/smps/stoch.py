"""The stoch file: the laws of the random entries, as INDEP, BLOCKS and SCENARIOS sections state them."""

from __future__ import annotations

import math
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from simjax.errors import SimulationWarning
from simjax.linear.sparse_program import INFINITE
from simjax.recourse.smps.core import Core
from simjax.recourse.smps.periods import Periods
from simjax.recourse.smps.text import CutOff, Line, read_lines

KEYWORDS = ("STOCH", "NAME", "INDEP", "BLOCKS", "SCENARIOS")
MAX_VALUES = 50_000_000  # outcomes times random entries, summed over the file
_LAST_NUMBER = {"DISCRETE": "probability", "NORMAL": "variance", "UNIFORM": "upper end"}
_LAST_NUMBER |= {"GAMMA": "shape", "BETA": "second shape", "LOGNORM": "variance"}
_LAWS = {"INDEP": tuple(_LAST_NUMBER), "BLOCKS": ("DISCRETE",), "SCENARIOS": ("DISCRETE",)}
_MODES = ("REPLACE", "ADD", "MULTIPLY")
_BOUNDS = ("UP", "LO", "FX", "UI", "LI")
_USUAL_RHS_NAME = re.compile(r"(RHS|RIGHT)[0-9_]*", re.I)
_SMALLEST_SHAPE = 1e-4
_HUGE = 1e30  # stands for an infinite bound in a scenario, where arithmetic needs a finite number


class Target(NamedTuple):
    """A number in the core: kind is "RHS", "RANGES", "UP", "LO", "FX", or "" for a coefficient."""

    kind: str
    column: str
    row: str

    def __str__(self) -> str:
        return " ".join(filter(None, self))


@dataclass
class Outcome:
    """One realisation. It takes the values that it does not list from its parent, or else from the core."""

    name: str
    probability: float
    parent: int | None
    line: Line
    period: str  # in which it becomes known, in capitals, if the file says
    values: dict[Target, float] = field(default_factory=dict)


@dataclass
class Variable:
    """One independent source of randomness: an INDEP entry, a block, or the whole list of scenarios."""

    name: str
    line: Line
    law: str
    targets: dict[Target, Line] = field(default_factory=dict)
    outcomes: list[Outcome] = field(default_factory=list)
    parameters: tuple[float, ...] = ()  # of a continuous law: offset, spread and shapes
    is_tree: bool = False


def core_value(core: Core, target: Target) -> float:
    match target.kind:
        case "":
            return core.coefficients.get((target.column, target.row), (0.0, 0))[0]
        case "RHS":
            value = core.rhs.get(target.row, 0.0)
        case "RANGES":
            value = core.ranges.get(target.row, 0.0 if core.senses[target.row] == "E" else _HUGE)
        case _:
            value = core.bounds(target.column)[target.kind == "UP"]
    return max(-_HUGE, min(value, _HUGE))


class Stoch:
    """The variables of a stoch file, with ADD and MULTIPLY already applied to the core's values."""

    def __init__(self, path: Path, core: Core, periods: Periods) -> None:
        self.variables: dict[object, Variable] = {}
        self._core, self._periods = core, periods
        self._owners: dict[Target, Variable] = {}
        self._scenarios: dict[str, int] = {}
        self._period_lines: dict[str, Line] = {}
        self._open: Variable | None = None
        self._values = 0
        self._law = self._mode = ""
        try:
            self._read(path)
        except CutOff as error:
            self._excuse(error)
        self._check_period_names()

    def _excuse(self, error: CutOff) -> None:
        """Only a list of scenarios can show that it is whole: by its probabilities, and by its last entries."""
        outcomes = self._open.outcomes if self._open and self._open.is_tree else []
        if abs(sum(outcome.probability for outcome in outcomes) - 1) > 1e-6:
            raise error
        last = outcomes[-1].values.keys()
        if not (error.is_bare and any(last == outcome.values.keys() for outcome in outcomes[:-1])):
            warnings.warn(f"{error}; check its last scenario", SimulationWarning, stacklevel=2)

    def _read(self, path: Path) -> None:
        section = ""
        readers = {"INDEP": self._independent, "BLOCKS": self._block, "SCENARIOS": self._scenario}
        for keyword, line in read_lines(path, "stoch", KEYWORDS):
            if keyword:
                section = keyword
                line.read_with(self._header)
            elif section:
                line.read_with(readers[section])
            else:
                raise line.expected("INDEP, BLOCKS or SCENARIOS")

    def _header(self, line: Line) -> None:
        section, *options = (word.upper() for word in line.words)
        mode = options.pop() if options and options[-1] in _MODES else "REPLACE"
        law = " ".join(options) or "DISCRETE"
        if law not in _LAWS[section]:
            raise line.error(f"{section} {law} is not supported, only {', '.join(_LAWS[section])}")
        self._law, self._mode, self._open = law, mode, None

    def _check_period_names(self) -> None:
        """An entry's stage follows from its row and column, so one other name for stage two is harmless."""
        if len(self._periods.names) > 2:
            return
        later = [name for name in self._period_lines if self._periods.names.get(name) != 0]
        for name in reversed(later):
            if name not in self._periods.names:
                line, unknown = self._period_lines[name], f"period {name!r} is not in the time file"
                if len(later) > 1:
                    raise line.error(f"{unknown}, which has two")
                line.warn(f"{unknown}; it is taken to be the second stage")

    def _target(self, line: Line, name: str, row: str) -> Target:
        core = self._core
        core.check_row(line, row)
        if name not in core.integrality:
            for kind in ("RHS", "RANGES"):
                if name.upper() in (kind, core.set_names.get(kind, "").upper()):
                    return Target(kind, "", row)
            if _USUAL_RHS_NAME.fullmatch(name):
                return Target("RHS", "", row)
        return Target("", core.check_column(line, name), row)

    def _leading_target(self, line: Line) -> tuple[Target, list[str]]:
        """The entry that a line starts with, and the words after it."""
        words, core = line.words, self._core
        if len(words) < 3:
            raise line.expected("a column or right-hand side, a row and a value")
        kind = words[0].upper()
        if kind in _BOUNDS and not (words[0] in core.integrality and words[1] in core.senses):
            position = 1 if words[1] in core.integrality and words[2] not in core.integrality else 2
            column = core.check_column(line, words[position])
            return Target({"UI": "UP", "LI": "LO"}.get(kind, kind), column, ""), words[position + 1 :]
        return self._target(line, words[0], words[1]), words[2:]

    def _mode_of(self, target: Target) -> tuple[float, float]:
        """The offset and the factor that turn a number in the file into the entry's value."""
        stated = 0.0 if self._mode == "REPLACE" else core_value(self._core, target)
        return (0.0, stated) if self._mode == "MULTIPLY" else (stated, 1.0)

    def _value(self, line: Line, target: Target, word: str) -> float:
        is_limit, (offset, factor) = target.kind in ("UP", "LO", "RANGES"), self._mode_of(target)
        value = offset + factor * max(-_HUGE, min(line.value(word, may_be_infinite=is_limit), _HUGE))
        # A limit may go to infinity on its open side.
        sense = self._core.senses.get(target.row) if target.kind == "RHS" else target.kind
        may_be_huge = target.kind == "RANGES" or sense in (("L", "UP") if value > 0 else ("G", "LO"))
        if abs(value) >= INFINITE and not may_be_huge:
            raise line.error(f"{target} comes to {value:g}, which counts as infinite")
        return max(-_HUGE, min(value, _HUGE))

    def _parameters(self, line: Line, target: Target, first: float, last: float) -> tuple[float, ...]:
        law, name = self._law, _LAST_NUMBER[self._law]
        if len(self._periods.names) > 2:
            raise line.error(f"a {law} entry applies only to two stages; a tree needs DISCRETE ones")
        if law in ("NORMAL", "LOGNORM") and last < 0:
            raise line.error(f"the variance {last:g} is negative")
        if law == "UNIFORM" and last < first:
            raise line.error(f"the upper end {last:g} is below the lower end {first:g}")
        if law in ("GAMMA", "BETA") and not (first > 0 and last >= _SMALLEST_SHAPE):
            other = "scale" if law == "GAMMA" else "first shape"
            raise line.error(f"the {other} must be positive, and the {name} at least {_SMALLEST_SHAPE:g}")
        if law == "LOGNORM" and first + last / 2 >= math.log(INFINITE):
            raise line.error("the mean counts as infinite: LOGNORM takes the logarithm's mean and variance")
        start, spread, *shapes = {
            "NORMAL": lambda: (first, last**0.5),
            "UNIFORM": lambda: (first, last - first),
            "GAMMA": lambda: (0.0, first, last),
            "BETA": lambda: (0.0, 1.0, first, last),
            "LOGNORM": lambda: (0.0, math.exp(first), last**0.5) if last else (math.exp(first), 0.0, 1.0),
        }[law]()
        offset, factor = self._mode_of(target)
        start, spread = offset + factor * start, factor * spread
        if spread < 0 and law in ("NORMAL", "UNIFORM"):  # the same law, rising in its uniform
            start, spread = start + spread * (law == "UNIFORM"), -spread
        if max(abs(start), abs(spread) * (last if law == "GAMMA" else 1)) >= INFINITE:
            raise line.error(f"{target} comes to numbers that count as infinite")
        return start, spread, *shapes

    def _count(self, line: Line, values: int) -> None:
        self._values += values
        if self._values > MAX_VALUES:
            raise line.error(
                f"the outcomes times their random entries exceed the limit of {MAX_VALUES:,} values"
            )

    def _add_outcome(self, variable: Variable, outcome: Outcome) -> None:
        self._count(outcome.line, len(variable.targets) + len(self._periods.names) - 2)
        variable.outcomes.append(outcome)
        if outcome.period:
            self._period_lines.setdefault(outcome.period, outcome.line)

    def _probability(self, line: Line, word: str) -> float:
        probability = line.value(word)
        if probability < 0:
            raise line.error(f"the probability {word} is negative")
        return probability

    def _claim(self, line: Line, variable: Variable, targets: list[Target]) -> None:
        for target in targets:
            owner = self._owners.get(target, variable)
            if owner is not variable:
                raise line.error(f"{target} already has a distribution, from line {owner.line.number}")
        self._count(line, len(variable.outcomes) * sum(target not in variable.targets for target in targets))
        for target in targets:
            self._owners[target] = variable
            variable.targets.setdefault(target, line)

    def _independent(self, line: Line) -> None:
        target, rest = self._leading_target(line)
        if len(rest) not in (2, 3):
            last = _LAST_NUMBER[self._law]
            raise line.expected(f"a column or right-hand side, a row, a value, a period and a {last}")
        variable, period = self.variables.get(target), rest[1].upper() * (len(rest) == 3)
        if variable is None or variable.law != "DISCRETE" or self._law != "DISCRETE":
            variable = Variable(str(target), line, self._law)
        if self._law == "DISCRETE":
            values = {target: self._value(line, target, rest[0])}
            self._add_outcome(
                variable, Outcome("", self._probability(line, rest[-1]), None, line, period, values)
            )
        else:
            variable.parameters = self._parameters(line, target, line.value(rest[0]), line.value(rest[-1]))
        self._claim(line, variable, [target])
        self.variables[target] = variable
        if period:
            self._period_lines.setdefault(period, line)

    def _opens(self, line: Line, code: str) -> bool:
        words, core = line.words, self._core
        is_entry = words[0] in core.integrality and len(words) in (3, 5) and words[1] in core.senses
        return words[0].upper() == code and not is_entry

    def _block(self, line: Line) -> None:
        if not self._opens(line, "BL"):
            return self._entries(line, "BL")
        if len(line.words) not in (3, 4):
            raise line.expected("BL, the block's name, its period and a probability")
        name, probability = line.words[1], self._probability(line, line.words[-1])
        self._open = self.variables.setdefault(name, Variable(f"block {name}", line, "DISCRETE"))
        period = line.words[2].upper() * (len(line.words) == 4)
        self._add_outcome(
            self._open, Outcome("", probability, 0 if self._open.outcomes else None, line, period)
        )

    def _scenario(self, line: Line) -> None:
        if not self._opens(line, "SC"):
            return self._entries(line, "SC")
        if len(line.words) not in (4, 5):
            raise line.expected("SC, the scenario's name, its parent, a probability and a period")
        name, parent = (word.strip("'\"") for word in line.words[1:3])
        probability = self._probability(line, line.words[3])
        if name in self._scenarios:
            raise line.error(f"scenario {name!r} is declared twice")
        if parent not in self._scenarios and parent.upper() != "ROOT":
            raise line.error(f"unknown parent {parent!r}: it must be ROOT or an earlier scenario")
        self._open = self.variables.setdefault(
            None, Variable("the scenarios", line, "DISCRETE", is_tree=True)
        )
        period = "".join(line.words[4:]).upper()
        self._add_outcome(self._open, Outcome(name, probability, self._scenarios.get(parent), line, period))
        self._scenarios[name] = len(self._scenarios)

    def _entries(self, line: Line, code: str) -> None:
        if self._open is None:
            raise line.expected(f"a line that starts with {code}")
        target, rest = self._leading_target(line)
        if len(rest) != 1 and not (len(rest) == 3 and target.row):
            raise line.expected("a column or right-hand side, then one or two rows, each with a value")
        stated = [(target, rest[0])]
        if len(rest) == 3:
            stated.append((self._target(line, line.words[0], rest[1]), rest[2]))
        values = {target: self._value(line, target, word) for target, word in stated}
        outcome = self._open.outcomes[-1]
        if len(values) < len(stated) or any(outcome.values.get(t, new) != new for t, new in values.items()):
            raise line.error(f"an entry has two values in one realisation; is a {code} line missing?")
        self._claim(line, self._open, list(values))
        outcome.values.update(values)
