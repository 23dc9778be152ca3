"""Learns from the data what a model leaves open: levels, transformations and the scales of default priors."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from spdekit.assembly.blueprint import SOLE, Blueprint
from spdekit.assembly.coefficients import coefficients
from spdekit.assembly.parts import Part, split
from spdekit.assembly.scales import context_of, levels_and_scales, observed
from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Bools
from spdekit.design import random
from spdekit.design.design import Design, Predictor, Rows
from spdekit.design.fixed import FixedTerms
from spdekit.design.formula import Call, Formula
from spdekit.design.stack import Stack, table_of
from spdekit.design.table import Table
from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter, HyperSpace
from spdekit.latent.base import LatentModel
from spdekit.latent.definition import Context, Definition, definition_of
from spdekit.latent.generic.iid import IID
from spdekit.latent.kronecker import Kronecker
from spdekit.latent.supports.base import Support

if TYPE_CHECKING:
    from spdekit.typing import DataLike


def _predictors(parts: Mapping[str, Part], stack: Stack | None) -> tuple[dict[str, Predictor], list[str]]:
    """Each likelihood's predictor, and the names of all fixed effects.

    Likelihoods that share a formula, as the tags of a stack can, share its fixed effects too.
    """
    by_formula: dict[Formula, Predictor] = {}
    names: list[str] = []
    several = len({part.formula for part in parts.values()}) > 1
    for key, part in parts.items():
        if part.formula not in by_formula:
            table = part.fitted
            if stack is not None and not several and key != SOLE:
                table = table_of(stack).take(np.concatenate([stack.index(k)[p.observed] for k, p in parts.items()]))
            fixed = FixedTerms(part.formula.fixed, table)
            by_formula[part.formula] = Predictor(part.formula, fixed, len(names))
            names += [f"{key}.{name}" if several else name for name in fixed.names]
    return {key: by_formula[part.formula] for key, part in parts.items()}, names


def _check_reach(call: Call, located: list[tuple[Table, Bools]]) -> None:
    """Refuse a stack in which no row has both a term's location and its weights.

    A missing value in a stack means "no effect", so such a term would be switched off without anyone noticing.
    """
    if call.weights is not None and located[0][0].effects is not None:
        weighted = [usable & ~call.weights.missing(table.covariates) for table, usable in located]
        if not any(rows.any() for rows in weighted):
            raise InputError(
                f"No row of the stack's effects has both the location and the weights of {call.text}. Put them in the "
                "same entry of effects, or give the weights to make_A."
            )


def _latents(blueprint: Blueprint, parts: Mapping[str, Part]) -> tuple[dict[str, LatentModel], dict[str, Support]]:
    """Each effect's model, with its replicates, and the levels or nodes that it has in these data."""
    latents, supports = {}, {}
    for name, effect in blueprint.latents.items():
        uses = [(c, p.table) for p in parts.values() for c in p.formula.calls if blueprint.source(c) == name]
        replicated = {call.replicate is not None for call, _ in uses}
        if len(replicated) > 1:
            raise InputError(f"{name} has replicate= in one term but not in another. Give it in all, copies included.")
        latents[name] = Kronecker(effect, IID()) if any(replicated) else effect
        found = [random.arguments(call, table) for call, table in uses]
        if not any(usable.any() for _, usable, _ in found):
            raise InputError(f"The arguments of {uses[0][0].text} are missing in every row.")
        for call in dict.fromkeys(call for call, _ in uses):
            _check_reach(call, [(t, usable) for (c, t), (_, usable, _) in zip(uses, found, strict=True) if c is call])
        supports[name] = definition_of(latents[name]).support([given for given, usable, _ in found if usable.any()])
    total = sum(support.size for support in supports.values())
    return latents, {name: support.affordable(beside=total - support.size) for name, support in supports.items()}


def _fitted_rows(design: Design, predictor: Predictor, part: Part) -> Rows:
    table = part.fitted
    rows = design.rows(predictor, table)
    for fault in rows.faults:
        if fault.rows.any():
            error = fault.error(table.data.index)
            mixed_up = fault.kind == "outside" and fault.rows.mean() > 0.5
            raise InputError(f"{error} As most are outside, check units, CRS and column order.") if mixed_up else error
    return rows


def _parameters(
    blueprint: Blueprint, definitions: Mapping[str, Definition], design: Design, contexts: dict[str, Context | None]
) -> dict[str, tuple[Hyperparameter, ...]]:
    """Each effect's hyperparameters, with default priors on the scale of its context."""
    for name, source in design.copies.items():
        contexts[source] = contexts[source] or contexts[name]
    owners = {}
    for name in blueprint.effects:
        context = contexts[design.source(name)] or Context()
        if name in definitions:
            owners[name] = definitions[name].parameters(design.supports[name], context)
        else:
            owners[name] = (blueprint.copies[name].parameter((contexts[name] or context).scale / context.scale),)
    return owners


def bind(blueprint: Blueprint, data: DataLike) -> Specification:
    """The model on these data."""
    parts = split(blueprint, data)
    stack = data if isinstance(data, Stack) else None
    predictors, names = _predictors(parts, stack)
    latents, supports = _latents(blueprint, parts)
    definitions = {name: definition_of(latent) for name, latent in latents.items()}
    loaded = frozenset(name for name, own in definitions.items() if own.loadings(supports[name]) is not None)
    design = Design(supports, {name: copy.source for name, copy in blueprint.copies.items()}, len(names), loaded)
    rows = {key: _fitted_rows(design, predictors[key], part) for key, part in parts.items()}
    for name, own in definitions.items():  # an alignment leaves the rows as they are
        supports[name] = supports[name].aligned(
            own.alignment(supports[name], partial(observed, name, design, parts, rows))
        )
    design = replace(design, supports=supports)

    defaulted = any(parameter.value is None for own in definitions.values() for parameter in own.declared)
    centres, scales = levels_and_scales(parts, rows, defaulted)
    owners = {key: part.likelihood.parameters(scales[key]) for key, part in parts.items()}
    contexts = {name: context_of(name, design, rows, scales) for name in blueprint.effects}
    hyper = HyperSpace(owners | _parameters(blueprint, definitions, design, contexts))

    weights = {key: 1 / (scales[key] * np.sqrt(len(part.y))) for key, part in parts.items()}
    X = np.vstack([rows[key].X * weights[key] for key in parts])
    centre = np.concatenate([np.full(len(part.y), centres[key] * weights[key]) for key, part in parts.items()])
    fixed = coefficients(blueprint.fixed, names, X, centre)
    return Specification(blueprint, parts, predictors, latents, design, fixed, hyper, stack, rows)
