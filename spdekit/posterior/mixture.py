"""The posterior of the latent field: a mixture over points in θ, each with a mean and a sparse covariance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Bools, Floats, Ints, Numbers
from spdekit.design.design import Design
from spdekit.errors import FitError
from spdekit.inference.approximation import Approximation, FixedSites, Point, Sites
from spdekit.inference.discrepancy import laplace_sites
from spdekit.inference.evaluator import Evaluator, evaluate
from spdekit.inference.integration.integral import Integral
from spdekit.inference.laplace import Laplace
from spdekit.inference.skewness import ThirdCumulant
from spdekit.inference.system import System
from spdekit.linalg import blas_threads
from spdekit.linalg.products import row_quadratics
from spdekit.linalg.scaled import ScaledMatrix
from spdekit.posterior.marginals.components import Components, bend_for


class Posterior:
    """The latent field given the data: a weighted mixture with one nearly normal component for each of K points in θ.

    Attributes
    ----------
    weights : (K,)
    h : (len(h), K)
        The natural hyperparameters at each point.
    modes, means : (n, K)
        Of the latent field. They are the same array if the data are Gaussian.
    covariances : (nnz, K)
        Of the latent field, but only at the entries of the system's pattern. Those are enough for the variance of a
        fitted row and of most new ones.
    sites : list of Sites, or None
        For each point, if the components come from expectation propagation and not from the Laplace approximation.
    """

    def __init__(
        self, specification: Specification, system: System, integral: Integral, points: Sequence[Point], threads: int
    ) -> None:
        self.specification, self.system, self.integral, self.threads = specification, system, integral, threads
        self.problem, self.weights = system.problem, integral.weights
        self.h = specification.hyper.natural(integral.thetas.T)
        self.means = np.column_stack([point.mean for point in points])
        self.modes = self.means if self.problem.quadratic else np.column_stack([point.mode for point in points])
        self.covariances = np.column_stack([point.covariance for point in points])
        self.sites = [point.sites for point in points if point.sites is not None] or None
        self._narrow: Posterior | None = None

    @classmethod
    def at(
        cls,
        specification: Specification,
        system: System,
        integral: Integral,
        threads: int,
        sites: Sequence[Sites] | None = None,
    ) -> Posterior:
        """Condition the latent field on the data, or on `sites` that stand for them, at points in θ that are known."""
        with blas_threads(1):
            if sites is not None:
                pairs = zip(integral.thetas, sites, strict=True)
                points = [FixedSites(system, theta, own, threads=threads).point() for theta, own in pairs]
            else:
                first = evaluate(system, (integral.thetas[0], None), threads)
                jobs = [(theta, first.start(theta)) for theta in integral.thetas[1:]]
                points = [first, *(point for point in Evaluator(system, threads).many(jobs) if point is not None)]
        if len(points) < len(integral.thetas):
            raise FitError("The posterior precision is singular at some of the fitted hyperparameters.")
        return cls(specification, system, integral, points, threads)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name not in ("third_cumulant", "propagated")}

    def extended(self, design: Design) -> Posterior:
        """The posterior on supports with further levels. They have no data, so that of θ stays as it is."""
        if design is self.specification.design:
            return self
        specification = replace(self.specification, design=design)
        return self.at(
            specification,
            System(specification.problem, self.system.analysis.solver),
            self.integral,
            self.threads,
            self.sites,
        )

    def widened(self, entries: tuple[Ints, Ints]) -> Posterior:
        """The same posterior, with its covariance known at these entries too."""
        system = System(self.problem, self.system.analysis.solver, entries)
        wider = self.at(self.specification, system, self.integral, self.threads, self.sites)
        wider._narrow = self._narrow or self
        return wider

    def gaussian(self, k: int) -> Approximation:
        """The factorised Gaussian approximation at point k."""
        theta = self.integral.thetas[k]
        if self.sites is not None:
            return FixedSites(self.system, theta, self.sites[k], threads=self.threads)
        return Laplace(self.system, theta, self.modes[:, k].copy(), threads=self.threads)

    def sites_at(self, k: int) -> Sites:
        """What stands in for the likelihoods in the Gaussian at point k."""
        return laplace_sites(self.problem, self.h[:, k], self.modes[:, k]) if self.sites is None else self.sites[k]

    @cached_property
    def propagated(self) -> Posterior:
        """The same mixture with components from expectation propagation, unless that is needless or fails."""
        if self.problem.quadratic or self.sites is not None:
            return self
        jobs = [(theta, self.sites_at(k)) for k, theta in enumerate(self.integral.thetas)]
        with blas_threads(1):
            found = Evaluator(self.system, self.threads).many(jobs)
        points = [point for point in found if point is not None]
        if len(points) < len(found):
            return self
        return Posterior(self.specification, self.system, self.integral, points, self.threads)

    def lacking(self, A: ScaledMatrix) -> Bools:
        """The rows whose variance needs entries of the covariance that are not on the pattern."""
        return row_quadratics(self.system.pattern, self.covariances[:, :0], A.base)[1]

    def components(self, A: ScaledMatrix, offset: Numbers = 0.0) -> Components:
        """The marginals of Ax + offset. Variances that the pattern cannot give are solved for."""
        if A.parts:
            matrices = [self.problem.design(h, A) for h in self.h.T]
            means = np.column_stack([matrix @ mean for matrix, mean in zip(matrices, self.means.T, strict=True)])
            found = [row_quadratics(self.system.pattern, self.covariances[:, [k]], M) for k, M in enumerate(matrices)]
            variances, lacking = np.hstack([variance for variance, _ in found]), found[0][1]
        else:
            means = A.base @ self.means
            variances, lacking = row_quadratics(self.system.pattern, self.covariances, A.base)
        if lacking.any():
            variances[lacking] = self.solved_variances(A[np.flatnonzero(lacking)])
        sds = np.sqrt(np.maximum(variances, 0))
        return Components(means + np.reshape(offset, (-1, 1)), sds, self._bends(A, variances), self.weights)

    def solved_variances(self, A: ScaledMatrix) -> Floats:
        """The variances of Ax at each point, by solving with the factor: slow, but right for any rows."""
        variances = np.empty((A.base.shape[0], len(self.weights)))
        block = max(10_000_000 // self.problem.n, 1)
        with blas_threads(1):
            for k, h in enumerate(self.h.T):
                factor, matrix = self.gaussian(k).mode.factor, self.problem.design(h, A)
                for at in range(0, len(variances), block):
                    dense = matrix[at : at + block].T.toarray()
                    variances[at : at + block, k] = (dense * factor.solve(dense)).sum(axis=0)
        return variances

    @cached_property
    def third_cumulant(self) -> ThirdCumulant:
        """Gives the skewness of any rows. It is large, so it is not pickled."""
        if self._narrow is not None:  # so that a row's skewness does not depend on what else is predicted
            return self._narrow.third_cumulant
        with blas_threads(1):
            return ThirdCumulant(self.gaussian(self.central), self.threads)

    @property
    def central(self) -> int:
        """The point that is nearest the mode of θ."""
        steps = self.integral.thetas - self.integral.mode
        return int(np.argmin(((steps @ self.integral.curvature) * steps).sum(axis=1)))

    def _bends(self, A: ScaledMatrix, variances: Floats) -> Floats:
        """How far each row's marginal is skewed. That is found at the central point, and used for all."""
        if self.problem.quadratic:
            return np.zeros(len(variances))
        cumulant = self.third_cumulant(self.problem.design(self.h[:, self.central], A))
        variance = variances[:, self.central]
        return bend_for(
            np.divide(cumulant, np.abs(variance) ** 1.5, out=np.zeros(len(variance)), where=variance > 1e-200)
        )

    def effect(self, name: str) -> Components:
        """The marginals of an effect's latent values; for a copy or an effect with loadings, times those."""
        design = self.specification.design
        columns = design.slices[design.source(name)]
        rows = sp.eye_array(columns.stop - columns.start, self.problem.n, k=columns.start, format="csr")
        return self.components(ScaledMatrix(0 * rows, {name: rows.data}) if design.varies(name) else ScaledMatrix(rows))

    def fixed(self) -> Components:
        """The marginals of the fixed effects, as the user's formula defines them."""
        coefficients = self.specification.coefficients
        before = sp.csr_array((len(coefficients.names), self.specification.design.n_random))
        rows = sp.hstack([before, sp.csr_array(coefficients.T)], format="csr")
        return self.components(ScaledMatrix(rows), coefficients.mean)
