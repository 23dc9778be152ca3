"""Results in words: the lines and tables of a summary."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from spdekit.assembly.blueprint import SOLE
from spdekit.assembly.coefficients import left_to_default
from spdekit.assembly.specification import Specification
from spdekit.common.display import brief
from spdekit.errors import listing
from spdekit.hyper import HyperSpace
from spdekit.posterior.mixture import Posterior

Report = list[str | pd.DataFrame]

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


def as_text(report: Report) -> Text:
    return Text("\n".join(p if isinstance(p, str) else p.to_string(float_format="{:.4g}".format) for p in report))


def sections(tables: Mapping[str, pd.DataFrame]) -> Report:
    """Each table that has rows, under its title."""
    return [block for title, table in tables.items() if len(table) for block in ("", title, table)]


def fixed_at(values: Mapping[str, float]) -> Report:
    """The line that lists the hyperparameters that the user fixed, if there are any."""
    return ["Fixed at " + ", ".join(f"{name} = {value:.4g}" for name, value in values.items())] if values else []


def evidence(log_marginal_likelihood: float) -> Report:
    return ["", f"Log marginal likelihood: {log_marginal_likelihood:.2f}"]


def _default_coefficients(specification: Specification) -> Report:
    """The line that says which fixed effects have the default prior, if any has."""
    names = specification.coefficients.names
    chosen = left_to_default(specification.blueprint.fixed, names)
    which = "all" if chosen == names else listing(chosen)
    return [f"Default prior for {which}: vague, and centred on the level of the response."] if chosen else []


def _default_hyperpriors(hyper: HyperSpace) -> Report:
    """The line that says which hyperparameters have a default prior, if any has."""
    left = [(owner, p) for owner, own in hyper.owners.items() for p in own if p.value is None]
    chosen = [f"{owner}.{name}" for owner, p in left for name in (p.view.names if p.view else [p.name])]
    return [f"Default priors, chosen to suit the data, for {', '.join(chosen)}."] if chosen else []


def describe(posterior: Posterior, fixed: pd.DataFrame, hyper: pd.DataFrame, level: float) -> Report:
    """The summary of a `Fit`, with its two tables."""
    specification, integral = posterior.specification, posterior.integral
    lines: Report = []
    for key, part in specification.parts.items():
        prefix = "" if key == SOLE else f"{key}: "
        lines.append(f"{prefix}{part.formula.text}   [{part.likelihood.name}, {part.likelihood.describe_rows(part.y)}]")
    for name, definition in specification.definitions.items():
        support = specification.design.supports[name]
        units = "".join(f", time in units of {unit}" for unit in support.time_units())
        lines.append(f"{name}: {definition.description} with {support.size:,} values{units}")
        lines += [f"  {choice}" for choice in definition.choices(support)]
    lines += sections({f"Fixed effects ({100 * level:g}% intervals)": fixed})
    lines += _default_coefficients(specification)
    lines += ["", f"Hyperparameters: {_METHODS[integral.method].format(len(integral.weights))}"]
    if integral.mixed:
        lines.append("Their posterior has more than one mode, and the fit averages over them.")
    if integral.rough:
        lines.append(
            "Their posterior is far from normal, so its tails are rough. integrate='grid' or mcmc() does better."
        )
    if len(hyper):
        priors = [brief(prior).removeprefix("scipy.stats.")[:40] for prior in specification.hyper.priors]
        lines.append(hyper.assign(prior=priors))
        lines += _default_hyperpriors(specification.hyper)
    refined = ["", "The Laplace approximation was poor, so expectation propagation took its place."] * bool(
        posterior.sites
    )
    return [*lines, *fixed_at(specification.hyper.fixed), *refined, *evidence(integral.log_marginal_likelihood)]
