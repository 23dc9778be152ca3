"""MCMC draws as an xarray Dataset, and their summary."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Floats
from spdekit.common.notices import warn
from spdekit.errors import InputError, listing
from spdekit.inference.mcmc.convergence import diagnose
from spdekit.posterior.marginals.components import COLUMNS, probabilities

if TYPE_CHECKING:
    import xarray as xr

MAX_VALUES = 500_000_000


def check_size(chains: int, draws: int, width: int) -> None:
    if draws < 8:
        raise InputError(f"draws must be at least 8 for the convergence of the chains to be judged, not {draws}.")
    if chains * draws * width > MAX_VALUES:
        raise InputError(
            f"{chains} chains of {draws:,} draws of {width:,} values would pass the limit of {MAX_VALUES:,} numbers. "
            "Keep fewer draws, with thin= if need be."
        )


def _effects(
    specification: Specification, x: Floats, h: Floats, dims: tuple[str, ...], copies: bool
) -> tuple[dict[str, tuple[tuple[str, ...], Floats]], dict[str, object]]:
    """The variables of the effects as they enter the linear predictor, and their coordinates."""
    design, variables = specification.design, {}
    for name in design.effects if copies else design.supports:
        source = design.source(name)
        values = x[..., design.slices[source]]
        if design.varies(name):
            values = values * specification.design_blocks[name].at_each(h).T.reshape(*x.shape[:-1], -1)
        variables[name] = ((*dims, f"{source}_index"), values)
    coords: dict[str, object] = {}
    for name, support in design.supports.items():
        dim, labels = f"{name}_index", support.labels()
        if isinstance(labels, pd.MultiIndex):  # flat coordinates, which NetCDF can hold
            coords |= {f"{name}_{level}": (dim, labels.get_level_values(level).to_numpy()) for level in labels.names}
        else:
            coords[dim] = labels.to_numpy()
    return variables, coords


def labelled(
    specification: Specification,
    thetas: Floats,
    x: Floats,
    dims: tuple[str, ...],
    taken: Collection[Hashable] = (),
    h: Floats | None = None,
) -> xr.Dataset:
    """A Dataset of the fixed effects, hyperparameters and effects, from arrays over (*dims, component).

    A name that is in use, or `taken`, gets the prefix "fixed." or "effect.". `h` has, in columns, the natural
    hyperparameters at which each x was drawn. Without it those are `thetas`, and copies are left out.
    """
    import xarray as xr

    coefficients = specification.coefficients
    beta = x[..., specification.design.n_random :] @ coefficients.T.T + coefficients.mean
    scalars = dict(zip(coefficients.names, np.moveaxis(beta, -1, 0), strict=True))
    thetas = thetas.reshape(math.prod(x.shape[:-1]), thetas.shape[-1]).T
    scalars |= specification.hyper.reported(thetas)
    drawn_at = specification.hyper.natural(thetas) if h is None else h
    effects, coords = _effects(specification, x, drawn_at, dims, copies=h is not None)
    effects = {f"effect.{name}" if name in {*dims, *taken} else name: v for name, v in effects.items()}
    used = {*effects, *coords, *dims, *taken}
    variables = {
        f"fixed.{name}" if name in used else name: (dims, v.reshape(x.shape[:-1])) for name, v in scalars.items()
    }
    coords |= {dim: np.arange(size) for dim, size in zip(dims, x.shape, strict=False)}
    return xr.Dataset(variables | effects, coords=coords)


def as_dataset(specification: Specification, thetas: Floats, x: Floats, attrs: Mapping[str, object]) -> xr.Dataset:
    """From arrays over (chain, draw, component). Each variable's attrs hold its worst R-hat and effective size."""
    dataset = labelled(specification, thetas, x, ("chain", "draw")).assign_attrs(attrs)
    for variable in dataset.data_vars.values():
        r_hat, size = diagnose(np.atleast_3d(variable.values))
        variable.attrs.update(r_hat=float(np.fmax.reduce(r_hat)), ess=float(np.fmin.reduce(size)))
    poor = [name for name, v in dataset.data_vars.items() if v.attrs["r_hat"] > 1.05 or v.attrs["ess"] < 100]
    if poor:
        warn(
            "mixing",
            f"The chains have not mixed for {listing(poor)}: R-hat is above 1.05 or ESS below 100. Take more draws.",
        )
    return dataset


def mcmc_summary(draws: xr.Dataset | xr.DataArray, *, level: float = 0.95) -> pd.DataFrame:
    """The usual five summaries, with ``r_hat`` and ``ess``, of a Dataset from `Model.mcmc` or one of its variables.

    An effect has a row for each of its values, named like ``field[12]``.
    """
    import xarray as xr

    probs, tables = probabilities(level), []
    if not {"chain", "draw"} <= set(getattr(draws, "dims", ())):
        raise InputError("draws must be an xarray object with the dimensions chain and draw, as Model.mcmc returns.")
    for name, variable in (draws.data_vars if isinstance(draws, xr.Dataset) else {draws.name: draws}).items():
        values = variable.transpose("chain", "draw", ...).values
        values = values.reshape(*values.shape[:2], -1)
        moments = [values.mean(axis=(0, 1)), values.std(axis=(0, 1), ddof=1)]
        columns = np.column_stack([*moments, *np.quantile(values, probs, axis=(0, 1)), *diagnose(values)])
        index = [name] if variable.ndim == 2 else [f"{name}[{k}]" for k in range(len(columns))]
        tables.append(pd.DataFrame(columns, index=index, columns=[*COLUMNS, "r_hat", "ess"]))
    return pd.concat(tables)
