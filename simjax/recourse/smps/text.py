"""From the bytes of an SMPS file to its sections and their lines, however the file was saved."""

from __future__ import annotations

import codecs
import gzip
import io
import math
import re
import warnings
import zlib
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from simjax.errors import SimulationWarning
from simjax.linear.sparse_program import INFINITE

MAX_BYTES = 128 * 2**20
MAX_LINES, MAX_LINE_LENGTH = 10_000_000, 65_536

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")
_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:[ed]([+-]?[0-9]+)|([+-][0-9]+))?", re.I)
_FIXED_FIELDS = ((1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61))
_FIXED_GAPS = ((0, 1), (3, 4), (12, 14), (22, 24), (36, 39), (47, 49), (61, 72))
_TITLES = {"NAME", "TIME", "STOCH"}
_OPTIONS = {"LP", "IMPLICIT", "EXPLICIT", "DISCRETE", "NORMAL", "UNIFORM", "REPLACE", "ADD", "MULTIPLY"}
_OPTIONS |= {"GAMMA", "BETA", "LOGNORM", "MIN", "MAX", "MINIMIZE", "MAXIMIZE"}
_UNSUPPORTED = {
    **dict.fromkeys(["CHANCE", "ICC"], "chance constraints"),
    **dict.fromkeys(["QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION"], "nonlinear terms"),
    **dict.fromkeys(["SOS", "SETS", "INDICATORS"], "special ordered sets and indicators"),
    **dict.fromkeys(["NODES", "DISTRIB"], "forms other than INDEP, BLOCKS and SCENARIOS"),
    **dict.fromkeys(["SIMPLE", "ROBUST", "PLINQUAD"], "penalties outside the core file"),
}


class SmpsError(ValueError):
    """An SMPS file is damaged, or uses a feature that is not supported. The message gives file and line."""


class Unsupported(SmpsError):
    """A whole section is of a kind that is not supported."""


class CutOff(SmpsError):
    """A file ends without ENDATA. `is_bare` if it has no title line either, as some writers leave out both."""

    is_bare = False


class Line(NamedTuple):
    path: Path
    number: int
    text: str
    words: list[str]

    @property
    def place(self) -> str:
        return f"{self.path}, line {self.number}"

    def error(self, cause: str) -> SmpsError:
        return SmpsError(f"{self.place}: {cause[:300]}")

    def warn(self, doubt: str) -> None:
        warnings.warn(f"{self.place}: {doubt}", SimulationWarning, stacklevel=2)

    def expected(self, layout: str) -> SmpsError:
        return self.error(f"expected {layout}, but found {' '.join(self.words)!r}")

    def value(self, word: str, *, may_be_infinite: bool = False) -> float:
        if match := _NUMBER.fullmatch(word.replace("\u2212", "-")):
            value = float(f"{match[1]}e{match[2] or match[3] or 0}")
        elif word.lower() in ("inf", "+inf", "-inf", "infinity", "+infinity", "-infinity"):
            value = float(word)
        else:
            raise self.error(f"{word!r} is not a number" + "; write decimals with a point" * ("," in word))
        if abs(value) < INFINITE:
            return value
        if not may_be_infinite:
            raise self.error(f"{word} counts as infinite, and a finite number is needed here")
        return math.copysign(math.inf, value)

    def pairs(self, words: list[str], layout: str) -> list[tuple[str, str]]:
        """The one or two (row, value) pairs that end a line."""
        if len(words) not in (2, 4):
            raise self.expected(layout)
        return list(zip(words[::2], words[1::2], strict=True))

    def read_with(self, reader: Callable[[Line], None]) -> None:
        """Read the line as free format, or else without a trailing comment, or else as fixed columns.

        Only fixed columns allow blanks inside names. `reader` must change nothing when it raises.
        """
        try:
            return reader(self)
        except SmpsError as error:
            complaint = error
        uncommented = re.split(r"\s[$*]", self.text, maxsplit=1)[0]
        readings = [uncommented.split()]
        if "\t" not in uncommented and not any(uncommented[a:b].strip() for a, b in _FIXED_GAPS):
            readings.append([field for a, b in _FIXED_FIELDS if (field := uncommented[a:b].strip())])
        for words in readings:
            if words and words != self.words:
                try:
                    return reader(self._replace(words=words))
                except SmpsError:
                    continue
        raise complaint


def _read_bytes(path: Path) -> bytes:
    too_large = f"{path}: larger than the limit of {MAX_BYTES / 2**20:g} MiB for an SMPS file"
    if path.stat().st_size > MAX_BYTES:
        raise SmpsError(too_large)
    with path.open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if data.startswith(b"\x1f\x8b"):
        too_large += " once expanded"
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise SmpsError(f"{path}: the gzip data are damaged or cut off ({error})") from None
    if len(data) > MAX_BYTES:
        raise SmpsError(too_large)
    return data


def _decode(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if b"\0" in data[:2]:  # UTF-16 without its mark: the first character is ASCII
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("latin-1")


def _is_header(line: Line, keywords: Collection[str], is_first: bool) -> bool:
    """Headers start in the first column and data do not, but hand-edited files break both rules."""
    keyword, rest = line.words[0].upper(), line.words[1:]
    flush = not line.text[0].isspace()
    if keyword in _TITLES:
        return is_first and keyword in keywords
    if keyword not in keywords and keyword not in _UNSUPPORTED and keyword not in ("ENDATA", "ENDDATA"):
        return False
    if flush:
        return len(rest) < 2 or not _NUMBER.fullmatch(rest[1])
    return all(word.upper() in _OPTIONS for word in rest)


def read_lines(path: Path, kind: str, keywords: Collection[str]) -> Iterator[tuple[str, Line]]:
    """Each line up to ENDATA, after its keyword if it is a section's header and after "" if it is data."""
    is_first, is_bare, number = True, True, 0
    text = _INVISIBLE.sub("", _decode(_read_bytes(path)))
    if text.count("\n") + text.count("\r") - text.count("\r\n") > MAX_LINES:
        raise Line(path, MAX_LINES + 1, "", []).error(f"an SMPS file has a limit of {MAX_LINES:,} lines")
    for number, content in enumerate(io.StringIO(text, newline=None), start=1):
        if content.lstrip()[:1] in ("", "*"):
            continue
        if len(content) > MAX_LINE_LENGTH:
            raise Line(path, number, "", []).error(f"longer than the limit of {MAX_LINE_LENGTH:,} characters")
        line = Line(path, number, content.rstrip(), words := content.split())
        keyword = words[0].upper() if _is_header(line, keywords, is_first) else ""
        if keyword in ("ENDATA", "ENDDATA"):
            return
        if keyword in _UNSUPPORTED:
            raise Unsupported(f"{line.place}: a {keyword} section: {_UNSUPPORTED[keyword]} are not supported")
        if is_first and not keyword:
            raise line.error(f"not an SMPS {kind} file, which starts with {next(iter(keywords))}")
        is_first, is_bare = False, is_bare and keyword not in _TITLES
        if keyword not in _TITLES:
            yield keyword, line
    cause = "is empty" if is_first else "ends without ENDATA, so it may be cut off"
    error = CutOff(f"{path}, line {max(number, 1)}: the {kind} file {cause}")
    error.is_bare = is_bare and text.endswith(("\n", "\r"))
    raise error
