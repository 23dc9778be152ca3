"""A term that reuses another term's latent values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter
from spdekit.hyper.remembering import Remembering
from spdekit.priors import Normal

if TYPE_CHECKING:
    from spdekit.typing import ParameterLike


@dataclass(frozen=True, eq=False)
class CopyDefinition:
    """A `Copy` as the other packages see it: the name of the effect that it reuses, and its scale as stated."""

    source: str
    scale: ParameterLike

    def parameter(self, ratio: float) -> Hyperparameter:
        """The scale as a hyperparameter.

        `ratio` sets its default prior. It is the typical size of the linear predictor that the copy enters, divided by
        that of the one that its source enters.
        """
        default, line = Normal(0, 3 * ratio), (-np.inf, np.inf)
        return Hyperparameter(
            "scale", self.scale, bounds=line, default=default, start=ratio / 2, kind="multiplier", unit=ratio
        )


class Copy(Remembering):
    """The effect `name` once more, at this term's own arguments and multiplied by `scale`.

    Parameters
    ----------
    name : str
        Another key of the model's ``effects``.
    scale : number, prior or None
        None estimates it, under a normal prior centred on zero whose sd is three times the ratio of the two linear
        predictors' scales.
    """

    def __init__(self, name: str, *, scale: ParameterLike = 1) -> None:
        if not isinstance(name, str):
            raise InputError(f"Copy takes the name of an effect, such as 'field', not a {type(name).__name__}.")
        self._inner_definition = CopyDefinition(name, scale)
        self._inner_definition.parameter(1.0)  # which checks the scale

    def __repr__(self) -> str:
        return f"Copy({self._inner_definition.source!r}, scale={self._inner_definition.scale!r})"


def copy_of(effect: Copy) -> CopyDefinition:
    """The copy as the other packages see it."""
    return effect._inner_definition
