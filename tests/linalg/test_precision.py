import importlib.util

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import null_space

from spdekit.errors import InputError, NotPositiveDefiniteError
from spdekit.linalg import qinv, qlogdet, qsample, qsolve

NO_CHOLMOD = pytest.mark.skipif(importlib.util.find_spec("sksparse") is None, reason="needs scikit-sparse")
both = pytest.mark.parametrize("solver", ["native", pytest.param("cholmod", marks=NO_CHOLMOD)])

DENSE = np.array([[4, -1, 0, 1], [-1, 3, -1, 0], [0, -1, 5, 2], [1, 0, 2, 6]])
INVERSE = np.linalg.inv(DENSE)


def laplacian(side, seed=0):
    """Singular, with random weights so that its last pivot is rounding error rather than zero."""
    step, same = sp.eye_array(side - 1, side) - sp.eye_array(side - 1, side, k=1), sp.eye_array(side)
    D = sp.vstack([sp.kron(step, same), sp.kron(same, step)], format="csr")
    D.eliminate_zeros()
    return D.T @ sp.diags_array(np.random.default_rng(seed).lognormal(size=D.shape[0])) @ D


@both
@pytest.mark.parametrize("form", [np.array, np.ndarray.tolist, sp.csr_matrix, sp.coo_array, sp.lil_array, sp.dia_array])
def test_every_form_of_matrix_matches_dense_algebra(form, solver):
    Q = form(DENSE)
    assert_allclose(qsolve(Q, [1, 2, 3, 4], solver=solver), INVERSE @ [1, 2, 3, 4])
    assert_allclose(qsolve(Q, sp.eye_array(4), solver=solver), INVERSE)
    assert_allclose(qlogdet(Q, solver=solver), np.log(np.linalg.det(DENSE)))
    assert_allclose(qinv(Q, solver=solver).toarray(), INVERSE * (DENSE != 0))


def test_stored_zeros_ask_for_entries_and_repeats_add_up():
    rows, columns = np.indices((4, 4)).reshape(2, -1)
    Q = sp.coo_array((np.tile(DENSE.ravel() / 2, 2), (np.tile(rows, 2), np.tile(columns, 2))))
    assert_allclose(qinv(Q).toarray(), INVERSE)
    assert Q.nnz == 32


@both
def test_samples_have_the_inverse_as_covariance(solver):
    x = qsample(DENSE, 200_000, seed=1, solver=solver)
    assert_allclose(x.T @ x / len(x), INVERSE, atol=0.005)
    assert_array_equal(qsample(DENSE, 3, seed=2, solver=solver), qsample(DENSE, 3, seed=2, solver=solver))
    assert qsample(DENSE, 0, (np.ones(4), 0), solver=solver).shape == (0, 4)


@both
def test_constrained_samples_have_the_conditional_moments(solver):
    A, e = np.array([[1.0, 1, 1, 1], [0, 1e-9, -2e-9, 0]]), np.array([2, 1e-9])
    x = qsample(DENSE, 200_000, (sp.csr_array(A), e), seed=1, solver=solver)
    assert_allclose(x @ A.T / e, 1, rtol=1e-12)
    free, point = null_space(A / e[:, None]), np.array([1.0, 1, 0, 0])
    covariance = free @ np.linalg.inv(free.T @ DENSE @ free) @ free.T
    assert_allclose(np.cov(x.T), covariance, atol=0.005)
    assert_allclose(x.mean(axis=0), point - covariance @ DENSE @ point, atol=0.005)


def test_a_sum_to_zero_constraint_holds_on_a_nearly_intrinsic_field():
    Q = laplacian(6)
    x = qsample(Q + 1e-11 * sp.eye_array(36), 50_000, (np.ones(36), 0), seed=0)
    assert_allclose(x.sum(axis=1), 0, atol=1e-12)
    assert_allclose(x.var(axis=0), np.linalg.pinv(Q.toarray(), rcond=1e-10).diagonal(), rtol=0.03)


@both
@pytest.mark.parametrize("seed", range(6))
def test_a_large_singular_matrix_is_refused(seed, solver):
    with pytest.raises(NotPositiveDefiniteError):
        qlogdet(laplacian(70, seed), solver=solver)


@pytest.mark.parametrize("function", [qinv, qlogdet, lambda Q: qsolve(Q, [1, 1]), lambda Q: qsample(Q, 1)])
@pytest.mark.parametrize(
    ("Q", "message"),
    [
        (np.ones((2, 3)), r"square.*\(2, 3\)"),
        (np.ones(2), "square"),
        (np.ones((0, 0)), "at least one row"),
        (sp.csr_array([[2, 1], [0, 2]]), r"symmetric.*Q\[0, 1\] is 1"),
        ([[2e-30, 1e-30], [0, 2e-30]], "symmetric"),
        ([[1, 0], [0, np.nan]], "finite.*rows 1"),
        (sp.csr_array([[1, 0], [0, np.inf]]), "finite.*rows 1"),
        ([[1, 2], [2, 1]], "not positive definite"),
        ([[1, 0], [0, 0]], "not positive definite.*unknown 1"),
        (sp.eye_array(2, dtype=complex), "real numbers"),
        ([["a", "b"], ["c", "d"]], "real numbers"),
    ],
)
def test_a_bad_matrix_is_refused(function, Q, message):
    with pytest.raises(InputError, match=message):
        function(Q)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qsolve(DENSE, np.ones(3)), "b must have shape"),
        (lambda: qsolve(DENSE, [1, 2, np.nan, 4]), "b must be finite.*rows 2"),
        (lambda: qlogdet(DENSE, solver="lu"), "solver must be"),
        (lambda: qsample(DENSE, -1), "n must be"),
        (lambda: qsample(DENSE, 2.5), "n must be"),
        (lambda: qsample(DENSE, 1, seed="a"), "seed must be"),
        (lambda: qsample(DENSE, 1, np.ones((2, 4))), "pair"),
        (lambda: qsample(DENSE, 1, (np.ones(3), 0)), "A must have shape"),
        (lambda: qsample(DENSE, 1, (np.ones(4), [0, 0])), "e must have shape"),
        (lambda: qsample(DENSE, 1, ([[1, 1, 0, 0], [0, 0, 1, 1], [3, 3, 3, 3]], 0)), "dependent: row 2"),
        (lambda: qsample(DENSE, 1, (np.zeros(4), 0)), "dependent: row 0"),
        (lambda: qsample(DENSE, 1, (np.eye(5, 4), 0)), "dependent"),
    ],
)
def test_other_bad_arguments_are_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
