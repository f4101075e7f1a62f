"""Blocks, scattered indicator columns and grouped sums, against plain dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_same, make_frame, ols

from robustreg.algebra import rows
from robustreg.algebra.matrix import Matrix


@pytest.mark.parametrize("size", [7, 2000, 3456])
@pytest.mark.parametrize("terms", [0, 1, 2])
def test_every_product_equals_the_dense_one(size, terms):
    rng = np.random.default_rng(0)
    width = 3 + 5 * terms
    scattered = [(rng.integers(1 + 5 * i, 6 + 5 * i, size), rng.normal(size=size)) for i in range(terms)]
    matrix = Matrix(rng.normal(size=(3, size)), np.array([0, width - 2, width - 1]), width, scattered)
    A = np.zeros((size, width))
    A[:, matrix.at] = matrix.dense.T
    for index, value in scattered:
        A[np.arange(size), index] = value
    right, vector, codes = rng.normal(size=(width, width)), rng.normal(size=size), rng.integers(4, size=size)
    sums = np.zeros((width, 4))
    matrix.add_by_group(sums, codes)
    for got, want in [
        (matrix.toarray(), A.T),
        (matrix.gram(), A.T @ A),
        (matrix.times(right), (A @ right).T),
        (matrix.times(right[0]), A @ right[0]),
        (matrix.inner(vector), A.T @ vector),
        (matrix.quadratic(right @ right.T), np.sum((A @ right) ** 2, axis=1)),
        (matrix.largest(), np.abs(A).max(axis=0)),
        (sums, A.T @ np.eye(4)[codes]),
    ]:
        assert_allclose(got, want, atol=1e-10)
    A[:, 1] = vector
    matrix.replace(np.array([1]), vector[None])
    assert_allclose(matrix.gram(), A.T @ A, atol=1e-10)


def test_cluster_sums_in_batches_equal_those_in_one_pass(monkeypatch):
    d = make_frame(90_000).assign(pair=lambda d: d.t * 7 % 45_000)
    d.loc[::13, "x"] = np.nan
    options = {"cov_type": "cluster", "groups": ["pair", "g"]}
    want = ols("y ~ x + z", d, **options)
    monkeypatch.setattr(rows, "_MOST_GROUP_ENTRIES", 10)
    assert_same(ols("y ~ x + z", d, **options), want)


@pytest.mark.parametrize("formula", ["y ~ x + z + C(t % 20)", "y ~ x + z | g + h"])
@pytest.mark.parametrize("options", [{"cov_type": "HC3"}, {"cov_type": "cluster", "groups": "g"}])
def test_results_are_identical_with_one_and_two_threads(monkeypatch, formula, options):
    d, frames = make_frame(140_000), []
    for spare in (False, True):
        monkeypatch.setattr(rows, "_has_spare_core", lambda spare=spare: spare)
        frames.append(ols(formula, d, **options).summary_frame())
    assert frames[0].equals(frames[1])


def test_many_blocks_with_missing_values_equal_the_dense_formula():
    d = make_frame(150_000).assign(t=lambda d: d.t / 1e5)  # unscaled, t would cost the dense formula 5 digits
    d.loc[::11, "z"] = np.nan
    fit, d = ols("y ~ x * z + t", d, cov_type="HC3"), d.dropna()
    X = np.column_stack([np.ones(len(d)), d.x, d.z, d.x * d.z, d.t])
    pseudoinverse = np.linalg.pinv(X)
    e = (d.y.to_numpy() - X @ (pseudoinverse @ d.y)) / (1 - np.sum(X * pseudoinverse.T, axis=1))
    assert_allclose([fit.params, fit.bse], [pseudoinverse @ d.y, np.linalg.norm(pseudoinverse * e, axis=1)], rtol=1e-8)


@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("rows, groups", [(50, 7), (3000, 7), (3000, 4000), (3000, 50_000)])
def test_add_by_group_equals_bincount_on_every_code_path(rows, groups, order):
    rng = np.random.default_rng(0)
    dense, codes = rng.normal(size=(4, rows)), rng.integers(2, groups, size=rows)
    sums = np.ones((4, groups), order=order)
    Matrix.of(dense).add_by_group(sums, codes)
    assert_allclose(sums, [1 + np.bincount(codes, column, groups) for column in dense], atol=1e-12)
