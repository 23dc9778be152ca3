"""The base class of latent models, for users' own models and for the built-in ones."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from spdekit.common.arguments import as_count, as_flag, as_generator
from spdekit.common.arrays import Floats
from spdekit.common.display import brief
from spdekit.common.limits import check_draws
from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter, Parameter
from spdekit.hyper.remembering import Remembering
from spdekit.latent.definition import Definition, definition_of
from spdekit.latent.supports.base import Numbered, OnMesh, Support
from spdekit.latent.supports.labels import Labels, as_levels
from spdekit.mesh import Mesh

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from spdekit.typing import ConstraintsLike, MatrixLike, Seed


def check_scale(scale: object) -> bool:
    """Check the flag ``scale=``, which users may mistake for the size of the effect."""
    return as_flag(scale, "scale", "The size of the effect is sigma=.")


class LatentModel(Remembering):
    """A Gaussian prior for a vector of random effects. Subclass it and write `precision` to make your own.

    The derivatives of your precision matrix are taken by central differences.

    Parameters
    ----------
    domain : int, mesh or sequence
        What the term's arguments refer to: the numbers 0 to ``domain - 1``, locations on a mesh, or named levels.
    parameters : sequence of Parameter
    constraint : bool
        Make the effects sum to zero, or integrate to zero on a mesh.
    constraints : (A, e)
        Impose Ax = e.
    null_space : (size, r) array
        For an intrinsic model, a basis of the vectors x with Qx = 0.

    Examples
    --------
    >>> class Shrunk(sk.LatentModel):
    ...     def __init__(self, n, sigma=None):
    ...         super().__init__(n, [sk.Parameter("sigma", sigma)])
    ...     def precision(self, sigma):
    ...         return scipy.sparse.eye_array(self.size) / sigma**2
    """

    def __init__(
        self,
        domain: int | Mesh | Collection[Hashable],
        parameters: Sequence[Parameter | Hyperparameter] = (),
        *,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
        null_space: ArrayLike | None = None,
    ) -> None:
        if not all(isinstance(parameter, Parameter | Hyperparameter) for parameter in parameters):
            raise InputError("parameters must be a sequence of sk.Parameter.")
        declared = tuple(map(Hyperparameter.of, parameters))
        self._inner_definition = Definition(_as_support(domain), declared, constraint, constraints)
        if null_space is not None:
            self._inner_definition.null_space = np.array(null_space, dtype=float).reshape(self.size, -1)

    @property
    def size(self) -> int:
        """The number of latent values."""
        return definition_of(self).support(()).size

    def precision(self, **hyper: Any) -> MatrixLike:
        """The sparse precision matrix Q at the given natural values of the hyperparameters."""
        raise NotImplementedError(f"{type(self).__name__} must define precision(self, **hyper).")

    def sample(self, n: int = 1, *, seed: Seed = None, **hyper: Any) -> Floats:
        """Draws from the prior under its constraints, of shape ``(n, size)``.

        Hyperparameters that the model fixes may be left out. An intrinsic model is drawn with no component along the
        directions in which it is flat.
        """
        field, h = definition_of(self).standalone(hyper)
        check_draws(as_count(n, "n"), field.pattern.n)
        return np.ascontiguousarray(field.sample(h, int(n), as_generator(seed)).T)

    def __repr__(self) -> str:
        own = definition_of(self)
        given = "".join(f", {name}={brief(value)}" for name, value in own.stated().items())
        size = "from the data" if own.domain is None else f"{own.domain.size:,}"
        return f"{own.name}(size {size}{given})"


class BuiltIn(LatentModel):
    """A model whose prior comes from its own subclass of `Definition`, and whose `precision` only reports that."""

    def __init__(self, definition: Definition) -> None:
        self._inner_definition = definition
        if definition.domain is not None:
            definition_of(self).support(())  # which refuses levels that do not suit the model

    def precision(self, **hyper: Any) -> sp.csc_array:
        """The sparse precision matrix Q. Hyperparameters that the model fixes may be left out."""
        prior, h = definition_of(self).standalone(hyper)
        Q = prior.pattern.matrix(prior.values(h))
        Q.eliminate_zeros()
        return Q


def _as_support(domain: Any) -> Support | None:
    if domain is None or isinstance(domain, Support):
        return domain
    if isinstance(domain, Mesh):
        return OnMesh(domain)
    return Numbered(as_count(domain, "domain")) if np.ndim(domain) == 0 else Labels(as_levels(domain, "domain"))
