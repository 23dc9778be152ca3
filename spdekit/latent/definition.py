"""`Definition`: everything that the other packages may ask of a latent model."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import InitVar, dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.common.arguments import as_flag
from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.errors import InputError
from spdekit.hyper import Hyperparameter
from spdekit.hyper.parameter import as_vector
from spdekit.latent.constraints import as_constraints, zero_sum
from spdekit.latent.continuation import Continuation, OfLevels
from spdekit.latent.loadings import Loadings
from spdekit.latent.precision.differenced import Differenced
from spdekit.latent.precision.gmrf import Gmrf, Restricted
from spdekit.latent.supports.base import Arguments, Support, indicators
from spdekit.linalg.conditioning import Constraints
from spdekit.mesh import Mesh

if TYPE_CHECKING:
    from spdekit.graph import Graph
    from spdekit.latent.base import LatentModel
    from spdekit.typing import ConstraintsLike

Levels: TypeAlias = "pd.Index | Mapping[str, Levels]"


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
    used: Ints = dataclasses.field(default_factory=lambda: np.empty(0, dtype=np.int64))


@dataclass(frozen=True, eq=False)
class MeshRange:
    """The range of a field on one mesh, at given hyperparameters.

    Attributes
    ----------
    nodes : int array
        The node of each latent value that was asked about.
    range : float, or array with one for each node of the mesh
    estimated : bool
        The user did not fix it.
    stretch : float
        With anisotropy, the range is this many times longer in one direction, and as many times shorter in another.
    """

    mesh: Mesh
    nodes: Ints
    range: Floats | float
    estimated: bool
    stretch: float = 1.0


@dataclass(eq=False)
class Definition:
    """The facts about a `LatentModel` that fitting and prediction need, and that users need not see.

    The answers here serve a user's own model, which has only a `precision` method. A built-in model has a subclass in
    its own file, with a dataclass field for each option. That must override `field`. Most also override `parameters`,
    to scale their default priors, and those that take their levels from the data override `support`.

    In every method, h is the vector of the model's hyperparameters on their natural scales, in the order of `declared`.

    Attributes
    ----------
    domain : Support or None
        Where the latent values live; None if their levels come from the data.
    declared : tuple of Hyperparameter
        As the user stated them, before any data.
    constraint : bool or None
        Whether the values sum to zero. None leaves that to `intrinsic`.
    constraints : Constraints or None
        The user's Ax = e, checked.
    mesh : Mesh or None
        The mesh on which a term's coordinates are looked up. By default it is the domain's.
    graph : Graph or None
        The graph of the areas, whose polygons a plot can draw.
    null_space : (size, r) array or None
        For a user's intrinsic model, a basis of the vectors x with Qx = 0.
    model : LatentModel
        Set by `definition_of`.
    """

    domain: Support | None
    declared: tuple[Hyperparameter, ...]
    constraint: bool | None
    given_constraints: InitVar[ConstraintsLike | None]
    mesh: Mesh | None = dataclasses.field(default=None, kw_only=True)
    graph: Graph | None = dataclasses.field(default=None, kw_only=True)
    constraints: Constraints | None = dataclasses.field(init=False)
    null_space: Floats | None = dataclasses.field(default=None, init=False)
    model: LatentModel = dataclasses.field(init=False, repr=False)

    def __post_init__(self, given_constraints: ConstraintsLike | None) -> None:
        if self.constraint is not None:
            as_flag(self.constraint, "constraint", "For Ax = e, use constraints=(A, e).")
        self.constraints = as_constraints(given_constraints)
        if self.domain is not None:
            self._check_width(self.domain.size)
            if self.mesh is None:
                self.mesh = self.domain.mesh

    # Where the latent values live.

    def support(self, uses: Sequence[Arguments]) -> Support:
        """The nodes or levels of the model, given the arguments of every term that uses it; none if it stands alone."""
        if self.domain is None:
            raise InputError(f"This {self.name} takes its levels from the data. To use it alone, give values=.")
        return self.domain

    def levels(self, support: Support) -> Levels:
        """The labels of the values. A model that is built from others gives a dict of theirs, by argument name."""
        return support.labels()

    @property
    def trailing(self) -> int:
        """How many of a term's arguments come after the location, as a time does."""
        return 0 if self.domain is None else self.domain.trailing

    @property
    def continuous(self) -> bool:
        """Whether the values are the coefficients of a mesh, most of which no observation touches."""
        return self.mesh is not None

    # The hyperparameters.

    def parameters(self, support: Support, context: Context) -> tuple[Hyperparameter, ...]:
        """Those of `declared`, with default priors and starting values that suit the data."""
        return self.declared

    def alignment(self, support: Support, observed: Callable[[], tuple[sp.csr_array, Floats]]) -> Floats | None:
        """What `Support.alignment` should be for these data.

        `observed` gives some rows of the term's design matrix, and what the fixed terms leave of their response.
        """
        return None

    @property
    def components(self) -> list[str]:
        """The name of each entry of h."""
        return [name for parameter in self.declared for name in parameter.names]

    @property
    def scale_name(self) -> str:
        """The hyperparameter that is held at 1 when the model is the second factor of a Kronecker product."""
        return "sigma"

    def derived(self, hyper: Mapping[str, Floats]) -> dict[str, Floats]:
        """Other positive quantities that users can ask the marginal of, from draws of each hyperparameter."""
        return {}

    def local_basis(self, name: str) -> Floats | None:
        """The matrix B, with a row for each node, for which log(quantity) = B @ [1, *h]; None if nothing is local."""
        return None

    def ranges(self, support: Support, values: Ints, h: Floats, free: Bools) -> Iterator[MeshRange]:
        """The model's range on each of its meshes, against which a fit checks that the mesh is fine and wide enough.

        `values` numbers the latent values that the data touch, and `free` marks the estimated entries of h. Any model
        on a mesh has a range if one of its hyperparameters is called so.
        """
        if (mesh := support.mesh) is not None and "range" in self.components:
            k = self.components.index("range")
            yield MeshRange(mesh, values % mesh.n, h[k], bool(free[k]))

    # The prior.

    def field(self, support: Support) -> Gmrf:
        """The prior, before `constraint` and `constraints` are imposed."""
        return Differenced(self.model.precision, self.declared, support.size, self.null_space)

    def zero_sum_field(self, support: Support) -> Gmrf:
        """`field` under ``constraint=True``.

        An intrinsic model overrides this, since a constraint that only removes its free level costs nothing to impose.
        """
        return zero_sum(self.field(support), support)

    @property
    def intrinsic(self) -> bool:
        """Whether the prior leaves the overall level free, so that the values sum to zero by default."""
        return False

    @property
    def sums_by_default(self) -> bool:
        """Whether the prior has sums that are held at zero although the user did not ask for that."""
        return self.intrinsic and self.constraint is None

    def prior(self, support: Support) -> Gmrf:
        """The prior under all its constraints, which is what gets fitted."""
        return self._constrained(support, self.intrinsic if self.constraint is None else bool(self.constraint))

    def as_factor(self, support: Support, anchored: bool) -> Gmrf:
        """The prior as the second factor of a Kronecker product, where it does not sum to zero by default.

        `anchored` asks a random walk to give its starting value a prior, as the data cannot supply one at every node.
        """
        return self._constrained(support, bool(self.constraint))

    def continuation(self, fitted: Support, extended: Support) -> Continuation:
        """How to draw the levels that a prediction has added to the support, given draws at the fitted ones."""
        return OfLevels(self.prior, extended)

    def standalone(self, hyper: Mapping[str, Any]) -> tuple[Gmrf, Floats]:
        """The prior with no data, and h from a user's keyword arguments and the values that the model fixes."""
        support = self.support(())
        return self.prior(support), as_vector(self.parameters(support, Context()), hyper, self.name)

    def loadings(self, support: Support) -> Loadings | None:
        """The multipliers with which the values enter the linear predictor, if those depend on the hyperparameters.

        The prior and its constraints are those of the values before they are multiplied.
        """
        return None

    # What users read.

    @property
    def name(self) -> str:
        """The name of the model's class, which may be a user's subclass."""
        return type(self.model).__name__

    @property
    def description(self) -> str:
        """What a fit's summary calls the model."""
        return self.name

    def choices(self, support: Support, *, under: Definition | None = None) -> list[str]:
        """Sentences for a summary, on what the data or a default decided. Default priors are listed elsewhere.

        If the model is the second factor of a Kronecker product, `under` is the first.
        """
        summed = bool(self.constraint) or (under is None and self.sums_by_default)
        return [*support.choices(), *([self.zero_sum_words] if summed else [])]

    @property
    def zero_sum_words(self) -> str:
        """A sentence that says what the default constraint holds at zero."""
        return "Its values sum to zero."

    def stated(self) -> dict[str, object]:
        """The options that the model's repr shows, which are those that differ from their defaults."""
        stated: dict[str, object] = {} if self.constraint is None else {"constraint": self.constraint}
        # Leave out parameters that are stored in another form than users give, such as anisotropy's components.
        return stated | {p.name: p.value for p in self.declared if p.value is not None and p.view is None}

    def _constrained(self, support: Support, sum_to_zero: bool) -> Gmrf:
        prior = self.zero_sum_field(support) if sum_to_zero else self.field(support)
        if self.constraints is None:
            return prior
        # The user's A has a column for each fitted level, and a prediction may have added others among them.
        fitted = support.fitted()
        self._check_width(len(fitted))
        A = self.constraints.A @ indicators(fitted, support.size)[0]
        return Restricted(prior, Constraints(A, self.constraints.e))

    def _check_width(self, size: int) -> None:
        if self.constraints is not None and self.constraints.A.shape[1] != size:
            raise InputError(
                f"The A of constraints has {self.constraints.A.shape[1]} columns, but the model has {size} "
                "values. If its levels come from the data, state them in values=."
            )


def definition_of(model: LatentModel) -> Definition:
    """The model as the other packages see it.

    This is a shallow copy of the definition that the model keeps, with `model` filled in, so nothing can be cached on
    it. The kept one does not point back: a copy of the model would then call the original's `precision`, and the cycle
    would hold a large mesh in memory until the next garbage collection.
    """
    definition = copy(model._inner_definition)
    definition.model = model
    return definition
