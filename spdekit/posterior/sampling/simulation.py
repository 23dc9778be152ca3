"""Data drawn from a model's prior: hyperparameters, then the latent field, then the response."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spdekit.assembly.binding import bind
from spdekit.assembly.parts import SOLE
from spdekit.assembly.specification import Specification
from spdekit.common.arguments import as_generator
from spdekit.common.arrays import Bools, Floats
from spdekit.design.expressions import Expression
from spdekit.design.formula import Formula
from spdekit.design.stack import Stack
from spdekit.design.table import as_frame
from spdekit.errors import InputError, listing
from spdekit.families.base import Family
from spdekit.hyper import Parameter
from spdekit.hyper.parameter import by_name
from spdekit.posterior.predict.targets import Tally, Target
from spdekit.posterior.sampling.chains import labelled
from spdekit.posterior.sampling.inverse_response import column_for
from spdekit.priors import Normal


class _Unobserved(Family):
    """A family as binding sees it when there is no response: its rows spread by about `spread` on the link scale."""

    def __init__(self, family: Family, spread: float) -> None:
        super().__init__(family._declared, link=family._link.name, columns=family._columns)
        self._family, self._spread = family, spread

    @property
    def _has_units(self) -> bool:
        return self._family._has_units

    def _parameters(self, scale: float) -> tuple[Parameter, ...]:
        return self._family._parameters(scale)

    def _invalid(self, y: Floats | None, **columns: Floats) -> list[tuple[Bools, str]]:
        return self._family._invalid(None, **columns)

    def _working(self, y: Floats, **columns: Floats) -> Floats:
        return self._spread * np.cos(np.arange(len(y)))


class _Sheets:
    """Copies of the user's tables, and where each likelihood's rows are in them."""

    def __init__(self, formulas: Mapping[str, Formula], data: Any) -> None:
        self._formulas = formulas
        self._keyed = isinstance(data, Mapping) and any(
            isinstance(value, pd.DataFrame | Stack | Mapping) for value in data.values()
        )
        if self._keyed and set(data) != set(formulas):
            wanted = "one table" if list(formulas) == [SOLE] else f"the keys {listing(formulas)}"
            raise InputError(f"The data have the keys {listing(data)}, but the model needs {wanted}.")
        self._sources = dict(data) if self._keyed else {SOLE: data}
        self._frames = {
            key: source.data if isinstance(source, Stack) else as_frame(source, "data").copy()
            for key, source in self._sources.items()
        }
        self._tagged = isinstance(data, Stack) and list(formulas) != [SOLE]

    def _place(self, key: str) -> tuple[pd.DataFrame, Any]:
        frame = self._frames[key if self._keyed else SOLE]
        return frame, self._sources[SOLE].index(key) if self._tagged else slice(None)

    def check_responses(self, families: Mapping[str, Family]) -> None:
        """A simulated column cannot also be an input, as the other rows would be drawn from its old values."""
        for key, formula in self._formulas.items():
            column_for(formula.response, np.empty(0))
            for other in [key] if self._keyed or self._tagged else self._formulas:
                inputs = [*families[other]._columns.values()]
                if not isinstance(self._sources[key if self._keyed else SOLE], Stack):
                    inputs += self._formulas[other].covariates if other == key else self._formulas[other].columns
                if formula.response.columns[0] in inputs:
                    raise InputError(
                        f"{formula.response.columns[0]!r} is a response that the model also reads elsewhere, so it "
                        "cannot be simulated. Give each use a column of its own."
                    )

    def observed(self, key: str) -> Bools:
        (frame, rows), response = self._place(key), self._formulas[key].response
        return (~response.missing(frame) if response.columns[0] in frame else np.zeros(len(frame), bool))[rows]

    def write(self, key: str, name: str, values: Floats) -> None:
        frame, rows = self._place(key)
        column = np.full(len(frame), np.nan)
        if self._tagged and name in frame:
            column[:] = frame[name].to_numpy(float, na_value=np.nan)
        column[rows] = values
        frame[name] = column

    def tables(self) -> Any:
        return self._frames if self._keyed else self._frames[SOLE]

    def data(self) -> Any:
        """As `tables`, with stacks as stacks."""
        found: dict[str, Any] = dict(self._frames)
        for key, source in self._sources.items():
            if isinstance(source, Stack):
                found[key] = copy.copy(source)
                found[key]._data = self._frames[key]
        return found if self._keyed else found[SOLE]


def _prior_heights(specification: Specification) -> dict[str, float]:
    """A fingerprint of each estimated hyperparameter's prior."""
    return {
        f"{owner}.{parameter.name}": parameter._density().expand(np.zeros(len(parameter._names)))[0]
        for owner, parameters in specification.hyper.owners.items()
        for parameter in parameters
        if parameter.value is None
    }


def _specify(
    formulas: Mapping[str, Formula], families: Mapping[str, Family], effects: Mapping[str, Any], fixed: Any, data: Any
) -> Specification:
    """The model as a fit would bind it, reading the response only if a default prior depends on it."""
    sheets = _Sheets(formulas, data)
    sheets.check_responses(families)
    distinct = dict.fromkeys(formulas.values())
    blank = {f: replace(f, response=Expression(f"_spdekit_response{k}")) for k, f in enumerate(distinct)}
    observed = {key: sheets.observed(key) for key in formulas}
    for key, rows in observed.items():
        sheets.write(key, blank[formulas[key]].response.text, np.where(rows | ~rows.any(), 0.0, np.nan))

    def bound(growth: float) -> Specification:
        stand_ins: dict[str, Family] = {
            key: _Unobserved(family, growth ** (k + 1)) for k, (key, family) in enumerate(families.items())
        }
        return bind({key: blank[f] for key, f in formulas.items()}, stand_ins, effects, fixed, sheets.data())

    specification = bound(1.0)
    stated = (
        {"".join(str(name).split()) for name, p in fixed.items() if p is not None}
        if isinstance(fixed, Mapping)
        else set()
    )
    names = specification.coefficients.names if fixed is None or isinstance(fixed, Mapping) else []
    scaled = [name for name in names if "".join(name.split()) not in stated]
    if (heights := _prior_heights(specification)) and any(family._has_units for family in families.values()):
        scaled += [name for name, height in _prior_heights(bound(3.0)).items() if not np.isclose(height, heights[name])]
    if not scaled:
        parts = {key: replace(part, family=families[key]) for key, part in specification.parts.items()}
        return replace(specification, parts=parts)
    if absent := [formulas[key].response.text for key, rows in observed.items() if not rows.any()]:
        raise InputError(
            f"The default prior of {listing(scaled)} scales with the response, but the data have no {absent[0]}. Give "
            f"each hyperparameter a value or a prior, and the fixed effects a prior such as fixed={Normal(0, 1)!r}."
        )
    return bind(formulas, families, effects, fixed, data)


def _latent_draw(specification: Specification, h: Floats, rng: np.random.Generator) -> Floats:
    design, prior = specification.design, specification.coefficients.field
    if prior.rank < design.n_fixed:
        raise InputError("A Flat() prior cannot be drawn from. Give the fixed effects a Normal prior with fixed=.")
    pieces = [
        latent._gmrf(design.supports[name]).sample(h[specification.hyper.slots[name]], 1, rng)
        for name, latent in specification.latents.items()
    ]
    return np.vstack([*pieces, prior.sample(h[:0], 1, rng) if design.n_fixed else np.empty((0, 1))])[:, 0]


def simulate(
    formulas: Mapping[str, Formula],
    families: Mapping[str, Family],
    effects: Mapping[str, Any],
    fixed: Any,
    data: Any,
    *,
    seed: Any,
    truth: bool,
) -> Any:
    specification, rng = _specify(formulas, families, effects, fixed, data), as_generator(seed)
    targets = {key: Target(specification, None, "observation", part=None if key == SOLE else key) for key in formulas}
    for target in targets.values():
        specification = replace(specification, design=target.design(specification))
    hyper, sheets, tally, etas = specification.hyper, _Sheets(formulas, data), Tally(), {}
    theta = hyper.draw(rng)
    h = hyper.natural(theta)
    x = _latent_draw(specification, h, rng)
    for key, target in targets.items():
        eta, y = np.full((2, target.size), np.nan)
        for positions, table in target.tables(200_000):
            chunk = target.chunk(specification, positions, table)
            tally.add(chunk)
            A = chunk.A.at({name: h[hyper.slots[name].start] for name in chunk.A.parts})
            eta[chunk.positions] = A @ x + chunk.offset
            given = by_name(hyper.owners[key], h[hyper.slots[key]])
            y[chunk.positions] = target.family.sample(rng, eta[chunk.positions], **given, **chunk.columns)
        sheets.write(key, formulas[key].response.columns[0], column_for(formulas[key].response, y))
        prefix = "" if key == SOLE else f"{key}."
        etas[f"{prefix}eta"] = (f"{prefix}row", eta)
    tally.warn()
    if not truth:
        return sheets.tables()
    taken = [*etas, *(dim for dim, _ in etas.values())]
    scales = {name: h[hyper.slots[name].start] for name in specification.design.copies}
    return sheets.tables(), labelled(specification, theta, x, (), taken, scales).assign(etas)
