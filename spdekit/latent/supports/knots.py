"""The knots of a random walk: where they go when the user gives none, and how the walk is read between them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.errors import InputError
from spdekit.latent.supports.base import Arguments, NewLevels, Support
from spdekit.latent.supports.new_levels import outwards
from spdekit.latent.supports.ordered import Ordered, labelled, lattice_steps, offending, rounding

MAX_STEPS_BEYOND = 1_000  # that a prediction may continue a walk past either end

# A lattice is always used if it has at most MODEST_LATTICE knots, or up to WELL_FILLED_LATTICE of which the data have
# at least half. Other data get as many knots as they need if that is affordable, and otherwise FEW_KNOTS even ones.
MODEST_LATTICE = 1_000
WELL_FILLED_LATTICE = 5_000
FEW_KNOTS = 100
FEW_TIMES = 20  # for which FEW_KNOTS leave five to a gap
MOST_KNOTS = {1: 1_000_000, 2: 5_000}  # by order; the second's condition number grows as their fourth power

# What is affordable. A factorisation takes about knots × copies² operations in a product. Beside other effects it may
# have a dense block as large as the smaller of the two, above all where the walk's covariate is not a time.
MOST_PRODUCT_WORK = 1_000_000
LARGEST_DENSE_BLOCK = 500


@dataclass(frozen=True, eq=False)
class Knots(Ordered):
    """Linear interpolation between levels, which go on in equal steps beyond the ends.

    Attributes
    ----------
    order : int
        Of the walk.
    values_between : int
        If the knots were chosen for the data, how many of the data's distinct values are not among them.
    fallback : Knots or None
        Fewer knots, for a model in which these would cost too much.
    """

    order: int = 1
    values_between: int = 0
    fallback: Knots | None = None

    @property
    def knots(self) -> Knots:
        return self

    # Choosing the knots.

    def filled(self, order: int) -> Knots:
        """The knots for a walk of this order, when the levels are the times in the data."""
        data = replace(self, order=order)
        if self.size < 2:
            return data
        if steps := lattice_steps(self.known, int(np.clip(2 * self.size, MODEST_LATTICE, WELL_FILLED_LATTICE))):
            return data._on_lattice(steps)
        few, many = data._even(FEW_KNOTS), data._for_rough_walk() if order == 1 else data._for_smooth_walk()
        return few if many is None else replace(many, fallback=few)

    def _for_rough_walk(self) -> Knots | None:
        """A first-order walk varies on every scale, so it needs a knot wherever there are data."""
        if steps := lattice_steps(self.known, min(10 * self.size, MOST_KNOTS[1])):
            return self._on_lattice(steps)
        # On a circle the period depends on the step, which uneven knots would leave to chance.
        return None if self.cyclic or self.size <= FEW_TIMES else self._at_data()

    def _for_smooth_walk(self) -> Knots | None:
        """A few knots hold the smooth effect of a covariate, but a long series may have many cycles."""
        dated = self.clock.origin is not None
        steps = lattice_steps(self.known, (10 if dated else 2) * self.size)
        if steps and steps < MOST_KNOTS[2]:
            return self._on_lattice(steps)
        return self._even(min(self.size, MOST_KNOTS[2])) if (steps or dated) and self.size > FEW_KNOTS else None

    def _even(self, count: int) -> Knots:
        times = np.linspace(self.known[0], self.known[-1], count)
        return self._moved(times, pd.Index(self.clock.values(times), name=self.names.name))

    def _on_lattice(self, steps: int) -> Knots:
        times = np.linspace(self.known[0], self.known[-1], steps + 1)
        at = np.round((self.known - times[0]) / (times[1] - times[0])).astype(np.int64)
        times[at] = self.known
        return self._moved(times, labelled(self.clock, times, at, self.names))

    def _at_data(self) -> Knots:
        """The data's own times, and even knots in their gaps, which give the walk its variance there."""
        first, last = self.known[[0, -1]]
        even = np.linspace(first, last, max(self.size, FEW_KNOTS))
        nearest = self.known[np.searchsorted((self.known[1:] + self.known[:-1]) / 2, even)]
        even = even[np.abs(even - nearest) > (even[1] - even[0]) / 4]
        times = np.union1d(self.known, even if (self.known % 1).any() else np.round(even))
        # Knots that nearly coincide would make the precision singular. Keep the first in each narrow cell, unless it is
        # close to the one before or to the end.
        width = (last - first) / MOST_KNOTS[1]
        times = times[np.unique(np.floor((times - first) / width), return_index=True)[1]]
        times = np.append(times[(np.diff(times, prepend=-np.inf) > width / 2) & (times < last - width / 2)], last)
        _, at, kept = np.intersect1d(times, self.known, assume_unique=True, return_indices=True)
        return self._moved(times, labelled(self.clock, times, at, self.names[kept]))

    def _moved(self, times: Floats, names: pd.Index) -> Knots:
        """Knots at these times, in place of those at the data's own."""
        between = np.count_nonzero(times[np.searchsorted(times, self.known).clip(max=len(times) - 1)] != self.known)
        return replace(self, times=times, known=times, names=names, values_between=int(between))

    def affordable(self, *, copies: int = 1, beside: int = 0) -> Support:
        series = self.clock.origin is not None or np.ptp(np.diff(self.known)) < 1e-3 * self.step
        dense = min(self.size * copies, beside) > (WELL_FILLED_LATTICE if series else LARGEST_DENSE_BLOCK)
        return self.coarse if dense or self.size * copies**2 > MOST_PRODUCT_WORK else self

    @property
    def coarse(self) -> Support:
        return self.fallback or self

    def choices(self) -> list[str]:
        if not self.learnt:
            return super().choices()
        gaps, between = np.diff(self.known), self.values_between
        even = np.ptp(gaps) < 1e-3 * gaps[0]
        spacing = f"{self.duration(gaps.mean())} apart" if even else "at the values in the data and in their gaps"
        numbers = [f"{end:.7g}" for end in self.known[[0, -1]]]
        first, last = numbers if self.clock.origin is None else self.names[[0, -1]].astype(str)
        said = [f"It has {self.size:,} knots from {first} to {last}, {spacing}."]
        if between:
            said.append(f"It is taken to be straight between them, where {between:,} of the data's values lie.")
        return [*said, *super().choices()]

    # Reading the walk.

    def left_out(self, left: Ints, share: Floats) -> tuple[Ints, Floats]:
        """What a straight line misses of the walk, at a `share` of the way from each knot `left` to the next.

        Returns a row of knots for each place, and a row of weights. That weighted sum of the walk has the same prior
        variance as the walk's distance from the line. It is a multiple of the change in level or in slope nearby.
        """
        if self.order == 1:
            return left[:, None] + np.arange(2), np.sqrt(share * (1 - share))[:, None] * np.array([-1.0, 1.0])
        gaps, middle = np.diff(self.times), (left + (share > 0.5)).clip(1, self.size - 2)
        before, after = gaps[middle - 1], gaps[middle]
        size = share * (1 - share) * np.sqrt(gaps[left] ** 3 / 3 / ((before + after) / 2))
        bend = np.column_stack([1 / before, -1 / before - 1 / after, 1 / after])
        return middle[:, None] + np.arange(-1, 2), size[:, None] * bend

    def new_levels(self) -> NewLevels:
        """A walk has every knot on the way already, and goes outwards from either end."""
        new = self.added()
        order, keys = outwards(new - np.clip(new, *self.fitted()[[0, -1]]))
        return NewLevels(self, new[order], keys, np.arange(self.size))

    @property
    def coverage(self) -> str:
        return f"{super().coverage}, and in predictions {self._reach} beyond either end"

    @property
    def _stride(self) -> float:
        """The longer step with which a walk on many knots goes on, once it has taken `MAX_STEPS_BEYOND` of its own."""
        return max(self.step, np.ptp(self.known) / (FEW_KNOTS - 1))

    @property
    def _reach(self) -> str:
        return "ten times its span" if self._stride > self.step else f"{MAX_STEPS_BEYOND:,} steps"

    def _rows(self, t: Floats, arguments: Arguments) -> tuple[sp.csr_array, Bools]:
        knots = np.append(self.times, self.times[0] + self.period) if self.cyclic else self.times
        inside = np.ones(len(t), dtype=bool) if self.cyclic else (t >= knots[0]) & (t <= knots[-1])
        left = (np.searchsorted(knots, t[inside], side="right") - 1).clip(0, len(knots) - 2)
        share = ((t[inside] - knots[left]) / np.diff(knots)[left]).clip(0, 1)
        entries = (np.tile(np.flatnonzero(inside), 2), np.append(left, (left + 1) % self.size))
        A = sp.csr_array((np.append(1 - share, share), entries), shape=(len(t), self.size))
        A.eliminate_zeros()
        return A, ~inside

    def _needed(self, t: Floats, arguments: Arguments) -> Floats:
        if self.cyclic:
            return np.empty(0)
        near, beyond = (step * np.arange(MAX_STEPS_BEYOND + 1) for step in (self.step, self._stride))
        distances = np.append(near, beyond[beyond > near[-1] + self.step / 2])
        new, slack = [], rounding(self.known) / 2
        for end, sign in ((self.known[0], -1), (self.known[-1], 1)):
            steps = np.searchsorted(distances, sign * (t - end) - slack)
            far = steps == len(distances)
            if far.any() and not arguments.lenient:
                raise InputError(
                    f"{offending(arguments, far)}, which is more than {self._reach} beyond its levels "
                    f"{self.names[0]} to {self.names[-1]}. Check the units, or give values= with longer steps."
                )
            new.append(end + sign * distances[1 : steps[~far].max(initial=0) + 1])
        return np.setdiff1d(np.concatenate(new), self.times)
