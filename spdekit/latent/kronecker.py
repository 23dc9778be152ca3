"""Separable products of two latent models, and replicates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from spdekit.common.arrays import Floats, Ints
from spdekit.errors import InputError, listing
from spdekit.hyper import Hyperparameter
from spdekit.latent.base import BuiltIn, Context, LatentModel, zero_sum
from spdekit.latent.precision.gmrf import Gmrf, State
from spdekit.latent.supports.base import Arguments, Product, Support
from spdekit.linalg import Pattern
from spdekit.linalg.conditioning import Constraints
from spdekit.linalg.deflation import pivots

MAX_ENTRIES = 500_000_000


def _product_pattern(main: Pattern, over: Pattern) -> tuple[Pattern, Ints, Ints]:
    """The pattern of over ⊗ main, and for each entry the entries of the two factors that it is the product of."""
    if 2 * main.nnz * over.nnz > MAX_ENTRIES:
        raise InputError(
            f"A product of {main.n:,} values and {over.n:,} levels has about {2 * main.nnz * over.nnz:,} precision "
            f"entries; the limit is {MAX_ENTRIES:,}. Use a coarser mesh or fewer levels, for example with basis=."
        )
    whole = main.matrix(np.arange(main.nnz)).tocoo()
    rows = np.add.outer(over.indices.astype(np.int64) * main.n, whole.row)
    columns = np.add.outer(over.columns.astype(np.int64) * main.n, whole.col)
    of_over, of_whole = np.nonzero(rows >= columns)
    size = main.n * over.n
    entries = (rows[of_over, of_whole], columns[of_over, of_whole])
    ordered = sp.csc_array((np.arange(len(of_over)), entries), shape=(size, size))
    pattern = Pattern(ordered.indptr.astype(np.int64), ordered.indices.astype(np.int32))
    return pattern, whole.data[of_whole[ordered.data]], of_over[ordered.data]


def _product_constraints(main: Gmrf, over: Gmrf) -> Constraints:
    n, levels = main.pattern.n, over.pattern.n
    per_level = sp.kron(sp.eye_array(levels), main.constraints.A, format="csr")
    constraints = Constraints(per_level, np.tile(main.constraints.e, levels))
    if not len(over.constraints):
        return constraints
    if len(constraints) and (main.constraints.e.any() or over.constraints.e.any()):
        raise InputError("When both factors of a Kronecker product have constraints, every e must be zero.")
    # With main's constraints holding at every level, those of over follow by themselves at one node for each.
    others = np.setdiff1d(np.arange(n), pivots(main.constraints.A.T))
    per_node = sp.kron(over.constraints.A, sp.eye_array(n, format="csr")[others], format="csr")
    return constraints + Constraints(per_node, np.repeat(over.constraints.e, len(others)))


def _product_solve(main: Callable[[Floats], Floats], over: Callable[[Floats], Floats], n: int, b: Floats) -> Floats:
    k = b.shape[1]
    x = over(b.reshape(-1, n * k)).reshape(-1, n, k)
    return main(x.transpose(1, 0, 2).reshape(n, -1)).reshape(n, -1, k).transpose(1, 0, 2).reshape(b.shape)


class ProductField(Gmrf):
    """Q = Q_over ⊗ Q_main, whose determinant needs only the factors. The first `split` entries of h are main's."""

    def __init__(self, main: Gmrf, over: Gmrf, split: int, unit: int | None) -> None:
        self._main, self._over, self._split, self._unit = main, over, split, unit
        pattern, self._of_main, self._of_over = _product_pattern(main.pattern, over.pattern)
        n, levels = main.pattern.n, over.pattern.n
        null = sp.hstack([sp.kron(sp.eye_array(levels), main.null), sp.kron(over.null, sp.eye_array(n))])
        super().__init__(pattern, _product_constraints(main, over), null, self._spread(main.pins, over.pins))
        self.rank = main.rank * over.rank

    def _spread(self, of_main: Ints, of_over: Ints) -> Ints:
        n, levels = self._main.pattern.n, self._over.pattern.n
        return np.union1d(np.add.outer(n * np.arange(levels), of_main), np.add.outer(n * of_over, np.arange(n)))

    @property
    def posterior_pins(self) -> Ints:
        return self._spread(self._main.posterior_pins, self._over.posterior_pins)

    def _parts(self, h: Floats) -> tuple[Floats, Floats]:
        main, over = h[: self._split], h[self._split :]
        return main, over if self._unit is None else np.insert(over, self._unit, 1.0)

    def _free(self, by_parameter: Floats) -> Floats:
        return by_parameter if self._unit is None else np.delete(by_parameter, self._unit, axis=0)

    def _product_rule(self, main: Floats, d_main: Floats, over: Floats, d_over: Floats) -> Floats:
        by_main = d_main[:, self._of_main] * over[self._of_over]
        return np.concatenate([by_main, self._free(d_over)[:, self._of_over] * main[self._of_main]])

    def values(self, h: Floats) -> Floats:
        main, over = self._parts(h)
        return self._main.values(main)[self._of_main] * self._over.values(over)[self._of_over]

    def derivatives(self, h: Floats) -> Floats:
        (main, over), first, second = self._parts(h), self._main, self._over
        return self._product_rule(
            first.values(main), first.derivatives(main), second.values(over), second.derivatives(over)
        )

    def evaluate(self, h: Floats, gradient: bool, threads: int = 1) -> State:
        if self.constraints.e.any():
            return super().evaluate(h, gradient, threads)
        main, over = (
            f.evaluate(p, gradient, threads) for f, p in zip((self._main, self._over), self._parts(h), strict=True)
        )
        state = State(
            main.values[self._of_main] * over.values[self._of_over],
            self._over.rank * main.logdet + self._main.rank * over.logdet,
            partial(_product_solve, main.solve, over.solve, self._main.pattern.n),
        )
        if not gradient:
            return state
        d_logdet = np.concatenate([self._over.rank * main.d_logdet, self._main.rank * self._free(over.d_logdet)])
        d_values = self._product_rule(main.values, main.d_values, over.values, over.d_values)
        return replace(state, d_values=d_values, d_logdet=d_logdet)


def _check_new_levels(support: Support, other: Gmrf, model: LatentModel) -> None:
    """At a new level of one factor, no data fix the directions along which the other factor is flat."""
    if len(support.fitted()) < support.size and other.rank < other.pattern.n - len(other.constraints):
        raise InputError(
            f"The new level {listing(support.labels().delete(support.fitted()))} cannot be predicted: there "
            f"{type(model).__name__} has a free level or slope that only data can fix. Use a proper model in its "
            "place, such as sk.AR1 or sk.Matern."
        )


class Kronecker(BuiltIn):
    """The separable product Q = Q_over ⊗ Q_main: `main` at each level of `over`, with main's values running fastest.

    The term takes main's arguments and then one more for `over`, as in ``st(x, y, year)``. `over` has unit scale. Its
    other hyperparameters keep their names, with the prefix ``over_`` where main has the same name.

    Main's constraints hold at every level. Those of `over` hold at every node, and only if you set them explicitly.
    Over `RW1` or `RW2`, a field on a mesh starts from its own prior: data cannot determine a free level at every node.

    Parameters
    ----------
    main, over : LatentModel
    constraint, constraints
        As for `LatentModel`, on the whole product. They may span levels.
    """

    def __init__(
        self, main: LatentModel, over: LatentModel, *, constraint: bool | None = None, constraints: Any = None
    ) -> None:
        for name, factor in (("main", main), ("over", over)):
            if not isinstance(factor, LatentModel):
                raise InputError(f"{name} must be a latent model, such as sk.AR1(), not {factor!r}.")
        for parameter in over._declared:
            if parameter.name == over._scale_name and parameter.value is not None and parameter.value != 1:
                raise InputError(f"over has unit scale, so it takes no {parameter.name}. Put that prior on main.")
        self._main, self._over = main, over
        self._scale_name = main._scale_name
        known = main._domain is not None and over._domain is not None
        super().__init__(
            Product(main._support(()), over._support(())) if known else None,
            self._joined(main._declared, over._declared),
            constraint=constraint,
            constraints=constraints,
        )

    def __repr__(self) -> str:
        return f"Kronecker({self._main!r}, {self._over!r})"

    def _joined(self, main: Sequence[Hyperparameter], over: Sequence[Hyperparameter]) -> tuple[Hyperparameter, ...]:
        taken = {parameter.name for parameter in main}
        kept = [p for p in over if p.name != self._over._scale_name]
        return (*main, *(replace(p, name=f"over_{p.name}", kind=None) if p.name in taken else p for p in kept))

    def _support(self, uses: Sequence[Arguments]) -> Support:
        halves = [Product.split(use) for use in uses]
        return Product(
            self._main._support([half[0] for half in halves]), self._over._support([half[1] for half in halves])
        )

    def _parameters(self, support: Any, context: Context) -> tuple[Hyperparameter, ...]:
        levels, nodes = np.divmod(context.used, support.main.size)
        return self._joined(
            self._main._parameters(support.main, Context(context.scale, np.unique(nodes))),
            self._over._parameters(support.over, Context(1.0, np.unique(levels))),
        )

    def _field(self, support: Any, constrain: bool) -> Gmrf:
        over = self._over._as_factor(support.over, anchored=self._main._continuous)
        names = [name for parameter in self._over._declared for name in parameter.names]
        unit = names.index(self._over._scale_name) if self._over._scale_name in names else None
        split = sum(len(parameter.names) for parameter in self._main._declared)
        main = self._main._gmrf(support.main)
        _check_new_levels(support.main, over, self._over)
        _check_new_levels(support.over, main, self._main)
        return zero_sum(ProductField(main, over, split, unit), support, constrain)

    @property
    def _continuous(self) -> bool:
        return self._main._continuous

    def _derived(self, hyper: Mapping[str, Any]) -> dict[str, Any]:
        return self._main._derived(hyper)
