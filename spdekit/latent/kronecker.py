"""Separable products of two latent models, and replicates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.errors import InputError, listing
from spdekit.hyper import Hyperparameter
from spdekit.latent.base import BuiltIn, LatentModel
from spdekit.latent.continuation import Continuation, GrowingFactor, OfLevels, OfProduct
from spdekit.latent.definition import Context, Definition, Levels, MeshRange, definition_of
from spdekit.latent.loadings import Loadings
from spdekit.latent.precision.gmrf import Gmrf
from spdekit.latent.precision.product import HyperSplit, ProductField
from spdekit.latent.supports.base import Arguments, Product, Support

if TYPE_CHECKING:
    from spdekit.typing import ConstraintsLike


def _check_new_levels(support: Support, other: Gmrf, name: str) -> None:
    """Refuse new levels of one factor if the `other`, called `name`, is flat in some direction, as a random walk is.

    Only data can fix the product along such a direction, and a new level has none.
    """
    if len(support.fitted()) < support.size and other.rank < other.pattern.n - len(other.constraints):
        raise InputError(
            f"The new level {listing(support.labels().delete(support.fitted()))} cannot be predicted: there "
            f"{name} has a free level or slope that only data can fix. Use a proper model in its "
            "place, such as sk.AR1 or sk.Matern."
        )


def _joined(
    main: Sequence[Hyperparameter], over: Sequence[Hyperparameter], scale_name: str
) -> tuple[Hyperparameter, ...]:
    """The product's hyperparameters: main's, and then over's but for its scale, renamed where the names clash."""
    taken = {parameter.name for parameter in main}
    kept = [p for p in over if p.name != scale_name]
    return (*main, *(replace(p, name=f"over_{p.name}", kind=None) if p.name in taken else p for p in kept))


@dataclass(frozen=True, eq=False)
class ProductLoadings(Loadings):
    """The loading of a node at a level is main's for that node times over's for that level.

    A factor that has no loadings is None, and counts as 1.
    """

    main: Loadings | None
    over: Loadings | None
    support: Product
    split: HyperSplit

    def values(self, h: Floats) -> Floats:
        return self._outer(*self._factors(h))

    def derivatives(self, h: Floats) -> Floats:
        (h_main, h_over), (main, over) = self.split.parts(h), self._factors(h)
        d_main = np.zeros((len(h_main), 1)) if self.main is None else self.main.derivatives(h_main)
        d_over = np.zeros((len(h_over), 1)) if self.over is None else self.over.derivatives(h_over)
        return np.concatenate([self._outer(d_main, over), self._outer(main, self.split.without_unit(d_over))])

    def _factors(self, h: Floats) -> tuple[Floats, Floats]:
        h_main, h_over = self.split.parts(h)
        main = np.ones(1) if self.main is None else self.main.values(h_main)
        return main, np.ones(1) if self.over is None else self.over.values(h_over)

    def _outer(self, main: Floats, over: Floats) -> Floats:
        """over ⊗ main along the last axis. That keeps the length 1 if each factor has one number for all its values."""
        if main.shape[-1] == over.shape[-1] == 1:
            return main * over
        products = over[..., :, None] * main[..., None, :]
        rows, support = products.shape[:-2], self.support
        return np.broadcast_to(products, (*rows, support.over.size, support.main.size)).reshape(*rows, support.size)


@dataclass(eq=False)
class KroneckerDefinition(Definition):
    """Answers by asking the two factors. Each `support` here is the `Product` of theirs."""

    main: Definition
    over: Definition

    def support(self, uses: Sequence[Arguments]) -> Support:
        halves = [Product.split(use) for use in uses]
        main, over = self.main.support([half[0] for half in halves]), self.over.support([half[1] for half in halves])
        return Product(main, over).affordable()

    def levels(self, support: Any) -> Levels:
        return {"main": self.main.levels(support.main), "over": self.over.levels(support.over)}

    @property
    def trailing(self) -> int:
        return self.main.trailing + 1

    def parameters(self, support: Any, context: Context) -> tuple[Hyperparameter, ...]:
        levels, nodes = np.divmod(context.used, support.main.size)
        return _joined(
            self.main.parameters(support.main, Context(context.scale, np.unique(nodes))),
            self.over.parameters(support.over, Context(1.0, np.unique(levels))),
            self.over.scale_name,
        )

    def alignment(self, support: Any, observed: Callable[[], tuple[sp.csr_array, Floats]]) -> Floats | None:
        def at_fullest_level() -> tuple[sp.csr_array, Floats]:
            (A, residuals), size = observed(), support.main.size
            level = np.bincount(A.indices // size, minlength=1).argmax()
            return A[:, level * size : (level + 1) * size], residuals

        return self.main.alignment(support.main, at_fullest_level)

    @property
    def scale_name(self) -> str:
        return self.main.scale_name

    def derived(self, hyper: Mapping[str, Floats]) -> dict[str, Floats]:
        return self.main.derived(hyper)

    def local_basis(self, name: str) -> Floats | None:
        return self.main.local_basis(name)

    def ranges(self, support: Any, values: Ints, h: Floats, free: Bools) -> Iterator[MeshRange]:
        levels, nodes = np.divmod(values, support.main.size)
        (h_main, h_over), (free_main, free_over) = self._split.parts(h), self._split.parts(free, scale=False)
        yield from self.main.ranges(support.main, nodes, h_main, free_main)
        yield from self.over.ranges(support.over, levels, h_over, free_over)

    def field(self, support: Any) -> Gmrf:
        over = self._over_prior(support.over)
        main = self.main.prior(support.main)
        _check_new_levels(support.main, over, self.over.name)
        _check_new_levels(support.over, main, self.main.name)
        return ProductField(main, over, self._split)

    def continuation(self, fitted: Any, extended: Any) -> Continuation:
        self.prior(extended)  # which refuses levels that cannot be predicted
        main = None if extended.main is fitted.main else self.main.continuation(fitted.main, extended.main)
        over = None if extended.over is fitted.over else OfLevels(self._over_prior, extended.over)
        return OfProduct(
            GrowingFactor(self.main.prior, fitted.main, main),
            GrowingFactor(self._over_prior, fitted.over, over),
            self._split,
        )

    def loadings(self, support: Any) -> Loadings | None:
        main, over = self.main.loadings(support.main), self.over.loadings(support.over)
        return None if main is None and over is None else ProductLoadings(main, over, support, self._split)

    @property
    def description(self) -> str:
        """A product goes by its factors, since with ``replicate=`` the user never wrote Kronecker."""
        return f"{self.main.description} by {self.over.description}"

    @property
    def sums_by_default(self) -> bool:
        return self.main.sums_by_default

    def choices(self, support: Any, *, under: Definition | None = None) -> list[str]:
        main, over = self.main.choices(support.main), self.over.choices(support.over, under=self.main)
        return [
            *([f"{self.main.description}, at each level of {self.over.description}:"] if main else []),
            *(f"  {line}" for line in main),
            *([f"{self.over.description}:"] if over else []),
            *(f"  {line}" for line in over),
        ]

    def _over_prior(self, support: Support) -> Gmrf:
        return self.over.as_factor(support, anchored=self.main.continuous)

    @property
    def _split(self) -> HyperSplit:
        names, scale = self.over.components, self.over.scale_name
        return HyperSplit(len(self.main.components), names.index(scale) if scale in names else None)


class Kronecker(BuiltIn):
    """The separable product Q = Q_over ⊗ Q_main: `main` at each level of `over`, with main's values running fastest.

    The term takes main's arguments and then one more for `over`, as in ``st(x, y, year)``. `over` has unit scale. Its
    other hyperparameters keep their names, with the prefix ``over_`` where main has the same name.

    Main's constraints hold at every level. Those of `over` hold at every node, and only if you set them explicitly.

    A random walk has no prior for its starting value, and most nodes of a mesh have no data to supply one. So when a
    field on a mesh runs over `RW1` or `RW2`, the walk starts from a draw of that field.

    Parameters
    ----------
    main, over : LatentModel
    constraint, constraints
        As for `LatentModel`, on the whole product. They may span levels.
    """

    _inner_definition: KroneckerDefinition

    def __init__(
        self,
        main: LatentModel,
        over: LatentModel,
        *,
        constraint: bool | None = None,
        constraints: ConstraintsLike | None = None,
    ) -> None:
        for name, factor in (("main", main), ("over", over)):
            if not isinstance(factor, LatentModel):
                raise InputError(f"{name} must be a latent model, such as sk.AR1(), not {factor!r}.")
        first, second = definition_of(main), definition_of(over)
        for parameter in second.declared:
            if parameter.name == second.scale_name and parameter.value is not None and parameter.value != 1:
                raise InputError(f"over has unit scale, so it takes no {parameter.name}. Put that prior on main.")
        known = first.domain is not None and second.domain is not None
        domain = Product(first.support(()), second.support(())) if known else None
        declared = _joined(first.declared, second.declared, second.scale_name)
        super().__init__(
            KroneckerDefinition(
                domain, declared, constraint, constraints, first, second, mesh=first.mesh, graph=first.graph
            )
        )

    def __repr__(self) -> str:
        return f"Kronecker({self._inner_definition.main.model!r}, {self._inner_definition.over.model!r})"
