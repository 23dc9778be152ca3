"""Where else the posterior of θ may have a mode, given one that has been found.

Several modes arise when the same data have several explanations. Fine variation may be a field or noise, a copy may
have either sign, and of two fields either may be the smooth one. Each start here tells one such other story.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.inference.approximation import Point
from spdekit.inference.problem import PriorBlock, Problem
from spdekit.inference.system import System

NEAR = 1.0  # on the internal scale; the first search has seen what lies this close to its mode
MOST_WORK = 2e8  # in the units of `System.work`, for a rough start that the residuals do not call for


def _leaves_a_pattern(system: System, point: Point, block: PriorBlock) -> bool:
    """Whether the residuals at neighbouring values of an effect tend to have the same sign.

    An effect that follows the data well overshoots a little, so that they tend to have opposite signs.
    """
    problem, pattern = system.problem, block.field.pattern
    h = problem.hyper.natural(point.theta)
    A = problem.design(h)
    scores = problem.derivatives(A @ point.mean + problem.offset, h)[0]
    sums, own = (A.T @ scores)[block.columns], np.zeros(system.pattern.nnz)
    system.sandwich.add_normal(A.data, scores**2, own)  # the products of each residual with itself
    products = sums[pattern.indices] * sums[pattern.columns] - own[system.positions[problem.blocks.index(block)]]
    return bool(products.sum() > 0)


def _restarts(system: System, point: Point) -> Iterator[Floats]:
    """The values that the effects' parameters name, each with the rest of its effect started afresh.

    An effect that is made smooth leaves more to the noise, and any other is given the chance to explain more. A short
    range can only help if the residuals show a pattern, which spares most fields that search.
    """
    problem, hyper, theta = system.problem, system.problem.hyper, point.theta
    noises = [k for part in problem.likelihoods for k in hyper.components(part.slots) if hyper.kinds[k] == "sd"]
    for block in problem.blocks:
        own = hyper.components(block.slots)
        for kind, where, value in hyper.restarts:
            if where.start not in own or np.linalg.norm(value - theta[where]) < NEAR:
                continue
            dear = not system.is_small if hyper.kinds[where.start] == "range" else system.work > MOST_WORK
            if kind == "rough" and dear and not _leaves_a_pattern(system, point, block):
                continue
            start = theta.copy()
            start[noises] = np.maximum(theta, hyper.start)[noises] if kind == "smooth" else theta[noises] - np.log(2)
            start[own], start[where] = hyper.start[own], value
            yield start


def _mirrors(problem: Problem, theta: Floats) -> Iterator[Floats]:
    """The mode with each multiplier's sign changed, and with all of them changed."""
    multipliers = [k for k, kind in enumerate(problem.hyper.kinds) if kind == "multiplier"]
    for flipped in [[k] for k in multipliers] + [multipliers] * (len(multipliers) > 1):
        start = theta.copy()
        start[flipped] *= -1
        yield start


def _swaps(problem: Problem, theta: Floats) -> Iterator[Floats]:
    """The mode with the ranges and sds of two fields exchanged."""
    hyper = problem.hyper
    named = [{hyper.kinds[k]: k for k in hyper.components(block.slots)} for block in problem.blocks]
    fields = [[own["range"], own["sd"]] for own in named if "range" in own and "sd" in own]
    for one, other in combinations(fields, 2):
        start = theta.copy()
        start[one + other] = theta[other + one]
        yield start


def other_starts(system: System, point: Point) -> list[Floats]:
    """Values of θ from which to look for other modes than the one at `point`."""
    return [*_mirrors(system.problem, point.theta), *_restarts(system, point), *_swaps(system.problem, point.theta)]
