"""Where else the posterior of θ may have a mode, given one that has been found.

Several modes arise when the same data have several explanations. Fine variation may be a field or noise, a copy may
have either sign, and of two fields either may be the smooth one. Each start here tells one such other story.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from spdekit.common.arrays import Floats
from spdekit.inference.problem import Problem

NEAR = 1.0  # on the internal scale; the first search has seen what lies this close to its mode


def _restarts(problem: Problem, theta: Floats) -> Iterator[Floats]:
    """Each value that an effect's parameter names in its `restarts`, with the rest of that effect started afresh.

    The effect is given the chance to explain more than it does, so the noise starts smaller.
    """
    hyper, quiet = problem.hyper, theta.copy()
    of_families = np.concatenate([hyper.components(part.slots) for part in problem.likelihoods])
    for k in of_families:
        quiet[k] -= np.log(3) * (hyper.kinds[k] == "sd")
    for block in problem.blocks:
        own = hyper.components(block.slots)
        for where, values in hyper.restarts:
            for value in values if where.start in own else ():
                if np.linalg.norm(value - theta[where]) > NEAR:
                    start = quiet.copy()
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


def other_starts(problem: Problem, theta: Floats) -> list[Floats]:
    """Values of θ from which to look for other modes than the one at `theta`."""
    return [*_mirrors(problem, theta), *_restarts(problem, theta), *_swaps(problem, theta)]
