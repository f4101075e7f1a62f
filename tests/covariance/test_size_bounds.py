"""The cheap bounds never exceed the effective units, and they do clear large, regular fits."""

import numpy as np
import pandas as pd
import pytest

import robustreg as rr
from robustreg.algebra.vectors import unit_rows
from robustreg.covariance.size.bounds import EffectiveDfBounds
from robustreg.covariance.size.check import SizeCheck
from robustreg.covariance.size.effective import joint_effective_units
from robustreg.results.base import fit_of


def data(n, seed=0):
    rng = np.random.default_rng(seed)
    columns = {"x": rng.normal(9, 1, n), "skewed": rng.lognormal(size=n), "y": rng.normal(size=n), "t": np.arange(n)}
    labels = {"g": rng.integers(n // 20, size=n), "h": rng.integers(15, size=n), "w": rng.integers(1, 4, n)}
    return pd.DataFrame(columns | labels).assign(near=lambda d: d.x + rng.normal(0, 1e-6, n))


@pytest.mark.parametrize(
    "formula", ["x + skewed", "x + near + t", "x + C(h)", "x + skewed | h", "x + I(t < 40)", "x + C(t % 40)"]
)
@pytest.mark.parametrize("options", [{}, {"cov_type": "cluster", "groups": "g"}, {"cov_type": "HAC", "maxlags": 3}])
@pytest.mark.parametrize("kind", ["analytic", "frequency"])
def test_they_are_lower_bounds(formula, options, kind):
    kind = "analytic" if "maxlags" in options else kind
    model = rr.WLS.from_formula(f"y ~ {formula}", data(30_000), weights="w", weight_type=kind)
    fit = fit_of(model.fit(**{"cov_type": "HC1"} | options), "")
    scores, rng = fit.equation.scores, np.random.default_rng(1)
    contrasts = unit_rows(np.vstack([scores.solution.bread_root, rng.normal(size=(3, scores.k))]))
    bounds, exact = (
        EffectiveDfBounds(scores, fit.covariance.size_model(scores).reach()),
        SizeCheck(scores, fit.covariance, fit.meat),
    )
    pairs = zip(contrasts, exact.effective_units(contrasts), strict=True)
    ratios = [bound / units for contrast, units in pairs for bound in bounds.each(contrast[None])]
    if "t % 40" in formula and "groups" in options:  # too wide for these clusters: no bound is worth having
        assert not ratios
    else:
        assert 0 < max(ratios) <= 1 + 1e-9
    plane = np.linalg.qr(contrasts[:2].T)[0].T
    assert all(bound <= joint_effective_units(exact.model, plane) for bound in bounds.together(plane))


@pytest.mark.parametrize("options", [{"cov_type": "HC1"}, {"cov_type": "cluster", "groups": "g"}])
@pytest.mark.parametrize("formula", ["y ~ x + w", "y ~ x + C(t % 40)"])
def test_a_large_regular_fit_needs_no_exact_pass(formula, options, monkeypatch):
    fit = rr.OLS.from_formula(formula, data(100_000)).fit(**options)
    monkeypatch.setattr(type(fit_of(fit, "").inference.sandwich.size_check.model), "overlap", None)
    assert fit.notes == []
