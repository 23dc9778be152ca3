"""Sums that a default holds at zero although the data say otherwise."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Bools, Floats
from spdekit.inference.problem import PriorBlock
from spdekit.latent.supports.base import Support
from spdekit.posterior.checks.findings import Finding, rounded
from spdekit.posterior.checks.naming import level_names
from spdekit.posterior.checks.typical import Residuals
from spdekit.posterior.mixture import Posterior

SURE = 4.0  # standard errors, for a single sum


def _score_test(moves: sp.sparray, residuals: Residuals) -> tuple[Floats, Floats, Bools]:
    """For each column of moves in η: its z-score, the shift that the data ask for, and whether that matters."""
    squares, touched = moves.multiply(moves).T, abs(moves.sign()).T
    scores, precisions = moves.T @ residuals.scores, squares @ residuals.precisions + 1e-300
    # The data may be more scattered than the family allows. That is judged about each group's own mean.
    scatter = squares @ residuals.scores**2 - scores**2 / np.maximum(touched.sum(axis=1), 1)
    z = scores / np.sqrt(np.maximum(precisions * max(scatter.sum() / precisions.sum(), 1), scatter))
    # The shift and the posterior variance of η, as weighted means over each group's rows.
    shifts = np.abs(scores) / np.sqrt(precisions) / np.sqrt(touched @ residuals.precisions + 1e-300)
    variances = squares @ (residuals.precisions * residuals.variances) / precisions
    return z, shifts, (z**2 > SURE**2 + 2 * np.log(len(z))) & (shifts**2 > variances)


def _pooled(null: sp.csc_array, support: Support) -> sp.csc_array:
    """The sum of the directions that move the same group of levels, as one island does at every time."""
    moved = sp.csc_array(null != 0)
    levels = next(support.factors(np.minimum.reduceat(moved.indices, moved.indptr[:-1])))[1]
    group = np.unique(np.column_stack([levels, np.diff(moved.indptr)]), axis=0, return_inverse=True)[1].ravel()
    return null @ sp.csc_array((np.ones(len(group)), (np.arange(len(group)), group)))


def _wording(specification: Specification, block: PriorBlock) -> tuple[str, str]:
    """Where an effect sums to zero, and how to give it the levels that it lacks."""
    name, support = block.name, specification.design.supports[block.name]
    layered, islands = (
        bool(support.layers),
        len(block.field.constraints) > support.size // next(support.strides())[0].size,
    )
    where = " in each connected group of levels" * islands + " at each time or replicate" * layered
    remedy = "Give each group its own level with a fixed factor." if islands or layered else "Add an intercept."
    remedy += " For islands, make its column from graph.components." * islands
    remedy += " For times or replicates, add C(column) to the formula." * layered
    calls = (call for part in specification.parts.values() for call in part.formula.calls)
    if any(call.weights is not None and specification.design.source(call.name) == name for call in calls):
        remedy += " Multiply that term by the effect's weights=."
    return where, remedy


def _finding(
    specification: Specification, block: PriorBlock, null: sp.csc_array, residuals: Residuals
) -> Finding | None:
    z, shifts, off = _score_test(residuals.A[:, block.columns] @ null, residuals)
    if not off.any():
        return None
    levels = level_names(specification, block.name, abs(null) @ off.astype(float) > 0)
    where, remedy = _wording(specification, block)
    problem = (
        f"By default {block.name} sums to zero{where}. For {levels} the data lie up to "
        f"{rounded(shifts[off].max(), 2)} from the fit on the link scale, and no other term can make that up."
    )
    differ = len(block.field.constraints) > 1 and z.min() < -1 and z.max() > 1
    return Finding("constraint", block.name, bool(differ), problem, remedy)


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
        support, null = specification.design.supports[block.name], block.field.null
        nulls = [_pooled(null, support), null] if support.layers else [null]
        if found := [finding for one in nulls if (finding := _finding(specification, block, one, residuals))]:
            yield max(found, key=lambda finding: finding.serious)
