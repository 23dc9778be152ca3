"""What the user has said about a table file."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from spdekit.common.names import match_name
from spdekit.common.options import option
from spdekit.errors import InputError


@dataclass(frozen=True)
class Options:
    """The options of `read_table`, which describes them."""

    columns: list[str] | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    missing: object = None
    text: list[str] | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"{option('decimal')} must be '.' or ',', not {self.decimal!r}.")
        if self.delimiter is not None and (len(str(self.delimiter)) != 1 or str(self.delimiter) in '"\r\n\0'):
            raise InputError(
                f"{option('delimiter')} must be one character, such as ',' or ';' or a tab, not {self.delimiter!r}."
            )
        if self.header is not None and (type(self.header) is not int or self.header < 1):
            raise InputError(f"{option('header')} must be a line number, counted from 1, not {self.header!r}.")
        if self.date_format is not None and "%" not in str(self.date_format):
            raise InputError(f"{option('date_format')} must be a pattern such as '%d/%m/%Y', not {self.date_format!r}.")

    def judged(self, names: list[str]) -> set[str]:
        """The columns that the user will use. A doubtful value is an error in these, and leaves any other as text."""
        return set(names) if self.columns is None else {match_name(names, name) for name in _several(self.columns)}

    def verbatim(self, names: list[str]) -> set[str]:
        """The columns that stay text."""
        return {match_name(names, name) for name in _several(self.text)}

    def markers(self, names: list[str]) -> dict[str, list[Any] | None]:
        """The values that mean "missing" in each column; None where the user has not said."""
        if isinstance(self.missing, Mapping):
            return dict.fromkeys(names) | {match_name(names, k): _several(v) for k, v in self.missing.items()}
        return dict.fromkeys(names, None if self.missing is None else _several(self.missing))


def _several(value: object) -> list[Any]:
    if value is None:
        return []
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
