"""Fit the model in a TOML file to a table, and save the result."""

from __future__ import annotations

import argparse

from spdekit.cli.messages import say
from spdekit.cli.outputs import check_outputs
from spdekit.cli.reading import add_table_flags, read_named

_EXAMPLE = """\
example:
  spdekit fit soil.csv --model zinc.toml --out zinc.spdekit

where zinc.toml is:
  formula = "log(zinc) ~ sqrt(dist) + field(x, y)"
  family = "gaussian"

  [effects.field]
  model = "Matern"
  mesh = "soil.mesh"  # from spdekit mesh
  range = { prior = "PC", below = 100, prob = 0.05 }
"""


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s DATA --model MODEL --out FIT [options]"
    parser.epilog, parser.formatter_class = _EXAMPLE, argparse.RawDescriptionHelpFormatter
    add = parser.add_argument
    add("file", metavar="DATA", help="CSV, TSV, .xlsx, GeoPackage, shapefile, GeoJSON or Parquet")
    add("--model", metavar="MODEL", required=True, help="a TOML file with the formula, family and effects")
    add("--out", metavar="FIT", required=True, help="a .spdekit file, for spdekit predict or sk.load")
    methods = ("auto", "eb", "ccd", "grid")
    add("--integrate", choices=methods, default="auto", help="how to average over hyperparameters (default: auto)")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add_table_flags(parser)


def run(arguments: argparse.Namespace) -> None:
    from spdekit.assembly.blueprint import SOLE
    from spdekit.cli.model_file import ModelFile
    from spdekit.model import blueprint_of

    source = ModelFile(arguments.model)
    check_outputs(arguments.out, None, [arguments.file, *source.inputs], ".spdekit")
    model, blueprint = source.model, blueprint_of(source.model)
    columns = [*blueprint.formulas[SOLE].columns, *blueprint.likelihoods[SOLE].columns.values()]
    table = read_named(arguments.file, columns, arguments)
    if not arguments.quiet:
        say(f"read {len(table):,} rows; fitting")
    fit = model.fit(table, integrate=arguments.integrate, progress=False if arguments.quiet else None)
    if not arguments.quiet:
        print(f"{fit.summary()}\n\n{fit.check()}")
    fit.save(arguments.out)
    if not arguments.quiet:
        say(f"wrote {arguments.out}")
