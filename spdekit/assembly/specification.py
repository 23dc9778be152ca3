"""A model together with its data, in which nothing is left to defaults."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import InitVar, dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spdekit.assembly.blueprint import Blueprint
from spdekit.assembly.coefficients import Coefficients
from spdekit.assembly.parts import Part
from spdekit.common.arrays import Floats
from spdekit.design.design import Design, Predictor, Rows
from spdekit.design.stack import Stack
from spdekit.hyper import HyperSpace
from spdekit.inference.problem import DesignBlock, LikelihoodBlock, PriorBlock, Problem
from spdekit.latent.base import LatentModel
from spdekit.latent.definition import Definition, definition_of
from spdekit.latent.loadings import CommonScale
from spdekit.linalg.scaled import ScaledMatrix


@dataclass(frozen=True, eq=False)
class Specification:
    """Everything that fitting and prediction need to know of a model and its data.

    Attributes
    ----------
    blueprint : Blueprint
        The model as the user stated it.
    parts, predictors : dict
        The data and the formula's terms, for each likelihood.
    latents : dict
        Each effect's latent model. With ``replicate=`` it is the product of the user's model and the replicates.
    design : Design
        Turns any table into rows of the linear predictor.
    coefficients, hyper
        The priors of the fixed effects and of the hyperparameters.
    fitted_rows : dict, optional
        The design's rows for the data, if the caller has them; that saves locating them in the meshes again.
        `dataclasses.replace` does not carry them over, so a copy with another design finds its own.
    """

    blueprint: Blueprint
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

    @cached_property
    def definitions(self) -> dict[str, Definition]:
        return {name: definition_of(latent) for name, latent in self.latents.items()}

    @cached_property
    def design_blocks(self) -> dict[str, DesignBlock]:
        """How each effect that `Design.varies` depends on θ. A copy has its source's loadings as well as its scale."""
        design, slots, blocks = self.design, self.hyper.slots, {}
        for name, own in self.definitions.items():
            if (loadings := own.loadings(design.supports[name])) is not None:
                blocks[name] = DesignBlock(design.slices[name], ((loadings, slots[name]),))
        for name, source in design.copies.items():
            inherited = blocks[source].factors if source in blocks else ()
            blocks[name] = DesignBlock(design.slices[source], (*inherited, (CommonScale(), slots[name])))
        return blocks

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
        likelihoods = []
        for key, part in self.parts.items():
            A, offset = self.linear(rows[key])
            matrices.append(A)
            offsets.append(offset + part.likelihood.offset(**part.columns))
            where = slice(first, first := first + len(part.y))
            likelihoods.append(LikelihoodBlock(where, part.likelihood, part.y, part.columns, self.hyper.slots[key]))
        blocks = [
            PriorBlock(name, self.design.slices[name], own.prior(self.design.supports[name]), self.hyper.slots[name])
            for name, own in self.definitions.items()
        ]
        n = self.design.n_random
        blocks.append(PriorBlock("fixed", slice(n, n + self.design.n_fixed), self.coefficients.field, slice(0, 0)))
        A, offset = ScaledMatrix.vstack(matrices), np.concatenate(offsets)
        return Problem(A, offset, tuple(blocks), tuple(likelihoods), self.design_blocks, self.hyper)
