"""Weighted totals and means of a target's rows: exact where they are linear in a Gaussian field, else from draws."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.common.notices import warn
from spdekit.design.design import Design
from spdekit.design.table import Table
from spdekit.errors import listing
from spdekit.linalg import blas_threads
from spdekit.linalg.scaled import ScaledMatrix
from spdekit.posterior.far_tails import judged, warn_of_far_tail
from spdekit.posterior.marginals.components import Components
from spdekit.posterior.marginals.tables import summary_table
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.observations.given import given_at
from spdekit.posterior.predict.prediction import WIDEST_ROW, family_hyper, rows_at_once
from spdekit.posterior.predict.targets import Chunk, Target
from spdekit.posterior.sampling.draws import ROWS, Joint, check_values
from spdekit.posterior.totals import tails
from spdekit.posterior.totals.grouping import Grouping


class _Sweep:
    """One pass over the target's rows. It counts, for each group, the rows that were used and those that were lost."""

    def __init__(self, specification: Specification, target: Target, grouping: Grouping) -> None:
        self._specification, self._target, self._grouping = specification, target, grouping
        self.weight, self._used, self._lost = np.zeros((3, grouping.size))
        self._ungrouped = 0
        self._causes: dict[str, None] = {}

    def chunks(self, tables: Iterable[tuple[Ints, Table]]) -> Iterator[tuple[Chunk, sp.csc_array]]:
        """Each chunk with the (groups, usable rows) weights."""
        for positions, table in tables:
            W, unknown = self._grouping.weights(positions, table)
            chunk, size = self._target.chunk(self._specification, positions, table), self._grouping.size
            usable = np.searchsorted(positions, chunk.positions)
            finite = usable[~self._target.infinite(chunk)]
            present = np.repeat(np.isin(np.arange(len(positions)), finite), np.diff(W.indptr)) & ~np.isnan(W.data)
            self._lost += np.bincount(W.indices[~present & (W.data != 0)], minlength=size)
            self._used += np.bincount(W.indices[present], minlength=size)
            self._ungrouped += int(unknown[usable].sum())
            self._causes |= dict.fromkeys(fault.cause for fault in chunk.faults)
            if len(finite) < len(usable):
                self._causes["An exposure of zero has no logarithm"] = None
            W.data[~present] = 0.0
            W.eliminate_zeros()
            self.weight += W.sum(axis=1)
            yield chunk, W[:, usable]

    def divisors(self, statistic: str) -> Floats:
        """What each total is divided by; NaN for a group that has no answer."""
        divisors = self.weight if statistic == "mean" else np.ones(len(self.weight))
        return np.where((self._used > 0) & (divisors != 0), divisors, np.nan)

    def warn(self, labels: pd.Index, statistic: str) -> None:
        notes, short, empty = [], self._lost > 0, np.isnan(self.divisors(statistic))
        if short.any():
            lost, among = int(self._lost.sum()), int((self._lost + self._used)[short].sum())
            where = f" in the group{'s' if short.sum() > 1 else ''} {listing(labels[short])}" if len(labels) > 1 else ""
            causes = "".join(f" {cause}." for cause in list(self._causes)[:3])
            notes.append(
                f"{lost:,} of the {among:,} rows or cells{where} have no prediction or no weight, so the {statistic} "
                f"covers only the rest.{causes} Give a weight of zero to those that do not belong."
            )
        if self._ungrouped:
            notes.append(f"{self._ungrouped:,} rows or cells are in no group, as their value of by is missing.")
        if empty.any():
            notes.append(f"The result is NaN for {listing(labels[empty])}, for want of usable rows or of weight.")
        if notes:
            warn("partial_total", " ".join(notes))


def _linear(posterior: Posterior, target: Target, sweep: _Sweep) -> Components:
    """The exact posterior of totals that are linear in the latent field.

    A weighted sum of rows of the design matrix is just another row, whose mean and variance are those of a prediction.
    """
    shape, hyper = (len(sweep.weight), posterior.problem.n), family_hyper(posterior, target.key)
    base, offset, noise = sp.csr_array(shape), np.zeros(shape[0]), np.zeros((shape[0], len(posterior.weights)))
    parts: dict[str, sp.csr_array] = {}
    for chunk, W in sweep.chunks(target.tables(ROWS)):
        base, offset = base + W @ chunk.A.base, offset + W @ chunk.offset
        for name, data in chunk.A.parts.items():
            parts[name] = parts.get(name, sp.csr_array(shape)) + W @ chunk.A.holding(data)
        if target.scale == "observation":
            given = given_at(hyper, chunk.columns)
            noise += W.power(2) @ target.likelihood.variance(np.zeros((W.shape[1], noise.shape[1])), **given)
    A = ScaledMatrix.of(base, parts)
    means = np.column_stack(
        [posterior.problem.design(h, A) @ mean for h, mean in zip(posterior.h.T, posterior.means.T, strict=True)]
    )
    wide = np.diff(A.base.indptr) > WIDEST_ROW
    if wide.any():
        noise[wide] += posterior.solved_variances(A[np.flatnonzero(wide)])
    if not wide.all():
        noise[~wide] += posterior.components(A[np.flatnonzero(~wide)]).sds ** 2
    return Components(means + offset[:, None], np.sqrt(np.maximum(noise, 0)), np.zeros(shape[0]), posterior.weights)


def _among(positions: Ints, marked: Bools, rows: Ints) -> Bools:
    return marked[np.searchsorted(positions, rows)]


def _drawn(target: Target, grouping: Grouping, joint: Joint) -> tuple[Floats, _Sweep]:
    """The (groups, draws) totals."""
    totals = np.empty((grouping.size, len(joint.points)))
    for batch in joint.batches():
        sweep, sums = _Sweep(joint.specification, target, grouping), np.zeros((grouping.size, len(batch.draws)))
        for chunk, W in sweep.chunks(batch.tables(target)):
            weighted = partial(_among, chunk.positions, np.diff(W.indptr) > 0)
            for rows, values in batch.values(target, chunk, weighted):
                block = W[:, np.searchsorted(chunk.positions, rows)]
                groups, local = np.unique(block.indices, return_inverse=True)
                sums[groups] += sp.csc_array((block.data, local, block.indptr), (len(groups), len(rows))) @ values
        totals[:, batch.draws] = sums
    return totals, sweep


def _row_spreads(posterior: Posterior, target: Target, grouping: Grouping, design: Design) -> Floats:
    """`tails.row_spreads` for each group."""
    if not tails.may_have_tails(target):
        return np.zeros((2, grouping.size, 3))
    posterior = posterior.extended(design)
    chunks = _Sweep(posterior.specification, target, grouping).chunks(target.tables(rows_at_once(posterior)))
    with blas_threads(1):
        return tails.row_spreads(posterior, target, chunks, grouping.size)


def aggregate(
    posterior: Posterior,
    target: Target,
    grouping: Grouping,
    statistic: str,
    probs: Floats,
    n: int,
    rng: np.random.Generator,
) -> pd.DataFrame:
    exact = posterior.problem.quadratic and (target.scale == "link" or target.likelihood.is_additive)
    if not exact:
        check_values(n, grouping.size, "groups", "Ask for fewer draws or groups.")
    design, labels = target.design(posterior.specification), grouping.labels(statistic)
    if exact:
        posterior = posterior.extended(design)
        sweep = _Sweep(posterior.specification, target, grouping)
        totals = _linear(posterior, target, sweep)
        divisors = sweep.divisors(statistic)
        safe = np.nan_to_num(divisors, nan=1.0)[:, None]
        scaled = Components(totals.means / safe, totals.sds / np.abs(safe), totals.bends, totals.weights)
        summary, far = judged(scaled.summary, probs)
        summary[np.isnan(divisors)] = np.nan
        if (far := far & ~np.isnan(divisors)).any():
            warn_of_far_tail(f"For {listing(labels[far])}")
    else:
        draws, sweep = _drawn(target, grouping, Joint(posterior, design, n, rng))
        divisors = sweep.divisors(statistic)[:, None]
        draws /= divisors
        with np.errstate(over="ignore", invalid="ignore"):  # in a far tail
            moments = draws.mean(axis=1), draws.std(axis=1, ddof=1)
            summary = np.column_stack([*moments, *np.quantile(draws, probs, axis=1)])
        spreads, answered = _row_spreads(posterior, target, grouping, design) / abs(divisors), ~np.isnan(divisors[:, 0])
        tails.warn_of_tails(draws if answered.all() else draws[answered], spreads[:, answered], labels[answered])
    result = summary_table(summary, labels)
    result.attrs["draws"] = 0 if exact else n
    sweep.warn(labels, statistic)
    return result
