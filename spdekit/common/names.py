"""Matching the names that users type to those of columns and terms."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeVar

from spdekit.errors import InputError, listing

if TYPE_CHECKING:
    import pandas as pd

_Name = TypeVar("_Name")


def find_column(table: pd.DataFrame, name: object) -> Any:
    """The column called `name`: exactly, or else ignoring case and surrounding spaces."""
    return match_name(table.columns, name)


def match_name(names: Iterable[_Name], name: object, kind: str = "column") -> _Name:
    """The one of `names` that `name` refers to."""
    names = list(names)
    found = [other for other in names if other == name] or [other for other in names if folded(other) == folded(name)]
    if not found:
        raise InputError(f"There is no {kind} {name!r}. The {kind}s are {listing(names, 30) or 'none'}.")
    if len(found) > 1:
        raise InputError(f"Several {kind}s fit the name {name!r}: {listing(found)}. Give them different names.")
    return found[0]


def folded(name: object) -> str:
    """A name without regard to case, to runs of spaces or to how its letters are encoded."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def match_term(names: Iterable[str], name: object) -> str | None:
    """The term of a formula that `name` refers to, or None. Spaces do not count: "poly(u,2)" finds "poly(u, 2)"."""
    names = list(names)
    if isinstance(name, str) and name in names:
        return name
    return {"".join(known.split()): known for known in names}.get("".join(str(name).split()))


def match_choice(choices: Iterable[str], name: object) -> str | None:
    """The choice that `name` refers to, or None. Case, "_" and "-" do not count: "student_t" finds "StudentT"."""
    key = name.lower().replace("_", "").replace("-", "") if isinstance(name, str) else None
    return next((choice for choice in choices if choice.lower() == key), None)
