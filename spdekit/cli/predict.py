"""Predict from a saved fit, at the rows of a table or the cells of a raster."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from spdekit.cli.messages import say
from spdekit.cli.outputs import check_outputs, write_outputs
from spdekit.cli.reading import TABLE_FLAGS, add_table_flags, read_named
from spdekit.errors import InputError, listing

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from spdekit.design.table import Table
    from spdekit.results.fit import Fit

_RASTERS = (".nc", ".nc4", ".tif", ".tiff")
FLAGS = {"at": "--set", "terms": "--term"}  # for the keywords of `Fit.grid`


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s FIT (--at FILE | --resolution R) --out MAP [options]"
    parser.epilog = "Example: spdekit predict zinc.spdekit --at covariates.nc --out zinc.tif --plot zinc.png"
    add, where = parser.add_argument, parser.add_mutually_exclusive_group(required=True).add_argument
    add("fit", metavar="FIT", help="a file from spdekit fit or fit.save")
    where("--at", metavar="FILE", help="a table, or a .nc or .tif raster, with the coordinates and covariates")
    where("--resolution", metavar="R", type=float, help="the cell size of a grid over the mesh's inner domain")
    add("--out", metavar="MAP", required=True, help="a .nc, .tif or .csv file for mean, sd, median and interval")
    add("--plot", metavar="PICTURE", help="a .png, .pdf or .svg file for a picture of a raster's mean and sd")
    add(
        "--scale",
        choices=("response", "link", "observation"),
        default="response",
        help="the mean of y (default), the linear predictor, or a new y with its noise",
    )
    add("--level", metavar="P", type=float, default=0.95, help="the probability of the interval (default: 0.95)")
    add("--set", metavar="COLUMN=VALUE", type=_setting, action="append", help="a constant covariate; may be repeated")
    add("--term", metavar="NAME", action="append", help="predict only this term; may be repeated")
    add("--part", metavar="KEY", help="which likelihood, if the model has several")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add_table_flags(parser)


def _setting(text: str) -> tuple[str, str]:
    name, _, value = text.partition("=")
    if not (name and value):
        raise argparse.ArgumentTypeError(f"write COLUMN=VALUE, as in year=2024, not {text!r}")
    return name, value


def run(arguments: argparse.Namespace) -> None:
    from spdekit.loading import load
    from spdekit.posterior.predict.targets import choose_part
    from spdekit.results.fit import posterior_of

    check_outputs(arguments.out, arguments.plot, filter(None, [arguments.fit, arguments.at]))
    at_table = arguments.at is not None and Path(arguments.at).suffix.lower() not in _RASTERS
    if at_table and (arguments.plot or Path(arguments.out).suffix.lower() in (".tif", ".tiff")):
        raise InputError(f"--plot and GeoTIFF need a raster, but {arguments.at} is a table. Write a .csv or .nc file.")
    if not at_table and (given := [name for name in TABLE_FLAGS if getattr(arguments, name) is not None]):
        raise InputError(f"--{given[0].replace('_', '-')} applies only when --at is a table. Leave it out.")
    fit = load(arguments.fit)
    if not arguments.quiet:
        say(f"read {arguments.fit}; predicting")
    key = choose_part(posterior_of(fit).specification, "", arguments.part, arguments.scale)
    result = _predict(fit, key, at_table, arguments)
    result = _upright(result) if arguments.plot else result
    response = posterior_of(fit).specification.parts[key].formula.response.text
    title = " + ".join(arguments.term or [response]) + " (link scale)" * (arguments.scale == "link")
    write_outputs(result, arguments.out, arguments.plot, title)
    if not arguments.quiet:
        say(f"wrote {' and '.join(filter(None, [arguments.out, arguments.plot]))}")


def _upright(result: xr.Dataset) -> xr.Dataset:
    """The map with its dimensions as (y, x), which is how it is drawn."""
    from spdekit.geo.axes import find_axes

    if len(dims := result["mean"].dims) != 2:
        raise InputError(f"--plot needs one map, but the result has the dimensions {listing(dims)}.")
    return result.transpose(*dims[::-1], ...) if tuple(find_axes(result) or ()) == dims else result


def _predict(fit: Fit, key: str, at_table: bool, arguments: argparse.Namespace) -> xr.Dataset | pd.DataFrame:
    from spdekit.io.rasters.files import read_raster
    from spdekit.results.fit import posterior_of

    specification = posterior_of(fit).specification
    predictor, part = specification.predictors[key], specification.parts[key]
    terms = predictor.select(arguments.term)
    roles = part.likelihood.roles(arguments.scale, terms is None or "offset" in terms)
    needed = [*predictor.columns(terms), *(part.likelihood.columns[role] for role in roles)]
    constants = {name: _typed(name, text, needed, part.table) for name, text in arguments.set or ()}
    options = {"scale": arguments.scale, "level": arguments.level, "terms": arguments.term, "part": arguments.part}
    if arguments.at is None:
        return fit.grid(arguments.resolution, at=constants, **options)
    if at_table:
        table = read_named(arguments.at, [name for name in needed if name not in constants], arguments)
        table = table.assign(**constants)
        found = fit.predict(table, **options)
        return table.rename(columns={name: f"{name}_given" for name in found}).join(found)
    with read_raster(arguments.at) as raster:
        if axes := [name for name in constants if name in raster.dims]:
            raise InputError(f"--set cannot fix {listing(axes)}, which is a dimension of {arguments.at}.")
        return fit.predict(raster.assign(constants), **options).load()


def _typed(name: str, text: str, needed: list[str], fitted: Table) -> object:
    """The value of a --set, in the type that its column had in the fit."""
    import pandas as pd

    if name not in needed:
        raise InputError(f"--set names {name!r}, but this prediction depends only on {listing(needed, 20)}.")
    column = (fitted.covariates if name in fitted.covariates else fitted.data)[name]
    try:
        if column.dtype.kind == "M":
            return pd.to_datetime(text, format="ISO8601")
        if column.dtype.kind == "b":
            return {"true": True, "false": False}[text.lower()]
        if column.dtype.kind in "iuf":
            return float(text)
    except (ValueError, KeyError):
        kind = {"M": "a date such as 2024-03-25", "b": "true or false"}.get(column.dtype.kind, "a number")
        raise InputError(f"--set {name} must be {kind}, not {text!r}.") from None
    return next((level for level in column.unique() if str(level) == text), text)
