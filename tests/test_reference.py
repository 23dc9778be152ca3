"""The recorded answers of the reference cases, and dense algebra for one where R-INLA finds a lower mode."""

import subprocess
import sys

import numpy as np
from scipy.linalg import block_diag, null_space
from support import shared

from spdekit.model import blueprint_of

CASES = """fem spdetoy meuse meuse_fractional parana_gamma parana_nonstationary pcod_binomial pcod_hurdle rongelap tokyo
co2_sphere ozone_replicates boston_besag germany_bym2 munich scotland_bym"""


def test_reference_cases_agree():
    run = subprocess.run([sys.executable, shared("reference/check.py"), *CASES.split()], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr


def test_munich_has_a_far_higher_mode_than_r_inla_finds(monkeypatch):
    """With no intercept and N(0, 1) coefficients, a rough year effect can carry the mean rent."""
    monkeypatch.syspath_prepend(shared("reference"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    from cases import munich

    model, data, _ = munich()
    fit, columns, structures = model.fit(data), [], []
    for name, column in (("district", "location"), ("built", "year"), ("size", "floor_size")):
        R = blueprint_of(model).effects[name].precision(sigma=1).toarray()
        basis = null_space(np.ones((1, len(R))))
        columns.append(basis[fit.effects[name].index.get_indexer(data[column])])
        structures.append(basis.T @ R @ basis)
    A, y = np.hstack([*columns, data.iloc[:, 4:]]), data.rent.to_numpy()
    ranks = [np.linalg.matrix_rank(R) for R in structures]

    def log_density(noise, *sigmas):
        Q = block_diag(*(R / sigma**2 for R, sigma in zip(structures, sigmas, strict=True)), np.eye(13))
        H, b = Q + A.T @ A / noise**2, A.T @ y / noise**2
        prior = -2 * np.log([noise, *sigmas]).sum() - 5e-5 / noise**2 - 0.01 * np.sum(np.array(sigmas) ** -2.0)
        fitted = (b @ np.linalg.solve(H, b) - y @ y / noise**2 - np.linalg.slogdet(H)[1]) / 2
        return prior + fitted - ranks @ np.log(sigmas) - len(y) * np.log(noise)

    assert log_density(*fit.hyper["median"]) - log_density(1.938863, 0.5297071, 0.9273089, 1.126783) > 70
