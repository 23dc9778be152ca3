"""The base class of latent models, for users' own models and for the built-in ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from spdekit.common.arguments import as_count, as_flag, as_generator
from spdekit.common.arrays import Floats, Ints
from spdekit.common.display import brief
from spdekit.common.limits import check_draws
from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter, Parameter
from spdekit.hyper.parameter import as_vector
from spdekit.hyper.remembering import Remembering
from spdekit.latent.precision.differenced import Differenced
from spdekit.latent.precision.gmrf import Gmrf, Restricted
from spdekit.latent.supports.base import Arguments, Numbered, OnMesh, Support, indicators
from spdekit.latent.supports.labels import Labels, as_levels
from spdekit.linalg.conditioning import Constraints
from spdekit.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Context:
    """What the data say about sensible default priors.

    Attributes
    ----------
    scale : float
        The typical size of an effect on the linear predictor.
    used : int array
        The latent values that observations touch; empty before there are data.
    """

    scale: float = 1.0
    used: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))


def as_constraints(pair: Any, name: str = "constraints") -> Constraints | None:
    """Check a user's ``(A, e)``."""
    if pair is None:
        return None
    try:
        A, e = pair
        A = sp.csr_array(A if sp.issparse(A) else np.atleast_2d(np.asarray(A, dtype=float)), dtype=float, copy=True)
        e = np.array(np.broadcast_to(np.ravel(np.asarray(e, dtype=float)), A.shape[0]))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a pair (A, e), with an entry of e for each row of A: {error}") from None
    if not (np.isfinite(A.data).all() and np.isfinite(e).all()):
        raise InputError(f"{name} has entries that are not finite.")
    return Constraints(A, e)


def check_scale(scale: Any) -> bool:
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

    _scale_name = "sigma"  # the parameter that is 1 when the model is the second factor of a Kronecker product
    _intrinsic = False  # whether `constraint=None` means True

    def __init__(
        self,
        domain: Any,
        parameters: Sequence[Parameter | Hyperparameter] = (),
        *,
        constraint: bool | None = None,
        constraints: Any = None,
        null_space: Any = None,
    ) -> None:
        if constraint is not None:
            as_flag(constraint, "constraint", "For Ax = e, use constraints=(A, e).")
        if not all(isinstance(parameter, Parameter | Hyperparameter) for parameter in parameters):
            raise InputError("parameters must be a sequence of sk.Parameter.")
        self._domain = _as_support(domain)
        self._declared = tuple(map(Hyperparameter.of, parameters))
        self._constraint = constraint
        self._constraints = as_constraints(constraints)
        self._null_space = None if null_space is None else np.array(null_space, dtype=float).reshape(self.size, -1)
        if self._domain is not None:
            self._check_width(self._domain.size)

    @property
    def size(self) -> int:
        """The number of latent values."""
        return self._support(()).size

    def precision(self, **hyper: Any) -> Any:
        """The sparse precision matrix Q at the given natural values of the hyperparameters."""
        raise NotImplementedError(f"{type(self).__name__} must define precision(self, **hyper).")

    def sample(self, n: int = 1, *, seed: Any = None, **hyper: Any) -> Floats:
        """Draws from the prior under its constraints, of shape ``(n, size)``.

        Hyperparameters that the model fixes may be left out. An intrinsic model is drawn with no component along the
        directions in which it is flat.
        """
        field, h = self._standalone(hyper)
        check_draws(as_count(n, "n"), field.pattern.n)
        return np.ascontiguousarray(field.sample(h, int(n), as_generator(seed)).T)

    def __repr__(self) -> str:
        given = "".join(f", {name}={brief(value)}" for name, value in self._stated().items())
        size = "from the data" if self._domain is None else f"{self._domain.size:,}"
        return f"{type(self).__name__}(size {size}{given})"

    def _stated(self) -> dict[str, Any]:
        """The options that the repr shows: those that differ from the usual."""
        usual = {"_alpha": 2, "_cyclic": False, "_constraint": None}
        own = {name: value for name, value in vars(self).items() if name in usual and np.isscalar(value)}
        stated: dict[str, Any] = {name.lstrip("_"): value for name, value in own.items() if value != usual[name]}
        for p in self._declared:
            if p.view is not None:  # its components mean nothing to the user
                stated["anisotropic"] = True
            elif p.value is not None:
                stated[p.name] = p.value
        return stated

    # What follows is the interface to the rest of the package, which built-in models override.

    def _support(self, uses: Sequence[Arguments]) -> Support:
        """Where the model lives, given every use of it in the data."""
        if self._domain is None:
            raise InputError(
                f"This {type(self).__name__} takes its levels from the data. To use it alone, give values=."
            )
        return self._domain

    def _parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        """The hyperparameters, with defaults scaled to the data."""
        return self._declared

    def _field(self, support: Support, constrain: bool) -> Gmrf:
        """The prior, with the model's own sum-to-zero constraint if `constrain`."""
        return zero_sum(Differenced(self.precision, self._declared, support.size, self._null_space), support, constrain)

    def _derived(self, hyper: Mapping[str, Any]) -> dict[str, Any]:
        """Other positive quantities that users can ask the marginal of, from arrays of hyperparameter values."""
        return {}

    @property
    def _continuous(self) -> bool:
        """Whether the values are the coefficients of a mesh, most of which no observation touches."""
        return isinstance(self._domain, OnMesh)

    def _gmrf(self, support: Support) -> Gmrf:
        """The prior under all its constraints."""
        constrain = self._intrinsic if self._constraint is None else bool(self._constraint)
        return self._restricted(self._field(support, constrain), support)

    def _as_factor(self, support: Support, anchored: bool) -> Gmrf:
        """The prior as the second factor of a product, where it has no constraint by default.

        If `anchored`, a random walk makes itself proper by giving its start a prior.
        """
        return self._restricted(self._field(support, bool(self._constraint)), support)

    def _restricted(self, prior: Gmrf, support: Support) -> Gmrf:
        if self._constraints is None:
            return prior
        fitted = support.fitted()
        self._check_width(len(fitted))
        A = self._constraints.A @ indicators(fitted, support.size)[0]
        return Restricted(prior, Constraints(A, self._constraints.e))

    def _check_width(self, size: int) -> None:
        if self._constraints is not None and self._constraints.A.shape[1] != size:
            raise InputError(
                f"The A of constraints has {self._constraints.A.shape[1]} columns, but the model has {size} "
                "values. If its levels come from the data, state them in values=."
            )

    def _standalone(self, hyper: Mapping[str, Any]) -> tuple[Gmrf, Floats]:
        support = self._support(())
        return self._gmrf(support), as_vector(self._parameters(support, Context()), hyper, type(self).__name__)


class BuiltIn(LatentModel):
    """A model that is defined by its `_field`, from which its precision follows."""

    def precision(self, **hyper: Any) -> sp.csc_array:
        """The sparse precision matrix Q. Hyperparameters that the model fixes may be left out."""
        prior, h = self._standalone(hyper)
        Q = prior.pattern.matrix(prior.values(h))
        Q.eliminate_zeros()
        return Q


def zero_sum(prior: Gmrf, support: Support, constrain: bool) -> Gmrf:
    """Add the constraint that the values sum to zero, or on a mesh integrate to zero."""
    if not constrain:
        return prior
    weights = support.weights()
    return Restricted(prior, Constraints.zero(weights[None] / weights.sum()))


def _as_support(domain: Any) -> Support | None:
    if domain is None or isinstance(domain, Support):
        return domain
    if isinstance(domain, Mesh):
        return OnMesh(domain)
    return Numbered(as_count(domain, "domain")) if np.ndim(domain) == 0 else Labels(as_levels(domain, "domain"))
