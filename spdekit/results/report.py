"""A fit in words."""

from __future__ import annotations

import pandas as pd

from spdekit.assembly.parts import SOLE
from spdekit.common.display import brief
from spdekit.latent.base import LatentModel
from spdekit.latent.kronecker import Kronecker
from spdekit.latent.supports.base import Product, Support
from spdekit.latent.supports.ordered import Axis
from spdekit.posterior.mixture import Posterior

_METHODS = {
    "fixed": "none are estimated",
    "eb": "held at their mode, so effects and predictions leave out their uncertainty",
    "ccd": "integrated over a central composite design of {} points",
    "grid": "integrated over a grid, {} points of which are kept",
    "sampling": "integrated by importance sampling, {} points of which are kept",
}


class Text(str):
    """Text that shows as itself at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def _kind(latent: LatentModel) -> str:
    """A product goes by its factors: with ``replicate=`` the user never wrote Kronecker."""
    return f"{_kind(latent._main)} by {_kind(latent._over)}" if isinstance(latent, Kronecker) else type(latent).__name__


def _time_units(support: Support) -> list[str]:
    """What was learnt from dates. A correlation or an unscaled sigma means nothing without it."""
    if isinstance(support, Product):
        return _time_units(support.main) + _time_units(support.over)
    return [unit] if isinstance(support, Axis) and (unit := support.clock.unit_name) else []


def summary(posterior: Posterior, fixed: pd.DataFrame, hyper: pd.DataFrame, level: float) -> Text:
    parts = blocks(posterior, fixed, hyper, level)
    return Text("\n".join(p if isinstance(p, str) else p.to_string(float_format="{:.4g}".format) for p in parts))


def blocks(posterior: Posterior, fixed: pd.DataFrame, hyper: pd.DataFrame, level: float) -> list[str | pd.DataFrame]:
    """The lines and tables of the summary."""
    specification, integral = posterior.specification, posterior.integral
    lines: list[str | pd.DataFrame] = []
    for key, part in specification.parts.items():
        prefix = "" if key == SOLE else f"{key}: "
        lines.append(f"{prefix}{part.formula.text}   [{type(part.family).__name__}, {len(part.y):,} observations]")
    for name, latent in specification.latents.items():
        support = specification.design.supports[name]
        units = "".join(f", time in units of {unit}" for unit in _time_units(support))
        lines.append(f"{name}: {_kind(latent)} with {support.size:,} values{units}")
    if len(fixed):
        lines += ["", f"Fixed effects ({100 * level:g}% intervals)", fixed]
    lines += ["", f"Hyperparameters: {_METHODS[integral.method].format(len(integral.weights))}"]
    if integral.rough:
        lines.append(
            "Their posterior is far from normal, so its tails are rough. integrate='grid' or mcmc() does better."
        )
    if len(hyper):
        priors = [brief(prior).removeprefix("scipy.stats.")[:40] for prior in specification.hyper.priors]
        lines.append(hyper.assign(prior=priors))
    if specification.hyper.fixed:
        lines.append("Fixed at " + ", ".join(f"{name} = {v:.4g}" for name, v in specification.hyper.fixed.items()))
    lines += ["", f"Log marginal likelihood: {integral.log_marginal_likelihood:.2f}"]
    return lines
