"""The grid of a model average: its parameters, their priors and the weights that integrate over them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr, softmax

from spdekit.common.arrays import Floats
from spdekit.errors import InputError, listing
from spdekit.posterior.marginal import SCORES, Marginal

_T = TypeVar("_T")

SOLE = "value"  # the name of the parameter when `values` is a plain sequence
RESERVED = ("log_marginal_likelihood", "prior", "weight")
MAX_MODELS = 10_000
MOST_MASS_CUT_OFF = 0.01
WIDEST_STEP = 1.6  # in posterior sds; the trapezoid rule then misses a normal's variance by up to 1.4%


@dataclass(frozen=True, eq=False)
class GridParameter:
    """One parameter of the grid. The values of a continuous one ascend.

    `distribution` is its scipy prior, if it has one. `cells` says that the user gave a probability for each value. That
    is then the probability of a cell centred on the value, so the first and last cells are as wide as their neighbours.
    """

    name: str
    values: tuple[Any, ...]
    continuous: bool
    distribution: Any = None
    cells: bool = False

    @property
    def x(self) -> Floats:
        return np.array(self.values, dtype=float)

    @property
    def support(self) -> tuple[float, float]:
        return (-np.inf, np.inf) if self.distribution is None else self.distribution.support()

    @property
    def ends(self) -> tuple[float, float]:
        """Where the integral stops: at the last value, or at the end of the prior's support if that is a step away."""
        x, (low, high) = self.x, self.support
        return (
            low if x[0] - low <= 1.001 * (x[1] - x[0]) else x[0],
            high if high - x[-1] <= 1.001 * (x[-1] - x[-2]) else x[-1],
        )

    @property
    def widths(self) -> Floats:
        """The length that each value stands for: by the trapezoid rule, or of its cell. Ones if it is discrete."""
        if not self.continuous:
            return np.ones(len(self.values))
        return np.gradient(self.x) if self.cells else np.convolve(np.diff(self.x), [0.5, 0.5])

    def masses(self) -> Floats:
        """The share of `distribution` that each value stands for."""
        masses = self.distribution.pdf(self.x) * self.widths
        masses[[0, -1]] += np.abs(self.distribution.cdf(self.x[[0, -1]]) - self.distribution.cdf(self.ends))
        return masses


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _axis(name: str, given: object, discrete: bool, prior: Any, cells: bool) -> tuple[GridParameter, list[int]]:
    """The parameter, and the order into which its values were put."""
    if isinstance(given, str) or not isinstance(given, Sequence | np.ndarray | pd.Series | pd.Index):
        raise InputError(f"values must be a sequence, or a dict of sequences, but holds {given!r}.")
    values: list[Any] = [
        value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value for value in given
    ]
    numeric = all(map(_is_number, values))
    if not values or (numeric and not np.isfinite(values).all()):
        raise InputError(f"{name} needs finite values, but has {listing(values) or 'none'}.")
    plain = pd.Index([value for value in values if isinstance(value, Real | str)], dtype=object)
    if plain.has_duplicates:
        raise InputError(f"{name} repeats the value {listing(plain[plain.duplicated()])}. Give each once.")
    if discrete or not numeric or hasattr(prior, "pmf"):
        if hasattr(prior, "pdf") or (hasattr(prior, "pmf") and not numeric):
            raise InputError(f"{name} is discrete, so its prior must be a probability for each value.")
        return GridParameter(name, tuple(values), False), list(range(len(values)))
    if len(values) < 3:
        raise InputError(
            f"{name} is continuous, so it needs at least 3 values. If it can take only {listing(values)}, pass "
            f"discrete={name!r}."
        )
    order = np.argsort(values).tolist()
    axis = GridParameter(name, tuple(values[k] for k in order), True, prior if hasattr(prior, "pdf") else None, cells)
    low, high = axis.support
    if outside := [value for value in values if not low <= value <= high]:
        raise InputError(f"The prior of {name} lies from {low:g} to {high:g}. Drop the values {listing(outside)}.")
    return axis, order


def _checked(masses: Any, shape: tuple[int, ...], what: str) -> Floats:
    try:
        masses = np.array(masses, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a frozen scipy.stats distribution, probabilities or a density function, not {masses!r}."
        ) from None
    if masses.shape != shape:
        raise InputError(f"{what} needs a probability for each value, in the shape {shape}, not {masses.shape}.")
    if not (np.isfinite(masses).all() and (masses >= 0).all() and masses.any()):
        raise InputError(
            f"{what} must be finite, not negative and somewhere positive on the grid, but is "
            f"{listing(masses.ravel())}. A function gives the density, not its logarithm."
        )
    return masses


def _prior_masses(axis: GridParameter, prior: Any, order: list[int]) -> Floats:
    """The prior probability that each value of a parameter stands for, from any form of prior that is accepted."""
    shape, what = (len(order),), f"The prior of {axis.name}"
    if axis.distribution is not None:
        return _checked(axis.masses(), shape, what)
    if prior is None:
        masses = axis.widths
    elif hasattr(prior, "pmf"):
        masses = _checked(prior.pmf(axis.values), shape, what)
    elif callable(prior):
        masses = _checked([prior(value) for value in axis.values], shape, what) * axis.widths
    elif isinstance(prior, pd.Series) and not isinstance(prior.index, pd.RangeIndex):
        if len(prior) != len(order) or not all(value in prior.index for value in axis.values):
            raise InputError(f"{what} is indexed by {listing(prior.index)}, not by the values {listing(axis.values)}.")
        masses = _checked(prior.loc[list(axis.values)], shape, what)
    else:
        masses = _checked(prior, shape, what)[order]
    return masses / masses.sum()


class ParameterGrid:
    """All combinations of the parameters' values, the last running fastest.

    Attributes
    ----------
    axes : dict of GridParameter
    points : list of dict
    prior : array with an axis for each parameter
        The prior probability that each point stands for.
    """

    def __init__(self, values: Any, prior: object, discrete: Any) -> None:
        self._named = isinstance(values, Mapping)
        given = dict(values) if self._named else {SOLE: values}
        if not given or any(not isinstance(name, str) or name in RESERVED for name in given):
            raise InputError(f"values needs keys that are text and none of {listing(RESERVED)}, not {list(given)}.")
        if isinstance(discrete, bool):
            discrete = list(given) if discrete else []
        discrete = list(discrete) if isinstance(discrete, list | tuple | set) else [discrete]
        joint = len(given) > 1 and prior is not None and not isinstance(prior, Mapping)
        priors = prior if isinstance(prior, Mapping) else dict.fromkeys(given, None if joint else prior)
        for argument, names in (("discrete", discrete), ("prior", priors)):
            if unknown := [name for name in names if name not in given]:
                raise InputError(f"{argument} names {listing(unknown)}, but the parameters are {listing(given)}.")
        self.axes, orders = {}, {}
        for name in given:
            cells = isinstance(prior if joint else priors.get(name), Sequence | np.ndarray | pd.Series)
            self.axes[name], orders[name] = _axis(name, given[name], name in discrete, priors.get(name), cells)
        self.shape = tuple(map(len, orders.values()))
        if (count := np.prod(self.shape, dtype=float)) > MAX_MODELS:
            raise InputError(f"values makes {count:,.0f} models; the limit is {MAX_MODELS:,}. Use a coarser grid.")
        self.points = [dict(zip(given, p, strict=True)) for p in product(*(a.values for a in self.axes.values()))]
        self._factors = [_prior_masses(axis, priors.get(name), orders[name]) for name, axis in self.axes.items()]
        self._joint = self._joint_prior(prior, list(orders.values())) if joint else np.ones(self.shape)
        self.prior = self._product(self._factors)

    def _product(self, factors: Sequence[Floats]) -> Floats:
        """The prior on the whole grid, from a vector of masses for each parameter and any joint prior."""
        return self._joint * np.prod(np.meshgrid(*factors, indexing="ij"), axis=0)

    def _joint_prior(self, prior: Any, orders: list[list[int]]) -> Floats:
        """A prior on all parameters at once, as a multiple of the uniform one."""
        if hasattr(prior, "dist"):
            raise InputError(f"With several parameters, give prior as a dict by name: {listing(self.axes)}.")
        uniform = np.prod(np.meshgrid(*self._factors, indexing="ij"), axis=0)
        if callable(prior):
            densities = _checked([prior(**point) for point in self.points], (len(self.points),), "prior")
            masses = uniform * densities.reshape(self.shape)
        else:
            masses = _checked(prior, self.shape, "prior")[np.ix_(*orders)]
        return masses / masses.sum() / uniform

    def call(self, function: Callable[..., _T], point: Mapping[str, object]) -> _T:
        """Call the user's function at a point: with keywords if the parameters have names, and else with the value."""
        return function(**point) if self._named else function(point[SOLE])

    def profile(self, name: str, log_likelihoods: Floats) -> Profile:
        """One parameter's posterior, with the others integrated out."""
        k = list(self.axes).index(name)
        others = self._product([np.ones(len(f)) if j == k else f for j, f in enumerate(self._factors)])
        summed = tuple(j for j in range(len(self.shape)) if j != k)
        with np.errstate(divide="ignore"):
            heights = logsumexp(log_likelihoods.reshape(self.shape) + np.log(others), axis=summed)
            return Profile(self.axes[name], heights, np.log(self._factors[k]))


@dataclass(frozen=True, eq=False)
class Profile:
    """The posterior of one parameter on its grid.

    `heights` is the log marginal likelihood at each value, and `log_prior` the log of the probability that it stands
    for.
    """

    axis: GridParameter
    heights: Floats
    log_prior: Floats

    @property
    def masses(self) -> Floats:
        return softmax(self.heights + self.log_prior)

    def _interpolated(self, heights: Floats, at: Floats) -> Floats:
        """The heights at the values `at`, less the greatest height.

        They follow a cubic spline, on the log scale if the grid is more even there, and a straight line beyond its
        ends.
        """
        from scipy.interpolate import CubicSpline

        x = self.axis.x
        if at[0] > 0 and np.std(np.log(np.diff(np.log(x)))) < np.std(np.log(np.diff(x))):
            x, at = np.log(x), np.log(at)
        heights = np.where(np.isfinite(heights), heights, heights[np.isfinite(heights)].min() - 5) - heights.max()
        spline, inside = CubicSpline(x, heights), np.clip(at, x[0], x[-1])
        cell = np.clip(np.searchsorted(x, at) - 1, 0, len(x) - 2)
        # A steep drop between two values makes a spline oscillate, which must not raise a peak of its own.
        ceiling = np.maximum(heights[cell], heights[cell + 1]) + 1
        return np.minimum(spline(inside), ceiling) + spline(inside, 1) * (at - inside)

    def marginal(self) -> Marginal:
        """The smooth posterior of a continuous parameter."""
        axis = self.axis
        knots = np.unique([*axis.x, *axis.ends])
        edges = np.interp(np.linspace(0, 1, 200 * (len(knots) - 1) + 1), np.linspace(0, 1, len(knots)), knots)
        if axis.distribution is None:
            heights, prior = self.heights + self.log_prior - np.log(axis.widths), np.diff(edges)
        else:
            # Differences of whichever tail is smaller lose fewer digits.
            below, above = np.diff(axis.distribution.cdf(edges)), -np.diff(axis.distribution.sf(edges))
            heights, prior = self.heights, np.where(edges[1:] < axis.distribution.median(), below, above)
        masses = prior * softmax(self._interpolated(heights, (edges[1:] + edges[:-1]) / 2))
        return Marginal(axis.name, np.interp(ndtr(SCORES), np.append(0, np.cumsum(masses)) / masses.sum(), edges))

    def doubts(self) -> list[str]:
        """A message for each way in which a continuous parameter's grid stops too soon, or is too coarse."""
        axis, x, masses, found = self.axis, self.axis.x, self.masses, []
        density = masses / axis.widths
        for word, last, inner in (("below", 0, 1), ("above", -1, -2)):
            room = abs(axis.support[last] - x[last])
            if axis.ends[last] == axis.support[last] or not density[last]:
                continue
            with np.errstate(divide="ignore", over="ignore"):
                decay = np.log(density[inner] / density[last]) / abs(x[inner] - x[last])
            # The mass beyond the end, if the density goes on falling exponentially at its last rate.
            if density[last] * min(room, 1 / decay if decay > 0 else np.ptp(x)) > MOST_MASS_CUT_OFF:
                found.append(
                    f"The grid cuts off posterior mass {word} {axis.name} = {x[last]:.4g}. Extend it, or if "
                    f"{axis.name} can go no further, give a scipy.stats prior whose support ends there."
                )
        steps, peak = np.gradient(x), int(np.argmax(masses))
        if steps[peak] > WIDEST_STEP * np.sqrt(masses @ (x - masses @ x) ** 2):
            found.append(
                f"The grid is too coarse: {axis.name} = {x[peak]:.4g} has {masses[peak]:.0%} of the weight. Put more "
                f"values between {x[max(peak - 2, 0)]:.4g} and {x[min(peak + 2, len(x) - 1)]:.4g}."
            )
        return found
