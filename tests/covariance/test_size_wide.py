"""The check of a test's size avoids forming the weights z. It must agree with the formulas that use them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import robustreg as rr
from robustreg.algebra.triangles import Orthonormal
from robustreg.covariance.size.joint import joint_effective_units
from robustreg.covariance.size.shrinkage import residual_shrinkage
from robustreg.inference.estimates import inference_of

N, RNG = 900, np.random.default_rng(0)
X = RNG.standard_t(5, size=(N, 140))
DATA = pd.DataFrame(X).add_prefix("x").assign(y=RNG.normal(size=N), c=np.arange(N) % 80, g=RNG.integers(300, size=N))
DESIGNS = {
    "dense": (" + ".join(DATA.columns[:140]), np.column_stack([np.ones(N), X])),
    "dummies": ("C(c) + x0", np.column_stack([np.ones(N), np.eye(80)[DATA.c, 1:], X[:, 0]])),
}


def dense_joint_units(z, groups):
    """G* from each cluster's q × q matrix, with the package's four probes."""
    q = z.shape[1]
    probes = Orthonormal.of(np.random.default_rng(0).normal(size=(q, q))).basis[:, :4]
    squares = [z[groups == g].T @ z[groups == g] for g in np.unique(groups)]
    return q * (q + 1) / sum(np.trace(p) ** 2 + q / probes.shape[1] * np.sum((p @ probes) ** 2) for p in squares)


def assert_agrees(estimates, weights, groups, clustered, q):
    """`weights` holds the weight of each outcome in each estimate."""
    sandwich = inference_of(estimates).sandwich
    check, root = sandwich.size_check, sandwich.bread_root
    Q = np.linalg.solve(root, weights.T).T
    Q /= np.linalg.norm(Q, axis=0)
    basis = Orthonormal.of(root[-q:].T).basis
    assert_allclose(joint_effective_units(check.model, basis.T), dense_joint_units(Q @ basis, groups), rtol=1e-9)
    z, members = weights / np.linalg.norm(weights, axis=0), 1.0 * (groups == np.unique(groups)[:, None])
    assert_allclose(check.effective_units(root), 1 / np.square(members @ z**2).sum(axis=0), rtol=1e-9)
    lost = [np.square(members @ (Q * one[:, None])).sum() for one in z.T[-5:]]
    assert_allclose(residual_shrinkage(check.scores, root[-5:], clustered=clustered), lost, rtol=1e-9)


@pytest.mark.parametrize("q", [3, 35, 81])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("design", DESIGNS)
def test_a_wide_regression(design, clustered, q):
    terms, matrix = DESIGNS[design]
    model = rr.OLS.from_formula(f"y ~ {terms}", DATA)
    fit = model.fit("cluster", groups="g") if clustered else model.fit("HC1")
    groups = DATA.g.to_numpy() if clustered else np.arange(N)
    q = matrix.shape[1] - 1 if (design, q) == ("dense", 81) else q
    assert_agrees(fit, np.linalg.pinv(matrix).T, groups, clustered, q)


@pytest.mark.parametrize("q", [2, 7, 12])
@pytest.mark.parametrize("clustered", [False, True])
def test_several_equations(clustered, q):
    fits = [rr.OLS.from_formula(f"x{j} ~ x{j + 10} + x20", DATA).fit() for j in range(4)]
    weights = block_diag(*(np.linalg.pinv(np.column_stack([np.ones(N), X[:, [j + 10, 20]]])).T for j in range(4)))
    groups = np.tile(DATA.g if clustered else np.arange(N), 4)
    assert_agrees(rr.suest(fits, groups="g" if clustered else None), weights, groups, clustered, q)


def test_hc3_of_a_wide_regression():
    terms, matrix = DESIGNS["dense"]
    fit, weights = rr.OLS.from_formula(f"y ~ {terms}", DATA).fit("HC3"), np.linalg.pinv(matrix).T
    scores = weights * (fit.resid.to_numpy() / (1 - np.sum(matrix * weights, axis=1)))[:, None]
    assert_allclose(fit.bse, np.linalg.norm(scores, axis=0), rtol=1e-10)
