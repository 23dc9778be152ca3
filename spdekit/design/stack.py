"""`Stack`: observations that are linear combinations of the rows of a table of effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.common.arrays import Ints
from spdekit.design.stack_parts import ColumnSet, agreed, as_matrix, drop_unused, merge_duplicates, pile
from spdekit.design.table import Table
from spdekit.errors import InputError, listing

if TYPE_CHECKING:
    from spdekit.typing import MatrixLike, TableLike


def _pairs(A: object, effects: object) -> tuple[list[Any], list[ColumnSet]]:
    if not isinstance(A, list | tuple) and not isinstance(effects, list | tuple):
        A, effects = [A], [effects]
    if not (isinstance(A, list | tuple) and isinstance(effects, list | tuple)):
        raise InputError("A and effects must both be lists, as in A=[A, 1], effects=[index, {'cov': values}].")
    if len(A) != len(effects) or not A:
        raise InputError(f"A has {len(A)} entries and effects has {len(effects)}. Give one or more pairs.")
    matrices = [as_matrix(matrix, f"A[{k}]") for k, matrix in enumerate(A)]
    return matrices, [ColumnSet(block, f"effects[{k}]") for k, block in enumerate(effects)]


def _row_count(data: ColumnSet, matrices: Sequence[sp.csr_array | float], blocks: Sequence[ColumnSet]) -> int:
    """The number of observations, after checking that all the sizes agree."""
    lengths = dict(data.lengths)
    for k, (matrix, block) in enumerate(zip(matrices, blocks, strict=True)):
        if isinstance(matrix, float):
            lengths |= block.lengths
        else:
            lengths[f"rows of A[{k}]"] = matrix.shape[0]
            rule = "Each column of a matrix needs one row of its effects."
            agreed({f"columns of A[{k}]": matrix.shape[1], **block.lengths}, rule)
    rows = agreed(lengths, "The data, each matrix, and the effects beside a scalar A need a row for each observation.")
    if rows is None:
        raise InputError("The size of the stack is ambiguous, as everything in it is a scalar. Give one as a vector.")
    return rows


class Stack:
    """Data together with their predictor η* = A₁η₁ + A₂η₂ + ..., where ηₖ is the formula evaluated on ``effects[k]``.

    A name that an entry of `effects` lacks, or a missing value, means no effect. Vectors pair up by position, and a
    scalar is repeated as often as needed.

    Parameters
    ----------
    data : dict or DataFrame
        A row for each observation: the response, and the family's columns such as trials.
    A : list of matrices or numbers
        Each has a row for each observation. A number is that multiple of the identity.
    effects : list of dicts or DataFrames
        For each matrix, a row for each of its columns: node numbers from `make_index`, covariates, offsets.
    tag : str
        Names these rows, for `index`, `Fit.predict` and a dict of families.
    compress : bool
        Merge equal rows of effects, adding up their columns of A.
    remove_unused : bool
        Drop the rows of effects whose column of A is zero.
    """

    def __init__(
        self,
        data: TableLike,
        A: MatrixLike | Sequence[MatrixLike],
        effects: TableLike | Sequence[TableLike],
        *,
        tag: str | None = None,
        compress: bool = True,
        remove_unused: bool = True,
    ) -> None:
        if tag is not None and not isinstance(tag, str):
            raise InputError(f"tag must be text, such as 'est', not {tag!r}.")
        observations, (matrices, blocks) = ColumnSet(data, "data"), _pairs(A, effects)
        rows = _row_count(observations, matrices, blocks)
        matrices = [m * sp.eye_array(rows, format="csr") if isinstance(m, float) else m for m in matrices]
        frames = [block.frame(matrix.shape[1]) for matrix, block in zip(matrices, blocks, strict=True)]
        self._data = observations.frame(rows)
        self._tags = {} if tag is None else {tag: np.arange(rows)}
        self._labels = {} if tag is None else {tag: self._data.index}
        self._reduce(sp.hstack(matrices, format="csr"), pile(frames), compress, remove_unused)

    def _reduce(self, A: sp.csr_array, effects: pd.DataFrame, compress: bool, remove_unused: bool) -> None:
        A = sp.csr_array(A)
        A.sum_duplicates()
        A.eliminate_zeros()
        if compress:
            A, effects = merge_duplicates(A, effects)
        if remove_unused:
            A, effects = drop_unused(A, effects)
        self._A, self._effects, self._compress, self._remove_unused = A, effects, compress, remove_unused

    def join(*stacks: Stack) -> Stack:
        """The stacks' observations in sequence, numbered from zero. A tag that several share gathers their rows.

        The result is compressed, or loses its unused effects, if all of the stacks asked for that.
        """
        if not stacks or not all(isinstance(stack, Stack) for stack in stacks):
            raise InputError("Stack.join takes one or more stacks, as in Stack.join(a, b) or Stack.join(*stacks).")
        joined, start = Stack.__new__(Stack), 0
        joined._data, joined._tags, joined._labels = pile([stack._data for stack in stacks]), {}, {}
        for stack in stacks:
            for tag, rows in stack._tags.items():
                if tag in joined._tags:
                    joined._tags[tag] = np.append(joined._tags[tag], start + rows)
                    joined._labels[tag] = joined._labels[tag].append(stack._labels[tag])
                else:
                    joined._tags[tag], joined._labels[tag] = start + rows, stack._labels[tag]
            start += len(stack._data)
        joined._reduce(
            sp.block_diag([stack._A for stack in stacks], format="csr"),
            pile([stack._effects for stack in stacks]),
            all(stack._compress for stack in stacks),
            all(stack._remove_unused for stack in stacks),
        )
        return joined

    @property
    def A(self) -> sp.csr_array:
        """A copy of the matrix, with a row for each row of `data` and a column for each row of `effects`."""
        return self._A.copy()

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the observations."""
        return self._data.copy()

    @property
    def effects(self) -> pd.DataFrame:
        """A copy of the table on which the right side of a formula is evaluated."""
        return self._effects.copy()

    def index(self, tag: str) -> Ints:
        """The zero-based positions of the rows of `data` and `A` that have this tag."""
        if not isinstance(tag, str) or tag not in self._tags:
            raise InputError(f"The stack has no tag {tag!r}. It has {listing(self._tags, 20) or 'none'}.")
        return self._tags[tag].copy()

    def __repr__(self) -> str:
        tags = ", ".join(f"{tag!r} ({len(rows):,} rows)" for tag, rows in self._tags.items())
        return (
            f"Stack of {len(self._data):,} observations on {len(self._effects):,} rows of effects\n"
            f"  data: {listing(self._data.columns, 12) or 'none'}\n"
            f"  effects: {listing(self._effects.columns, 12) or 'none'}\n"
            f"  tags: {tags or 'none'}"
        )


def table_of(stack: Stack, tag: str | None = None) -> Table:
    """All rows, or those of a tag under the labels that they had before any join. Nothing is copied."""
    table = Table(stack._data, stack._effects, stack._A)
    if tag is None:
        return table
    table = table.take(stack.index(tag))
    return replace(table, data=table.data.set_axis(stack._labels[tag]))


def tags_of(stack: Stack) -> dict[str, tuple[Ints, pd.Index]]:
    """For each tag, the positions of its rows and their labels."""
    return {tag: (rows, stack._labels[tag]) for tag, rows in stack._tags.items()}


def stack_from(table: Table, tags: Mapping[str, tuple[Ints, pd.Index]]) -> Stack:
    """The inverse of `table_of` and `tags_of`: a stack that holds exactly these, with nothing merged or dropped."""
    stack = Stack.__new__(Stack)
    stack._data, stack._effects, stack._A = table.data, table.covariates, table.A
    stack._tags = {tag: rows for tag, (rows, _) in tags.items()}
    stack._labels = {tag: labels for tag, (_, labels) in tags.items()}
    stack._compress = stack._remove_unused = False
    return stack
