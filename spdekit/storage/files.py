"""Saving and loading whole fits and meshes."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from spdekit.assembly.binding import bind
from spdekit.assembly.blueprint import SOLE, Blueprint
from spdekit.assembly.parts import split
from spdekit.assembly.specification import Specification
from spdekit.common.notices import held_back
from spdekit.design.stack import Stack
from spdekit.design.table import Table
from spdekit.errors import InputError, MissingExtraError, listing
from spdekit.families.base import Family
from spdekit.io.paths import existing_file
from spdekit.io.writing import atomic
from spdekit.latent.base import LatentModel
from spdekit.latent.definition import definition_of
from spdekit.linalg import blas_threads
from spdekit.mesh import Mesh
from spdekit.posterior.mixture import Posterior
from spdekit.storage import archive, posteriors, resolved
from spdekit.storage.archive import Archive, Refusal
from spdekit.storage.resolved import Mismatch
from spdekit.storage.values import Decoder, Encoder

_T = TypeVar("_T")


def save(posterior: Posterior, recipe: Mapping[str, object] | None, path: str | os.PathLike[str]) -> None:
    """See `Fit.save`. `recipe` is what a workflow added to the fit."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file, not {type(path).__name__}.")
    with atomic(path) as temporary:
        encoder = Encoder()
        document = _document(posterior, recipe, encoder)
        archive.write(temporary, "fit", document, encoder.arrays)
        # The time to learn that a file will not open is now, while the fit is still at hand.
        try:
            with _quietly():
                _rebuild(Archive(document, encoder.arrays, temporary.stat().st_size), encoder.user_classes)
        except Exception as error:
            cause = f"a difference in {error}" if isinstance(error, Mismatch) else f"the error: {error}"
            raise InputError(
                f"Cannot save the fit, because rebuilding its model from the constructors' arguments gives {cause}. "
                "A class of your own must depend on nothing but those arguments."
            ) from error


def _document(posterior: Posterior, recipe: Mapping[str, object] | None, encoder: Encoder) -> dict[str, Any]:
    def encoded(value: object, what: str) -> Any:
        try:
            return encoder(value)
        except InputError as error:
            raise InputError(f"Cannot save {what}: {error}") from None

    model = posterior.specification.blueprint
    formulas = {key: formula.text for key, formula in model.formulas.items()}
    # A formula that all groups of observations share is stored once, as the user gave it.
    single = list(formulas) == [SOLE] or len(set(model.formulas.values())) < len(formulas)
    document = {
        "model": {
            "formula": next(iter(formulas.values())) if single else encoder(formulas),
            "effects": {name: encoded(effect, f"the effect {name!r}") for name, effect in model.effects.items()},
            "family": encoded({key: one.family for key, one in model.likelihoods.items()}, "the family"),
            "fixed": encoded(model.fixed, "the prior of the fixed effects"),
        },
        "data": encoded(_data(posterior.specification), "the data"),
        "resolved": encoded(resolved.describe(posterior.specification), "the priors and levels"),
        "result": encoder(posteriors.describe(posterior)),
        "recipe": encoded(recipe, "the covariates"),
        "probes": encoder(posteriors.probe(posterior, strict=bool(encoder.user_classes))),
    }
    return document | {"shared": encoder.shared}


def _data(specification: Specification) -> Stack | dict[str, Stack | pd.DataFrame]:
    """The fitted data, in a form that `bind` accepts."""

    def given(table: Table) -> Stack | pd.DataFrame:
        if table.effects is None:
            return table.data
        return Stack(table.data, [table.A], [table.effects], compress=False, remove_unused=False)

    return specification.stack or {key: given(part.table) for key, part in specification.parts.items()}


def load(path: str | os.PathLike[str], classes: Iterable[type], wrap: Callable[[Posterior, Any], _T]) -> _T:
    """Read a saved fit, and `wrap` its posterior and recipe. An error in `wrap` counts as damage to the file."""
    supplied, file = _by_name(classes), existing_file(path)
    with _reading(file):
        stored = archive.read(file, "fit")
        try:
            specification, result, recipe = _rebuild(stored, supplied)
        except Mismatch as error:
            remedy = f"If {listing(supplied)} has changed, supply it as it was." if supplied else "Was it edited?"
            raise Refusal(f"was saved from another model: there is a difference in {error}. {remedy}") from None
        return wrap(posteriors.restore(specification, result), recipe)


def _rebuild(stored: Archive, supplied: Mapping[str, type]) -> tuple[Specification, dict[str, Any], Any]:
    """Build the saved model again on its data, and check that it is the one that was fitted.

    Returns its specification, the stored posterior as a dict of arrays, and the recipe. Raises `Mismatch` if it
    differs.
    """
    decode, document = Decoder(stored, supplied), stored.document
    described, data, result = (decode(document[name]) for name in ("model", "data", "result"))
    if list(described["family"]) == [SOLE]:
        described["family"] = described["family"][SOLE]
    model = Blueprint.of(**described)
    for name, effect in model.latents.items():
        if definition_of(effect).domain is not None and effect.size > len(result["means"]):
            raise Mismatch(f"the size of {name} ({effect.size:,}, of {len(result['means']):,} latent values in all)")
    probes = decode(document["probes"])
    specification = resolved.restore(_bound(model, data, probes), decode(document["resolved"]))
    posteriors.check(specification, result, probes)
    return specification, result, decode(document["recipe"])


def _bound(model: Blueprint, data: Any, probes: list[dict[str, Any]]) -> Specification:
    """The model on its data. Some files count rows with no trials as observations, and their probes show it."""
    whole = replace(model, fits_uninformative_rows=True)
    saved = probes[0]["answers"]["predictor"] if probes else {}
    with held_back():
        parts = split(whole, data)
    return bind(whole if all(len(saved.get(key, ())) == len(part.y) for key, part in parts.items()) else model, data)


def _by_name(classes: Any) -> dict[str, type]:
    given = list(classes) if isinstance(classes, Iterable) and not isinstance(classes, str) else [classes]
    for one in given:
        if not (isinstance(one, type) and issubclass(one, LatentModel | Family)):
            raise InputError(f"classes must list subclasses of sk.LatentModel or sk.Family, not {one!r}.")
    named = {one.__name__: one for one in given}
    if len(named) < len(set(given)):
        raise InputError("classes has two different classes of the same name. Give the one that the fit used.")
    return named


def save_mesh(mesh: Mesh, path: str | os.PathLike[str]) -> None:
    encoder = Encoder()
    with atomic(path) as temporary:
        archive.write(temporary, "mesh", {"mesh": encoder(mesh), "shared": encoder.shared}, encoder.arrays)


def load_mesh(path: str | os.PathLike[str]) -> Mesh:
    with _reading(file := existing_file(path)):
        stored = archive.read(file, "mesh")
        if not isinstance(mesh := Decoder(stored, {})(stored.document["mesh"]), Mesh):
            raise ValueError("it has no mesh")
        return mesh


@contextmanager
def _quietly() -> Iterator[None]:
    """Rebuild a model without repeating the warnings that the user saw when it was fitted."""
    with held_back(), np.errstate(all="ignore"), blas_threads(1):
        yield


@contextmanager
def _reading(file: Path) -> Iterator[None]:
    """Read quietly, and turn whatever goes wrong into an `InputError` that names the file."""
    try:
        with _quietly():
            yield
    except Refusal as error:
        raise InputError(f"{file} {error}") from error.__cause__
    except (MissingExtraError, MemoryError):
        raise
    except Exception as error:  # zipfile, NumPy, pandas and the constructors report damage in many ways
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".") or type(error).__name__
        raise InputError(f"{file} is damaged ({cause:.300}). Copy or save it again.") from error
