"""All of a model's hyperparameters as one vector."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from spdekit.common.arrays import Floats, Ints
from spdekit.hyper.densities import Density, typical
from spdekit.hyper.parameter import Hyperparameter, View
from spdekit.hyper.scale import Scale

if TYPE_CHECKING:
    from spdekit.typing import Prior


class HyperSpace:
    """Maps θ, the free components on their internal scales, to the natural values of all components.

    Attributes
    ----------
    slots : dict
        Where each owner's components are among the natural values. An owner is an effect or a family.
    names, scales, priors, kinds : list
        For each component of θ: ``owner.parameter``, its scale, its prior as the user would write it, and what it
        measures (see `Hyperparameter`).
    periods : dict
        The period of each reported quantity that is circular, such as an angle.
    free : int array
        Where the components of θ are among the natural values.
    fixed : dict
        The value of each fixed component.
    start : array
        Where the search for the mode begins.
    restarts : list
        Values near which there may be other modes, each as (the field of `Hyperparameter` that names it, the
        components of θ, their values).
    """

    def __init__(self, owners: Mapping[str, Sequence[Hyperparameter]]) -> None:
        self.owners = dict(owners)
        self.slots: dict[str, slice] = {}
        self.names: list[str] = []
        self.scales: list[Scale] = []
        self.priors: list[Prior] = []
        self.kinds: list[str | None] = []
        self.periods: dict[str, float] = {}
        self.fixed: dict[str, float] = {}
        self.restarts: list[tuple[str, slice, Floats]] = []
        self._views: list[tuple[str, slice, View]] = []
        self._densities: list[tuple[slice, Density]] = []
        values: list[float] = []
        start: list[float] = []
        for owner, parameters in owners.items():
            first = len(values)
            for parameter in parameters:
                names = [f"{owner}.{name}" for name in parameter.names]
                if parameter.fixed:
                    values.extend(np.atleast_1d(parameter.value))
                    self._fix(owner, parameter)
                else:
                    values.extend([np.nan] * len(names))
                    start.extend(self._add(owner, parameter, names))
            self.slots[owner] = slice(first, len(values))
        self._values = np.array(values, dtype=float)
        self.free = np.flatnonzero(np.isnan(self._values))
        self.start = np.array(start, dtype=float)
        # Two fields that start with the same range would keep it by symmetry, and the search would end on a saddle.
        ranges = [k for k, kind in enumerate(self.kinds) if kind == "range"]
        for earlier, later in combinations(ranges, 2):
            self.start[later] -= 1.5 * (abs(self.start[earlier] - self.start[later]) < 0.5)

    def _fix(self, owner: str, parameter: Hyperparameter) -> None:
        """Record a fixed parameter's value under the names that are reported."""
        names, values = parameter.names, np.atleast_1d(parameter.value)
        if parameter.view is not None:
            names, values = list(parameter.view.names), np.ravel(parameter.view.show(values[:, None], np.ones(1)))
        self.fixed.update(zip((f"{owner}.{name}" for name in names), values, strict=True))

    def _add(self, owner: str, parameter: Hyperparameter, names: list[str]) -> Floats:
        """Register a free parameter, and return where its search starts."""
        prior, size = parameter.density(), len(names)
        self._densities.append((slice(self.size, self.size + size), prior))
        if parameter.view is not None:
            self._views.append((owner, self._densities[-1][0], parameter.view))
            self.periods |= {f"{owner}.{name}": period for name, period in parameter.view.periods.items()}
        for kind in ("rough", "smooth", "suggested"):
            if (value := getattr(parameter, kind)) is not None and prior.scale.contains(value):
                self.restarts.append((kind, self._densities[-1][0], prior.scale.internal(np.atleast_1d(value))))
        self.names += names
        self.kinds += [parameter.kind] * size
        self.scales += [prior.scale] * size
        self.priors += [parameter.prior] * size
        if parameter.start is None or not prior.scale.contains(np.asarray(parameter.start)):
            return typical(prior, size)
        return np.broadcast_to(prior.scale.internal(np.asarray(parameter.start, dtype=float)), size)

    @property
    def size(self) -> int:
        return len(self.names)

    def components(self, slots: slice) -> Ints:
        """The components of θ that lie in these slots of the natural values."""
        return np.flatnonzero((slots.start <= self.free) & (self.free < slots.stop))

    def natural(self, theta: Floats) -> Floats:
        """All natural values. Further axes of `theta`, after the first, are kept."""
        values = np.multiply.outer(self._values, np.ones(theta.shape[1:]))
        for slot, scale, component in zip(self.free, self.scales, theta, strict=True):
            values[slot] = scale.natural(component)
        return values

    def reported(self, theta: Floats, weights: Floats | None = None) -> dict[str, Floats]:
        """Draws of θ as users see them: by name, on natural scales, and through any `View`.

        The first axis of `theta` runs over its components, and the others over the draws, which may have `weights`.
        """
        names, values = list(self.names), list(self.natural(theta)[self.free])
        for owner, where, view in self._views:
            names[where] = [f"{owner}.{name}" for name in view.names]
            values[where] = view.show(theta[where], np.ones(theta.shape[1:]) if weights is None else weights)
        return dict(zip(names, values, strict=True))

    def admits(self, theta: Floats) -> bool:
        """False where rounding has carried a natural value onto the end of its interval."""
        return all(scale.contains(scale.natural(value)) for scale, value in zip(self.scales, theta, strict=True))

    def slopes(self, theta: Floats) -> Floats:
        """d natural / d θ for each free component."""
        return np.exp([scale.log_slope(value) for scale, value in zip(self.scales, theta, strict=True)])

    def log_prior(self, theta: Floats) -> tuple[float, Floats, Floats]:
        """log p(θ), its gradient and its Hessian."""
        value, gradient, hessian = 0.0, np.zeros(self.size), np.zeros((self.size, self.size))
        for where, prior in self._densities:
            term, gradient[where], hessian[where, where] = prior.expand(theta[where])
            value += term
        return value, gradient, hessian

    def prior_density(self, k: int, theta: Floats) -> Floats:
        """The marginal prior density of θ[k] at these values, on its internal scale."""
        where, prior = next(pair for pair in self._densities if pair[0].start <= k < pair[0].stop)
        with np.errstate(all="ignore"):
            return prior.marginal(k - where.start, theta)

    def draw(self, rng: np.random.Generator) -> Floats:
        """θ from its prior."""
        draws = [prior.draw(where.stop - where.start, rng) for where, prior in self._densities]
        return np.concatenate([np.empty(0), *draws])
