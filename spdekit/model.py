"""`Model`: a formula and priors that turn data into a `Fit`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from spdekit import families
from spdekit.assembly.binding import bind
from spdekit.assembly.coefficients import check_fixed
from spdekit.assembly.parts import SOLE
from spdekit.assembly.specification import Specification
from spdekit.common.arguments import as_count, as_flag, as_generator
from spdekit.common.display import brief, facts
from spdekit.common.running import check_executor, progress_bar, thread_count
from spdekit.design.formula import parse
from spdekit.errors import InputError, listing
from spdekit.inference.evaluator import Evaluator
from spdekit.inference.integration.integral import MAX_GRID_DIMENSION, METHODS
from spdekit.inference.integration.integral import integrate as integrate_over
from spdekit.inference.mcmc import SAMPLERS
from spdekit.inference.optimiser import find_peak
from spdekit.inference.system import System
from spdekit.latent.base import LatentModel
from spdekit.latent.copy import Copy
from spdekit.linalg import blas_threads
from spdekit.posterior.checks import warn_if_serious
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.sampling.chains import as_dataset, check_size
from spdekit.posterior.sampling.simulation import simulate
from spdekit.results.fit import Fit


def as_family(family: Any) -> families.Family:
    """A family from an instance or from its lower-case name."""
    if isinstance(family, families.Family):
        return family
    known = {name.lower(): getattr(families, name) for name in families.__all__ if name != "Family"}
    key = family.lower().replace("_", "") if isinstance(family, str) else None
    if key not in known:
        raise InputError(
            f"family must be an instance from sk.families, or one of {listing(known, 20)}, not {family!r}."
        )
    return known[key]()


def _check_effects(effects: Any, keys: Any) -> None:
    if not isinstance(effects, Mapping):
        raise InputError("effects must be a dict from the names in the formula to latent models.")
    for name, effect in effects.items():
        if not (isinstance(name, str) and name.isidentifier()) or name in {"offset", "fixed", "Intercept", SOLE, *keys}:
            raise InputError(
                f"{name!r} cannot name an effect. Choose a plain word that names nothing else in the model."
            )
        if not isinstance(effect, LatentModel | Copy):
            raise InputError(f"effects[{name!r}] must be a latent model, such as sk.Matern(mesh), not {effect!r}.")
        if isinstance(effect, Copy) and not isinstance(effects.get(effect._source), LatentModel):
            raise InputError(f"{name} copies {effect._source!r}, which must be another effect and not itself a copy.")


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
        self, formula: Any, *, effects: Mapping[str, Any] | None = None, family: Any = "gaussian", fixed: Any = None
    ) -> None:
        keyed = [list(given) for given in (formula, family) if isinstance(given, Mapping)]
        keys = keyed[0] if keyed else [SOLE]
        if not keys or not all(isinstance(key, str) for key in keys):
            raise InputError("A dict of formulas or families needs at least one key, and its keys must be text.")
        if keyed and set(keys) != set(keyed[-1]):
            raise InputError(f"formula has the keys {listing(keys)}, but family has {listing(keyed[-1])}.")
        _check_effects({} if effects is None else effects, keys)
        check_fixed(fixed)
        self._effects = dict(effects or {})
        self._fixed = dict(fixed) if isinstance(fixed, Mapping) else fixed
        if isinstance(formula, Mapping):
            self._formulas = {key: parse(formula[key], self._effects) for key in keys}
        else:
            self._formulas = dict.fromkeys(keys, parse(formula, self._effects))
        self._families = {key: as_family(family[key] if isinstance(family, Mapping) else family) for key in keys}
        self._check_terms()

    def _check_terms(self) -> None:
        called = {call.name for formula in self._formulas.values() for call in formula.calls}
        copied = {effect._source for effect in self._effects.values() if isinstance(effect, Copy)}
        unused = [name for name in self._effects if name not in called | copied]
        if unused:
            raise InputError(f"The formula never calls the effect {listing(unused)}. Add {unused[0]}(...), or drop it.")
        if not (called or any(formula.fixed for formula in self._formulas.values())):
            raise InputError("The formula has no term to estimate.")

    def _bind(self, data: Any) -> Specification:
        return bind(self._formulas, self._families, self._effects, self._fixed, data)

    def fit(
        self,
        data: Any,
        *,
        integrate: str = "auto",
        solver: str = "auto",
        threads: int | None = None,
        executor: Any = None,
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
            specification = self._bind(data)
            if integrate == "grid" and specification.hyper.size > MAX_GRID_DIMENSION:
                raise InputError(
                    f"integrate='grid' handles up to {MAX_GRID_DIMENSION} hyperparameters, and this model has "
                    f"{specification.hyper.size}. Use 'ccd'."
                )
            evaluator = Evaluator(System(specification.problem, solver), threads, executor, bar.update)
            bar.set_description_str("Finding the mode", refresh=False)
            peak = find_peak(evaluator)
            bar.set_description_str("Integrating", refresh=False)
            integral, points = integrate_over(evaluator, peak, integrate)
            fit = Fit(self, Posterior(specification, evaluator.system, integral, points, threads))
        warn_if_serious(fit._posterior)
        return fit

    def mcmc(
        self,
        data: Any,
        *,
        draws: int = 1000,
        chains: int = 4,
        seed: Any = None,
        sampler: str = "block",
        warmup: int | None = None,
        thin: int = 1,
        progress: bool | None = None,
    ) -> Any:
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
            specification = self._bind(data)
            problem = specification.problem
            check_size(chains, draws, problem.n)
            evaluator = Evaluator(System(problem), thread_count(None))
            peak = find_peak(evaluator)
            integral, _ = integrate_over(evaluator, peak, "auto")
            thetas, x = np.empty((chains, draws, problem.hyper.size)), np.empty((chains, draws, problem.n))
            for k, rng in enumerate(as_generator(seed).spawn(chains)):
                states = SAMPLERS[sampler](evaluator.system, peak.point, integral, warmup, rng)
                for step, state in zip(range(-warmup, steps), states, strict=False):
                    bar.update()
                    if step >= 0 and step % thin == 0:
                        thetas[k, step // thin], x[k, step // thin] = state
        return as_dataset(specification, thetas, x, {"source": "spdekit", "sampler": sampler, "warmup": warmup})

    def simulate(self, data: Any, *, seed: Any = None, truth: bool = False) -> Any:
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
            return simulate(self._formulas, self._families, self._effects, self._fixed, data, seed=seed, truth=truth)

    def __repr__(self) -> str:
        return "\n  ".join(["Model", *(f"{name}: {text}" if name != SOLE else text for name, text in self._lines())])

    def _repr_html_(self) -> str:
        return facts("Model", self._lines())

    def _lines(self) -> list[tuple[str, str]]:
        lines = [(key, f"{formula.text}   [{self._families[key]!r}]") for key, formula in self._formulas.items()]
        lines += [(name, repr(effect)) for name, effect in self._effects.items()]
        return lines if self._fixed is None else [*lines, ("fixed", brief(self._fixed))]
