"""The choices that a fit took from the data or from defaults: levels, priors, and the basis of the fixed effects.

On loading they replace whatever the running release would choose, so that the stored posterior still fits its model.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.assembly.coefficients import Coefficients
from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Floats
from spdekit.errors import listing
from spdekit.hyper import Hyperparameter, HyperSpace
from spdekit.latent.base import LatentModel
from spdekit.latent.definition import Levels, definition_of
from spdekit.latent.precision.fixed import Constant
from spdekit.linalg import Pattern
from spdekit.storage import classes


class Mismatch(Exception):
    """The rebuilt model is not the one that was saved. The message names what differs."""


def numbers(array: Any, shape: tuple[int, ...], name: str) -> Floats:
    """A stored array, checked before compiled code sees it."""
    if not isinstance(array, np.ndarray) or array.dtype != float or array.shape != shape:
        raise ValueError(f"{name} should be numbers of shape {shape}, not {np.shape(array)}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} is not finite")
    return array


def describe(specification: Specification) -> dict[str, Any]:
    fixed, supports = specification.coefficients, specification.design.supports
    return {
        "levels": {name: own.levels(supports[name]) for name, own in specification.definitions.items()},
        "alignments": {name: support.alignment for name, support in supports.items()},
        "hyperparameters": {
            owner: {p.name: _parameter(p) for p in parameters}
            for owner, parameters in specification.hyper.owners.items()
        },
        "crs": {key: part.table.crs for key, part in specification.parts.items()},
        "theta": list(specification.hyper.names),
        "fixed": {
            "names": list(fixed.names),
            "mean": fixed.mean,
            "basis": fixed.T,
            "precision": fixed.field.pattern.matrix(fixed.field.values(np.empty(0))).toarray(),
            "log_determinant": float(fixed.field.evaluate(np.empty(0), False).logdet),
            "rank": fixed.field.rank,
        },
    }


def _parameter(parameter: Hyperparameter) -> dict[str, Any]:
    given = {"value": parameter.value} if parameter.fixed else {"prior": parameter.prior}
    return given | {"bounds": [float(bound) for bound in parameter.bounds], "unit": float(parameter.unit)}


def restore(today: Specification, stored: Mapping[str, Any]) -> Specification:
    """The specification as rebuilt `today`, with the stored choices. Raises `Mismatch` if they cannot be its own."""
    _same("the effects", list(today.latents), list(stored["levels"]))
    _same("the fixed effects", today.coefficients.names, stored["fixed"]["names"])
    _same("the owners of hyperparameters", list(today.hyper.owners), list(stored["hyperparameters"]))
    latents, supports = dict(today.latents), dict(today.design.supports)
    for name, levels in stored["levels"].items():
        if _agree(definition_of(latents[name]).levels(supports[name].coarse), levels):
            supports[name] = supports[name].coarse
        if not _agree(definition_of(latents[name]).levels(supports[name]), levels):
            latents[name] = _with_levels(latents[name], levels)
            supports[name] = definition_of(latents[name]).support(())
            if not _agree(definition_of(latents[name]).levels(supports[name]), levels):
                raise Mismatch(f"the levels of {name}")
        alignment = stored.get("alignments", {}).get(name)  # format version 1 has none
        supports[name] = supports[name].aligned(None if alignment is None else numbers(alignment, (2,), "an alignment"))
    owners = {name: _parameters(name, own, stored["hyperparameters"][name]) for name, own in today.hyper.owners.items()}
    hyper = HyperSpace(owners)
    _same("the estimated hyperparameters", hyper.names, stored["theta"])
    parts = {key: replace(p, table=replace(p.table, crs=stored["crs"][key])) for key, p in today.parts.items()}
    design, fixed = replace(today.design, supports=supports), _coefficients(**stored["fixed"])
    return replace(today, parts=parts, latents=latents, design=design, coefficients=fixed, hyper=hyper)


def _same(what: str, today: Sequence[str], stored: Sequence[str]) -> None:
    if list(today) != list(stored):
        raise Mismatch(f"{what} ({listing(today, 10) or 'none'}, but saved as {listing(stored, 10) or 'none'})")


def _agree(today: Levels, stored: Levels) -> bool:
    """Whether two sets of levels are equal. Those of a Kronecker product are a dict by factor."""
    if isinstance(today, pd.Index):
        return isinstance(stored, pd.Index) and today.equals(stored)
    return all(_agree(today[factor], stored[factor]) for factor in today)


def _with_levels(latent: LatentModel, levels: Levels) -> LatentModel:
    """The model with the stored levels stated, where it would take them from the data."""
    if definition_of(latent).domain is not None or classes.built_in(type(latent).__name__) is not type(latent):
        return latent
    arguments = classes.arguments(latent)
    if isinstance(levels, Mapping):
        arguments |= {name: _with_levels(arguments[name], own) for name, own in levels.items()}
    else:
        arguments["values"] = levels
    return type(latent)(**arguments)


def _parameters(owner: str, today: Sequence[Hyperparameter], stored: Mapping[str, Any]) -> list[Hyperparameter]:
    """An owner's hyperparameters, with the stored priors, fixed values and bounds."""
    _same(f"the hyperparameters of {owner}", [parameter.name for parameter in today], list(stored))
    restored = []
    for parameter, own in zip(today, stored.values(), strict=True):
        scale = {"bounds": tuple(own["bounds"]), "unit": own.get("unit", 1.0)}  # format version 1 has no units
        if "prior" in own and parameter.value is None:
            restored.append(replace(parameter, default=own["prior"], **scale))
        else:
            restored.append(replace(parameter, value=own["prior"] if "prior" in own else own["value"], **scale))
    return restored


def _coefficients(
    names: list[str], mean: Floats, basis: Floats, precision: Floats, log_determinant: float, rank: int
) -> Coefficients:
    p = len(names)
    if rank not in range(p + 1):
        raise ValueError(f"the prior of {p} fixed effects has the rank {rank!r:.20}")
    pattern = Pattern.of(sp.coo_array(np.ones((p, p))))
    values = numbers(precision, (p, p), "the fixed effects' precision")[pattern.indices, pattern.columns]
    return Coefficients(
        names,
        numbers(mean, (p,), "the fixed effects' mean"),
        numbers(basis, (p, p), "the fixed effects' basis"),
        Constant(pattern, values, float(log_determinant), rank),
    )
