"""Fitting, and revising the mesh until it suits the fitted range."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spdekit.common.notices import held_back, pass_on, warn
from spdekit.kriging.spaces import Space
from spdekit.mesh import Mesh
from spdekit.results.fit import Fit

MAX_VERTICES = 250_000
MAX_ROUNDS = 4
MANY_SITES = 10_000  # so many fix the hyperparameters well enough to use their mode, without integrating over them
_MAX_OFFSET = 4  # diameters; the data cannot tell longer ranges apart
# Lengths change in fixed ratios, so that rounding in a fitted range cannot change the mesh.
_RATIO = 2**0.25


@dataclass(frozen=True)
class Plan:
    """The arguments of `Space.mesh`: the edge length in the region, and how far the mesh reaches past it."""

    edge: float
    offset: float


@dataclass(frozen=True, eq=False)
class Outcome:
    """The final fit, the mesh and plan behind it, and how many meshes were tried."""

    fit: Fit
    mesh: Mesh
    plan: Plan
    rounds: int


def first_plan(space: Space) -> Plan:
    """The plan before any range is known: several vertices for each site, so that the mesh can follow the data."""
    edge = float(np.sqrt(1.4 * space.area / np.clip(6 * space.count, 4000, 100_000)))
    while space.size(edge)[1] > MAX_VERTICES:
        edge *= _RATIO
    return Plan(edge, space.diameter / 2)


def revised(space: Space, plan: Plan, shortest: float, longest: float) -> Plan:
    """The plan that suits the shortest and longest fitted range; an equal one if `plan` already does.

    Edges should be at most a sixth of the range, and the boundary over a range away. A revision goes further than
    that, so that the next fit seldom calls for another.
    """
    edge, offset = plan.edge, plan.offset
    if space.size(edge)[0] > shortest / 6:
        while space.size(edge)[0] > shortest / 8 and _resolvable(space, edge) and _affordable(space, edge):
            edge /= _RATIO
    if space.has_boundary and offset < 1.2 * longest:
        while offset < min(1.6 * longest, 0.99 * _MAX_OFFSET * space.diameter):
            offset *= _RATIO
    # A fit is costly, so a slight gain is not worth another.
    return Plan(edge if space.size(edge)[0] < 0.9 * space.size(plan.edge)[0] else plan.edge, offset)


def _resolvable(space: Space, edge: float) -> bool:
    """Whether the sites are close enough to say anything about a finer mesh."""
    return space.size(edge)[0] > 0.501 * space.spacing


def _affordable(space: Space, edge: float) -> bool:
    """Whether the next finer mesh is within the limit on vertices."""
    return space.size(edge / _RATIO)[1] <= MAX_VERTICES


def fit_adaptively(space: Space, fit_on: Callable[[Mesh, str], Fit]) -> Outcome:
    """Fit, revise the mesh to suit the fitted range, and repeat until it needs no change.

    `fit_on(mesh, integrate)` fits the model. The trial fits take the mode of the hyperparameters, which is cheap, and
    their warnings are held back. The final fit integrates over them, unless there are `MANY_SITES`.
    """
    plan, rounds = first_plan(space), 1
    while True:
        mesh = space.mesh(plan.edge, plan.offset)
        with held_back() as doubts:
            fit = fit_on(mesh, "eb")
        better = plan if rounds == MAX_ROUNDS else revised(space, plan, *fitted_ranges(fit))
        if better == plan and space.count >= MANY_SITES:
            pass_on(doubts)
            return Outcome(fit, mesh, plan, rounds)
        del fit  # two factors at once would double the peak memory
        if better == plan:
            return Outcome(fit_on(mesh, "auto"), mesh, plan, rounds)
        plan, rounds = better, rounds + 1


def fitted_ranges(fit: Fit) -> tuple[float, float]:
    """The shortest and the longest range over all directions, which differ only if the field is anisotropic."""
    medians = fit.hyper["median"]
    stretch = np.sqrt(medians.get("field.ratio", 1.0))
    return float(medians["field.range"] / stretch), float(medians["field.range"] * stretch)


def warn_if_coarse(space: Space, outcome: Outcome) -> None:
    """Warn if the final edges are long beside the range, and say whether the budget or sparse sites are the cause."""
    edge, (range_, longest) = space.size(outcome.plan.edge)[0], fitted_ranges(outcome.fit)
    start = f"The {'shortest ' * (longest > range_)}fitted range is {range_:.3g} {space.units}"
    if _resolvable(space, outcome.plan.edge):
        if edge > range_ / 5 and (outcome.rounds == MAX_ROUNDS or not _affordable(space, outcome.plan.edge)):
            warn(
                "budget",
                f"{start}, but the budget of {MAX_VERTICES:,} vertices and {MAX_ROUNDS} meshes left edges of "
                f"{edge:.3g}, over a fifth of that. The map is too smooth and its sd may be too small. Map smaller "
                "regions separately, or build a finer mesh for sk.Model.",
            )
    elif edge > range_ / 3:
        warn(
            "sparse",
            f"{start}, and neighbouring sites are about {space.spacing:.3g} apart, so the data hardly resolve the "
            "field. Between the sites the map is close to the overall mean, and its sd may be too small.",
        )
