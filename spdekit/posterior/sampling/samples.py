"""Joint draws of hyperparameters, effects and predictions as an xarray Dataset."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spdekit.assembly.specification import Specification
from spdekit.common.arrays import Floats
from spdekit.errors import InputError
from spdekit.posterior.mixture import Posterior
from spdekit.posterior.predict.targets import Tally, Target
from spdekit.posterior.sampling.chains import labelled
from spdekit.posterior.sampling.draws import Joint, check_values
from spdekit.posterior.sampling.hyper_draws import draw_thetas

if TYPE_CHECKING:
    import xarray as xr

    from spdekit.typing import TargetLike, TermsLike


def _prediction(target: Target, prefix: str, values: Floats) -> xr.Dataset:
    """A Dataset with the (draw, row) values on the table's index or the raster's coordinates."""
    import xarray as xr

    name, row = f"{prefix}prediction", f"{prefix}row"
    template = target.wrap({name: values[0]})
    if isinstance(template, pd.DataFrame):
        index, coords = template.index, {row: (row, template.index.to_numpy())}
        if isinstance(index, pd.MultiIndex):  # flat coordinates, which NetCDF can hold
            levels = [k if level is None else level for k, level in enumerate(index.names)]
            coords = {f"{row}_{level}": (row, index.get_level_values(k).to_numpy()) for k, level in enumerate(levels)}
        return xr.Dataset({name: (("draw", row), values)}, coords=coords)
    if "draw" in {*template.dims, *template.coords}:
        raise InputError("The raster has a coordinate named 'draw', which the result needs. Rename it.")
    cells = template[name]
    variable = xr.Variable(("draw", *cells.dims), values.reshape(len(values), *cells.shape), encoding=cells.encoding)
    return template.assign({name: variable})


def targets_for(
    specification: Specification, new: TargetLike, scale: str, terms: TermsLike, part: str | None
) -> dict[str, Target]:
    """What `Fit.sample` predicts, keyed by the prefix of its variable's name. The fitted rows mean every likelihood."""
    several = new is None and part is None and len(specification.parts) > 1
    parts = {f"{key}.": key for key in specification.parts} if several else {"": part}
    return {prefix: Target(specification, new, scale, terms, key) for prefix, key in parts.items()}


def sample(posterior: Posterior, targets: Mapping[str, Target], n: int, rng: np.random.Generator) -> xr.Dataset:
    """n joint draws of everything. `targets` are keyed by the prefix of their variable's name."""
    specification = posterior.specification
    for target in targets.values():
        specification = replace(specification, design=target.design(specification))
    design = specification.design
    copied = sum(design.supports[source].size for source in design.copies.values())
    width = design.n_random + design.n_fixed + copied + sum(target.size for target in targets.values())
    check_values(n, width, "latent values and rows", "Ask for fewer draws or rows, or for totals use aggregate.")
    joint = Joint(posterior, design, n, rng)
    x, tally = np.empty((n, joint.size)), Tally()
    values = {prefix: np.full((n, target.size), np.nan) for prefix, target in targets.items()}
    for batch in joint.batches():
        x[batch.draws], tally = batch.x.T, Tally()
        for prefix, target in targets.items():
            for positions, table in batch.tables(target):
                chunk = target.chunk(joint.specification, positions, table)
                tally.add(chunk)
                for rows, block in batch.values(target, chunk):
                    values[prefix][np.ix_(batch.draws, rows)] = block.T
    tally.warn()
    predictions = [_prediction(target, prefix, values[prefix]) for prefix, target in targets.items()]
    taken = {name for prediction in predictions for name in (*prediction.variables, *prediction.dims)}
    thetas = draw_thetas(posterior.integral, joint.points, rng)
    dataset = labelled(joint.specification, thetas, x, ("draw",), taken, posterior.h[:, joint.points])
    for prediction in predictions:
        dataset = dataset.merge(prediction, compat="no_conflicts", join="exact")
    return dataset.assign_attrs(source="spdekit", scale=next(iter(targets.values())).scale)
