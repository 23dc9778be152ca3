"""The field behind a user's own `precision` method."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter, HyperSpace
from spdekit.hyper.differences import partials
from spdekit.hyper.parameter import by_name
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.linalg import Pattern

if TYPE_CHECKING:
    from spdekit.typing import MatrixLike


class Differenced(Gmrf):
    """Gets Q by calling `precision` with the hyperparameters by name, and its derivatives by finite differences."""

    def __init__(
        self, precision: Callable[..., MatrixLike], parameters: Sequence[Hyperparameter], size: int, null: Floats | None
    ) -> None:
        self._precision, self._parameters, self._size = precision, parameters, size
        space = HyperSpace({"": parameters})
        # The pattern comes from two trials. They avoid round values, at which an entry of Q may happen to vanish.
        shift = np.sqrt(np.arange(2, space.size + 2)) / 7
        trials = [self._matrix(space.natural(space.start + sign * shift)) for sign in (1, -1)]
        for Q in trials:
            largest = abs(Q).max()
            if not abs(Q - Q.T).max() <= 1e-10 * largest:
                raise InputError("precision() must return a finite, symmetric matrix, with both triangles filled.")
            if null is not None and (np.abs(Q @ null) > 1e-8 * largest * np.abs(null).max(axis=0)).any():
                raise InputError("null_space has a column x for which precision() @ x is not zero.")
        super().__init__(Pattern.of(*trials), null=null)

    def _matrix(self, h: Floats) -> sp.csr_array:
        Q = sp.csr_array(self._precision(**by_name(self._parameters, h)), dtype=float)
        if Q.shape != (self._size, self._size):
            raise InputError(f"precision() returned shape {Q.shape}, but the model has {self._size} values.")
        return Q

    def values(self, h: Floats) -> Floats:
        try:
            return self.pattern.values(self._matrix(h))
        except LookupError:
            raise InputError(
                "The non-zero entries of precision() move with the hyperparameters. Keep one pattern, with stored "
                "zeros where need be."
            ) from None

    def derivatives(self, h: Floats) -> Floats:
        return partials(self.values, self._parameters, h, (self.pattern.nnz,))
