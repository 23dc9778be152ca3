"""An expression in a formula: the columns that it reads, and its value in each row of a table."""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from spdekit.common.arrays import Bools, Floats
from spdekit.design.grammar import SCOPE, Rebuilder, chooses_text
from spdekit.errors import InputError, listing

_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")
_ALIAS = re.compile(r"_quoted_((?:[0-9a-f]{6})*)_")


def alias(name: str) -> str:
    """A Python identifier that encodes any column name, as the hexadecimal code of each character."""
    return f"_quoted_{''.join(f'{ord(letter):06x}' for letter in name)}_"


def _spelled(found: re.Match[str]) -> str:
    return "".join(chr(min(int(code, 16), 0x10FFFF)) for code in re.findall(".{6}", found.group(1)))


def hide_names(text: str) -> str:
    """Replace the names in backticks by identifiers, so that no parser can mistake them for code."""

    def hidden(found: re.Match[str]) -> str:
        name = found.group(1)
        if name is None:
            return found.group()
        return name if name.isascii() and name.isidentifier() and not keyword.iskeyword(name) else alias(name)

    return _QUOTED.sub(hidden, text)


def show_names(text: str, quote: str = "`") -> str:
    """Undo `hide_names`: replace each alias by its column's name, between `quote`s."""
    return _ALIAS.sub(lambda found: f"{quote}{_spelled(found)}{quote}", text)


def syntax(text: str) -> ast.expr:
    try:
        return ast.parse(hide_names(text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(f"Cannot read {text!r}: {error}. Put unusual column names in `backticks`.") from None


def source(node: ast.AST) -> str:
    """The text of a part of an expression."""
    return show_names(ast.unparse(node))


def check_columns(table: pd.DataFrame, names: Collection[str], user: str) -> None:
    """Raise unless the table has each name exactly once. `user` is what needs them, for the message."""
    absent = [name for name in names if name not in table.columns]
    if absent:
        raise InputError(f"{user} needs the column {listing(absent)}, but the data have {listing(table.columns, 20)}.")
    repeated = [name for name in names if (table.columns == name).sum() > 1]
    if repeated:
        raise InputError(f"The data have more than one column named {listing(repeated)}. Rename or drop one.")


def as_numbers(column: pd.Series, user: str) -> Floats:
    """The column as floats, with NaN where it is missing."""
    if column.dtype.kind in "mMc" and column.notna().any():
        raise InputError(f"{user} needs real numbers, but {column.name!r} has type {column.dtype}. Convert it first.")
    if column.dtype.kind not in "biuf":
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        bad = (numbers.isna() & column.notna()).to_numpy()
        if bad.any():
            raise InputError(
                f"{user} needs numbers, but {column.name!r} has {listing(column[bad].unique())} "
                f"(rows {listing(column.index[bad])}). Correct those values, or make them missing."
            )
        column = numbers.where(column.notna().to_numpy())
    return column.to_numpy(float, na_value=np.nan)


class Expression:
    """A checked expression. A name in backticks may hold any other character.

    Attributes
    ----------
    columns : tuple of str
        The columns that it reads.
    name : str or None
        The column, if it is nothing more than that.
    code : str
        What is evaluated, with each column under its `alias`. If `stateful`, it may call formulaic's functions, such as
        scale(), and then only formulaic can evaluate it.
    """

    def __init__(self, text: str, *, stateful: bool = False) -> None:
        self.text, self.tree = text.strip(), syntax(text)
        read = []

        def variable(written: str) -> str:
            read.append(show_names(written, ""))
            return alias(read[-1])

        try:
            self.code = ast.unparse(Rebuilder(stateful, variable, source).value(self.tree))
        except RecursionError:
            raise InputError(f"{self.text[:40]}... is too long. Compute it as a column of the data.") from None
        if stateful and chooses_text(self.tree):
            self.code = f"C(_labels({self.code}))"  # formulaic would take an array of text for numbers
        self.columns = tuple(dict.fromkeys(read))
        self.name = self.columns[0] if isinstance(self.tree, ast.Name) else None

    def evaluate(self, table: pd.DataFrame) -> pd.Series:
        """A value for each row, missing where a column that it reads is. A plain column keeps its type."""
        check_columns(table, self.columns, self.text if self.name is None else "The formula")
        if self.name is not None:
            return table[self.name]
        present = ~self.missing(table)
        if not present.any():
            return pd.Series(np.nan, index=table.index, name=self.text)
        scope = {alias(name): table[name][present].infer_objects().to_numpy() for name in self.columns}
        try:
            with np.errstate(all="ignore"):
                values = np.broadcast_to(eval(self.code, {"__builtins__": {}, **SCOPE}, scope), present.sum())
        except (TypeError, ValueError, ArithmeticError) as error:
            kinds = ", ".join(f"{name} is {table[name].dtype}" for name in self.columns)
            raise InputError(f"Cannot compute {self.text} ({kinds}): {error}") from error
        found = pd.Series(values, index=np.flatnonzero(present), name=self.text)
        return found.reindex(pd.RangeIndex(len(table))).set_axis(table.index)

    def missing(self, table: pd.DataFrame) -> Bools:
        """The rows in which a column that it reads is missing."""
        check_columns(table, self.columns, self.text)
        return any_of([table[name].isna().to_numpy() for name in self.columns], len(table))


def any_of(masks: Collection[Bools], rows: int) -> Bools:
    """The rows that are true in any of the masks, of which there may be none."""
    return np.logical_or.reduce([np.zeros(rows, dtype=bool), *masks])
