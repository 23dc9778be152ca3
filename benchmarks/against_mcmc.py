"""How far the default fit, and a reference case's recorded answer, are from a long run of the exact sampler.

    python benchmarks/against_mcmc.py [--draws N] [--reference FOLDER] [CASE ...]

Gaps in the mean are in posterior sds, and gaps in the sd are relative; each is the largest in its group. Positive
hyperparameters are compared on the log scale. The last column is the Monte Carlo error of one mean, in sds.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np
import xarray as xr

import spdekit as sk
from spdekit.posterior.predict.targets import Target
from spdekit.results.fit import posterior_of


def linear_predictor(fit, draws, new):
    """The draws of η at new rows."""
    specification = posterior_of(fit).specification
    target = Target(specification, new, "link")
    rows = specification.design.rows(target.predictor, next(target.tables(len(new)))[1])
    x = np.concatenate([draws[name].values for name in specification.design.supports], axis=2)
    eta = (rows.Z.base @ x.reshape(-1, x.shape[2]).T).T.reshape(*x.shape[:2], -1) + rows.offset
    for name, column in zip(fit.fixed.index, rows.X.T, strict=True):
        eta += draws[name].values[..., None] * column
    return xr.DataArray(eta, dims=("chain", "draw", "row"), name="eta")


def report(case, group, exact, ours, recorded=None):
    varying = exact["sd"].to_numpy() > 1e-9

    def gaps(other):
        mean, sd = (np.asarray(other[column], float)[varying] for column in ("mean", "sd"))
        truth = exact[varying]
        return f"{np.max(np.abs(mean - truth['mean']) / truth['sd']):8.3f}{np.max(np.abs(sd / truth['sd'] - 1)):8.1%}"

    theirs = gaps(recorded) if recorded else " " * 16
    print(f"{case:22}{group:22}{gaps(ours)}{theirs}{exact.ess.median() ** -0.5:10.3f}", flush=True)


def compare(case, build, recorded, count):
    model, data, new = build()
    fit, draws = model.fit(data), model.mcmc(data, draws=count, chains=4, seed=0)
    report(case, "fixed effects", sk.mcmc_summary(draws[list(fit.fixed.index)]), fit.fixed, recorded.get("fixed"))
    exact = sk.mcmc_summary(linear_predictor(fit, draws, new))
    report(case, "linear predictor", exact, fit.predict(new, scale="link"), recorded.get("predicted"))
    for name, table in fit.effects.items():
        report(case, name, sk.mcmc_summary(draws[name]), table)
    for name in fit.hyper.index:
        scale = np.log if (draws[name] > 0).all() and "theta" not in name else np.positive
        marginal = fit.marginal(name).transform(scale)
        report(case, name, sk.mcmc_summary(scale(draws[name])), {"mean": [marginal.mean()], "sd": [marginal.std()]})


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=["pcod_binomial", "rongelap", "scotland_bym"])
    parser.add_argument("--draws", type=int, default=5000, help="for each of four chains")
    parser.add_argument("--reference", type=Path, default=Path(__file__).resolve().parents[2] / "shared" / "reference")
    options = parser.parse_args()
    if not (options.reference / "cases.py").exists():
        print(f"Skipped: the reference cases are not in {options.reference}.")
        return
    sys.path.insert(0, str(options.reference))
    from cases import CASES

    print(f"{'':44}{'spdekit':>16}{'recorded':>16}\n{'':44}{'    mean      sd' * 2}  MC error")
    for case in options.cases:
        compare(
            case, CASES[case], json.loads((options.reference / "results" / f"{case}.json").read_text()), options.draws
        )


if __name__ == "__main__":
    main()
