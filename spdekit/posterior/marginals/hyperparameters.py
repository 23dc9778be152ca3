"""The marginals of the hyperparameters, and of quantities that follow from them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.hyper.parameter import by_name
from spdekit.posterior.marginal import SCORES, Marginal, smooth_quantiles
from spdekit.posterior.mixture import Posterior


def hyper_marginals(posterior: Posterior) -> dict[str, Marginal]:
    """One for each estimated hyperparameter, on its natural scale."""
    integral, hyper = posterior.integral, posterior.specification.hyper
    marginals = {}
    for k, (name, values) in enumerate(hyper.reported(integral.draws.T, integral.draw_weights).items()):
        scale = hyper.scales[k]
        if name != hyper.names[k]:
            marginals[name] = Marginal(name, _within_draws(values, integral.draw_weights))
            continue
        if integral.method == "eb":
            internal = integral.mode[k] + np.sqrt(np.linalg.inv(integral.curvature)[k, k]) * SCORES
        else:
            internal = smooth_quantiles(integral.draws[:, k], integral.draw_weights)
        marginals[name] = Marginal(name, scale.natural(np.clip(internal, -300, 300) if scale.bounded else internal))
    return marginals


def _within_draws(values: Floats, weights: Floats) -> Floats:
    """Quantiles of a quantity whose bounds are known only through its draws."""
    return np.clip(smooth_quantiles(values, weights), values.min(), values.max())


def derived_marginals(posterior: Posterior, marginals: dict[str, Marginal]) -> dict[str, Callable[[], Marginal]]:
    """For each name that `Fit.marginal` knows, a function that makes its marginal.

    Besides the hyperparameters, those are what the latent models derive from them, such as kappa, and the variance and
    the precision that go with each sd.
    """
    integral, specification = posterior.integral, posterior.specification
    h, hyper = specification.hyper.natural(integral.draws.T), specification.hyper

    def from_draws(name: str, values: Floats) -> Marginal:
        return Marginal(name, np.exp(smooth_quantiles(np.log(values), integral.draw_weights)))

    makers: dict[str, Callable[[], Marginal]] = {name: partial(marginals.__getitem__, name) for name in marginals}
    sds = [name for name, kind in zip(hyper.names, hyper.kinds, strict=True) if kind == "sd"]
    for owner, definition in specification.definitions.items():
        for name, values in definition.derived(by_name(hyper.owners[owner], h[hyper.slots[owner]])).items():
            if np.ptp(values) > 0:
                makers[f"{owner}.{name}"] = partial(from_draws, f"{owner}.{name}", values)
                sds += [f"{owner}.{name}"] if name == "sigma" else []

    def power(source: str, name: str, exponent: int) -> Marginal:
        return makers[source]().transform(lambda sigma: sigma**exponent, name=name)

    for source in sds:
        owner, _, own = source.rpartition(".")
        for word, exponent in (("variance", 2), ("precision", -2)):
            name = f"{owner}.{word}{own.removeprefix('sigma')}"  # so sigma_iid has a variance_iid
            makers[name] = partial(power, source, name, exponent)
    return makers


def _binned_quantiles(values: Floats, weights: Floats, probs: Floats, bins: int = 400) -> Floats:
    """Weighted quantiles from a fine histogram, which is quicker than sorting the draws for every node."""
    low, width = values.min(), np.ptp(values) / bins
    masses = np.bincount(((values - low) / (width or 1)).astype(np.int64), weights)
    return low + width * np.interp(probs, np.append(0, np.cumsum(masses)), np.arange(len(masses) + 1))


def local_summary(posterior: Posterior, effect: str, name: str, probs: Floats) -> Floats:
    """Mean, sd and quantiles at each node of a local quantity whose log is linear in an SPDE's theta."""
    specification, integral = posterior.specification, posterior.integral
    definition = specification.definitions.get(effect)
    if definition is None or definition.mesh is None or (basis := definition.local_basis(name)) is None:
        raise InputError(f"{effect!r} is not an sk.SPDE effect of this model, so it has no local parameters.")
    B, inverse = np.unique(basis, axis=0, return_inverse=True)
    theta = specification.hyper.natural(integral.draws.T)[specification.hyper.slots[effect]][: B.shape[1] - 1]
    weights, rows = integral.draw_weights, []
    for block in np.array_split(B, len(B) // 100 + 1):
        logs = block[:, :1] + block[:, 1:] @ theta
        values = np.exp(logs)
        mean = values @ weights
        quantiles = np.exp([_binned_quantiles(row, weights, probs) for row in logs])
        rows.append(np.column_stack([mean, np.sqrt((values - mean[:, None]) ** 2 @ weights), quantiles]))
    return np.vstack(rows)[np.broadcast_to(inverse.ravel(), definition.mesh.n)]
