"""A model together with its data, in which nothing is left to defaults."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import InitVar, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from spdekit.assembly.coefficients import Coefficients
from spdekit.assembly.parts import Part
from spdekit.common.arrays import Floats
from spdekit.design.design import Design, Predictor, Rows
from spdekit.design.stack import Stack
from spdekit.hyper import HyperSpace
from spdekit.inference.problem import Block, Likelihood, Problem
from spdekit.latent.base import LatentModel
from spdekit.linalg.scaled import ScaledMatrix


@dataclass(frozen=True, eq=False)
class Specification:
    """`parts` and `predictors` are keyed by likelihood. `latents` has the effects' priors, replicates included.

    Passing the `fitted_rows` saves locating them again. `dataclasses.replace` does not carry them over, so a copy with
    another design finds its own.
    """

    parts: Mapping[str, Part]
    predictors: Mapping[str, Predictor]
    latents: Mapping[str, LatentModel]
    design: Design
    coefficients: Coefficients
    hyper: HyperSpace
    stack: Stack | None = None
    fitted_rows: InitVar[Mapping[str, Rows] | None] = None

    def __post_init__(self, fitted_rows: Mapping[str, Rows] | None) -> None:
        if fitted_rows is not None:
            object.__setattr__(self, "problem", self._assemble(fitted_rows))

    def linear(self, rows: Rows) -> tuple[ScaledMatrix, Floats]:
        """The rows as η = Ax + offset in the engine's latent vector x, which ends with the fixed effects."""
        Z, fixed = rows.Z, sp.csr_array(rows.X @ self.coefficients.T)
        base = sp.hstack([Z.base, fixed], format="csr")
        parts = {name: np.zeros(base.nnz) for name in Z.parts}
        for name, data in parts.items():
            data[base.indices < Z.base.shape[1]] = Z.parts[name]
        return ScaledMatrix(base, parts), rows.offset + rows.X @ self.coefficients.mean

    @cached_property
    def problem(self) -> Problem:
        return self._assemble({key: self.design.rows(self.predictors[key], p.fitted) for key, p in self.parts.items()})

    def _assemble(self, rows: Mapping[str, Rows]) -> Problem:
        matrices, offsets, first = [], [], 0
        likelihoods: list[Any] = []
        for key, part in self.parts.items():
            A, offset = self.linear(rows[key])
            matrices.append(A)
            offsets.append(offset + part.family._offset(**part.columns))
            where = slice(first, first := first + len(part.y))
            likelihoods.append(Likelihood(where, part.family, part.y, part.columns, self.hyper.slots[key]))
        blocks = [
            Block(name, self.design.slices[name], latent._gmrf(self.design.supports[name]), self.hyper.slots[name])
            for name, latent in self.latents.items()
        ]
        n = self.design.n_random
        blocks.append(Block("fixed", slice(n, n + self.design.n_fixed), self.coefficients.field, slice(0, 0)))
        return Problem(
            ScaledMatrix.vstack(matrices), np.concatenate(offsets), tuple(blocks), tuple(likelihoods), self.hyper
        )
