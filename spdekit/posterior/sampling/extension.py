"""From draws of the fitted latent field to draws of one with further levels and times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Floats, Ints
from spdekit.common.keyed_noise import keyed_normals, keys_of
from spdekit.design.design import Design

PIECE = 1_000_000  # values × draws of one effect that are continued at once


class Extension:
    """Continues each effect that `design` has extended, with random numbers of its own that `entropy` seeds.

    Attributes
    ----------
    specification : Specification
        With that design.
    size : int
        The length of its latent vector.
    fitted : slice or int array
        Where the fitted latent vector lies in that one.
    key : int
        Tells these new levels from any others.
    """

    def __init__(self, fitted: Specification, design: Design, entropy: int) -> None:
        self.specification = fitted if design is fitted.design else replace(fitted, design=design)
        self.size, self._entropy = design.n_random + design.n_fixed, entropy
        self._grown = {
            name: fitted.definitions[name].continuation(support, design.supports[name])
            for name, support in fitted.design.supports.items()
            if support is not design.supports[name]
        }
        self.key = sum(int(one.keys.sum()) for one in self._grown.values())
        self.fitted: Ints | slice = slice(None)
        if self._grown:
            places = [design.slices[name].start + support.fitted() for name, support in design.supports.items()]
            self.fitted = np.concatenate([*places, np.arange(design.n_random, self.size)])

    def at(self, h: Floats) -> Callable[[Floats, Ints], None]:
        """A function of (x, draws) that fills in the new values of x, whose columns are these draws at h."""
        design, slots = self.specification.design, self.specification.hyper.slots
        extends = {name: one.at(h[slots[name]]) for name, one in self._grown.items()}

        def fill(x: Floats, draws: Ints) -> None:
            for name, extend in extends.items():
                own, fitted = x[design.slices[name]], design.supports[name].fitted()
                seed, step = keys_of([f"{self._entropy} {name}"]), max(PIECE // self._grown[name].width, 1)
                for start in range(0, len(draws), step):
                    piece = slice(start, start + step)
                    own[:, piece] = extend(own[fitted, piece], partial(keyed_normals, seed, draws[piece]))

        return fill
