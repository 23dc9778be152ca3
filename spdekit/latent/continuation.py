"""Draws of an effect at new levels and times, given draws at the fitted ones.

No observation touches a new level, so given the fitted values it follows the prior alone. Its random numbers are looked
up by the level's key, which makes its draws the same whatever else is predicted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from spdekit.common.arrays import Floats
from spdekit.common.keyed_noise import Keys, subkeys
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.precision.product import HyperSplit
from spdekit.latent.supports.base import Support
from spdekit.linalg.conditioning import Conditioned

# noise(keys, size) has `size` standard normals for each key and each column of x, in the shape (keys, size, columns).
Noise: TypeAlias = Callable[[Keys, int], Floats]
# From draws x on the fitted support, in columns, to those on the extended one.
Extend: TypeAlias = Callable[[Floats, Noise], Floats]


class Continuation(Protocol):
    """The way from a fitted support to an extended one."""

    width: int  # the most values that one draw has on the way
    keys: Keys  # those of the new levels

    def at(self, h: Floats) -> Extend:
        """At these hyperparameters of the effect."""


class OfLevels:
    """The new values n, given the fitted ones f, are N(-Qₙₙ⁻¹ Qₙf x, Qₙₙ⁻¹). Constraints bind only the fitted ones."""

    def __init__(self, prior_on: Callable[[Support], Gmrf], extended: Support) -> None:
        levels = extended.new_levels()
        self._prior, self._fitted, self._wanted = prior_on(levels.support), levels.support.fitted(), levels.wanted
        # The level that is eliminated last is drawn first.
        self._new, self.keys, self.width = levels.order[::-1], levels.keys[::-1], levels.support.size

    def at(self, h: Floats) -> Extend:
        rows = sp.csr_array(self._prior.pattern.matrix(self._prior.values(h)))[self._new]
        # The order of elimination matters here, and the solvers of `linalg` choose their own.
        lu = splu(rows[:, self._new].tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
        root, crossed = lu.L @ sp.diags_array(np.sqrt(lu.U.diagonal())), rows[:, self._fitted]

        def extend(x: Floats, noise: Noise) -> Floats:
            values = np.empty((self.width, x.shape[1]))
            values[self._fitted], values[self._new] = x, lu.solve(root @ noise(self.keys, 1)[:, 0] - crossed @ x)
            return values[self._wanted]

        return extend


def _along(axis: int, function: Callable[[Floats], Floats], array: Floats) -> Floats:
    """Apply a function of columns to one axis of an array."""
    moved = np.moveaxis(array, axis, 0)
    return np.moveaxis(function(moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, axis)


@dataclass(frozen=True, eq=False)
class GrowingFactor:
    """One factor of a product.

    Attributes
    ----------
    prior_on : function
        Gives the factor's prior on a support.
    fitted : Support
    growth : Continuation or None
        None if the factor has no new levels.
    """

    prior_on: Callable[[Support], Gmrf]
    fitted: Support
    growth: Continuation | None

    @property
    def width(self) -> int:
        return self.growth.width if self.growth else self.fitted.size

    @cached_property
    def prior(self) -> Gmrf:
        """On the fitted support."""
        return self.prior_on(self.fitted)


class _FittedFactor:
    """One factor of a product on its fitted support, at given hyperparameters. Its prior must be proper."""

    def __init__(self, prior: Gmrf, h: Floats) -> None:
        self._gaussian = Conditioned(prior.analysis, prior.values(h), prior.constraints, prior.pins)
        self.mean = self._gaussian.reach(prior.constraints.e)[:, None]

    def noise(self, noise: Noise, keys: Keys, size: int) -> Floats:
        """Noise with this factor's covariance along a further axis, in the shape (keys, size, values, columns)."""
        z = noise(keys, size * self._gaussian.noise_size)
        return _along(2, self._gaussian.spread, z.reshape(len(keys), size, -1, z.shape[-1]))


class OfProduct:
    """A product grows along one factor just as that factor would alone, with noise that is correlated along the other.

    It grows along `over` first, and then along `main` at all the levels of `over`.
    """

    def __init__(self, main: GrowingFactor, over: GrowingFactor, split: HyperSplit) -> None:
        self._main, self._over, self._split = main, over, split
        self.width = main.width * over.width
        self.keys = np.concatenate([factor.growth.keys for factor in (main, over) if factor.growth])

    def at(self, h: Floats) -> Extend:
        main, over, (h_main, h_over) = self._main, self._over, self._split.parts(h)
        extend_over, stages = over.growth.at(h_over) if over.growth else None, []
        if extend_over:
            stages.append(partial(_grow_over, extend_over, _FittedFactor(main.prior, h_main)))
        if main.growth:
            stages.append(partial(_grow_main, main.growth.at(h_main), _FittedFactor(over.prior, h_over), extend_over))

        def extend(x: Floats, noise: Noise) -> Floats:
            values = x.reshape(over.fitted.size, main.fitted.size, -1)
            for stage in stages:
                values = stage(values, noise)
            return values.reshape(-1, x.shape[1])

        return extend


def _grow_over(extend: Extend, main: _FittedFactor, x: Floats, noise: Noise) -> Floats:
    """Add the new levels of `over` to x, which has the shape (over, main, columns)."""

    def correlated(keys: Keys, size: int) -> Floats:
        return main.noise(noise, subkeys(keys, 0), size).reshape(len(keys), size, -1)

    return _along(0, lambda columns: extend(columns, correlated), x - main.mean) + main.mean


def _grow_main(extend: Extend, over: _FittedFactor, extend_over: Extend | None, x: Floats, noise: Noise) -> Floats:
    """Add the new levels of `main` to x, which already has any that `extend_over` adds."""

    def correlated(keys: Keys, size: int) -> Floats:
        def of_pairs(levels: Keys, count: int) -> Floats:
            z = noise(subkeys(subkeys(keys, 2), levels[:, None]).ravel(), count * size)
            return z.reshape(len(levels), len(keys), count, -1).swapaxes(1, 2).reshape(len(levels), count, -1)

        z = over.noise(noise, subkeys(keys, 1), size)
        if extend_over:
            z = _along(2, lambda columns: extend_over(columns, of_pairs), z)
        return z.reshape(len(keys), size, -1)

    mean = extend_over(over.mean, lambda keys, size: np.zeros((len(keys), size, 1))) if extend_over else over.mean
    return _along(1, lambda columns: extend(columns, correlated), x - mean[:, None]) + mean[:, None]
