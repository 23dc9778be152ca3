"""The set on which a latent model lives, which turns a term's arguments into rows of the design matrix."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdekit.common.arrays import Bools, Floats, Ints
from spdekit.common.keyed_noise import Keys
from spdekit.errors import InputError, listing
from spdekit.latent.supports.new_levels import by_name
from spdekit.mesh import Mesh, basis_of
from spdekit.mesh.projector import row_kronecker
from spdekit.mesh.times import as_dates

if TYPE_CHECKING:
    import pyproj

    from spdekit.latent.supports.knots import Knots
    from spdekit.latent.supports.ordered import Ordered


@dataclass(frozen=True, eq=False)
class Arguments:
    """The evaluated arguments of one random term, for rows where none is missing.

    Attributes
    ----------
    term : str
        The term as written, for messages.
    columns : tuple of pandas.Series
    direct : bool
        The first column came as ``index=``: it numbers the nodes instead of giving a location.
    crs : pyproj.CRS or None
        The CRS of coordinates that come as plain numbers, if the data state one.
    lenient : bool
        An unknown level counts as outside rather than as an error, as on a raster.
    """

    term: str
    columns: tuple[pd.Series, ...]
    direct: bool = False
    crs: pyproj.CRS | None = None
    lenient: bool = False

    def take(self, which: slice) -> Arguments:
        return replace(self, columns=self.columns[which])

    def single(self) -> pd.Series:
        """The column, for a model that takes only one."""
        if len(self.columns) != 1:
            raise InputError(f"{self.term} has the wrong number of arguments: its model takes one column here.")
        return self.columns[0]


@dataclass(frozen=True, eq=False)
class NewLevels:
    """How to draw the levels that a prediction has added to a support.

    Attributes
    ----------
    support : Support
        The extended support, with any further levels that have to be drawn on the way.
    order, keys
        The positions in it of all the new levels, from the first to be drawn to the last, and their keys.
    wanted : int array
        The positions in it of the extended support's own levels.
    """

    support: Support
    order: Ints
    keys: Keys
    wanted: Ints


class Support:
    """What each of a model's `size` latent values stands for: a node of a mesh, a level, a time or a cell.

    A subclass gives `project` and `labels`. One that can take on new levels in a prediction also gives `extended` and
    `fitted`.
    """

    size: int
    spatial = False  # whether the first arguments are map coordinates
    growing = False  # whether `extended` can add levels
    trailing = 0  # how many arguments come after the location
    mesh: Mesh | None = None  # the mesh in which the first arguments are located, if any
    ordered = False  # whether the levels lie along a line or round a circle
    named = False  # whether the levels are names, with no distance between them

    @property
    def coverage(self) -> str:
        """Where it lies, for messages about rows outside it."""
        return f"the levels {listing(self.labels())}"

    def project(self, arguments: Arguments) -> tuple[sp.csr_array, Bools]:
        """The term's rows of the design matrix, with sorted indices, and a mask of the rows that lie outside.

        A row holds the weights with which the latent values give the effect at its arguments. One outside is empty.
        """
        raise NotImplementedError

    def labels(self) -> pd.Index:
        """A name for each latent value."""
        raise NotImplementedError

    def fitted(self) -> Ints:
        """The positions of the values that the fit had, in their order. `extended` may have added others among them."""
        return np.arange(self.size)

    def weights(self) -> Floats:
        """The weights of the sum that ``constraint=True`` holds at zero."""
        return np.bincount(self.fitted(), minlength=self.size).astype(float)

    def extended(self, arguments: Arguments) -> Support:
        """A support that also has the new levels among the arguments; this very object if there are none.

        The model's prior for the old levels must stay what it was, so that the fit still holds.
        """
        return self

    def added(self) -> Ints:
        """The positions of the values that `extended` has added."""
        return np.delete(np.arange(self.size), self.fitted())

    def new_levels(self) -> NewLevels:
        """How to draw the `added` values. A product is not asked, since it is drawn one factor at a time."""
        new = self.added()
        order, keys = by_name(self.labels()[new])
        return NewLevels(self, new[order], keys, np.arange(self.size))

    def factors(self, values: Ints) -> Iterator[tuple[Support, Ints]]:
        """Each factor of this support, fastest first, with the position in it of each of these latent `values`."""
        yield self, values

    def strides(self) -> Iterator[tuple[Support, int]]:
        """Each factor, fastest first, with how far apart its neighbouring levels are among the latent values."""
        stride = 1
        for factor, _ in self.factors(np.empty(0, dtype=np.int64)):
            yield factor, stride
            stride *= factor.size

    @property
    def layers(self) -> tuple[Support, ...]:
        """The supports over which a product repeats its `drawn` values, slowest first."""
        return ()

    @property
    def drawn(self) -> Support:
        """The support of the values that one map or curve shows. They come first in each layer."""
        return self

    @property
    def lattice(self) -> tuple[int, int] | None:
        """The numbers of rows and columns, if the values are the cells of a grid."""
        return None

    def time_units(self) -> list[str]:
        """The units of time that were learnt from dates. A correlation or an unscaled sigma needs them to be read."""
        return []

    @property
    def learnt(self) -> bool:
        """Whether the levels were taken from the data."""
        return False

    @property
    def line(self) -> Ordered | None:
        """The support itself, if its levels are times or values of a covariate."""
        return None

    @property
    def knots(self) -> Knots | None:
        """The support itself, if it interpolates between its levels."""
        return None

    def choices(self) -> list[str]:
        """Sentences that tell the reader of a summary how the levels were chosen, and what follows from that."""
        return []

    def affordable(self, *, copies: int = 1, beside: int = 0) -> Support:
        """This support, or `coarse` if it chose its own levels and those would cost too much.

        `copies` is how often a product repeats it, and `beside` counts the latent values of the model's other effects.
        """
        return self

    @property
    def coarse(self) -> Support:
        """The support with the fewest levels that it would choose for the same data."""
        return self

    @property
    def alignment(self) -> Floats | None:
        """A strong anisotropy that a field on this support has to hold, as the v of `spde.anisotropy`."""
        return None

    def aligned(self, alignment: Floats | None) -> Support:
        """This support with that alignment."""
        return self

    def same_as(self, other: Support) -> bool:
        """Whether the latent values of both stand for the same things."""
        return not isinstance(other, OnMesh) and self.labels().equals(other.labels())

    def captions(self) -> list[str]:
        """For each value, the title of a panel that shows it. Dates at midnight go by their days."""
        levels = self.labels()
        shown = levels.astype(str) if isinstance(levels, pd.DatetimeIndex) else levels
        return [f"{levels.name or 'level'} {level}" for level in shown]


def indicators(positions: Ints, size: int) -> tuple[sp.csr_array, Bools]:
    """Rows that pick out one position each. A negative position gives an empty row, marked as outside."""
    known = positions >= 0
    indptr = np.concatenate([[0], np.cumsum(known)])
    return sp.csr_array((np.ones(known.sum()), positions[known], indptr), shape=(len(positions), size)), ~known


def numbered(arguments: Arguments, size: int) -> tuple[sp.csr_array, Bools]:
    """Rows for a column of zero-based node numbers."""
    column = arguments.single()
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan)
    valid = (numbers >= 0) & (numbers < size) & (numbers == np.floor(numbers))
    if not (valid.all() or arguments.lenient):
        raise InputError(
            f"{arguments.term} needs whole numbers from 0 to {size - 1} in {column.name!r}, but has "
            f"{listing(column[~valid].unique())} (rows {listing(column.index[~valid])}). Indices are zero-based."
        )
    return indicators(np.where(valid, numbers, -1).astype(np.int64), size)


@dataclass(frozen=True, eq=False)
class Numbered(Support):
    """The values 0, 1, ..., size - 1."""

    size: int

    def project(self, arguments: Arguments) -> tuple[sp.csr_array, Bools]:
        return numbered(arguments, self.size)

    def labels(self) -> pd.Index:
        return pd.RangeIndex(self.size, name="index")


class OnMesh(Support):
    """The basis functions of a mesh."""

    mesh: Mesh

    def __init__(self, mesh: Mesh, alignment: Floats | None = None) -> None:
        self.mesh, self.size, self.spatial = mesh, mesh.n, basis_of(mesh).dimension == 2
        self._alignment = alignment

    @property
    def alignment(self) -> Floats | None:
        return self._alignment

    def aligned(self, alignment: Floats | None) -> Support:
        return self if alignment is self._alignment else OnMesh(self.mesh, alignment)

    @property
    def coverage(self) -> str:
        return basis_of(self.mesh).coverage

    def project(self, arguments: Arguments) -> tuple[sp.csr_array, Bools]:
        if arguments.direct:
            return numbered(arguments, self.size)
        columns = arguments.columns
        if not self.spatial:
            A, inside = basis_of(self.mesh).evaluate(arguments.single())
        elif len(columns) == 1 and columns[0].dtype.kind == "O" and not pd.api.types.is_string_dtype(columns[0]):
            A, inside = basis_of(self.mesh).evaluate(columns[0])
        elif len(columns) == 2 or (len(columns) == 3 and basis_of(self.mesh).radius is not None):
            A, inside = basis_of(self.mesh).evaluate(_coordinates(columns, arguments.term), crs=arguments.crs)
        else:
            raise InputError(
                f"{arguments.term} has the wrong arguments for a surface: it takes two coordinate columns or a "
                "geometry column. For a time as well, use sk.Kronecker; for node numbers, index=."
            )
        return A, ~inside

    def labels(self) -> pd.Index:
        return pd.RangeIndex(self.size, name="node")

    def weights(self) -> Floats:
        return basis_of(self.mesh).integrals

    def same_as(self, other: Support) -> bool:
        return isinstance(other, OnMesh) and np.array_equal(basis_of(self.mesh).nodes, basis_of(other.mesh).nodes)

    def captions(self) -> list[str]:
        if self.spatial:
            return super().captions()
        basis = basis_of(self.mesh)
        places = pd.Index(as_dates(basis.nodes)).astype(str) if basis.dated else map("{:g}".format, basis.nodes)
        return [f"at {place}" for place in places]


def _coordinates(columns: Sequence[pd.Series], term: str) -> Floats:
    for column in columns:
        if len(column) and not pd.api.types.is_numeric_dtype(column):
            raise InputError(f"{term} needs numbers as coordinates, but {column.name!r} holds {listing(column[:3])}.")
    return np.column_stack([column.to_numpy(float) for column in columns])


class Product(Support):
    """Every pair of a value of `main`, which runs fastest, and a level of `over`, which takes the last argument."""

    def __init__(self, main: Support, over: Support) -> None:
        self.main, self.over = main, over
        self.size, self.spatial, self.growing = main.size * over.size, main.spatial, main.growing or over.growing
        self.trailing, self.mesh = main.trailing + 1, main.mesh

    @property
    def coverage(self) -> str:
        return f"{self.main.coverage}, by {self.over.coverage}"

    @staticmethod
    def split(arguments: Arguments) -> tuple[Arguments, Arguments]:
        """The arguments of `main`, and the last one, which is that of `over`."""
        if len(arguments.columns) < 2:
            raise InputError(f"{arguments.term} needs one more argument: the time or group that its model runs over.")
        return arguments.take(slice(-1)), arguments.take(slice(-1, None))

    def project(self, arguments: Arguments) -> tuple[sp.csr_array, Bools]:
        first, last = self.split(arguments)
        (main, beyond_main), (over, beyond_over) = self.main.project(first), self.over.project(last)
        return row_kronecker(over, main), beyond_main | beyond_over

    def labels(self) -> pd.Index:
        slow, fast = (part.labels().to_frame(index=False) for part in (self.over, self.main))
        slow = slow.rename(columns={name: f"over_{name}" for name in slow if name in fast})
        return pd.MultiIndex.from_frame(slow.merge(fast, how="cross"))

    def fitted(self) -> Ints:
        return np.add.outer(self.over.fitted() * self.main.size, self.main.fitted()).ravel()

    def weights(self) -> Floats:
        return np.kron(self.over.weights(), self.main.weights())

    def extended(self, arguments: Arguments) -> Support:
        first, last = self.split(arguments)
        main, over = self.main.extended(first), self.over.extended(last)
        return self if main is self.main and over is self.over else Product(main, over)

    def factors(self, values: Ints) -> Iterator[tuple[Support, Ints]]:
        yield from self.main.factors(values % self.main.size)
        yield from self.over.factors(values // self.main.size)

    @property
    def layers(self) -> tuple[Support, ...]:
        return self.over, *self.main.layers

    @property
    def drawn(self) -> Support:
        return self.main.drawn

    def time_units(self) -> list[str]:
        return self.main.time_units() + self.over.time_units()

    def affordable(self, *, copies: int = 1, beside: int = 0) -> Support:
        over = self.over.affordable(copies=copies * self.main.size, beside=beside)
        main = self.main.affordable(copies=copies * over.size, beside=beside)
        return self if main is self.main and over is self.over else Product(main, over)

    @property
    def coarse(self) -> Support:
        return Product(self.main.coarse, self.over.coarse)

    @property
    def alignment(self) -> Floats | None:
        return self.main.alignment

    def aligned(self, alignment: Floats | None) -> Support:
        return self if alignment is self.alignment else Product(self.main.aligned(alignment), self.over)

    def same_as(self, other: Support) -> bool:
        if isinstance(other, Product):
            return self.main.same_as(other.main) and self.over.same_as(other.over)
        return super().same_as(other)
