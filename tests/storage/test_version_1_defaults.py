"""Fits that release 0.1.0 saved, of data for which the defaults have changed since. They must keep its choices.

version_1_defaults/write.py says how the files were made. If a test fails, teach spdekit/storage to read them.
"""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest

import spdekit as sk

FOLDER = Path(__file__).parent / "version_1_defaults"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
answers = runpy.run_path(str(FOLDER / "write.py"))["answers"]


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", EXPECTED)
def test_the_file_answers_as_it_did(name, saved_again, tmp_path):
    fit, expected = sk.load(FOLDER / f"{name}.spdekit"), EXPECTED[name]
    if saved_again:
        fit.save(tmp_path / "again.spdekit")
        fit = sk.load(tmp_path / "again.spdekit")
    found = answers(fit, expected["arguments"])
    for table in ("fitted", "link", "observation", "fixed", "effect"):
        np.testing.assert_allclose(found[table], expected[table], rtol=1e-7, err_msg=table)
    assert list(found["hyper"]) == list(expected["hyper"])
    for parameter, quantiles in expected["hyper"].items():  # the smoothing of draws may change
        np.testing.assert_allclose(found["hyper"][parameter], quantiles, rtol=0, atol=0.01 * np.ptp(quantiles))
    assert found["log_marginal_likelihood"] == expected["log_marginal_likelihood"]
