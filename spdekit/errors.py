"""The errors and warnings that spdekit raises, and the wording that they share."""

from __future__ import annotations

import importlib
from collections.abc import Iterable
from itertools import islice
from types import ModuleType


class SpdekitError(Exception):
    """Base class of every error that spdekit raises."""


class InputError(SpdekitError, ValueError):
    """An argument, a table or a file cannot be used as given."""


class NotPositiveDefiniteError(InputError):
    """A Cholesky factorisation met a pivot that is not safely positive."""

    index: int | None = None  # the unknown at which it failed, if that is known


class FitError(SpdekitError, RuntimeError):
    """The posterior could not be computed."""


class MissingExtraError(SpdekitError, ImportError):
    """An optional dependency is not installed."""


class SpdekitWarning(UserWarning):
    """Base class of every warning that spdekit gives."""


def listing(items: Iterable[object], most: int = 5) -> str:
    """Name the first few offending rows or values: ``3, 8, 9 and 12 more``."""
    rest = iter(items)
    shown = ", ".join(repr(str(item)) if isinstance(item, str) else str(item) for item in islice(rest, most))
    more = sum(1 for _ in rest)
    return f"{shown} and {more:,} more" if more else shown


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs {module}. Install it from spdekit's source folder with: pip install '.[{extra}]'"
        ) from error
