"""`Model`: a formula and priors that turn data into a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from spdekit.assembly.binding import bind
from spdekit.assembly.blueprint import SOLE, Blueprint
from spdekit.common.arguments import as_count, as_flag, as_generator
from spdekit.common.display import brief, facts
from spdekit.common.running import check_executor, progress_bar, thread_count
from spdekit.errors import InputError, listing
from spdekit.families.base import Family
from spdekit.inference.engine import infer
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.integration.integral import MAX_GRID_DIMENSION, METHODS
from spdekit.inference.mcmc import SAMPLERS
from spdekit.inference.system import System
from spdekit.latent.base import LatentModel
from spdekit.latent.copy import Copy
from spdekit.linalg import blas_threads
from spdekit.posterior.checks import naming_improper, warn_if_serious
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.sampling.chains import as_dataset, check_size
from spdekit.posterior.sampling.simulation import simulate
from spdekit.results.fit import Fit

if TYPE_CHECKING:
    import xarray as xr

    from spdekit.typing import DataLike, Executor, FixedPrior, Seed


class Model:
    """A latent Gaussian model.

    Parameters
    ----------
    formula : str, or dict of them by likelihood
        As in ``"log(zinc) ~ sqrt(dist) + field(x, y)"``. A call to a name in `effects` is a random term.
    effects : dict
        The prior of each random term.
    family : str, Family, or dict of them by likelihood or stack tag
    fixed : Normal, Flat, or dict of them by name
        The prior of the fixed effects. The default is vague, and independent of units.
    """

    def __init__(
        self,
        formula: str | Mapping[str, str],
        *,
        effects: Mapping[str, LatentModel | Copy] | None = None,
        family: str | Family | Mapping[str, str | Family] = "gaussian",
        fixed: FixedPrior = None,
    ) -> None:
        self._blueprint = Blueprint.of(formula, effects, family, fixed)

    def fit(
        self,
        data: DataLike,
        *,
        integrate: str = "auto",
        solver: str = "auto",
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Fit:
        """The posterior given the data.

        Parameters
        ----------
        data : DataFrame, Stack, or dict of them by likelihood
            A row whose response is missing is not fitted, but `Fit.predict` predicts it.
        integrate : {"auto", "eb", "ccd", "grid"}
            How to average over the hyperparameters: not at all, taking their mode; on a central composite design; or
            on a grid. "auto" takes a grid for up to two, and for more if their posterior is far from normal and a
            grid is affordable; else the design; and the mode for very large models. `Fit.summary` says which.
        solver : {"auto", "native", "cholmod"}
        threads : int
            By default the available cores, up to 8.
        executor : concurrent.futures.Executor
            Evaluates the points of the design.
        progress : bool
            By default, a fit that takes more than a few seconds shows a bar in a terminal or notebook.
        """
        if integrate not in METHODS:
            raise InputError(f"integrate must be one of {listing(METHODS)}, not {integrate!r}.")
        check_executor(executor)
        threads = thread_count(threads)
        with blas_threads(1), progress_bar(progress, "Preparing") as bar:
            specification = bind(self._blueprint, data)
            if integrate == "grid" and specification.hyper.size > MAX_GRID_DIMENSION:
                raise InputError(
                    f"integrate='grid' handles up to {MAX_GRID_DIMENSION} hyperparameters, and this model has "
                    f"{specification.hyper.size}. Use 'ccd'."
                )
            evaluator = Evaluator(System(specification.problem, solver), threads, executor, bar.update)
            with naming_improper(specification):
                integral, points = infer(evaluator, integrate, partial(bar.set_description_str, refresh=False))
            posterior = Posterior(specification, evaluator.system, integral, points, threads)
        warn_if_serious(posterior)
        return Fit(posterior)

    def mcmc(
        self,
        data: DataLike,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        sampler: str = "block",
        warmup: int | None = None,
        thin: int = 1,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Draws from the exact posterior, as an xarray Dataset over (chain, draw) that ArviZ reads.

        It has a variable for each fixed effect, hyperparameter and effect. Their attrs hold R-hat and the effective
        sample size, and `mcmc_summary` makes a table. Chains that have not mixed give a warning.

        Parameters
        ----------
        draws : int
            Kept from each chain, one in every `thin` steps.
        sampler : {"block", "single-site"}
            Move the hyperparameters and the latent field together, for any model; or update CAR effects an area at a
            time, which mixes far more slowly.
        warmup : int
            Steps in which each chain tunes itself and which are dropped. By default 200, or a fifth of the rest.
        """
        if sampler not in SAMPLERS:
            raise InputError(f"sampler must be one of {listing(SAMPLERS)}, not {sampler!r}.")
        steps = as_count(draws, "draws") * as_count(thin, "thin")
        warmup = max(200, steps // 5) if warmup is None else as_count(warmup, "warmup")
        total = as_count(chains, "chains") * (warmup + steps)
        with blas_threads(1), progress_bar(progress, "Sampling", total) as bar:
            specification = bind(self._blueprint, data)
            problem = specification.problem
            check_size(chains, draws, problem.n)
            evaluator = Evaluator(System(problem), thread_count(None))
            with naming_improper(specification):
                integral, _ = infer(evaluator, "auto")
            peak = evaluator.first(integral.mode)
            thetas, x = np.empty((chains, draws, problem.hyper.size)), np.empty((chains, draws, problem.n))
            for k, rng in enumerate(as_generator(seed).spawn(chains)):
                states = SAMPLERS[sampler](evaluator.system, peak, integral, warmup, rng)
                for step, state in zip(range(-warmup, steps), states, strict=False):
                    bar.update()
                    if step >= 0 and step % thin == 0:
                        thetas[k, step // thin], x[k, step // thin] = state
        return as_dataset(specification, thetas, x, {"source": "spdekit", "sampler": sampler, "warmup": warmup})

    def simulate(self, data: DataLike, *, seed: Seed = None, truth: bool = False) -> Any:
        """A copy of the data with the response drawn from the model, in every row that has a linear predictor.

        Hyperparameters come from their priors unless they are fixed, then the effects, then the response. An intrinsic
        effect has no component along the directions in which it is flat.

        Parameters
        ----------
        data : DataFrame, Stack, or dict of them by likelihood
            It needs a response only if a default prior scales with that. A stack gives its data table back.
        truth : bool
            Return the pair (data, truth). The second is an xarray Dataset of what was drawn, named as in `Fit.sample`,
            with the linear predictor as ``eta``, or ``<key>.eta`` for several likelihoods.
        """
        truth = as_flag(truth, "truth")
        with blas_threads(1):
            return simulate(self._blueprint, data, seed=seed, truth=truth)

    def __repr__(self) -> str:
        return "\n  ".join(["Model", *(f"{name}: {text}" if name != SOLE else text for name, text in self._lines())])

    def _repr_html_(self) -> str:
        return facts("Model", self._lines())

    def _lines(self) -> list[tuple[str, str]]:
        stated = self._blueprint
        lines = [(key, f"{one.text}   [{stated.likelihoods[key].family!r}]") for key, one in stated.formulas.items()]
        lines += [(name, repr(effect)) for name, effect in stated.effects.items()]
        return lines if stated.fixed is None else [*lines, ("fixed", brief(stated.fixed))]


def blueprint_of(model: Model) -> Blueprint:
    """The model as the other packages see it."""
    return model._blueprint
