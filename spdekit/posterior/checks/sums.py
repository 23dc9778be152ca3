"""Sums that a default holds at zero although the data say otherwise."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from spdekit.posterior.checks.findings import Finding, rounded
from spdekit.posterior.checks.naming import level_names
from spdekit.posterior.checks.typical import Residuals
from spdekit.posterior.mixture import Posterior

SURE = 4.0  # standard errors, for a single sum


def held_at_zero(posterior: Posterior, fewest: int = 1) -> Iterator[Finding]:
    """A score test of each level that a constraint removes, in the effects that have at least `fewest` constraints.

    It is serious if the groups differ from each other. A level that they all lack comes from a formula without the
    matching fixed term, which is the user's own choice.
    """
    specification = posterior.specification
    blocks = [
        block
        for block in posterior.problem.blocks[:-1]
        if specification.definitions[block.name].sums_by_default and len(block.field.constraints) >= fewest
    ]
    if not blocks:
        return
    residuals = Residuals.of(posterior)
    for block in blocks:
        null = block.field.null
        moves = residuals.A[:, block.columns] @ null
        squares = moves.multiply(moves).T
        scores, precisions = moves.T @ residuals.scores, squares @ residuals.precisions + 1e-300
        z = scores / np.sqrt(np.maximum(precisions, squares @ residuals.scores**2))
        # The shift of η that the data ask for and its posterior variance, as weighted means over each group's rows.
        total = moves.sign().multiply(moves.sign()).T @ residuals.precisions + 1e-300
        shifts = np.abs(scores) / np.sqrt(precisions) / np.sqrt(total)
        variances = squares @ (residuals.precisions * residuals.variances) / precisions
        off = (z**2 > SURE**2 + 2 * np.log(len(z))) & (shifts**2 > variances)
        if off.any():
            where = level_names(specification, block.name, abs(null) @ off.astype(float) > 0)
            yield Finding(
                "constraint",
                block.name,
                bool(len(block.field.constraints) > 1 and z.min() < -1 and z.max() > 1),
                f"By default {block.name} sums to zero in each connected group of levels, at each time or replicate. "
                f"For {where} the data lie up to {rounded(shifts[off].max(), 2)} from the fit on the link scale, and "
                "no other term can make that up.",
                "Give each group its own level with a fixed term: C(column) for a time or replicate, or for islands a "
                "column made from graph.components. A single group needs an intercept. Multiply it by any weights=.",
            )
