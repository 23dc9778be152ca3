"""A model before it has seen data: what the user stated, parsed and checked."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from spdekit.assembly.coefficients import check_fixed
from spdekit.design.formula import Call, Formula, parse
from spdekit.design.places import Place, place_of
from spdekit.errors import InputError, listing
from spdekit.families.base import Family, likelihood_of
from spdekit.families.likelihood import Likelihood
from spdekit.families.lookup import as_family
from spdekit.latent.base import LatentModel
from spdekit.latent.copy import Copy, CopyDefinition, copy_of
from spdekit.latent.definition import Definition, definition_of

if TYPE_CHECKING:
    from spdekit.typing import FixedPrior

SOLE = "obs"  # the key of the only likelihood


@dataclass(frozen=True, eq=False)
class Blueprint:
    """`formulas` and `likelihoods` have the same keys. `effects` has the prior of each random term, by its name.

    `fits_uninformative_rows` is for opening a saved fit that counted rows with no trials among its observations.
    """

    formulas: Mapping[str, Formula]
    likelihoods: Mapping[str, Likelihood]
    effects: Mapping[str, LatentModel | Copy]
    fixed: FixedPrior
    fits_uninformative_rows: bool = False

    @classmethod
    def of(
        cls,
        formula: str | Mapping[str, str],
        effects: Mapping[str, LatentModel | Copy] | None = None,
        family: str | Family | Mapping[str, str | Family] = "gaussian",
        fixed: FixedPrior = None,
    ) -> Blueprint:
        """From the arguments of `Model`."""
        keys = _keys(formula, family)
        _check_effects({} if effects is None else effects, keys)
        check_fixed(fixed)
        effects = dict(effects or {})
        if isinstance(formula, Mapping):
            formulas = {key: parse(formula[key], effects) for key in keys}
        else:
            formulas = dict.fromkeys(keys, parse(formula, effects))
        families = {key: as_family(family[key] if isinstance(family, Mapping) else family) for key in keys}
        likelihoods = {key: likelihood_of(one) for key, one in families.items()}
        blueprint = cls(formulas, likelihoods, effects, dict(fixed) if isinstance(fixed, Mapping) else fixed)
        _check_terms(blueprint)
        return blueprint

    @cached_property
    def copies(self) -> dict[str, CopyDefinition]:
        """The effects that reuse the latent values of another."""
        return {name: copy_of(effect) for name, effect in self.effects.items() if isinstance(effect, Copy)}

    @cached_property
    def latents(self) -> dict[str, LatentModel]:
        """The effects that have latent values of their own."""
        return {name: effect for name, effect in self.effects.items() if isinstance(effect, LatentModel)}

    def source(self, call: Call) -> str:
        """The effect whose latent values a term uses."""
        return self.copies[call.name].source if call.name in self.copies else call.name

    def definition(self, call: Call) -> Definition:
        """The model of those values."""
        return definition_of(self.latents[self.source(call)])

    def places(self, formula: Formula) -> list[Place]:
        """The map coordinates that a formula's terms read."""
        places = []
        for call in formula.calls:
            definition = self.definition(call)
            places.append(place_of(call, definition.mesh, definition.trailing + (call.replicate is not None)))
        return [place for place in places if place is not None]


def _keys(formula: object, family: object) -> list[str]:
    """The names of the likelihoods, from whichever argument is a dict."""
    keyed = [list(given) for given in (formula, family) if isinstance(given, Mapping)]
    keys = keyed[0] if keyed else [SOLE]
    if not keys or not all(isinstance(key, str) for key in keys):
        raise InputError("A dict of formulas or families needs at least one key, and its keys must be text.")
    if keyed and set(keys) != set(keyed[-1]):
        raise InputError(f"formula has the keys {listing(keys)}, but family has {listing(keyed[-1])}.")
    return keys


def _check_effects(effects: object, keys: Collection[str]) -> None:
    if not isinstance(effects, Mapping):
        raise InputError("effects must be a dict from the names in the formula to latent models.")
    for name, effect in effects.items():
        if not (isinstance(name, str) and name.isidentifier()) or name in {"offset", "fixed", "Intercept", SOLE, *keys}:
            raise InputError(
                f"{name!r} cannot name an effect. Choose a plain word that names nothing else in the model."
            )
        if not isinstance(effect, LatentModel | Copy):
            raise InputError(f"effects[{name!r}] must be a latent model, such as sk.Matern(mesh), not {effect!r}.")
        if isinstance(effect, Copy) and not isinstance(effects.get(copy_of(effect).source), LatentModel):
            raise InputError(
                f"{name} copies {copy_of(effect).source!r}, which must be another effect and not itself a copy."
            )


def _check_terms(blueprint: Blueprint) -> None:
    called = {call.name for formula in blueprint.formulas.values() for call in formula.calls}
    copied = {copy.source for copy in blueprint.copies.values()}
    unused = [name for name in blueprint.effects if name not in called | copied]
    if unused:
        raise InputError(f"The formula never calls the effect {listing(unused)}. Add {unused[0]}(...), or drop it.")
    if not (called or any(formula.fixed for formula in blueprint.formulas.values())):
        raise InputError("The formula has no term to estimate.")
