"""The whole linear predictor, η = Zx + Xβ + offset, for any table. Formulas and stacks both come through here."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats
from spdekit.common.names import match_term
from spdekit.common.options import option
from spdekit.design import random
from spdekit.design.expressions import Expression, any_of, as_numbers
from spdekit.design.fixed import FixedTerms
from spdekit.design.formula import Call, Formula
from spdekit.design.places import Place, place_of
from spdekit.design.table import Fault, Table
from spdekit.errors import InputError, listing
from spdekit.latent.supports.base import Support
from spdekit.linalg.scaled import ScaledMatrix

Terms = Collection[str] | None  # the terms to include; None is all
MAX_UNKNOWNS = 100_000_000  # no factor of more would fit, and finding that out would itself take gigabytes


@dataclass(frozen=True, eq=False)
class Predictor:
    """One formula, and where its fixed effects start among those of all formulas."""

    formula: Formula
    fixed: FixedTerms
    first: int

    def select(self, terms: object) -> Terms:
        """Check a user's choice of terms. "fixed" is all fixed terms, and "offset" the offsets and exposures."""
        if terms is None:
            return None
        given = list(terms) if isinstance(terms, Iterable) and not isinstance(terms, str) else [terms]
        known = [*self.fixed.needs, *dict.fromkeys(call.name for call in self.formula.calls), "fixed", "offset"]
        unknown = [term for term in given if match_term(known, term) is None]
        if unknown or not given:
            raise InputError(
                f"{option('terms')} has {listing(unknown) or 'nothing'}, but must choose from {listing(known, 30)}."
            )
        chosen = {name for term in given if (name := match_term(known, term))}
        return chosen | set(self.fixed.needs) if "fixed" in chosen else chosen

    def calls(self, terms: Terms) -> list[Call]:
        return [call for call in self.formula.calls if terms is None or call.name in terms]

    def offsets(self, terms: Terms) -> tuple[Expression, ...]:
        return self.formula.offsets if terms is None or "offset" in terms else ()

    def columns(self, terms: Terms = None) -> list[str]:
        """The data columns that the terms read."""
        expressions = [*(e for call in self.calls(terms) for e in call.expressions), *self.offsets(terms)]
        fixed = [columns for label, columns in self.fixed.needs.items() if terms is None or label in terms]
        return list(dict.fromkeys(name for names in (*fixed, *(e.columns for e in expressions)) for name in names))


@dataclass(frozen=True, eq=False)
class Rows:
    """The linear predictor η = Zx + Xβ + offset for the rows of one table, and the faults of those that have none.

    Z has the columns of all random effects, with a named part for each effect that `Design.varies`. X has those of the
    fixed effects of all formulas.
    """

    Z: ScaledMatrix
    X: Floats
    offset: Floats
    faults: list[Fault]

    @cached_property
    def usable(self) -> Bools:
        return ~any_of([fault.rows for fault in self.faults], len(self.X))


@dataclass(frozen=True, eq=False)
class Design:
    """Which columns of the design matrix each effect has. It builds the rows for any table.

    Attributes
    ----------
    supports : dict
        For each effect with latent values of its own, in their order: the mesh or the levels that they belong to.
    copies : dict
        For each copy, the effect whose latent values it reuses.
    n_fixed : int
        The number of fixed effects, over all formulas.
    loaded : set of str
        The effects that enter the linear predictor with multipliers (loadings) that depend on θ.
    """

    supports: Mapping[str, Support]
    copies: Mapping[str, str]
    n_fixed: int
    loaded: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        if self.n_random > MAX_UNKNOWNS:
            sizes = ", ".join(f"{name} has {support.size:,}" for name, support in self.supports.items())
            raise InputError(
                f"The effects have too many latent values ({sizes}); the limit is {MAX_UNKNOWNS:,} in all. Use a "
                "coarser mesh, or fewer times or replicates."
            )

    @cached_property
    def slices(self) -> dict[str, slice]:
        """Where each effect's latent values are among all of them."""
        ends = np.cumsum([0, *(support.size for support in self.supports.values())]).tolist()
        return {name: slice(*ends[k : k + 2]) for k, name in enumerate(self.supports)}

    @property
    def n_random(self) -> int:
        return sum(support.size for support in self.supports.values())

    def source(self, effect: str) -> str:
        """The effect whose latent values this one uses: itself, or the one that it copies."""
        return self.copies.get(effect, effect)

    @property
    def effects(self) -> list[str]:
        """The names of all effects, with the copies last."""
        return [*self.supports, *self.copies]

    def support(self, effect: str) -> Support:
        """The support of an effect, or of a copy's source."""
        return self.supports[self.source(effect)]

    def varies(self, name: str) -> bool:
        """Whether an effect's entries of the design matrix depend on the hyperparameters."""
        return name in self.copies or name in self.loaded

    def places(self, predictor: Predictor, terms: Terms, fitted: Table) -> list[Place]:
        """The map coordinates of the formula's effects, if `terms` read their columns, even just as covariates."""
        needed, places = set(predictor.columns(terms)), []
        for call in predictor.calls(None):
            support = self.support(call.name)
            place = place_of(call, support.mesh, support.trailing, fitted)
            if place is not None and any(needed.intersection(locator.columns) for locator in place.locators):
                places.append(place)
        return places

    def coordinates(self, predictor: Predictor, terms: Terms) -> list[tuple[str, str]]:
        """The pairs of columns that are map coordinates. A geometry column pairs with itself."""
        pairs = []
        for call in predictor.calls(terms):
            support = self.support(call.name)
            names = [e.name for e in call.locators[: len(call.locators) - support.trailing]]
            if support.spatial and not call.direct and len(names) in (1, 2) and names[0] and names[-1]:
                pairs.append((names[0], names[-1]))
        return list(dict.fromkeys(pairs))

    def extended(self, predictor: Predictor, tables: Iterable[Table], terms: Terms) -> Design:
        """The design with the new levels and times in these tables; this very object if there are none."""
        calls = [call for call in predictor.calls(terms) if self.support(call.name).growing]
        supports = dict(self.supports)
        for table in tables if calls else ():
            for call in calls:
                given, usable, _ = random.arguments(call, table)
                if usable.any():
                    source = self.source(call.name)
                    supports[source] = supports[source].extended(given)
        unchanged = all(supports[name] is support for name, support in self.supports.items())
        return self if unchanged else replace(self, supports=supports)

    def rows(self, predictor: Predictor, table: Table, terms: Terms = None) -> Rows:
        """The linear predictor of a table's observations, with zeros for the terms that are not among `terms`."""
        matrices, faults = self._random(predictor, table, terms)
        own, fixed_faults = predictor.fixed.matrix(table, terms)
        faults += fixed_faults
        offset = np.zeros(len(table.covariates))
        for expression in predictor.offsets(terms):
            values = as_numbers(expression.evaluate(table.covariates), "offset")
            missing = expression.missing(table.covariates)
            cause = f"offset({expression.text}) is"
            faults.append(Fault(missing & (table.effects is None), "missing", f"{cause} missing", "Fill it in."))
            faults.append(Fault(~np.isfinite(values) & ~missing, "invalid", f"{cause} not finite", "Correct it."))
            offset += np.where(np.isfinite(values), values, 0.0)
        faults = [fault for fault in faults if fault.rows.any()]
        if table.A is not None:
            matrices = {name: table.A @ matrix for name, matrix in matrices.items()}
            own, offset = table.A @ own, table.A @ offset
            # An intercept counts once for each observation, however many rows of effects that is made from.
            own[:, predictor.fixed.intercept] = terms is None or "Intercept" in terms
            faults = [replace(fault, rows=abs(table.A) @ fault.rows > 0) for fault in faults]
        X = np.zeros((len(table), self.n_fixed))
        X[:, predictor.first : predictor.first + own.shape[1]] = own
        return Rows(ScaledMatrix.of(matrices.pop(""), matrices), X, offset, faults)

    def _random(self, predictor: Predictor, table: Table, terms: Terms) -> tuple[dict[str, sp.csr_array], list[Fault]]:
        """The matrix of each effect that `varies` under its name, and the sum of the others under the empty name."""
        shape = (len(table.covariates), self.n_random)
        matrices: dict[str, sp.csr_array] = {}
        faults = []
        for call in predictor.calls(terms):
            source = self.source(call.name)
            own, found = random.matrix(call, self.supports[source], table)
            placed = sp.csr_array((own.data, own.indices + self.slices[source].start, own.indptr), shape=shape)
            key = call.name if self.varies(call.name) else ""
            matrices[key] = matrices[key] + placed if key in matrices else placed
            faults += found
        matrices.setdefault("", sp.csr_array(shape))
        return matrices, faults
