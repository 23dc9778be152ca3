"""Files that release 0.1.0 wrote, with the answers that it gave. Never write them again: users hold files like these.

They are the cases of saved_models.py with the draws of θ thinned, to keep them small. If one of these tests fails
after a change to a model, teach spdekit/storage to read the earlier files.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from saved_models import LABELS, case

import spdekit as sk
from spdekit.results.fit import posterior_of

FOLDER = Path(__file__).parent / "version_1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_the_file_opens_and_answers_as_it_did(name):
    fit, expected = sk.load(FOLDER / f"{name.replace(' ', '_')}.spdekit"), EXPECTED[name]
    predicted = fit.predict(**case(name)[2], scale="link")[["mean", "sd"]][:6]
    np.testing.assert_allclose(predicted, expected["predicted"], rtol=1e-7)
    np.testing.assert_allclose(fit.fixed["mean"], expected["fixed"], rtol=1e-7)
    assert fit.hyper["mean"].to_dict() == pytest.approx(expected["hyper"], rel=1e-2)  # smoothing of draws may change
    assert fit.log_marginal_likelihood == expected["log_marginal_likelihood"]


def test_types_of_columns():
    data = posterior_of(sk.load(FOLDER / "columns.spdekit")).specification.stack.data
    assert len(data.columns) == 21
    for name, column in data.drop(columns="z").items():
        pd.testing.assert_frame_equal(column.to_frame(), pd.DataFrame({name: LABELS[name]}), check_exact=True)


def test_a_point_process():
    grid = sk.load(FOLDER / "point_process.spdekit").grid(1.0, scale="link")
    np.testing.assert_allclose(grid["mean"], np.loadtxt(FOLDER / "point_process.txt"), rtol=1e-7)
