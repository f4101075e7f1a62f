"""The columns of the design matrix match patsy's in name, order and value."""

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import assert_same, make_frame, ols

import robustreg as rr

DATA = make_frame(240).assign(
    b=lambda d: d.v > 0,
    many=lambda d: d.t % 13,
    word=lambda d: "w" + (d.t % 14).astype(str),
    grade=lambda d: pd.Categorical.from_codes(d.t // 80, ["low", "high", "mid"]),
)
NUMERIC = ["x", "z", "t", "I(x**2)", "np.log(w)", "center(z)", "standardize(v)", "Q('v')"]
SPLINES = ["bs(x, df=4)", "bs(z, knots=[0], degree=1)", "cr(v, df=3)", "cc(v, df=3)", "te(cr(x, df=3), cc(z, df=2))"]
CATEGORIES = ["h", "b", "grade", "word", "C(many)", "C(w)", "I(x > 0)", "C(h, levels=['c', 'a', 'b'])"]
CONTRASTS = [
    *(f"C({name}, {kind})" for name in ("h", "many") for kind in ("Sum", "Poly", "Helmert", "Diff", "Treatment(1)")),
    *("C(h, Treatment('c'))", "C(h, Sum('a'))", "C(w, Poly([1, 2, 4, 8]))", "C(h, [[1, 0], [2, 1], [0, 5]])"),
]
factors = st.one_of(*map(st.sampled_from, (NUMERIC, SPLINES, CATEGORIES, CONTRASTS)))
SHAPES = ["{0}", "{0}", "{0}:{1}", "{0}*{1}", "{0}/{1}", "({0} + {1}):{2}", "({0} + {1} + {2})**2", "{0}*{1} - {0}"]
terms = st.builds(
    lambda shape, three: shape.format(*three),
    st.sampled_from([*SHAPES, "{0}:{1}:h:b"]),
    st.lists(factors.filter(lambda factor: factor not in ("h", "b")), min_size=3, max_size=3, unique=True),
) | st.sampled_from(["h", "b", "h:b"])
formulas = st.builds(
    lambda start, parts: f"y ~ {start}{' + '.join(parts)}",
    st.sampled_from(["", "0 + "]),
    st.lists(terms, min_size=1, max_size=3),
)


@settings(max_examples=80)
@given(formulas)
def test_column_names_and_values_match_patsy(formula):
    want = patsy.dmatrices(formula, DATA)[1]
    model = rr.OLS.from_formula(formula, DATA)
    assert model.exog_names == want.design_info.column_names
    # No public call builds the design matrix, and a fit would omit collinear columns.
    sample = model._specification.data.sample({})
    columns = sample.info.columns(sample.info.bound.formula.regressors)[0]
    got = np.hstack([columns(block).toarray() for block in sample.rows.blocks()]).T
    assert_allclose(got, np.asarray(want), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize(
    "terms", ["x*word", "0 + h/z + C(many, Sum)", "bs(x, df=5):b + grade", "C(many):x + C(h, Poly)"]
)
def test_coefficients_match_least_squares_on_the_patsy_matrix(terms):
    y, X = patsy.dmatrices(f"y ~ {terms}", DATA, return_type="dataframe")
    want = pd.Series(np.linalg.lstsq(X, y.y, rcond=None)[0], X.columns)
    pd.testing.assert_series_equal(ols(f"y ~ {terms}", DATA).params, want, rtol=1e-8)


def test_an_unused_level_is_never_the_reference_level(d, fit):
    assert_same(fit("y ~ h", d.assign(h=pd.Categorical(d.h, ["none", "a", "b", "unused", "c"]))), fit("y ~ h", d))
    assert_same(fit("y ~ h", d.assign(y=d.y.where(d.h != "a"))), fit("y ~ h", d[d.h != "a"]))


def test_a_reference_level_outside_the_sample_is_not_read_as_a_position(d):
    with pytest.raises(rr.FormulaError, match="reference level 2"):
        ols("y ~ C(g, Treatment(2))", d.assign(y=d.y.where(d.g != 2)))


def test_levels_must_cover_the_values(d):
    with pytest.raises(rr.DataError, match="'c'"):
        ols("y ~ C(h, levels=['a', 'b'])", d)


def test_a_categorical_with_one_level_is_omitted(d, fit):
    with pytest.warns(rr.RobustregWarning, match="h omitted"):
        assert_same(fit("y ~ x + h", d.assign(h="a")), fit("y ~ x", d))


def test_a_design_matrix_with_too_many_columns_raises(fit):
    d = make_frame(404).assign(a=lambda d: d.t % 101, b=lambda d: d.t // 4)
    with pytest.raises(rr.DataError, match=r"10,000.*\| a:b"):
        fit("y ~ C(a):C(b)", d)


def test_a_numeric_reference_that_is_read_as_a_position_warns(d):
    with pytest.warns(rr.RobustregWarning, match="no level -1.*the reference level is 7"):
        assert_same(ols("y ~ C(g, Treatment(-1))", d), ols("y ~ C(g, Treatment(7))", d))
    with pytest.raises(rr.FormulaError, match="reference level -1"):
        ols("y ~ C(g, ref=-1)", d)
    assert_same(ols("y ~ C(g, ref=3)", d), ols("y ~ C(g, Treatment(3))", d))


def test_a_position_counts_unused_categories(d):
    ordered = d.assign(h=pd.Categorical(d.h, list("_abc")))
    with pytest.warns(rr.RobustregWarning, match="read as a position, and the reference level is 'b'"):
        assert_same(ols("y ~ C(h, Treatment(2))", ordered), ols("y ~ C(h, Treatment('b'))", d))
    with pytest.raises(rr.FormulaError, match="'_'"):
        ols("y ~ C(h, Treatment(0))", ordered)
