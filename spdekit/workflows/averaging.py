"""Bayesian model averaging over a grid of conditional fits (Bivand, Gómez-Rubio and Rue 2015, section 4)."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from spdekit.common.arrays import Floats
from spdekit.common.notices import warn
from spdekit.common.running import check_executor, progress_bar
from spdekit.errors import InputError, listing
from spdekit.inference.remote import Remote
from spdekit.model import Model, blueprint_of
from spdekit.posterior.checks import warn_if_serious
from spdekit.posterior.marginal import Marginal, mixed
from spdekit.posterior.marginals.components import Components, probabilities
from spdekit.posterior.marginals.tables import summary_table
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.means import LinkedMean
from spdekit.priors import Flat
from spdekit.results.base import Effects, Estimates, Result
from spdekit.results.fit import Fit, estimates_of, posterior_of
from spdekit.results.report import Report, evidence, sections
from spdekit.workflows import pooling
from spdekit.workflows.parameter_grid import ParameterGrid

if TYPE_CHECKING:
    import xarray as xr

    from spdekit.typing import DataLike, Executor, TargetLike, TermsLike

NEGLIGIBLE = 1e-7  # a fit with less weight is left out of the mixtures


def _pooled(components: Sequence[Components], weights: Floats, index: pd.Index, level: float) -> pd.DataFrame:
    probs = probabilities(level)
    summary = pooling.pool([pooling.member(LinkedMean(one), probs) for one in components], weights, probs)
    return summary_table(summary, index)


class _Mixture(Estimates):
    """The fits, with their weights. `kept` are those that matter, and `shares` are their weights."""

    noun = "An average of models"

    def __init__(self, grid: ParameterGrid, fits: Sequence[Fit]) -> None:
        self.grid, self.members = grid, [estimates_of(fit) for fit in fits]
        self.evidence = np.array([fit.log_marginal_likelihood for fit in fits])
        with np.errstate(divide="ignore"):
            self.log_weights = self.evidence + np.log(grid.prior.ravel())
        self._kept = np.flatnonzero(softmax(self.log_weights) > NEGLIGIBLE).tolist()
        self.kept, self.shares = [self.members[k] for k in self._kept], softmax(self.log_weights[self._kept])
        self._continuous = [name for name, axis in grid.axes.items() if axis.continuous]

    @property
    def log_marginal_likelihood(self) -> float:
        return float(logsumexp(self.log_weights))

    @cached_property
    def hyper(self) -> dict[str, Marginal]:
        of_grid = {name: self.grid.profile(name, self.evidence).marginal() for name in self._continuous}
        shared = _shared([one.hyper for one in self.members])
        return of_grid | {name: self._mixed([one.hyper[name] for one in self.kept]) for name in shared}

    def fixed_table(self, level: float) -> pd.DataFrame:
        names = _shared([one.names for one in self.members])
        components = [one.fixed.take([one.names.index(name) for name in names]) for one in self.kept]
        return _pooled(components, self.shares, pd.Index(names, dtype=str), level)

    def effects(self) -> list[str]:
        """Those that all the models have, on the same levels or mesh."""
        designs = [one.posterior.specification.design for one in self.members]
        names = _shared([design.effects for design in designs])
        return [name for name in names if all(designs[0].support(name).same_as(d.support(name)) for d in designs)]

    def effect_table(self, name: str) -> pd.DataFrame:
        labels = self.kept[0].posterior.specification.design.support(name).labels()
        return _pooled([one.posterior.effect(name) for one in self.kept], self.shares, labels, 0.95)

    def probabilities(self, name: str) -> pd.Series:
        """Of each value of a discrete parameter of the grid."""
        profile = self.grid.profile(name, self.evidence)
        index = pd.Index(list(profile.axis.values), name=name, tupleize_cols=False)
        return pd.Series(profile.masses, index=index, name="probability")

    def marginal(self, name: str) -> Marginal | pd.Series:
        if name in self.grid.axes:
            continuous = name in self._continuous
            return self.grid.profile(name, self.evidence).marginal() if continuous else self.probabilities(name)
        found = []
        for point, one in zip(self.grid.points, self.members, strict=True):
            try:
                found.append(one.marginal(name))
            except InputError as error:
                grid = listing(self.grid.axes)
                raise InputError(f"In the fit for {_named(point)}: {error} The grid itself has {grid}.") from None
        return self._mixed([found[k] for k in self._kept])

    def report(self, level: float) -> Report:
        effective, names = 1 / (self.shares**2).sum(), ", ".join(self.grid.axes)
        tables = {
            f"Fixed effects ({100 * level:g}% intervals)": self.fixed_table(level),
            "Hyperparameters": self.hyper_table(level),
        }
        for name in self.grid.axes:
            if name not in self._continuous:
                tables[f"Posterior of {name}"] = self.probabilities(name).rename_axis(None).to_frame()
        title = f"Average of {len(self.members)} fits, in effect {effective:.1f}, over {names}"
        return [title, *sections(tables), *evidence(self.log_marginal_likelihood), *self.doubts()]

    def doubts(self) -> list[str]:
        doubts = [doubt for name in self._continuous for doubt in self.grid.profile(name, self.evidence).doubts()]
        if len({_flat_directions(one.posterior) for one in self.members}) > 1:
            doubts.append(
                "The models have flat priors on different terms, as from Flat() or the straight line of an RW2, so "
                "their weights depend on units. Give those terms proper priors."
            )
        return doubts

    def _mixed(self, marginals: Sequence[Marginal]) -> Marginal:
        return mixed(marginals, self.shares, self.kept[0].posterior.problem.hyper.periods.get(marginals[0].name))


class ModelAverage(Result):
    """The mixture of conditional fits that `average_models` returns. It answers like a `Fit`.

    `fixed` has the fixed effects that all the models have. `hyper` has the continuous parameters of the grid, and the
    hyperparameters that all the models estimate. `summary` ends with any doubts about the grid.
    """

    def __init__(self, grid: ParameterGrid, fits: Sequence[Fit]) -> None:
        self._fits, self._mixture = tuple(fits), _Mixture(grid, fits)
        super().__init__(self._mixture)

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The conditional fits, in the order of the rows of `weights`."""
        return self._fits

    @property
    def weights(self) -> pd.DataFrame:
        """A row for each fit: its parameters, ``log_marginal_likelihood``, ``prior`` mass and posterior ``weight``."""
        own = self._mixture
        return pd.DataFrame(own.grid.points).assign(
            log_marginal_likelihood=own.evidence, prior=own.grid.prior.ravel(), weight=softmax(own.log_weights)
        )

    @cached_property
    def effects(self) -> Mapping[str, pd.DataFrame]:
        """The effects that all the models have, on the same levels or mesh."""
        complaint = "{} is not an effect that all the models share. Those are {}."
        return Effects(self._mixture.effects(), self._mixture.effect_table, complaint)

    def marginal(self, name: str) -> Marginal | pd.Series:
        """The `Marginal` of a parameter of the grid, or of anything that has one in every fit.

        For a discrete parameter of the grid, a Series of the probability of each value.
        """
        return self._mixture.marginal(name)

    def predict(
        self,
        new: TargetLike = None,
        *,
        scale: str = "response",
        terms: TermsLike = None,
        part: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame | xr.Dataset:
        """As `Fit.predict`, for the mixture of the fits' distributions. A row that any fit cannot predict is NaN."""
        posteriors = [one.posterior for one in self._mixture.kept]
        return pooling.predict(posteriors, self._mixture.shares, (new, scale, terms, part), level)


def _shared(collections: Sequence[Collection[str]]) -> list[str]:
    """The names that are in all the collections, in the order of the first."""
    return [name for name in collections[0] if all(name in other for other in collections)]


def _flat_directions(posterior: Posterior) -> tuple[int, frozenset[str]]:
    """What has an improper prior, and so an arbitrary factor in the marginal likelihood."""
    problem, stated = posterior.problem, posterior.specification.blueprint.fixed
    counts = {b.name: b.field.pattern.n - len(b.field.constraints) - b.field.rank for b in problem.blocks}
    named = [name for name, prior in stated.items() if isinstance(prior, Flat)] if isinstance(stated, dict) else []
    named += posterior.specification.coefficients.names if isinstance(stated, Flat) else []
    named += [name for name, p in zip(problem.hyper.names, problem.hyper.priors, strict=True) if isinstance(p, Flat)]
    return sum(counts.values()), frozenset(named)


def _named(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value!r}" for name, value in point.items())


def _difference(first: Fit, other: Fit) -> str | None:
    """Why two fits' marginal likelihoods are not densities of the same data, if they are not."""
    parts, others = posterior_of(first).specification.parts, posterior_of(other).specification.parts
    if set(parts) != set(others):
        return f"one has the likelihoods {listing(parts)} and the other {listing(others)}"
    for key, a in parts.items():
        b = others[key]
        if not (np.array_equal(a.observed, b.observed) and np.array_equal(a.y, b.y)):
            return (
                f"the responses {a.formula.response.text} and {b.formula.response.text} differ. To compare y with "
                "log(y), keep the response y and use the family 'lognormal'"
            )
        if a.likelihood.discrete != b.likelihood.discrete:
            return f"of {a.likelihood.name} and {b.likelihood.name}, only one is a family for counts"
    return None


def _fit(data: DataLike, model: Model, threads: int | None = 1) -> Fit:
    return model.fit(data, threads=threads, progress=False)


def _fit_all(
    models: Sequence[Model], points: Sequence[Mapping[str, Any]], data: DataLike, executor: Executor | None
) -> list[Fit]:
    fits: list[Fit] = []
    submitted: Any = nullcontext([]) if executor is None else Remote(executor, data).submit(_fit, models)
    with submitted as futures, progress_bar(None, "Averaging", len(models), "fits") as bar:
        jobs = [future.result for future in futures] or [partial(_fit, data, model, None) for model in models]
        for point, model, job in zip(points, models, jobs, strict=True):
            try:
                fits.append(job())
            except Exception as error:
                error.add_note(f"In the fit for {_named(point)}.")
                raise
            posterior = posterior_of(fits[-1])
            if posterior.specification.blueprint is not blueprint_of(model):
                warn_if_serious(posterior)  # it comes from another process, whose warnings the user may never see
            if cause := _difference(fits[0], fits[-1]):
                raise InputError(f"The models for {_named(points[0])} and {_named(point)} cannot be mixed: {cause}.")
            bar.update()
    return fits


def average_models(
    build: Callable[..., Model],
    values: Any,
    data: DataLike,
    *,
    prior: Any = None,
    discrete: bool | str | Sequence[str] = False,
    executor: Executor | None = None,
) -> ModelAverage:
    """Fit a model at each value of some parameters, and mix the fits with weights ∝ p(y | value) p(value) Δ.

    Parameters
    ----------
    build : callable
        Returns a `Model`, as ``build(value)`` for a sequence or ``build(**values)`` for a dict.
    values : sequence, or dict of sequences
        A dict makes a grid of all combinations. The parameter of a plain sequence is named "value". Numbers are points
        on a continuous scale, with Δ from the trapezoid rule; anything else is discrete.
    data
        As for `Model.fit`.
    prior : frozen scipy distribution, probabilities, callable, or dict of them by parameter
        A callable takes the arguments of `build` and gives a density. The default is uniform over the grid.
    discrete : str, sequence of str, or True for all
        Numeric parameters that can take only the given values.
    executor : concurrent.futures.Executor or Dask client
        Runs the fits. `build` runs here, so it need not be picklable.

    Warns
    -----
    SpdekitWarning
        If the grid cuts off more than about 1% of the posterior, or is too coarse for it.
    """
    if not callable(build):
        raise InputError(f"build must be a function that returns an sk.Model, not {type(build).__name__}.")
    check_executor(executor)
    grid = ParameterGrid(values, prior, discrete)
    models = [grid.call(build, point) for point in grid.points]
    for point, model in zip(grid.points, models, strict=True):
        if not isinstance(model, Model):
            raise InputError(f"build must return an sk.Model, but for {_named(point)} gave {type(model).__name__}.")
    average = ModelAverage(grid, _fit_all(models, grid.points, data, executor))
    for doubt in average._mixture.doubts():
        warn("average", doubt)
    return average
