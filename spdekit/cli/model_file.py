"""A model from a TOML file. Its keys are the arguments of the Python classes, so there is one vocabulary."""

from __future__ import annotations

import inspect
import tomllib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import spdekit as sk
from spdekit.cli.reading import read_shapes
from spdekit.common.names import find_column, match_choice
from spdekit.errors import InputError, listing
from spdekit.io.paths import existing_file
from spdekit.storage import load_mesh
from spdekit.storage.classes import built_in, distribution

_SCIPY = "scipy.stats."
_BASES = ("Family", "LatentModel")


def _check_keys(table: dict[str, Any], known: Collection[str], where: str) -> None:
    if unknown := [key for key in table if key not in known]:
        raise InputError(f"{where} has the unknown key {listing(unknown)}. It takes {listing(known, 20) or 'none'}.")


def _choose(name: object, known: Collection[str], where: str) -> str:
    if (chosen := match_choice(known, name)) is None:
        raise InputError(f"{where} must be one of {listing(known, 40)}{'' if name is None else f', not {name!r}'}.")
    return chosen


def _table(value: object, where: str, example: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a table, such as {example}, not {value!r:.60}.")
    return dict(value)


class ModelFile:
    """A model file that has been read and checked.

    Attributes
    ----------
    model : Model
    inputs : list of Path
        The file itself and those that it names, which are relative to its folder.
    """

    def __init__(self, path: str) -> None:
        self.inputs = [existing_file(path)]
        try:
            top = tomllib.loads(self.inputs[0].read_text(encoding="utf-8-sig"))
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is not valid TOML in UTF-8: {error}.") from None
        try:
            self.model = self._model(top)
        except InputError as error:
            raise InputError(f"In {path}: {error}") from None

    def _model(self, top: dict[str, Any]) -> sk.Model:
        _check_keys(top, ("formula", "family", "fixed", "effects"), "the top level")
        if not isinstance(top.get("formula"), str):
            raise InputError('the top level needs a formula, as in formula = "zinc ~ dist + field(x, y)".')
        given = _table(top.get("effects", {}), "effects", "[effects.field]")
        effects = {name: self._effect(effect, f"effects.{name}") for name, effect in given.items()}
        family, fixed = self._family(top.get("family", "gaussian")), self._fixed(top.get("fixed"))
        return sk.Model(top["formula"], effects=effects, family=family, fixed=fixed)

    def _family(self, given: object) -> sk.Family:
        table = {"name": given} if isinstance(given, str) else _table(given, "family", '{ name = "poisson" }')
        name = _choose(table.pop("name", None), [n for n in sk.families.__all__ if n not in _BASES], "family.name")
        return self._call(getattr(sk.families, name), table, "family")

    def _fixed(self, given: Any) -> Any:
        if given is None:
            return None
        if isinstance(_table(given, "fixed", '{ prior = "Flat" }').get("prior"), str):
            return self._prior(given, "fixed")
        return {name: self._prior(prior, f"fixed.{name}") for name, prior in given.items()}

    def _effect(self, given: object, where: str) -> sk.LatentModel | sk.Copy:
        table = _table(given, where, '{ model = "IID" }')
        known = [name for name in dir(sk) if name[0].isupper() and name not in _BASES and built_in(name)]
        return self._call(getattr(sk, _choose(table.pop("model", None), known, f"{where}.model")), table, where)

    def _prior(self, given: object, where: str) -> Any:
        table = _table(given, where, '{ prior = "Normal", mean = 0, sd = 1 }')
        name = table.pop("prior", None)
        if not (isinstance(name, str) and name.startswith(_SCIPY)):
            name = _choose(name, [*sk.priors.__all__, f"{_SCIPY}NAME"], f"{where}.prior")
            return self._call(getattr(sk.priors, name), table, where)
        if (known := distribution(name.removeprefix(_SCIPY))) is None:
            raise InputError(f"{where}.prior is {name!r}, which is not a continuous distribution in SciPy.")
        shapes = (known.shapes or "").replace(",", " ").split()
        _check_keys(table, [*shapes, "loc", "scale"], where)
        if not (set(shapes) <= set(table) and all(type(value) in (int, float) for value in table.values())):
            raise InputError(f"{where} takes numbers{f', and needs {listing(shapes)}' if shapes else ''}.")
        return known(**table)

    def _call(self, build: Callable[..., Any], table: dict[str, Any], where: str) -> Any:
        parameters = inspect.signature(build).parameters
        _check_keys(table, parameters, where)
        if absent := [name for name, p in parameters.items() if p.default is p.empty and name not in table]:
            raise InputError(f"{where} needs the key {listing(absent)}.")
        arguments = {key: self._value(key, value, f"{where}.{key}") for key, value in table.items()}
        try:
            return build(**arguments)
        except (TypeError, ValueError) as error:
            raise InputError(f"{where}: {error}") from None

    def _value(self, key: str, value: Any, where: str) -> Any:
        if key in ("main", "over"):
            return self._effect(value, where)
        if key in ("mesh", "time_mesh", "basis"):
            if isinstance(value, str):
                return load_mesh(self._file(value))
            return self._call(sk.mesh_1d, _table(value, where, "{ knots = [0, 1, 2] }, or a file's name"), where)
        if key in ("graph", "weights") and not isinstance(value, list):
            return sk.read_graph(self._file(value)) if isinstance(value, str) else self._touching(value, where)
        if key == "barriers" and isinstance(value, str):
            return read_shapes(self._file(value), where).geometry
        return self._prior(value, where) if isinstance(value, dict) else value

    def _touching(self, given: object, where: str) -> sk.Graph:
        example = '{ polygons = "areas.gpkg", labels = "code" }'
        table = _table(given, where, f"{example}, or a file's name")
        _check_keys(table, ("polygons", "labels", "contiguity", "tolerance"), where)
        if not all(isinstance(table.get(key), str) for key in ("polygons", "labels")):
            raise InputError(f"{where} needs a file and the column that names its areas, as in {example}.")
        areas = read_shapes(self._file(table.pop("polygons")), where)
        return sk.Graph.from_polygons(areas, labels=areas[find_column(areas, table.pop("labels"))], **table)

    def _file(self, name: str) -> Path:
        self.inputs.append(self.inputs[0].parent / Path(name).expanduser())
        return self.inputs[-1]
