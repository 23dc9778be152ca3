"""Python values as JSON and arrays, and back. What JSON lacks is an object whose "$" names its kind."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from spdekit.errors import InputError
from spdekit.graph import Graph
from spdekit.hyper.remembering import Lost
from spdekit.mesh import Mesh
from spdekit.storage import classes, geometry, rasters, scalars, tables
from spdekit.storage.archive import PLAIN_KINDS, Archive
from spdekit.storage.scalars import Form

KIND = "$"
_MODULES = (scalars, tables, geometry, classes, rasters)


class Encoder:
    """Turns values into JSON when called, and gathers what they refer to.

    Attributes
    ----------
    arrays : dict
        The arrays, by their names in the archive.
    shared : list
        The meshes and graphs, each once however many effects use it.
    user_classes : dict
        The user's own subclasses that were met, by name.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, np.ndarray] = {}
        self.shared: list[Any] = []
        self.user_classes: dict[str, type] = {}
        self._numbers: dict[Mesh | Graph, int] = {}

    def __call__(self, value: object) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufSU":
            value = float(value) if isinstance(value, np.floating) else value.item()
        if value is None or type(value) in (bool, int, str) or (type(value) is float and math.isfinite(value)):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, dict) and all(type(key) is str and key != KIND for key in value):
            return {key: self(item) for key, item in value.items()}
        if isinstance(value, Mesh | Graph):
            if value not in self._numbers:
                self.shared.append(self._tagged(value))
                self._numbers[value] = len(self.shared) - 1
            return {KIND: "shared", "number": self._numbers[value]}
        return self._tagged(value)

    def _tagged(self, value: object) -> dict[str, Any]:
        kind, fields = self._form(value)
        if kind == "user_class" and self.user_classes.setdefault(fields["name"], type(value)) is not type(value):
            raise InputError(f"two different classes are named {fields['name']}. Rename one.")
        return {KIND: kind, **self(fields)}

    def _form(self, value: object) -> Form:
        if isinstance(value, tuple | set | frozenset):
            return "tuple" if isinstance(value, tuple) else "set", {"items": list(value)}
        if isinstance(value, dict):
            return "dict", {"keys": list(value), "values": list(value.values())}
        if isinstance(value, range):
            return "range", {"start": value.start, "stop": value.stop, "step": value.step}
        if isinstance(value, np.ndarray):
            if value.dtype.kind not in PLAIN_KINDS:
                return geometry.form(value.astype(object)) or (
                    "objects",
                    {"shape": list(value.shape), "items": value.ravel().tolist()},
                )
            name = f"{len(self.arrays)}.npy"
            self.arrays[name] = np.asarray(value)
            return "array", {"name": name}
        for module in _MODULES:
            if found := module.form(value):
                return found
        raise InputError(
            f"it holds a {value.kind if isinstance(value, Lost) else type(value).__name__}, which a file cannot. "
            "Arguments and data can be numbers, text, dates, lists, dicts, arrays, sparse matrices, tables, geometry, "
            "meshes, graphs, priors, latent models and families."
        )


class Decoder:
    """Rebuilds values from JSON. It calls only this package's readers, and the classes that the user supplied."""

    def __init__(self, archive: Archive, supplied: Mapping[str, type]) -> None:
        self._shared: dict[int, Any] = {}
        # Each row, level and latent value has some bytes in the file, so no true count is above its size.
        self._longest = max(archive.size, 1_000_000)
        self._readers: dict[str, Callable[..., Any]] = {
            **{kind: read for module in _MODULES for kind, read in module.READERS.items()},
            "tuple": lambda items: tuple(items),
            "set": lambda items: set(items),
            "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
            "range": lambda start, stop, step: range(start, stop, step),
            "objects": lambda shape, items: np.fromiter(items, dtype=object, count=len(items)).reshape(shape),
            "array": lambda name: archive.arrays[name],
            "shared": lambda number: self._shared[number],
            "user_class": partial(classes.user_class, supplied),
        }
        for number, node in enumerate(archive.document["shared"]):
            self._shared[number] = self(node)

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return [self(item) for item in node]
        if not isinstance(node, dict):
            return node
        fields = {key: self(item) for key, item in node.items() if key != KIND}
        if KIND not in node:
            return fields
        if node[KIND] not in self._readers:
            raise ValueError(f"it has a value of the unknown kind {node[KIND]!r:.40}")
        if (count := _count(node[KIND], fields)) > self._longest:
            raise ValueError(f"it claims {count:,} rows or values, more than a file of its size can hold")
        return self._readers[node[KIND]](**fields)


def _count(kind: str, fields: dict[str, Any]) -> int:
    """How many items a value claims, where the file states that number without storing the items. Otherwise 0.

    A damaged count could otherwise exhaust the memory. The `shape` of a Gamma family is a parameter, and not a size.
    """
    if kind == "range":
        return len(range(fields["start"], fields["stop"], fields["step"]))
    if kind == "sparse":
        return max(fields["shape"])
    if kind == "built_in" and "shape" in fields["arguments"] and fields["name"] != "Gamma":
        return math.prod(int(side) for side in fields["arguments"]["shape"])
    return 0
