"""Joint draws of the latent field, and of a target's rows, in pieces of bounded size."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spdekit.assembly.specification import Specification
from spdekit.common.arguments import as_count
from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.design.design import Design
from spdekit.design.table import Table
from spdekit.errors import InputError
from spdekit.hyper.parameter import by_name
from spdekit.linalg import blas_threads
from spdekit.linalg.products import row_quadratics
from spdekit.posterior.marginals.components import normal_rule
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.predict.targets import Chunk, Target
from spdekit.posterior.sampling.chains import MAX_VALUES
from spdekit.posterior.sampling.extension import Extension

BATCH = 25_000_000  # latent values × draws held at once; each batch costs a pass over the target
BLOCK = 250_000  # rows × draws evaluated at once
ROWS = 100_000  # read and located at once
FEWEST_DRAWS = 20
MOST_SKEW = 0.9  # as in the marginals

_Z, _W = normal_rule(0.25, 40)
_ARCH = np.sqrt(_Z**2 + 4)


def _bowl(z: Floats) -> Floats:
    """A stand-in for z² - 1 that grows only linearly in the tails.

    For a standard normal z it has the same mean, and the same covariance with z², so it adds the same skewness.
    """
    return (np.sqrt(z * z + 4) - _W @ _ARCH) * (2 / (_W @ (_ARCH * (_Z**2 - 1))))


def check_values(n: int, width: int, what: str, remedy: str) -> None:
    if n * width > MAX_VALUES:
        raise InputError(f"{n:,} draws of {width:,} {what} would pass the limit of {MAX_VALUES:,} numbers. {remedy}")


def enough_draws(n: int) -> int:
    if as_count(n, "n") < FEWEST_DRAWS:
        raise InputError(f"n must be at least {FEWEST_DRAWS} for the draws to say anything about a tail, not {n}.")
    return int(n)


def _observed_variances(posterior: Posterior, k: int) -> Floats:
    A = posterior.problem.design(posterior.h[:, k])
    return np.maximum(row_quadratics(posterior.system.pattern, posterior.covariances[:, [k]], A)[0][:, 0], 1e-100)


def _skewness_per_sd(posterior: Posterior) -> Floats:
    """The first-order skewness of each observation's η over its sd, which changes little with θ."""
    k = posterior.central
    return (
        posterior.third_cumulant(posterior.problem.design(posterior.h[:, k])) / _observed_variances(posterior, k) ** 2
    )


class _Conditional:
    """Draws of the latent field at one point in θ.

    For Gaussian data a draw is the mean plus d ~ N(0, Σ). Other data skew the posterior, and the draw is

        mean + d + ΣAᵀ(ℓ‴ ∘ ((Ad)² - v)) / 6,

    where v are the variances of the observations' η, and ℓ‴ the third derivatives of their log likelihoods. The
    quadratic term gives any aᵀx the third cumulant Σᵢ ℓᵢ‴ cov(aᵀx, ηᵢ)³, as in the marginals. Being a product with Σ,
    it keeps the constraints. A parabola would fold the far tails back, so `_bowl` takes its place, and large skewness
    is capped.
    """

    def __init__(self, posterior: Posterior, k: int, skewness_per_sd: Floats | None) -> None:
        gaussian = posterior.gaussian(k)
        self._factor, self._A, self._mean = gaussian.mode.factor, gaussian.A, posterior.means[:, [k]]
        self._pull = None
        if skewness_per_sd is not None:
            variances = _observed_variances(posterior, k)
            self._sd = np.sqrt(variances)
            excess = np.maximum(np.abs(skewness_per_sd) * self._sd / MOST_SKEW, 1e-8)
            self._pull = gaussian.mode.derivatives[2] * variances / 6 * np.tanh(excess) / excess

    def fill(self, out: Floats, rows: Ints | slice, rng: np.random.Generator) -> None:
        """Put a draw in these rows of each column."""
        step = max(2_000_000 // max(self._A.shape), 1)
        for start in range(0, out.shape[1], step):
            part = out[:, start : start + step]
            d = self._factor.spread(rng.standard_normal((part.shape[1], self._factor.noise_size)).T)
            if self._pull is not None:
                d = d + self._factor.solve(self._A.T @ (self._pull[:, None] * _bowl(self._A @ d / self._sd[:, None])))
            part[rows] = self._mean + d


@dataclass(frozen=True, eq=False)
class Batch:
    """As many draws as are held in memory at once.

    Attributes
    ----------
    specification : Specification
        With the levels and times that the draws have.
    draws : int array
        Their numbers among all the draws.
    x, h
        Their latent fields, and the natural hyperparameters of their integration points, in columns.
    entropy
        Seeds the noise of new observations.
    """

    specification: Specification
    draws: Ints
    x: Floats
    h: Floats
    entropy: tuple[int, ...]

    @property
    def _block(self) -> int:
        return max(BLOCK // len(self.draws), 1)

    @cached_property
    def _loadings(self) -> dict[str, Floats]:
        """For each term whose design depends on θ, the loadings of each draw in columns."""
        return {name: block.at_each(self.h) for name, block in self.specification.design_blocks.items()}

    def _term(self, name: str, part: sp.csr_array) -> Floats:
        """What such a term adds to η, from its part of some rows. Only the values that they touch are multiplied."""
        columns = self.specification.design_blocks[name].columns
        part, x = part[:, columns], self.x[columns]
        used = np.unique(part.indices)
        return part[:, used] @ (np.broadcast_to(self._loadings[name], x.shape)[used] * x[used])

    def tables(self, target: Target) -> Iterator[tuple[Ints, Table]]:
        """The target's rows, cut only between blocks."""
        return target.tables(max(ROWS // self._block, 1) * self._block)

    def values(
        self, target: Target, chunk: Chunk, wanted: Callable[[Ints], Bools] | None = None
    ) -> Iterator[tuple[Ints, Floats]]:
        """Positions among the target's rows, and their (rows, draws) values on its scale, a block at a time.

        Each block of positions has its own stream of noise, so the draws do not depend on the chunks. The stream also
        depends on what the rows are, or other rows in another call would get the same noise.
        """
        blocks = chunk.positions // self._block
        part = list(self.specification.parts).index(target.key)
        for rows in np.split(np.arange(len(blocks)), np.flatnonzero(np.diff(blocks)) + 1):
            kept = np.ones(len(rows), bool) if wanted is None else wanted(chunk.positions[rows])
            if not kept.any():
                continue
            if target.scale == "observation":
                rng = np.random.default_rng([*self.entropy, part, int(blocks[rows[0]]), self._checksum(chunk, rows)])
                yield chunk.positions[rows[kept]], self._evaluate(target, chunk, rows, rng)[kept]
            else:
                yield chunk.positions[rows[kept]], self._evaluate(target, chunk, rows[kept], None)

    @cached_property
    def _probe(self) -> Floats:
        return np.cos(np.arange(len(self.x)))

    def _checksum(self, chunk: Chunk, rows: Ints) -> int:
        """Tells these rows from others, by their η at an arbitrary latent field. Rounding makes it portable."""
        values = [chunk.A[rows].base @ self._probe + chunk.offset[rows], *(v[rows] for v in chunk.columns.values())]
        return zlib.crc32((np.round(values, 6) + 0.0).tobytes())

    def _evaluate(self, target: Target, chunk: Chunk, rows: Ints, rng: np.random.Generator | None) -> Floats:
        hyper, A = self.specification.hyper, chunk.A[rows]
        eta = A.base @ self.x
        eta += chunk.offset[rows, None]
        for name, data in A.parts.items():
            eta += self._term(name, A.holding(data))
        if target.scale == "link":
            return eta
        given = by_name(hyper.owners[target.key], self.h[hyper.slots[target.key]])
        given |= {role: values[rows, None] for role, values in chunk.columns.items()}
        with np.errstate(over="ignore"):
            if rng is not None:
                return target.likelihood.sample(rng, eta, **given)
            return target.likelihood.mean(eta, **given)


class Joint:
    """n independent draws from the mixture, on a `design` that may have further levels and times.

    The fitted latent field is drawn first and the new levels given it, each effect with random numbers of its own. So
    with one seed, what two sets of draws have in common is the same in both.

    Attributes
    ----------
    points : (n,)
        The integration point of each draw.
    specification : Specification
        With that design.
    size : int
        The length of its latent vector.
    """

    def __init__(self, posterior: Posterior, design: Design, n: int, rng: np.random.Generator) -> None:
        check_values(n, 10, "values", "Ask for fewer draws.")
        self._posterior, self._entropy = posterior, int(rng.integers(2**63))
        self._extension = Extension(posterior.specification, design, self._entropy)
        self.specification, self.size = self._extension.specification, self._extension.size
        self.points = rng.choice(len(posterior.weights), n, p=posterior.weights)

    def batches(self) -> Iterator[Batch]:
        """In the order of the points, so that each is factorised once."""
        posterior, extension, rng = self._posterior, self._extension, np.random.default_rng(self._entropy)
        order, size = np.argsort(self.points, kind="stable"), max(BATCH // self.size, 1)
        skewness, current = None if posterior.problem.quadratic else _skewness_per_sd(posterior), -1
        for start in range(0, len(order), size):
            draws = order[start : start + size]
            x, points = np.empty((self.size, len(draws))), self.points[draws]
            with blas_threads(1):
                for k, first, count in zip(*np.unique(points, return_index=True, return_counts=True), strict=True):
                    if k != current:
                        current, conditional = k, _Conditional(posterior, k, skewness)
                        fill_new = extension.at(posterior.h[:, k])
                    own = slice(first, first + count)
                    conditional.fill(x[:, own], extension.fitted, rng)
                    fill_new(x[:, own], draws[own])
            yield Batch(self.specification, draws, x, posterior.h[:, points], (self._entropy, start + 1, extension.key))
