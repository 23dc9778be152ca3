"""Objects that keep the arguments they were built with, which is how a saved fit describes them."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from spdekit.errors import InputError


@dataclass(frozen=True)
class Lost:
    """Stands for an argument, such as a function or a generator, that would stop its owner from pickling."""

    kind: str


class Remembering:
    """Keeps a copy of the constructor's arguments, so that subclasses need do nothing."""

    _built_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, /, *args: Any, **kwargs: Any) -> Self:
        made = super().__new__(cls)
        vars(made)["_built_with"] = _snapshot(args), _snapshot(kwargs)
        return made

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.__signature__ = _Signature()  # type: ignore[attr-defined]


def built_with(value: Remembering) -> tuple[tuple[Any, ...], dict[str, Any]]:
    """The positional and the keyword arguments that the constructor was given."""
    return value._built_with


class _Signature:
    """Has help() and editors show the parameters of ``__init__``, and not those of ``__new__``."""

    def __get__(self, instance: object, owner: Any) -> inspect.Signature:
        signature = inspect.signature(owner.__init__)
        return signature.replace(parameters=list(signature.parameters.values())[1:])


def _snapshot(value: Any) -> Any:
    """The value, safe from later edits. Meshes, graphs, priors and models do not change, and are shared."""
    if isinstance(value, list | tuple):
        items = [item if isinstance(item, int | float | str) else _snapshot(item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, np.ndarray | set) or sp.issparse(value):
        return value.copy()
    library = type(value).__module__.partition(".")[0]
    if library in ("pandas", "geopandas", "xarray"):
        return deepcopy(value)
    if isinstance(value, Mapping):
        return {key: _snapshot(item) for key, item in value.items()}
    if library == "libpysal":
        from spdekit.graph.weights import as_weights

        with suppress(InputError):  # the constructor will say what is wrong
            return as_weights(value, "weights")
    if isinstance(value, type({}.keys()) | type({}.values())):
        return _snapshot(list(value))
    if isinstance(value, Iterator) or inspect.isroutine(value) or inspect.ismodule(value):
        return Lost(str(type(value).__name__))
    return value
