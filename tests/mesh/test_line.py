import datetime
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import BSpline

from spdekit.errors import InputError
from spdekit.mesh import basis_of, make_A, mesh_1d

KNOTS = np.array([-1, 0.2, 0.5, 2, 2.7, 5, 6])
BOUNDARIES = [*itertools.product(["neumann", "dirichlet", "free"], repeat=2), ("cyclic", "cyclic")]
NODES, WEIGHTS = np.polynomial.legendre.leggauss(5)
X = (KNOTS[:-1, None] + np.outer(np.diff(KNOTS), (NODES + 1) / 2)).ravel()
W = np.outer(np.diff(KNOTS), WEIGHTS / 2).ravel()


def basis(mesh, x):
    return make_A(mesh, x).toarray()


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_matrices_agree_with_quadrature_of_the_basis(degree, boundary):
    mesh, h = mesh_1d(KNOTS, degree=degree, boundary=boundary), 0.01
    fem = mesh.fem()
    below, B, above = (basis(mesh, X + step) for step in (-h, 0, h))
    slope, curvature = (above - below) / (2 * h), (above - 2 * B + below) / h**2  # exact for quadratics
    C1, G1, G2 = (M.T @ (W[:, None] * M) for M in (B, slope, curvature))
    C = C1
    if degree == 1:
        G1[[row for row, end in zip((0, -1), boundary, strict=True) if end == "free"]] = 0
        C = np.diag(W @ B)
        G2 = G1.T @ np.linalg.solve(C, G1)
    for ours, expected in ((fem.C, C), (fem.C1, C1), (fem.G1, G1), (fem.G2, G2)):
        np.testing.assert_allclose(ours.toarray(), expected, atol=1e-8)
    np.testing.assert_allclose(basis_of(mesh).integrals, W @ B)
    assert basis_of(mesh).lumped == (degree == 1 and np.allclose(G1, G1.T))
    assert basis(mesh, basis_of(mesh).nodes).diagonal().min() > 0.4


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_null_spaces_are_complete(degree, boundary):
    mesh = mesh_1d(KNOTS + 1e4, degree=degree, boundary=boundary)
    G1, G2 = mesh.fem().G1.toarray(), mesh.fem().G2.toarray()
    first, second = basis_of(mesh).null_space(1).toarray(), basis_of(mesh).null_space(2).toarray()
    assert first.shape == (mesh.n, "dirichlet" not in boundary)
    assert second.shape[1] == mesh.n - np.linalg.matrix_rank(G2, tol=1e-8)
    for product in (G1 @ first, G2 @ first, G2 @ second):
        np.testing.assert_allclose(product, 0, atol=1e-11)


@pytest.mark.parametrize("boundary", BOUNDARIES[:-1])
def test_quadratic_splines_meet_their_end_conditions(boundary):
    mesh = mesh_1d(KNOTS, degree=2, boundary=boundary)
    assert mesh.n == len(KNOTS) - 1 + boundary.count("free")
    for end, x, inward in zip(boundary, KNOTS[[0, -1]], (0.01, -0.01), strict=True):
        B = basis(mesh, x + inward * np.arange(3))
        assert np.allclose(B[0], 0) == (end == "dirichlet")
        assert np.allclose([-3, 4, -1] @ B, 0) == (end == "neumann")


def test_cyclic_splines_on_uneven_knots_are_wrapped_b_splines():
    mesh = mesh_1d(KNOTS, degree=2, boundary="cyclic")
    plain = BSpline.design_matrix(X, np.concatenate([KNOTS[-3:-1] - 7, KNOTS, KNOTS[1:3] + 7]), 2).toarray()
    expected = plain @ np.eye(6)[(np.arange(8) - 1) % 6]
    for turns in (0, -3, 100):
        np.testing.assert_allclose(basis(mesh, X + 7 * turns), expected, atol=1e-11)
    np.testing.assert_allclose(basis(mesh, [6, np.nextafter(-1, -2)]), basis(mesh, [-1, -1]), atol=1e-14)


def test_the_interval_adds_ends_or_sets_the_period():
    np.testing.assert_array_equal(mesh_1d([2, 1, 2, 0.1 + 0.2, 0.3], interval=(0, 3)).knots, [0, 0.3, 1, 2, 3])
    months = mesh_1d(np.arange(12) + 0.5, boundary="cyclic", interval=(0, 12))
    np.testing.assert_allclose(months.fem().C.toarray(), np.eye(12))
    np.testing.assert_allclose(basis(months, [0])[0, [0, 11]], 0.5)


def test_rows_outside_or_missing_are_empty():
    mesh = mesh_1d(KNOTS)
    A, inside = basis_of(mesh).evaluate([np.nan, -1, 6.001, 1, np.inf, np.nextafter(6, 7)])
    assert inside.tolist() == [False, True, False, True, False, True]
    np.testing.assert_allclose(A @ KNOTS, [0, -1, 0, 1, 0, 6])
    assert A.nnz == 4
    assert basis_of(mesh).evaluate([np.nan])[0].shape == (1, 7)


def test_dates_count_in_days():
    dates = pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"])
    mesh = pickle.loads(pickle.dumps(mesh_1d(dates)))
    assert basis_of(mesh).dated
    assert "2020-01-01 to 2020-03-01" in repr(mesh)
    np.testing.assert_array_equal(np.diff(mesh.knots), [31, 29])
    day = pd.Series(pd.to_datetime(["2020-02-11", None]))
    zoned = day.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    forms = day, day.to_frame(), zoned, day.dt.to_period("D"), [datetime.date(2020, 2, 11), None], ["2020-02-11", None]
    for form in forms:
        np.testing.assert_allclose(basis_of(mesh).evaluate(form)[0].toarray(), [[0, 19 / 29, 10 / 29], [0, 0, 0]])
    raster = mesh.raster([0, 31, 60], resolution=pd.Timedelta(days=2))
    np.testing.assert_allclose(raster, np.arange(1, 60, 2))
    assert raster.x[0] == np.datetime64("2020-01-02")
    with pytest.raises(InputError, match="knots are numbers"):
        make_A(mesh_1d(KNOTS), dates)
    with pytest.raises(InputError, match="not a date"):
        make_A(mesh, ["02/01/2020"])


@pytest.mark.parametrize(
    ("knots", "options", "message"),
    [
        (10, {}, "Pass the knots themselves"),
        ([], {}, "empty"),
        ([0, np.nan, 1], {}, "rows 1"),
        (["0", "1"], {}, "all numbers or all dates"),
        (np.ones((3, 2)), {}, "one column"),
        ([0, 1], {"boundary": "dirichlet"}, "at least 3"),
        (KNOTS, {"degree": 3}, "1 or 2"),
        (KNOTS, {"boundary": "open"}, "must be one of"),
        (KNOTS, {"boundary": ("cyclic", "free")}, "one end only"),
        (KNOTS, {"interval": (0, 6)}, "-1.0 lie outside"),
        (KNOTS, {"interval": (6, -1)}, "start first"),
    ],
)
def test_bad_input_is_refused(knots, options, message):
    with pytest.raises(InputError, match=message):
        mesh_1d(knots, **options)
