"""Changes to the data that must not change a fit, and samples that cannot be fitted."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same, make_frame

import robustreg as rr

FORMULA = "y ~ center(x) + I(x**2) + h + I(x > 0)"
CLUSTERED = {"cov_type": "cluster", "groups": "firm"}


@pytest.fixture
def rng(request):
    """A generator seeded by the test's name, so that each model gets different data."""
    return np.random.default_rng(list(request.node.name.encode()))


@pytest.fixture
def data(rng):
    d = make_frame(seed=rng.integers(1000)).assign(firm=rng.integers(0, 30, 120))
    return d.assign(x=d.x.mask(rng.random(120) < 0.05), firm=d.firm.mask(rng.random(120) < 0.05))


def test_fit_is_invariant_to_row_order(data, rng, fit):
    got, want = fit(FORMULA, data.iloc[rng.permutation(120)], **CLUSTERED), fit(FORMULA, data, **CLUSTERED)
    assert_same(got, want)
    assert_allclose(got.resid.sort_index(), want.resid, atol=1e-10)


def test_fit_is_invariant_to_the_index(data, rng, fit):
    want = fit(FORMULA, data, **CLUSTERED)
    repeats = rng.integers(0, 9, 120)
    for index in (repeats, pd.MultiIndex.from_arrays([repeats, repeats % 2]), np.where(repeats, repeats, np.nan)):
        moved = data.set_axis(index)
        got = fit(FORMULA, moved, cov_type="cluster", groups=moved.firm)
        assert_same(got, want)
        assert got.sample.tolist() == data[["x", "firm"]].notna().all(axis=1).tolist()
        assert got.resid.index.equals(moved.index[got.sample.to_numpy()])


def test_fit_is_invariant_to_dtypes(data, rng, fit):
    choices = {
        **dict.fromkeys("yxezv", ("Float64", "object")),
        **dict.fromkeys("wt", ("int8", "uint8", "Int16", "float32", "object")),
        "h": ("object", "string", "category"),
        "firm": ("Int8", "float32", "category", "object"),
    }
    typed = data.astype({name: str(rng.choice(kinds)) for name, kinds in choices.items()})
    assert_same(fit(FORMULA, typed, **CLUSTERED), fit(FORMULA, data, **CLUSTERED))


def test_statistics_are_invariant_to_units_of_measurement(data, rng, fit):
    scaled = data.assign(**{name: data[name] * 10.0 ** rng.integers(-30, 30) for name in "yxezv"})
    got, want = fit(FORMULA, scaled, **CLUSTERED), fit(FORMULA, data, **CLUSTERED)
    assert_allclose([*got.tvalues, got.fvalue, got.rsquared], [*want.tvalues, want.fvalue, want.rsquared], rtol=1e-8)


def test_fit_is_invariant_to_added_rows_with_missing_values(data, rng, fit):
    extra = data[:12].assign(h="new", x=50.0, firm=99)
    for row, name in enumerate(rng.choice(["y", "x", "h", "firm"], 12)):
        extra[name] = extra[name].mask(extra.index == row)
    longer = pd.concat([data, extra]).reset_index(drop=True).reindex(range(-3, 132)).iloc[rng.permutation(135)]
    assert_same(fit(FORMULA, longer, **CLUSTERED), fit(FORMULA, data, **CLUSTERED))


def test_missing_values_are_counted_in_a_note_or_raise(d):
    incomplete = d.assign(x=d.x.mask(d.t < 2), g=d.g.mask(d.t == 1))
    fit = rr.OLS.from_formula("y ~ x", incomplete).fit(cov_type="cluster", groups="g")
    assert "2 rows dropped for missing values (g: 1, x: 2)." in fit.notes
    with pytest.raises(rr.DataError, match="g: 1"):
        rr.OLS.from_formula("y ~ z", incomplete, missing="raise").fit(cov_type="cluster", groups="g")


def test_empty_or_degenerate_samples_raise(d, fit):
    with pytest.raises(rr.DataError, match="no rows"):
        fit("y ~ x + h", d[:0])
    with pytest.raises(rr.DataError, match="empty"):
        fit("y ~ x", d.assign(x=d.x.mask(d.t < 60), y=d.y.mask(d.t >= 60)))
    with pytest.raises(rr.EstimationError, match="degrees of freedom"):
        fit("y ~ x", d.loc[[0, 5]].assign(w=1))
    with pytest.raises(rr.EstimationError, match=r"constant|fits perfectly"):
        fit("y ~ x", d.assign(y=0.1))


def test_collinear_columns_are_omitted(d, fit):
    with pytest.warns(rr.RobustregWarning, match="twice omitted"):
        assert_same(fit("y ~ x + twice", d.assign(twice=2 * d.x - 1)), fit("y ~ x", d))


def test_a_full_set_of_dummies_counts_as_a_constant(d, fit):
    got, want = fit("y ~ 0 + h + x", d), fit("y ~ h + x", d)
    assert_allclose([got.rsquared, got.fvalue, got.df_model], [want.rsquared, want.fvalue, want.df_model])
