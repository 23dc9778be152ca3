"""TMB on three reference cases, with the same data, mesh, priors and threads.

TMB's time is for taping, the mode and `sdreport`; compiling the template and building the matrices are left out.
spdekit's is for the whole default fit, which also integrates over the hyperparameters, and for its summaries.
"""

import json
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.io

import spdekit as sk
from parts.measuring import ROOT, THREADS, Skip, reference, timed
from spdekit.results.fit import posterior_of

HERE = Path(__file__).resolve().parent
HYPER = ("field.range", "field.sigma", "obs.sigma")
AGREEMENT = 0.1  # standard errors between the two modes, which are those of one function


def describe(name, cases, data):
    """The mesh, the coordinates, the response, the covariates, and the limits of the PC priors at 5%."""
    if name == "meuse":
        return cases.mesh("meuse"), ["x", "y"], np.log(data.zinc), [np.sqrt(data.dist)], (200, 1, 1)
    if name == "pcod_binomial":
        return cases.mesh("pcod"), ["X", "Y"], data.present, [data.depth_scaled, data.depth_scaled**2], (10, 3)
    return sk.SphereMesh(*cases.mesh_arrays("globe")), ["lon", "lat"], data.anomaly, [], (0.1, 3, 1)


def compiled():
    """The template's library, which is kept from run to run."""
    probe = ["Rscript", "-e", "library(TMB); library(jsonlite)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise Skip("it needs R with TMB and jsonlite. Run benchmarks/install_peers.sh.")
    folder = ROOT / "build" / "benchmarks" / "tmb"
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy2(HERE / "matern.cpp", folder)  # with its date, so that make sees only real changes
    script = 'TMB::compile("matern.cpp", "-O2 -g0", framework = "TMBad", openmp = TRUE, safebounds = FALSE)'
    done = subprocess.run(["Rscript", "-e", script], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"The template did not compile:\n{done.stderr[-3000:]}")
    return folder / "matern"


def fit_tmb(library, mesh, loc, y, covariates, limits, repeats):
    fem, sds = mesh.fem(), [y.std() / 2] * 2 if len(limits) == 3 else [1]
    given = {
        "y": y.tolist(),
        "X": np.column_stack([np.ones(len(y)), *covariates]).tolist(),
        "rates": (-np.log(0.05) * np.array([limits[0], *(1 / limit for limit in limits[1:])])).tolist(),
        "fixed_sd": 100,
        "start": np.log([np.ptp(mesh.vertices, axis=0).max() / 5, *sds]).tolist(),
        "repeats": repeats,
    }
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        (folder / "given.json").write_text(json.dumps(given))
        for name, matrix in {"A": sk.make_A(mesh, loc), "C": fem.C, "G1": fem.G1, "G2": fem.G2}.items():
            scipy.io.mmwrite(folder / f"{name}.mtx", matrix, symmetry="general", precision=17)
        results = []
        for blas in {1, THREADS} if repeats > 1 else {THREADS}:  # a small case can be quicker on one thread
            environment = os.environ | {"OPENBLAS_NUM_THREADS": str(blas), "OMP_THREAD_LIMIT": "1"}
            command = ["Rscript", HERE / "matern.R", library, folder]
            subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL, timeout=600)
            results.append(json.loads((folder / "found.json").read_text()))
    best = min(results, key=lambda found: found["seconds"])
    if not best["converged"]:
        raise RuntimeError(f"TMB did not converge: {best}")
    return best


def fit_ours(model, data):
    fit = model.fit(data, threads=THREADS, progress=False)
    _ = fit.fixed, fit.hyper, dict(fit.effects)
    return fit


def compare(name, cases, library, repeats):
    fresh = [cases.CASES[name]()[:2] for _ in range(repeats + 1)]  # a model keeps its mesh's matrices
    data = fresh[0][1]
    fit_ours(*fresh.pop())  # loads the kernels
    seconds, fit = timed(lambda: fit_ours(*fresh.pop()), repeats)
    mesh, coords, *rest = describe(name, cases, data)
    theirs = fit_tmb(library, mesh, data[coords].to_numpy(), *rest, repeats)
    mode = posterior_of(fit).specification.hyper.reported(posterior_of(fit).integral.mode)
    theta = np.log([mode[row] for row in HYPER if row in mode]).ravel()
    gap = float(np.max(np.abs(theta - theirs["theta"]) / theirs["theta_se"]))
    return {
        "Case": name,
        "Rows": len(data),
        "Nodes": int(mesh.n),
        "spdekit (s)": seconds,
        "TMB (s)": theirs["seconds"],
        "Times TMB's speed": theirs["seconds"] / seconds,
        "Gap in θ's mode (se)": gap,
        "Fixed effects, mean to mode (se)": float(np.max(abs(fit.fixed["mean"] - theirs["beta"]) / theirs["beta_se"])),
        "Agrees": gap < AGREEMENT,
    }


def run(quick, folder):
    cases, library = reference("cases"), compiled()
    repeats = {"meuse": 1, "pcod_binomial": 1} if quick else {"meuse": 3, "pcod_binomial": 3, "co2_sphere": 1}
    return {"The fit with its standard errors": [compare(name, cases, library, n) for name, n in repeats.items()]}
