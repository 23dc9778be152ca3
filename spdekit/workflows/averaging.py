"""Bayesian model averaging over a grid of conditional fits (Bivand, Gómez-Rubio and Rue 2015, section 4)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from spdekit.common.arrays import Floats
from spdekit.common.running import check_executor, progress_bar
from spdekit.errors import InputError, listing, warn
from spdekit.inference.remote import Remote
from spdekit.latent.supports.base import OnMesh, Product, Support
from spdekit.model import Model
from spdekit.posterior.checks import warn_if_serious
from spdekit.posterior.marginal import Marginal
from spdekit.posterior.marginals.components import Components, probabilities
from spdekit.posterior.marginals.tables import marginals_table, summary_table
from spdekit.priors import Flat
from spdekit.results.fit import Fit
from spdekit.results.report import Text
from spdekit.workflows import pooling
from spdekit.workflows.parameter_grid import Grid

NEGLIGIBLE = 1e-7  # a fit with less weight is left out of the mixtures


def _pooled(components: Sequence[Components], weights: Floats, index: Any, level: float) -> pd.DataFrame:
    probs = probabilities(level)
    summary = pooling.pool([pooling.member(one, probs) for one in components], weights, probs)
    return summary_table(summary, index)


def _support(fit: Fit, name: str) -> Support:
    design = fit._posterior.specification.design
    return design.supports[design.copies.get(name, name)]


def _alike(a: Any, b: Any) -> bool:
    """Whether the latent values of two supports stand for the same things."""
    if isinstance(a, Product) and isinstance(b, Product):
        return _alike(a.main, b.main) and _alike(a.over, b.over)
    if isinstance(a, OnMesh) and isinstance(b, OnMesh):
        return np.array_equal(a.mesh._nodes, b.mesh._nodes)
    return not (isinstance(a, OnMesh) or isinstance(b, OnMesh)) and a.labels().equals(b.labels())


class _Effects(Mapping[str, pd.DataFrame]):
    def __init__(self, fits: Sequence[Fit], weights: Floats, names: list[str]) -> None:
        self._fits, self._weights, self._names = fits, weights, names

    def __getitem__(self, name: str) -> pd.DataFrame:
        if name not in self:
            raise KeyError(f"{name!r} is not an effect that all the models share. Those are {listing(self) or 'none'}.")
        components = [fit._posterior.effect(name) for fit in self._fits]
        return _pooled(components, self._weights, _support(self._fits[0], name).labels(), 0.95)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"Effects({listing(self, 20)})"


class ModelAverage:
    """The mixture of conditional fits that `average_models` returns. It answers like a `Fit`."""

    def __init__(self, grid: Grid, fits: Sequence[Fit]) -> None:
        self._grid, self._fits = grid, tuple(fits)
        self._evidence = np.array([fit.log_marginal_likelihood for fit in fits])
        with np.errstate(divide="ignore"):
            self._log_weights = self._evidence + np.log(grid.prior.ravel())
        kept = np.flatnonzero(softmax(self._log_weights) > NEGLIGIBLE).tolist()
        self._kept, self._shares = [fits[k] for k in kept], softmax(self._log_weights[kept])

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The conditional fits, in the order of the rows of `weights`."""
        return self._fits

    @property
    def weights(self) -> pd.DataFrame:
        """A row for each fit: its parameters, ``log_marginal_likelihood``, ``prior`` mass and posterior ``weight``."""
        return pd.DataFrame(self._grid.points).assign(
            log_marginal_likelihood=self._evidence, prior=self._grid.prior.ravel(), weight=softmax(self._log_weights)
        )

    @property
    def log_marginal_likelihood(self) -> float:
        """log p(y), integrated over the grid's parameters too."""
        return float(logsumexp(self._log_weights))

    @property
    def fixed(self) -> pd.DataFrame:
        """A row for each fixed effect that all the models have."""
        return self._fixed_table(0.95)

    @property
    def hyper(self) -> pd.DataFrame:
        """A row for each continuous parameter of the grid, and each hyperparameter that all the models estimate."""
        return self._hyper_table(0.95)

    @cached_property
    def effects(self) -> Mapping[str, pd.DataFrame]:
        """The effects that all the models have, on the same levels or mesh."""
        first, names = self._fits[0], self._shared(lambda fit: fit.effects)
        alike = [n for n in names if all(_alike(_support(first, n), _support(fit, n)) for fit in self._fits)]
        return _Effects(self._kept, self._shares, alike)

    def marginal(self, name: str) -> Any:
        """The `Marginal` of a parameter of the grid, or of anything that has one in every fit.

        For a discrete parameter of the grid, a Series of the probability of each value.
        """
        if name in self._grid.axes:
            profile = self._grid.profile(name, self._evidence)
            if profile.axis.continuous:
                return profile.marginal()
            index = pd.Index(list(profile.axis.values), name=name, tupleize_cols=False)
            return pd.Series(profile.masses, index=index, name="probability")
        found = {}
        for point, fit in zip(self._grid.points, self._fits, strict=True):
            try:
                found[id(fit)] = fit.marginal(name)
            except InputError as error:
                grid = listing(self._grid.axes)
                raise InputError(f"In the fit for {_named(point)}: {error} The grid itself has {grid}.") from None
        return pooling.pool_marginals([found[id(fit)] for fit in self._kept], self._shares)

    def predict(
        self,
        new: Any = None,
        *,
        scale: str = "response",
        terms: Any = None,
        part: str | None = None,
        level: float = 0.95,
    ) -> Any:
        """As `Fit.predict`, for the mixture of the fits' distributions. A row that any fit cannot predict is NaN."""
        posteriors = [fit._posterior for fit in self._kept]
        return pooling.predict(posteriors, self._shares, (new, scale, terms, part), level)

    def summary(self, *, level: float = 0.95) -> str:
        """The grid, the fixed effects and the hyperparameters, and any doubts about the grid."""
        effective = 1 / (self._shares**2).sum()
        lines = [f"Average of {len(self._fits)} fits, in effect {effective:.1f}, over {', '.join(self._grid.axes)}"]
        tables = {
            f"Fixed effects ({100 * level:g}% intervals)": self._fixed_table(level),
            "Hyperparameters": self._hyper_table(level),
        }
        for name, axis in self._grid.axes.items():
            if not axis.continuous:
                tables[f"Posterior of {name}"] = self.marginal(name).rename_axis(None).to_frame()
        for title, table in tables.items():
            lines += ["", title, table.to_string(float_format="{:.4g}".format)] if len(table) else []
        lines += ["", f"Log marginal likelihood: {self.log_marginal_likelihood:.2f}", *self._doubts()]
        return Text("\n".join(lines))

    def save(self, path: Any) -> NoReturn:
        """Not available: the file format holds a single `Fit`."""
        raise InputError(
            "An average of models cannot be saved. Write out its tables, or pickle it for this version of spdekit."
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _shared(self, names: Callable[[Fit], Any]) -> list[str]:
        return [name for name in names(self._fits[0]) if all(name in names(fit) for fit in self._fits)]

    @property
    def _continuous(self) -> list[str]:
        return [name for name, axis in self._grid.axes.items() if axis.continuous]

    @cached_property
    def _hyper(self) -> dict[str, Marginal]:
        shared = self._shared(lambda fit: fit._hyper)
        pooled = {name: pooling.pool_marginals([f._hyper[name] for f in self._kept], self._shares) for name in shared}
        return {name: self.marginal(name) for name in self._continuous} | pooled

    def _hyper_table(self, level: float) -> pd.DataFrame:
        return marginals_table(self._hyper, level)

    def _fixed_table(self, level: float) -> pd.DataFrame:
        names, components = self._shared(_coefficients), []
        for fit in self._kept:
            own, rows = fit._fixed, [_coefficients(fit).index(name) for name in names]
            components.append(Components(own.means[rows], own.sds[rows], own.bends[rows], own.weights))
        return _pooled(components, self._shares, pd.Index(names, dtype=str), level)

    def _doubts(self) -> list[str]:
        doubts = [doubt for name in self._continuous for doubt in self._grid.profile(name, self._evidence).doubts()]
        if len({_flat_directions(fit) for fit in self._fits}) > 1:
            doubts.append(
                "The models have flat priors on different terms, as from Flat() or the straight line of an RW2, so "
                "their weights depend on units. Give those terms proper priors."
            )
        return doubts


def _coefficients(fit: Fit) -> list[str]:
    return fit._posterior.specification.coefficients.names


def _flat_directions(fit: Fit) -> tuple[Any, ...]:
    """What has an improper prior, and so an arbitrary factor in the marginal likelihood."""
    problem, stated = fit._posterior.problem, fit._model._fixed
    counts = {b.name: b.field.pattern.n - len(b.field.constraints) - b.field.rank for b in problem.blocks}
    named = [name for name, prior in stated.items() if isinstance(prior, Flat)] if isinstance(stated, dict) else []
    named += _coefficients(fit) if isinstance(stated, Flat) else []
    named += [name for name, p in zip(problem.hyper.names, problem.hyper.priors, strict=True) if isinstance(p, Flat)]
    return sum(counts.values()), frozenset(named)


def _named(point: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {value!r}" for name, value in point.items())


def _difference(first: Fit, other: Fit) -> str | None:
    """Why two fits' marginal likelihoods are not densities of the same data, if they are not."""
    parts, others = first._posterior.specification.parts, other._posterior.specification.parts
    if set(parts) != set(others):
        return f"one has the likelihoods {listing(parts)} and the other {listing(others)}"
    for key, a in parts.items():
        b = others[key]
        if not (np.array_equal(a.observed, b.observed) and np.array_equal(a.y, b.y)):
            return (
                f"the responses {a.formula.response.text} and {b.formula.response.text} differ. To compare y with "
                "log(y), keep the response y and use the family 'lognormal'"
            )
        if a.family._discrete != b.family._discrete:
            return f"of {type(a.family).__name__} and {type(b.family).__name__}, only one is a family for counts"
    return None


def _fit(data: Any, model: Model, threads: int | None = 1) -> Fit:
    return model.fit(data, threads=threads, progress=False)


def _fit_all(models: Sequence[Model], points: Sequence[Mapping[str, Any]], data: Any, executor: Any) -> list[Fit]:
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
            if fits[-1]._model is not model:  # from another process, whose warnings the user may never see
                warn_if_serious(fits[-1]._posterior)
            if cause := _difference(fits[0], fits[-1]):
                raise InputError(f"The models for {_named(points[0])} and {_named(point)} cannot be mixed: {cause}.")
            bar.update()
    return fits


def average_models(
    build: Callable[..., Model],
    values: Any,
    data: Any,
    *,
    prior: Any = None,
    discrete: Any = False,
    executor: Any = None,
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
    grid = Grid(values, prior, discrete)
    models = [grid.call(build, point) for point in grid.points]
    for point, model in zip(grid.points, models, strict=True):
        if not isinstance(model, Model):
            raise InputError(f"build must return an sk.Model, but for {_named(point)} gave {type(model).__name__}.")
    average = ModelAverage(grid, _fit_all(models, grid.points, data, executor))
    for doubt in average._doubts():
        warn(doubt)
    return average
