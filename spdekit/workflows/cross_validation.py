"""`cross_validate`: refit without each fold's responses, and predict them."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from spdekit.assembly.binding import bind
from spdekit.assembly.blueprint import SOLE
from spdekit.common.arrays import Floats
from spdekit.common.notices import warn
from spdekit.common.running import check_executor, progress_bar
from spdekit.errors import InputError, SpdekitError, listing
from spdekit.model import Model, blueprint_of
from spdekit.posterior.criteria.fitted import by_part
from spdekit.posterior.far_tails import warn_of_far_tail
from spdekit.posterior.marginals.components import COLUMNS, Components, probabilities
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.densities import Observed, log_predictive
from spdekit.posterior.observations.means import mean_of
from spdekit.posterior.observations.predictive import observation_summary
from spdekit.posterior.predict.prediction import family_hyper, judged_rows, marginals
from spdekit.posterior.predict.targets import Target
from spdekit.results.fit import posterior_of
from spdekit.workflows.folds import FoldOptions, make_folds
from spdekit.workflows.holdout import Holdout
from spdekit.workflows.scores import summarise

if TYPE_CHECKING:
    from spdekit.typing import DataLike, Executor, Seed, TargetLike

MOST_PENDING = 256  # folds on an executor at once; each holds a copy of the data
Result = tuple[dict[str, pd.DataFrame], bool]  # a fold's predictions by likelihood, and whether its fit converged


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """What `cross_validate` returns. With several likelihoods, each index has a first level ``part``.

    Attributes
    ----------
    predictions : DataFrame
        A row for each held-out response, with the data's index and order: ``fold``, ``observed``, the summary of a
        new observation, and ``log_density``, the log predictive density or probability of what was observed.
    scores : Series
        Those of `scores` over all rows, and the mean ``log_density``, for which higher is better. ``interval`` and
        ``coverage`` use the predictive quantiles; ``crps`` is that of a normal with the predictive mean and sd.
    fold_scores : DataFrame
        The same for each fold, with its number of test rows ``n``.
    """

    predictions: pd.DataFrame
    scores: pd.Series
    fold_scores: pd.DataFrame

    def __repr__(self) -> str:
        folds = self.predictions["fold"].nunique()
        return f"Cross-validation of {len(self.predictions):,} rows in {folds} folds\n{self.scores.to_string()}"


def _summary(observed: Observed, eta: Components, scale: str, probs: Floats) -> Floats:
    given = observed.likelihood, eta, observed.hyper, observed.columns
    return observation_summary(*given, probs) if scale == "observation" else mean_of(*given).summary(probs)


def _predicted(posterior: Posterior, key: str, new: TargetLike, y: Floats, level: float) -> pd.DataFrame:
    """The rows' predictions, with a column "far" that marks those whose mean a far tail drives."""
    target = Target(posterior.specification, new, "observation", part=None if key == SOLE else key)
    hyper, result = family_hyper(posterior, key), np.full((len(y), len(COLUMNS) + 1), np.nan)
    far = np.zeros(len(y), dtype=bool)
    for chunk, eta in marginals(posterior, target):
        for fault in chunk.faults:
            raise InputError(f"{fault.cause} in {fault.rows.sum():,} rows. {fault.remedy}")
        observed = Observed(target.likelihood, y[chunk.positions], hyper, chunk.columns)
        summary, far[chunk.positions] = judged_rows(partial(_summary, observed, eta), target, probabilities(level))
        density = logsumexp(log_predictive(observed, eta) + np.log(eta.weights), axis=1)
        result[chunk.positions] = np.column_stack([summary, density])
    table = pd.DataFrame(target.wrap(dict(zip([*COLUMNS, "log_density"], result.T, strict=True))))
    table.insert(0, "observed", y)
    return table.assign(far=far)


def _run(
    model: Model, label: Hashable, train: DataLike, tests: Mapping[str, Any], level: float, options: Mapping[str, Any]
) -> Result:
    try:
        posterior = posterior_of(model.fit(train, progress=False, **options))
    except SpdekitError as error:
        raise type(error)(f"Fold {label!r} cannot be fitted. {error}") from error
    try:
        tables = {
            key: _predicted(posterior, key, new, y, level).assign(row=rows) for key, (new, y, rows) in tests.items()
        }
    except InputError as error:
        raise InputError(
            f"The test rows of fold {label!r} cannot be predicted from its training rows. {error} A factor with rare "
            "levels needs folds that spread each level, or an sk.IID effect."
        ) from error
    return tables, posterior.integral.converged


def _results(jobs: Iterable[tuple[Any, ...]], executor: Executor | None) -> Iterator[Result]:
    if executor is None:
        yield from (_run(*job) for job in jobs)
        return
    pending: deque[Any] = deque()
    try:
        for job in jobs:
            pending.append(executor.submit(_run, *job))
            if len(pending) == MOST_PENDING:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _scored(table: pd.DataFrame, level: float) -> dict[str, float]:
    y, mean, sd, lower, upper = (table[name].to_numpy() for name in ("observed", "mean", "sd", "lower", "upper"))
    return summarise(y, mean, sd, lower, upper, level) | {"log_density": float(table["log_density"].to_numpy().mean())}


def _gathered(tables: Mapping[Any, pd.DataFrame], level: float) -> CrossValidation:
    """One likelihood's results, from its predictions by fold."""
    by_fold = [{"n": len(table), **_scored(table, level)} for table in tables.values()]
    labels = pd.Index(list(tables), name="fold", tupleize_cols=False)
    whole = pd.concat(tables.values())
    whole.insert(0, "fold", labels.repeat([len(table) for table in tables.values()]))
    whole = whole.iloc[np.argsort(whole["row"].to_numpy(), kind="stable")].drop(columns=["row", "far"])
    return CrossValidation(whole, pd.Series(_scored(whole, level)), pd.DataFrame(by_fold, index=labels))


def _check(model: object, executor: Executor | None) -> None:
    if not isinstance(model, Model):
        raise InputError(f"model must be an sk.Model, not {type(model).__name__}.")
    check_executor(executor)


def cross_validate(
    model: Model,
    data: DataLike,
    *,
    folds: Any = "random",
    n_folds: int | None = None,
    block_size: float | None = None,
    coords: Sequence[str] | None = None,
    time: str | None = None,
    buffer: Any = None,
    groups: Any = None,
    seed: Seed = None,
    level: float = 0.95,
    integrate: str = "auto",
    solver: str = "auto",
    threads: int | None = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Fit the model once for each fold, without that fold's responses, and score its predictions of them.

    Parameters
    ----------
    data : DataFrame, Stack, or dict of DataFrames by likelihood
    folds
        A number of random folds; "random"; "spatial", square blocks dealt at random; "future", consecutive periods,
        each forecast from all earlier ones; a label for each row, or the name of a column of them; (train, test) pairs
        of positions or masks; or a scikit-learn splitter.
    n_folds : int
        For "random", "spatial" and "future". By default 5.
    block_size : float
        The side of a block, in the mesh's unit. By default there are at least four blocks for each fold.
    coords : (str, str)
        Columns of plane coordinates for blocks and buffers. By default, where the formula's first field puts the rows.
    time : str
        The column that orders "future" folds.
    buffer : float or timedelta
        Rows within this distance of a test row, or for "future" within this time, are not trained on.
    groups : str or labels
        For a splitter that needs them.
    seed : int
        By default 0, so that two models of the same rows get the same folds.
    level : float
        The probability of the predictive intervals.
    integrate, solver, threads
        As for `Model.fit`. On an executor each fit takes one thread by default.
    executor : concurrent.futures.Executor or Dask client
        Runs the folds.
    """
    _check(model, executor)
    probabilities(level)
    rows = Holdout(bind(blueprint_of(model), data), data)
    made = make_folds(rows, folds, FoldOptions(n_folds, block_size, coords, time, buffer, groups, seed))
    threads = 1 if threads is None and executor is not None else threads
    options = {"integrate": integrate, "solver": solver, "threads": threads}
    jobs = ((model, f.label, rows.training(f.train), rows.testing(f.test), level, options) for f in made)
    found: dict[str, dict[Any, pd.DataFrame]] = {key: {} for key in rows.parts}
    stalled = []
    with progress_bar(progress, "Cross-validating", len(made), "folds") as bar:
        for fold, (tables, converged) in zip(made, _results(jobs, executor), strict=True):
            for key, table in tables.items():
                found[key][fold.label] = table
            stalled += [] if converged else [fold.label]
            bar.update()
    if stalled and executor is not None:  # a worker's own warnings may never reach the user
        warn(
            "convergence",
            f"The fit did not converge in fold {listing(stalled)}. Fit those training rows, and see fit.check().",
        )
    if n_far := sum(int(table["far"].sum()) for tables in found.values() for table in tables.values()):
        warn_of_far_tail(
            f"In {n_far:,} held-out rows",
            "the scores log_density, interval and coverage, since mae, rmse and crps rest on those means",
        )
    results = {key: _gathered(tables, level) for key, tables in found.items() if tables}
    if list(results) == [SOLE]:
        return results[SOLE]
    return CrossValidation(
        by_part({key: result.predictions for key, result in results.items()}),
        pd.concat({key: result.scores for key, result in results.items()}, names=["part"]),
        by_part({key: result.fold_scores for key, result in results.items()}),
    )
