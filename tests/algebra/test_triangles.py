"""Factorizations on both sides of the size at which they change library, against their defining equations."""

import numpy as np
import pytest

from robustreg.algebra.triangles import Orthonormal, cholesky, inverse

SIZES = [1, 7, 100, 101, 333]


def positive_definite(size):
    columns = np.random.default_rng(size).normal(size=(size, 3 * size))
    return columns @ columns.T / (3 * size)


@pytest.mark.parametrize("size", SIZES)
def test_the_cholesky_factor_and_its_inverse(size):
    matrix = positive_definite(size)
    upper = cholesky(matrix)
    np.testing.assert_array_equal(upper, np.triu(upper))
    np.testing.assert_allclose(upper.T @ upper, matrix, atol=1e-14)
    np.testing.assert_allclose(upper @ inverse(upper), np.eye(size), atol=1e-14)


@pytest.mark.parametrize(("size", "bad"), [(7, 0), (7, 4), (250, 0), (250, 30), (250, 249)])
def test_the_cholesky_factor_ends_before_the_first_negative_pivot(size, bad):
    matrix = positive_definite(size)
    matrix[bad, bad] = -1.0
    upper = cholesky(matrix)
    np.testing.assert_allclose(upper.T @ upper, matrix[:bad, :bad], atol=1e-14)
    assert inverse(upper).shape == (bad, bad)


@pytest.mark.parametrize(
    "tested",
    [np.r_[1:260], np.r_[:259], np.r_[5:240], np.r_[:260:2], np.r_[259:0:-1], np.r_[:100, 130:260], np.r_[3:9]],
    ids=["all but the first", "all but the last", "the middle", "every other", "backwards", "a gap", "few"],
)
def test_the_basis_of_some_rows_of_a_triangle(tested):
    columns = inverse(cholesky(positive_definite(260)))[tested].T
    found, vector = Orthonormal.of(columns), np.arange(len(tested)) / 100
    np.testing.assert_allclose(found.basis.T @ found.basis, np.eye(len(tested)), atol=1e-14)
    np.testing.assert_allclose(found.basis @ found.triangle, columns, atol=1e-14)
    np.testing.assert_allclose(found.triangle.T @ found.solve_transposed(vector), vector, atol=1e-13)
