"""Learns from the data what a model leaves open: levels, transformations and the scales of default priors."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from spdekit.assembly.coefficients import coefficients, level
from spdekit.assembly.parts import SOLE, Part, split, stack_table
from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Bools, Floats
from spdekit.design import random
from spdekit.design.design import Design, Predictor, Rows
from spdekit.design.fixed import FixedTerms
from spdekit.design.formula import Call, Formula
from spdekit.design.stack import Stack
from spdekit.design.table import Table
from spdekit.errors import InputError
from spdekit.families.base import Family
from spdekit.hyper import HyperSpace, Parameter
from spdekit.latent.base import Context, LatentModel
from spdekit.latent.copy import Copy
from spdekit.latent.generic.iid import IID
from spdekit.latent.kronecker import Kronecker
from spdekit.latent.supports.base import Support


def _predictors(parts: Mapping[str, Part], stack: Stack | None) -> tuple[dict[str, Predictor], list[str]]:
    """Likelihoods that share a formula, as the tags of a stack can, share its fixed effects."""
    by_formula: dict[Formula, Predictor] = {}
    names: list[str] = []
    several = len({part.formula for part in parts.values()}) > 1
    for key, part in parts.items():
        if part.formula not in by_formula:
            table = part.fitted
            if stack is not None and not several and key != SOLE:
                table = stack_table(stack).take(np.concatenate([stack.index(k)[p.observed] for k, p in parts.items()]))
            fixed = FixedTerms(part.formula.fixed, table)
            by_formula[part.formula] = Predictor(part.formula, fixed, len(names))
            names += [f"{key}.{name}" if several else name for name in fixed.names]
    return {key: by_formula[part.formula] for key, part in parts.items()}, names


def _check_reach(call: Call, located: list[tuple[Table, Bools]]) -> None:
    """In a stack, weights that sit in another entry of effects than the nodes would switch the term off unnoticed."""
    if call.weights is not None and located[0][0].effects is not None:
        weighted = [usable & ~call.weights.missing(table.covariates) for table, usable in located]
        if not any(rows.any() for rows in weighted):
            raise InputError(
                f"No row of the stack's effects has both the location and the weights of {call.text}. Put them in the "
                "same entry of effects, or give the weights to make_A."
            )


def _latents(
    effects: Mapping[str, Any], parts: Mapping[str, Part], copies: Mapping[str, str]
) -> tuple[dict[str, LatentModel], dict[str, Support]]:
    latents, supports = {}, {}
    for name, effect in effects.items():
        if name in copies:
            continue
        uses = [(c, p.table) for p in parts.values() for c in p.formula.calls if copies.get(c.name, c.name) == name]
        replicated = {call.replicate is not None for call, _ in uses}
        if len(replicated) > 1:
            raise InputError(f"{name} has replicate= in one term but not in another. Give it in all, copies included.")
        latents[name] = Kronecker(effect, IID()) if any(replicated) else effect
        found = [random.arguments(call, table) for call, table in uses]
        if not any(usable.any() for _, usable, _ in found):
            raise InputError(f"The arguments of {uses[0][0].text} are missing in every row.")
        for call in dict.fromkeys(call for call, _ in uses):
            _check_reach(call, [(t, usable) for (c, t), (_, usable, _) in zip(uses, found, strict=True) if c is call])
        supports[name] = latents[name]._support([given for given, usable, _ in found if usable.any()])
    return latents, supports


def _fitted_rows(design: Design, predictor: Predictor, part: Part) -> Rows:
    table = part.fitted
    rows = design.rows(predictor, table)
    for fault in rows.faults:
        if fault.rows.any():
            error = fault.error(table.data.index)
            mixed_up = fault.kind == "outside" and fault.rows.mean() > 0.5
            raise InputError(f"{error} As most are outside, check units, CRS and column order.") if mixed_up else error
    return rows


def _level_and_scale(part: Part, rows: Rows, estimating: bool) -> tuple[float, float]:
    """The response's mean on the link scale, and its spread around the nearest that the fixed terms get to that."""
    working = part.family._working(part.y, **part.columns) - rows.offset - part.family._offset(**part.columns)
    centre = float(working.mean())
    if not part.family._has_units:
        return centre, 1.0
    if np.ptp(working) <= 1e-14 * abs(centre):
        if estimating:
            raise InputError(
                f"The response {part.formula.response.text} is constant, so there is no variation to estimate from."
            )
        return centre, abs(centre) or 1.0
    return centre, float(np.sqrt(np.mean((working - rows.X @ level(rows.X, np.full(len(working), centre))) ** 2)))


def _context(columns: slice, rows: Mapping[str, Rows], scales: Mapping[str, float], copy: str | None) -> Context | None:
    """The size of effect that would matter to the likelihoods that it enters, given the weights that it enters with."""
    sizes, used = [], []
    for key, own in rows.items():
        if copy is None or copy in own.Z.parts:
            A = own.Z.holding(own.Z.base.data if copy is None else own.Z.parts[copy])[:, columns]
            weights: Floats = abs(A).sum(axis=1)
            if weights.any():
                sizes.append(scales[key] / np.sqrt(np.mean(weights[weights > 0] ** 2)))
                used.append(A.indices[A.data != 0])
    if not sizes:
        return None
    return Context(float(np.exp(np.mean(np.log(sizes)))), np.flatnonzero(np.bincount(np.concatenate(used))))


def _parameters(
    effects: Mapping[str, Any], latents: Mapping[str, LatentModel], design: Design, rows: Any, scales: Any
) -> dict[str, tuple[Parameter, ...]]:
    contexts = {name: _context(design.slices[name], rows, scales, None) for name in latents}
    copied = {name: _context(design.slices[source], rows, scales, name) for name, source in design.copies.items()}
    for name, source in design.copies.items():
        contexts[source] = contexts[source] or copied[name]
    owners = {}
    for name, effect in effects.items():
        context = contexts[design.copies.get(name, name)] or Context()
        if name in latents:
            owners[name] = latents[name]._parameters(design.supports[name], context)
        else:
            owners[name] = (effect._parameter((copied[name] or context).scale / context.scale),)
    return owners


def bind(
    formulas: Mapping[str, Formula], families: Mapping[str, Family], effects: Mapping[str, Any], fixed: Any, data: Any
) -> Specification:
    parts = split(formulas, families, data, effects)
    stack = data if isinstance(data, Stack) else None
    predictors, names = _predictors(parts, stack)
    copies = {name: effect._source for name, effect in effects.items() if isinstance(effect, Copy)}
    latents, supports = _latents(effects, parts, copies)
    design = Design(supports, copies, len(names))
    rows = {key: _fitted_rows(design, predictors[key], part) for key, part in parts.items()}

    centres, scales = {}, {}
    for key, part in parts.items():
        declared = [*part.family._declared, *(p for latent in latents.values() for p in latent._declared)]
        centres[key], scales[key] = _level_and_scale(part, rows[key], not all(p._fixed for p in declared))
    weights = {key: 1 / (scales[key] * np.sqrt(len(part.y))) for key, part in parts.items()}
    X = np.vstack([rows[key].X * weights[key] for key in parts])
    centre = np.concatenate([np.full(len(part.y), centres[key] * weights[key]) for key, part in parts.items()])
    owners = {key: part.family._parameters(scales[key]) for key, part in parts.items()}
    hyper = HyperSpace(owners | _parameters(effects, latents, design, rows, scales))
    return Specification(parts, predictors, latents, design, coefficients(fixed, names, X, centre), hyper, stack, rows)
