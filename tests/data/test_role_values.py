"""Weights and cluster variables are matched to the right rows, in whatever form they are given."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same, ols

import robustreg as rr
from robustreg.results.base import fit_of
from robustreg.roles import Role, RoleKey


def wls(data, weights, **options):
    return rr.WLS.from_formula("y ~ x", data, weights=weights).fit(**options)


FORMS = {
    "reversed Series": lambda column, kept: column[::-1],
    "longer Series": lambda column, kept: pd.concat([column.set_axis(column.index + 500), column]),
    "Series of the sample": lambda column, kept: column[kept],
    "array": lambda column, kept: column.to_numpy(),
    "array of the sample": lambda column, kept: column[kept].to_numpy(),
    "list": lambda column, kept: column.tolist(),
    "frame": lambda column, kept: column.to_frame()[::-1],
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_weights_variances_and_clusters_gives_the_same_fit(d, form):
    kept = d.t % 9 > 0
    data, w, g = d.assign(x=d.x.where(kept)), FORMS[form](d.w, kept), FORMS[form](d.g, kept)
    want = wls(d[kept], "w", cov_type="cluster", groups="g")
    assert_same(wls(data, w, cov_type="cluster", groups=g), want)
    gls = rr.GLS.from_formula("y ~ x", data, sigma=FORMS[form](1 / d.w, kept))
    assert_same(gls.fit(cov_type="cluster", groups=g), want)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda g: g - 4,
        lambda g: g * 10**15,
        lambda g: g / 3,
        lambda g: "firm " + g.astype(str),
        lambda g: pd.to_datetime(g, unit="D"),
        lambda g: g.astype(pd.CategoricalDtype(range(20, -1, -1))),
        lambda g: g.map(lambda v: (v % 2, v // 2)),
        lambda g: g.map(lambda v: v if v % 2 else f"no. {v}"),
    ],
)
def test_cluster_labels_may_have_any_type_and_missing_values(d, relabel):
    got = ols("y ~ x", d, cov_type="cluster", groups=relabel(d.g).where(d.t > 2))
    assert_same(got, ols("y ~ x", d[3:], cov_type="cluster", groups="g"))


@pytest.mark.parametrize("start", ["1400-01-01", "2020-01", "2020-01-01T00:00", "2020-01-01T00:00:00.000000000"])
def test_hac_with_dates_matches_integer_periods(d, start):
    unit, _ = np.datetime_data(first := np.datetime64(start))
    times = first + (d.t + d.t // 7).to_numpy().astype(f"m8[{unit}]")
    dated = d.assign(when=times if times.dtype == "M8[ns]" else times.astype("M8[s]"), t=d.t + d.t // 7)
    assert_same(ols("y ~ x", dated, cov_type="HAC", time="when"), ols("y ~ x", dated, cov_type="HAC", time="t"))


def test_masked_values_are_missing(d):
    w, g = np.ma.masked_array(d.w, d.t == 0), np.ma.masked_array(d.g, d.t == 1)
    assert_same(wls(d, w, cov_type="cluster", groups=g), wls(d[2:], "w", cov_type="cluster", groups="g"))


def test_zero_weights_are_equivalent_to_dropping_the_rows(d):
    zero_weight = (d.g == 0) | (d.h == "a")
    options = {"cov_type": "cluster", "groups": "g"}
    for model, formula in ((rr.WLS, "y ~ center(x) + h"), (rr.WLS, "y ~ x | h"), (rr.IV2SLS, "y ~ h + [e ~ z]")):
        got = model.from_formula(formula, d, weights=d.w.mask(zero_weight, 0)).fit(**options)
        assert_same(got, model.from_formula(formula, d[~zero_weight], weights="w").fit(**options))


def test_values_that_cannot_be_matched_to_rows_raise(d):
    with pytest.raises(rr.DataError, match="aligned"):
        wls(d, d.w[5:])
    with pytest.raises(rr.DataError, match="aligned"):
        wls(d.set_index(d.t // 2), d.w)
    with pytest.raises(rr.DataError, match="115 values"):
        wls(d, d.w.to_numpy()[5:])
    with pytest.raises(rr.DataError, match="not an expression"):
        wls(d, "1/w")
    with pytest.raises(rr.DataError, match="list"):
        ols("y ~ x", d, cov_type="cluster", groups="g + h")


def test_editing_a_cluster_series_does_not_affect_the_result(d):
    groups = d.g.copy()
    got = ols("y ~ x", d, cov_type="CR2", groups=groups)
    groups.iloc[:60] = 0
    want = ols("y ~ x", d, cov_type="CR2", groups="g")
    assert_allclose(got.t_test("x + Intercept").df_denom, want.t_test("x + Intercept").df_denom)
    assert got.notes == want.notes
    assert not np.shares_memory(
        fit_of(got, "").equation.sample.rows.values[RoleKey(Role.CLUSTER, "g")], groups.to_numpy()
    )
