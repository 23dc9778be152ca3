"""Numbers as people write them.

Cells are judged by their shape, in which every digit but 0 is a 9. A million cells have few
shapes, so the patterns run once for each shape and not once for each cell.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spdekit.common.arrays import Bools, Floats

# Compared in lower case. "-" and "n.d." are not here: they may mean zero, or below the detection limit.
NOT_AVAILABLE = ("", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none", ".", "#nv", "\\n")
MARKS = ".,"
_NINES = (-99, -99.9, -99.99, -999, -999.25, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -9999999)
_SENTINELS = (*_NINES, -32767, -32768, -2147483647, -2147483648, 999, 999.9, 9999, 9999.9, 99999, 999999, 65535, 32767)

_SPACERS = " \xa0\u202f\u2009'’"
_SHAPE = str.maketrans("12345678０１２３４５６７８９−–－．", "999999990999999999---.")
_EXPONENT = "([eE][-+]?[09]+)?"


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    """The shapes of numbers that have this decimal mark, and perhaps the `other` or a space between thousands."""
    # One separator throughout, so that the comma of "1 234,567" is not taken for a second one.
    grouped = "|".join(rf"9[09]{{0,2}}([{separator}][09]{{3}})+" for separator in (other, _SPACERS))
    whole = rf"[09]+|{grouped}|9[09]?([{other}][09]{{2}})+[{other}][09]{{3}}"  # the last is the Indian 1,23,456
    return re.compile(rf"[-+]?(({whole})([{mark}][09]*)?|[{mark}][09]+){_EXPONENT}")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_LONE_GROUP = re.compile(r"[-+]?9[09]{0,2}[.,][09]{3}")
_CODE = re.compile(r"0[09]+|[09]{16,}")  # a leading zero, or more digits than a float holds


def shapes(cells: Sequence[str]) -> list[str]:
    """The shape of each cell."""
    return "\0".join(cells).translate(_SHAPE).split("\0") if len(cells) else []


@lru_cache(maxsize=4096)
def readings(shape: str) -> str:
    """The decimal marks with which a shape is a number: none, one or both."""
    marks = "".join(mark for mark in MARKS if _NUMBER[mark].fullmatch(shape))
    # 1,234e5 has no thousands in it.
    return next(m for m in marks if m in shape) if marks == MARKS and re.search("[.,].*[eE]", shape) else marks


def is_number(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return bool(readings(cell.translate(_SHAPE)))


def is_code(shape: str) -> bool:
    """Whether a string of digits is a label such as 007, which would lose something as a number."""
    return _CODE.fullmatch(shape) is not None


def is_ambiguous(shape: str) -> bool:
    """Whether a shape is like 1,234: one number with a decimal point and another with a decimal comma."""
    return _LONE_GROUP.fullmatch(shape) is not None


@dataclass(frozen=True)
class Evidence:
    """What some numbers show of how they are written."""

    marks: frozenset[str] = frozenset()  # the decimal marks that some number must have
    grouped: bool = False  # whether some number must have a point or comma between thousands

    @classmethod
    def of(cls, kinds: Iterable[str]) -> Evidence:
        """The evidence in a collection of shapes."""
        plain = [(shape, readings(shape)) for shape in kinds if len(readings(shape)) == 1]
        grouped = any(MARKS.replace(mark, "") in shape for shape, mark in plain)
        return cls(frozenset(mark for _, mark in plain), grouped)

    def __or__(self, other: Evidence) -> Evidence:
        return Evidence(self.marks | other.marks, self.grouped or other.grouped)


def to_floats(cells: Sequence[str], mark: str) -> Floats:
    """Convert cells that are all numbers with this decimal mark, with correct rounding."""
    table = str.maketrans(mark + "−–－．", ".---.", MARKS.replace(mark, "") + _SPACERS)
    return np.array("\0".join(cells).translate(table).split("\0") if len(cells) else [], dtype=float)


def sentinels(values: Floats) -> Bools:
    """Where a column holds a usual code for "no data" that lies far from its other values."""
    with np.errstate(over="ignore"):
        coded = np.isin(values, np.array(_SENTINELS).astype(values.dtype if values.dtype.kind == "f" else float))
    # Fill values near the largest float, and their round relatives.
    size = np.abs(values.astype(float))
    coded |= np.isin(size, (1e20, 1e30, 1e32, 1e35, 1e38)) | ((size > 9.9e36) & (size < 3.5e38)) | (size > 1e307)
    if not coded.any():
        return coded
    rest = values[~coded & np.isfinite(values)].astype(float)
    if not len(rest):
        return coded & (values <= -999)
    low, high, codes = rest.min(), rest.max(), values[coded].astype(float)
    # Far means further outside the other values than their range, or negative and far below the least of them.
    coded[coded] = (np.maximum(low - codes, codes - high) > high - low) | ((codes < 0) & (low > codes / 10))
    return coded
