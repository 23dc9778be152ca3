"""Data drawn from a model's prior: hyperparameters, then the latent field, then the response."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from spdekit.assembly.binding import bind
from spdekit.assembly.blueprint import SOLE, Blueprint
from spdekit.assembly.parts import check_keys, is_keyed
from spdekit.assembly.specification import Specification
from spdekit.common.arguments import as_generator
from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.common.names import match_term
from spdekit.design.expressions import Expression
from spdekit.design.formula import Formula
from spdekit.design.stack import Stack, stack_from, table_of, tags_of
from spdekit.design.table import as_frame
from spdekit.errors import InputError, listing
from spdekit.families.likelihood import Likelihood
from spdekit.hyper import Hyperparameter
from spdekit.hyper.parameter import by_name
from spdekit.inference.problem import design_at
from spdekit.posterior.predict.targets import Tally, Target
from spdekit.posterior.sampling.chains import labelled
from spdekit.posterior.sampling.inverse_response import column_for
from spdekit.priors import Normal

if TYPE_CHECKING:
    from spdekit.typing import DataLike, Seed


class _Unobserved(Likelihood):
    """Stands in for a likelihood when there is no response. Its rows spread by about `spread` on the link scale."""

    def __init__(self, real: Likelihood, spread: float) -> None:
        super().__init__(real.family)
        self._real, self._spread = real, spread

    @property
    def has_units(self) -> bool:
        return self._real.has_units

    def parameters(self, scale: float) -> tuple[Hyperparameter, ...]:
        return self._real.parameters(scale)

    def invalid(self, y: Floats | None, **columns: Floats) -> list[tuple[Bools, str]]:
        return self._real.invalid(None, **columns)

    def uninformative(self, y: Floats, **columns: Floats) -> Bools:
        return self._real.uninformative(y, **columns)

    def guess(self, y: Floats, **columns: Floats) -> Floats:
        return self._spread * np.cos(np.arange(len(y)))  # a fixed, irregular stand-in for random numbers


class _Sheets:
    """Copies of the user's tables, and where each likelihood's rows are in them."""

    def __init__(self, formulas: Mapping[str, Formula], data: Any) -> None:
        self._formulas = formulas
        self._keyed = is_keyed(data)
        if self._keyed:
            check_keys(data, formulas)
        self._sources = dict(data) if self._keyed else {SOLE: data}
        self._frames = {
            key: source.data if isinstance(source, Stack) else as_frame(source, "data").copy()
            for key, source in self._sources.items()
        }
        self._tagged = isinstance(data, Stack) and list(formulas) != [SOLE]

    def _place(self, key: str) -> tuple[pd.DataFrame, Ints | slice]:
        frame = self._frames[key if self._keyed else SOLE]
        return frame, self._sources[SOLE].index(key) if self._tagged else slice(None)

    def check_responses(self, likelihoods: Mapping[str, Likelihood]) -> None:
        """A simulated column cannot also be an input, as the other rows would be drawn from its old values."""
        for key, formula in self._formulas.items():
            column_for(formula.response, np.empty(0))
            for other in [key] if self._keyed or self._tagged else self._formulas:
                inputs = [*likelihoods[other].columns.values()]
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

    def tables(self) -> pd.DataFrame | dict[str, pd.DataFrame]:
        return self._frames if self._keyed else self._frames[SOLE]

    def data(self) -> DataLike:
        """As `tables`, with stacks as stacks."""
        found: dict[str, Any] = dict(self._frames)
        for key, source in self._sources.items():
            if isinstance(source, Stack):
                found[key] = stack_from(replace(table_of(source), data=self._frames[key]), tags_of(source))
        return found if self._keyed else found[SOLE]


def _prior_heights(specification: Specification) -> dict[str, float]:
    """The log density of each default prior at one point, which is enough to notice that the prior has changed."""
    return {
        f"{owner}.{parameter.name}": parameter.density().expand(np.zeros(len(parameter.names)))[0]
        for owner, parameters in specification.hyper.owners.items()
        for parameter in parameters
        if parameter.value is None
    }


def _specify(blueprint: Blueprint, data: DataLike) -> Specification:
    """The model as a fit would bind it, reading the response only if a default prior depends on it."""
    formulas, likelihoods, fixed = blueprint.formulas, blueprint.likelihoods, blueprint.fixed
    sheets = _Sheets(formulas, data)
    sheets.check_responses(likelihoods)
    distinct = dict.fromkeys(formulas.values())
    blank = {f: replace(f, response=Expression(f"_spdekit_response{k}")) for k, f in enumerate(distinct)}
    observed = {key: sheets.observed(key) for key in formulas}
    for key, rows in observed.items():
        sheets.write(key, blank[formulas[key]].response.text, np.where(rows | ~rows.any(), 0.0, np.nan))

    def bound(growth: float) -> Specification:
        """With made-up responses. A prior that changes with their `growth` is one that scales with the data."""
        stand_ins = {key: _Unobserved(real, growth ** (k + 1)) for k, (key, real) in enumerate(likelihoods.items())}
        blanked = {key: blank[formula] for key, formula in formulas.items()}
        return bind(replace(blueprint, formulas=blanked, likelihoods=stand_ins), sheets.data())

    specification = bound(1.0)
    names = specification.coefficients.names if fixed is None or isinstance(fixed, Mapping) else []
    by_term = fixed if isinstance(fixed, Mapping) else {}
    stated = {match_term(names, name) for name, prior in by_term.items() if prior is not None}
    scaled = [name for name in names if name not in stated]
    if (heights := _prior_heights(specification)) and any(one.has_units for one in likelihoods.values()):
        scaled += [name for name, height in _prior_heights(bound(3.0)).items() if not np.isclose(height, heights[name])]
    if not scaled:
        parts = {key: replace(part, likelihood=likelihoods[key]) for key, part in specification.parts.items()}
        return replace(specification, parts=parts)
    if absent := [formulas[key].response.text for key, rows in observed.items() if not rows.any()]:
        raise InputError(
            f"The default prior of {listing(scaled)} scales with the response, but the data have no {absent[0]}. Give "
            f"each hyperparameter a value or a prior, and the fixed effects a prior such as fixed={Normal(0, 1)!r}."
        )
    return bind(blueprint, data)


def _latent_draw(specification: Specification, h: Floats, rng: np.random.Generator) -> Floats:
    design, prior = specification.design, specification.coefficients.field
    if prior.rank < design.n_fixed:
        raise InputError("A Flat() prior cannot be drawn from. Give the fixed effects a Normal prior with fixed=.")
    pieces = [
        own.prior(design.supports[name]).sample(h[specification.hyper.slots[name]], 1, rng)
        for name, own in specification.definitions.items()
    ]
    return np.vstack([*pieces, prior.sample(h[:0], 1, rng) if design.n_fixed else np.empty((0, 1))])[:, 0]


def simulate(blueprint: Blueprint, data: DataLike, *, seed: Seed, truth: bool) -> Any:
    """See `Model.simulate`."""
    specification, rng, formulas = _specify(blueprint, data), as_generator(seed), blueprint.formulas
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
            A = design_at(specification.design_blocks, chunk.A, h)
            eta[chunk.positions] = A @ x + chunk.offset
            given = by_name(hyper.owners[key], h[hyper.slots[key]])
            y[chunk.positions] = target.likelihood.sample(rng, eta[chunk.positions], **given, **chunk.columns)
        sheets.write(key, formulas[key].response.columns[0], column_for(formulas[key].response, y))
        prefix = "" if key == SOLE else f"{key}."
        etas[f"{prefix}eta"] = (f"{prefix}row", eta)
    tally.warn()
    if not truth:
        return sheets.tables()
    taken = [*etas, *(dim for dim, _ in etas.values())]
    return sheets.tables(), labelled(specification, theta, x, (), taken, h[:, None]).assign(etas)
