"""Loadings: multipliers that depend on the hyperparameters, with which latent values enter the linear predictor."""

from __future__ import annotations

import numpy as np

from spdekit.common.arrays import Floats


class Loadings:
    """A multiplier for each of an effect's latent values, as a function of its natural hyperparameters h.

    Where one number serves all the values, the last axis of each result has length 1.
    """

    def values(self, h: Floats) -> Floats:
        """The multipliers, of shape (size,)."""
        raise NotImplementedError

    def derivatives(self, h: Floats) -> Floats:
        """Their derivatives by each entry of h, of shape (len(h), size)."""
        raise NotImplementedError


class CommonScale(Loadings):
    """Every value is multiplied by the only hyperparameter, as in a copy."""

    def values(self, h: Floats) -> Floats:
        return h

    def derivatives(self, h: Floats) -> Floats:
        return np.ones((1, 1))
