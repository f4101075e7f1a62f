"""Influence against refitting without each observation, and VIF against its auxiliary regressions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import matrix, ols

import robustreg as rr
from robustreg.diagnostics import influence, vif


def influence_by_deletion(y, X):
    (n, k), rows = X.shape, []
    b, (ssr,) = np.linalg.lstsq(X, y, rcond=None)[:2]
    for i, h in enumerate(np.diag(X @ np.linalg.pinv(X))):
        without, (ssr_without,) = np.linalg.lstsq(np.delete(X, i, axis=0), np.delete(y, i), rcond=None)[:2]
        studentized = (y - X @ b)[i] / np.sqrt(ssr_without / (n - k - 1) * (1 - h))
        rows.append([h, studentized, np.sum((X @ (b - without)) ** 2) / (k * ssr / (n - k))])
    return rows


def test_influence_equals_refitting_without_each_observation(d):
    d = d.assign(y=d.y.mask(d.t < 3))
    table = influence(ols("y ~ x + z", d, cov_type="HC1"))
    assert list(table) == ["leverage", "studentized", "cooks_d"] and table.index.equals(d.index[3:])
    assert_allclose(table, influence_by_deletion(d.y[3:].to_numpy(), matrix(d[3:], "x", "z")))


def test_influence_uses_the_whitened_data(d):
    y, X = d.y.to_numpy(), matrix(d, "x")
    feasible, prais = (rr.FGLS.from_formula("y ~ x", d, structure=kind).fit() for kind in ("exponential", "ar1"))
    differences = np.eye(120) - prais.rho * np.eye(120, k=-1)
    differences[0, 0] = np.sqrt(1 - prais.rho**2)
    for fit, P in [
        (rr.WLS.from_formula("y ~ x", d, weights="w").fit(), np.diag(np.sqrt(d.w))),
        (feasible, np.diag(np.sqrt(feasible.weights))),
        (prais, differences),
    ]:
        assert_allclose(influence(fit), influence_by_deletion(P @ y, P @ X))


def test_frequency_weights_equal_repeated_rows(d):
    weighted = rr.WLS.from_formula("y ~ x + e", d, weights="w", weight_type="frequency").fit()
    repeated = ols("y ~ x + e", d.loc[d.index.repeat(d.w.astype(int))])
    assert_allclose(influence(weighted), influence(repeated).groupby(level=0).first())
    assert_allclose(vif(weighted), vif(repeated))


def test_influence_with_fixed_effects_equals_that_with_dummies(d):
    assert_allclose(influence(ols("y ~ x | g + h", d)), influence(ols("y ~ x + C(g) + h", d)))


def test_leverage_one_gives_nan_and_a_warning(d):
    with pytest.warns(rr.RobustregWarning, match="Leverage is one in 1 row"):
        table = influence(ols("y ~ x + I(t == 3)", d))
    assert list(table.index[table.cooks_d.isna()]) == [3]


def test_influence_raises_errors_for_unsupported_fits(d):
    with pytest.raises(rr.EstimationError, match="two residual degrees"):
        influence(ols("y ~ x", d[:3]))
    with pytest.raises(rr.EstimationError, match="order of the rows"):
        influence(rr.GLS.from_formula("y ~ x", d, sigma=np.eye(120) + 1).fit())


@pytest.mark.parametrize("suffix, rsquared", [("", "rsquared"), ("+ 0", "rsquared"), ("| g", "rsquared_within")])
def test_vif_equals_the_auxiliary_regressions(d, suffix, rsquared):
    def fit(formula):
        return rr.WLS.from_formula(f"{formula} {suffix}", d.assign(x=d.x + 5), weights="w").fit()

    found = vif(fit("y ~ x + z + e"))
    assert list(found.index) == ["x", "z", "e"]
    want = [1 / (1 - getattr(fit(formula), rsquared)) for formula in ("x ~ z + e", "z ~ x + e", "e ~ x + z")]
    assert_allclose(found, want)


def test_vif_with_full_dummies_extreme_units_iv_and_collinearity(d):
    want = vif(ols("y ~ x + e + h", d))
    full = vif(ols("y ~ 0 + x + e + h", d))
    assert_allclose(full[["x", "e"]], want[["x", "e"]])
    assert np.isinf(full.drop(["x", "e"])).all()
    assert_allclose(vif(ols("y ~ x + e + h", d.assign(x=d.x * 1e-140, e=d.e + 1e6))), want)
    assert_allclose(vif(rr.IV2SLS.from_formula("y ~ x + h + [e ~ z]", d).fit()), want)
    assert_allclose(vif(rr.OLS(d.y, d[["x"]].assign(one=2.0)).fit()), [1])
    with pytest.warns(rr.RobustregWarning):
        assert_allclose(vif(ols("y ~ x + e + h + I(x + e)", d)), want)
    assert vif(ols("y ~ 1", d)).empty
