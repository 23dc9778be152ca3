"""How a message names an option: as a keyword to someone in Python, and as a flag to someone on the command line."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar

_flags: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


@contextmanager
def as_flags(flags: Mapping[str, str]) -> Iterator[None]:
    """Within the block, this thread's messages call each of these keywords by its flag."""
    token = _flags.set(flags)
    try:
        yield
    finally:
        _flags.reset(token)


def option(keyword: str) -> str:
    """The keyword as it is, or its flag: "max_edge" and "max_edge=" both become "--max-edge"."""
    return (_flags.get() or {}).get(keyword.removesuffix("="), keyword)


def worded(keyword: str, in_python: str, with_flag: str) -> str:
    """One of two phrases, for advice that differs by more than the option's name."""
    return in_python if option(keyword) == keyword else with_flag
