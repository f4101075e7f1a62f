"""An expression in a formula gives the same fit as the equivalent column computed beforehand."""

import pickle
import threading
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import assert_same, ols

import robustreg as rr


@pytest.fixture
def incomplete(d):
    return d.assign(x=d.x.mask(d.t.isin([4, 30, 31])), h=d.h.mask(d.t == 9))


def known(condition, source):
    """A condition as 0 or 1, and missing where its source is missing."""
    return condition.astype(float).where(source.notna())


def halved(values):
    return values / 2


def filled(values):
    return np.where(np.isnan(values), 0, values)


def positive_or_missing(values):
    return values.fillna(1) > 0


def lagged(values):
    return np.r_[np.nan, values.to_numpy()[:-1]]


def was_positive(values):
    return (values > 0).astype(int).shift()


def sign(values):
    return np.where(values > 0, 1, np.where(values < 0, -1, 0))


def high(values):
    return np.where(values > values.median(), 1, 0)


def log_cube(values):
    return np.log(values**3)


EXPECTED_COLUMNS = {
    "filled(x)": lambda d: d.x.fillna(0),
    "positive_or_missing(x)": lambda d: ~(d.x <= 0),
    "lagged(x)": lambda d: d.x.shift(),
    "was_positive(x)": lambda d: known(d.x > 0, d.x).shift(),
    "sign(x)": lambda d: np.sign(d.x),
    "high(x)": lambda d: known(d.x > d.x.median(), d.x),
    "x.combine_first(z)": lambda d: d.x.fillna(d.z),
    "np.fmax(x, z)": lambda d: np.fmax(d.x, d.z),
    "np.where(z > 0, x, 0)": lambda d: d.x.where(d.z > 0, 0),
    "np.select([x.isna(), x > 0], [5, 1], 0)": lambda d: known(d.x > 0, d.x).fillna(5),
    "I(x.notna() & (x > 0))": lambda d: d.x > 0,
    "I((x > 0) & (z > 0))": lambda d: known(d.x > 0, d.x) * (d.z > 0),
    "np.digitize(x, [0])": lambda d: known(d.x > 0, d.x),
    "x.map(lambda z: z > 0)": lambda d: known(d.x > 0, d.x),
    "I([f'{label}!' for label in h])": lambda d: d.h,
    "h.map(lambda label: label.upper())": lambda d: d.h,
    "pd.get_dummies(h)['a']": lambda d: known(d.h == "a", d.h),
    "pd.get_dummies(h, dummy_na=True)['a']": lambda d: (d.h == "a").astype(float),
    "I(3 ** (w - 3))": lambda d: 3.0 ** (d.w - 3),
    "I(10 ** -g)": lambda d: 10.0**-d.g,
    "h.astype(str)": lambda d: d.h,
    "h.astype('category').cat.codes": lambda d: d.h.map({"a": 0, "b": 1, "c": 2}),
    "h.str.contains('a', na=False)": lambda d: d.h == "a",
    "pd.concat([x, z], axis=1).max(axis=1)": lambda d: np.fmax(d.x, d.z),
    "x.groupby(g).transform(lambda x: x.max())": lambda d: d.x.groupby(d.g).transform("max"),
    "x.groupby(g).transform(lambda x: (x > 0).mean())": lambda d: known(d.x > 0, d.x).groupby(d.g).transform("mean"),
    "g.astype('Int64').where(x.notna(), z)": lambda d: d.g.where(d.x.notna(), d.z),
    "I(x > 0)": lambda d: known(d.x > 0, d.x),
    "I(h == 'a')": lambda d: known(d.h == "a", d.h),
    "h.isin(['a'])": lambda d: known(d.h == "a", d.h),
    "np.where(x > 0, 1, 0)": lambda d: known(d.x > 0, d.x),
    "I((x > 0) + (z > 0))": lambda d: known(d.x > 0, d.x) + (d.z > 0),
    "I(-(x > 0))": lambda d: -known(d.x > 0, d.x),
    "np.sum([x > 0, z > 0], axis=0)": lambda d: known(d.x > 0, d.x) + (d.z > 0),
    "x.fillna(x.mean())": lambda d: d.x.fillna(d.x.mean()),
    "x.replace(np.nan, 0)": lambda d: d.x.fillna(0),
    "np.where(x.isna(), 0, x > 0)": lambda d: 1.0 * (d.x > 0),
    "I(h.replace('a', 'finance') == 'finance')": lambda d: known(d.h == "a", d.h),
    "x.shift().ffill()": lambda d: d.x.shift().ffill(),
    "I(x.diff() > 0)": lambda d: known(d.x.diff() > 0, d.x.diff()),
    "(x > 0).shift()": lambda d: known(d.x > 0, d.x).shift(),
    "(x > 0).astype(int).shift(-1)": lambda d: known(d.x > 0, d.x).shift(-1),
    "(x > 0).groupby(g).transform('mean')": lambda d: known(d.x > 0, d.x).groupby(d.g).transform("mean"),
    "I((z.shift() > 0) & x.notna())": lambda d: known((d.z.shift() > 0) & d.x.notna(), d.z.shift()),
    "I(~(x > 0).astype(int))": lambda d: known(d.x <= 0, d.x),
    "I((x > 0) ^ (z > 0))": lambda d: known((d.x > 0) != (d.z > 0), d.x),
    "I((t & 1) == 1)": lambda d: d.t % 2,
    "x.groupby(g).cumsum()": lambda d: d.x.groupby(d.g).cumsum(),
    "x.rolling(3).mean()": lambda d: d.x.rolling(3).mean(),
    "x.groupby(g).shift()": lambda d: d.x.groupby(d.g).shift(),
}


@pytest.mark.parametrize("code", EXPECTED_COLUMNS)
@pytest.mark.parametrize("nullable", [False, True])
def test_an_expression_is_missing_exactly_where_its_value_is_unknown(incomplete, code, nullable):
    data = incomplete.convert_dtypes() if nullable else incomplete
    formula = f"y ~ {'I' if code.startswith('(') else ''}({code})"
    assert_same(
        rr.OLS.from_formula(formula, data).fit(),
        ols("y ~ made", incomplete.assign(made=EXPECTED_COLUMNS[code](incomplete))),
    )


@pytest.mark.parametrize("term", ["center(x)", "standardize(x)", "bs(x, df=4)", "I(center(x)**2)", "center(w):x"])
def test_stateful_transforms_use_the_final_estimation_sample(incomplete, fit, term):
    messy = incomplete.assign(y=incomplete.y.mask(incomplete.x > 1.5), g=incomplete.g.mask(incomplete.t > 110))
    options = {"cov_type": "cluster", "groups": "g"}
    assert_same(
        fit(f"y ~ {term}", messy, **options), fit(f"y ~ {term}", messy.dropna(subset=["x", "y", "g"]), **options)
    )


@pytest.mark.parametrize("term", ["center(x)", "bs(x, df=4)"])
def test_transforms_of_an_all_missing_column_give_an_empty_sample(d, term):
    with pytest.raises(rr.DataError, match="missing in every row"):
        ols(f"y ~ {term}", d.assign(x=np.nan))


def test_transforms_of_dates_raise(d):
    with pytest.raises(rr.FormulaError, match="convert dates"):
        ols("y ~ center(day)", d.assign(day=pd.to_datetime(d.t, unit="D")))


def test_a_spline_with_huge_frequency_weights_raises(d):
    with pytest.raises(rr.DataError, match="frequency weights"):
        rr.WLS.from_formula("y ~ bs(x, df=4)", d, weights=d.w * 1e9, weight_type="frequency").fit()


@pytest.mark.parametrize("term", ["log(x)", "sqrt(x)", "I(log(x) > 0)", "log(x).gt(0)"])
def test_undefined_values_are_dropped_with_a_warning(d, fit, term):
    with pytest.warns(rr.RobustregWarning, match=f"not defined in {(d.x < 0).sum()} rows"):
        got = fit(f"y ~ {term}", d)
    assert_same(got, fit(f"y ~ {term}", d[d.x > 0]))


def test_a_difference_does_not_hide_an_undefined_log(d):
    assert ols("y ~ log(w).diff()", d.assign(w=d.w.mask(d.t == 50))).nobs == 117
    with pytest.warns(rr.RobustregWarning, match="not defined"):
        assert ols("y ~ log(w).diff()", d.assign(w=d.w.mask(d.t == 50, -1))).nobs == 117


@pytest.mark.parametrize("term", ["log(g)", "I(1 / g)", "center(log(g))", "bs(log(g), df=3)"])
def test_infinite_values_raise(d, term):
    with pytest.raises(rr.DataError, match="infinite"):
        ols(f"y ~ {term}", d)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "float16", "int64", object])
def test_arithmetic_is_in_float64(d, dtype):
    formula = "y ~ I(t**11) + I(g - t) + np.square(t) + t:g + C(g // 3)"
    assert_same(ols(formula, d.astype({"t": dtype, "g": dtype})), ols(formula, d.astype({"t": float, "g": float})))


@pytest.mark.parametrize(("dtype", "base"), [("int8", 0), ("Int64", 2**60), ("uint64", 2**63), (object, 10**25)])
def test_large_integer_labels_stay_exact(d, dtype, base):
    fit = ols("y ~ C(g)", d.assign(g=pd.array([base + g for g in d.g.tolist()], dtype=dtype)))
    assert_same(fit, ols("y ~ C(g)", d))
    assert fit.params.index[1] == f"C(g)[T.{base + 1}]"


def test_the_callers_names_are_in_scope_even_from_a_comprehension(d):
    shift = 5  # noqa: F841
    fits = [rr.OLS.from_formula("y ~ halved((x + shift)**power)", d).fit() for power in (2, 3)]
    assert_same(fits[1], ols("y ~ made", d.assign(made=(d.x + 5) ** 3 / 2)))


def test_columns_of_another_dataframe_behave_like_columns_of_the_data(incomplete):
    other = incomplete.astype({"t": "int8"}).assign(secret="do not keep")[::-1]  # noqa: F841
    fit = rr.OLS.from_formula("y ~ np.square(other.t) + np.sign(other['x'])", incomplete[["y"]]).fit()
    assert_same(fit, ols("y ~ np.square(t) + np.sign(x)", incomplete))
    assert b"do not keep" not in pickle.dumps(fit)


def test_powers_of_integers_are_exact(d):
    formula, exact = "y ~ I(t**3) + I(t**4) + I(t**5)", d.assign(**{f"t{k}": d.t**k for k in (3, 4, 5)})
    assert ols(formula, d).params.tolist() == ols("y ~ t3 + t4 + t5", exact).params.tolist()


def test_get_dummies_matches_a_categorical_term(d):
    assert_same(rr.OLS.from_formula("y ~ pd.get_dummies(h, drop_first=True)", d).fit(), ols("y ~ h", d))


def test_a_function_cannot_edit_the_data(d):
    def edit_in_place(values):
        values.iloc[:60] = 0.0
        return values

    before = d.copy()
    rr.OLS.from_formula("y ~ edit_in_place(x) + x", d).fit()
    pd.testing.assert_frame_equal(d, before)


@pytest.mark.parametrize(
    "terms", ["bs(x, df=4) + C(h, Sum)", "center(x):C(h, Treatment('b'))", "I(x - x.mean()) + log(w)"]
)
def test_a_pickled_fit_works_and_stores_only_the_columns_it_uses(incomplete, fit, terms):
    live = fit(
        f"y ~ {terms}", incomplete.assign(secret="do not keep", g=incomplete.t % 30), cov_type="cluster", groups="g"
    )
    stored = pickle.dumps(live)
    assert b"do not keep" not in stored
    loaded = pickle.loads(stored)
    assert str(loaded.summary()) == str(live.summary())
    assert_allclose(loaded.predict(incomplete[live.sample].tail(5)), live.fittedvalues.tail(5))
    assert_same(loaded.get_robustcov_results("cluster", groups="g"), live)
    with pytest.raises(rr.DataError, match="pickled"):
        loaded.get_robustcov_results("cluster", groups="secret")


def test_a_pickled_fit_keeps_importable_functions_but_not_lambdas(d):
    by_name = np.tanh  # noqa: F841
    local = lambda values: values / 2  # noqa: E731, F841
    live = rr.OLS.from_formula("y ~ by_name(x)", d).fit()
    assert_allclose(pickle.loads(pickle.dumps(live)).predict(d), live.fittedvalues)
    live = rr.OLS.from_formula("y ~ local(x)", d).fit()
    loaded = pickle.loads(pickle.dumps(live))
    assert_allclose(loaded.resid, live.resid)
    with pytest.raises(rr.FormulaError, match="local, which could not be pickled"):
        loaded.predict(d)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_standardize_does_not_overflow_or_underflow(d, unit):
    assert_same(ols("y ~ standardize(x)", d.assign(x=d.x * unit)), ols("y ~ standardize(x)", d))


@pytest.mark.parametrize("code", ["log_cube(n)", "n.pow(3)", "(n**2).cumsum()", "n * n * n > 5e27", "n / (n**2).sum()"])
def test_integer_arithmetic_does_not_overflow(d, code):
    d["n"] = 10**9 + 10**7 * d.t
    made = eval(code, globals() | {"n": d.n.astype(float)})
    assert_same(rr.OLS.from_formula(f"y ~ I({code})", d).fit(), ols("y ~ made", d.assign(made=made)))


@pytest.mark.parametrize("code", ["n == n.min()", "n % 7", "n - n.min()", "n.map(lambda one: int(str(one)[-1]))"])
@pytest.mark.parametrize("dtype", ["int64", "Int64", object])
def test_long_identifiers_stay_exact(d, code, dtype):
    n = pd.Series([1_234_567_890_123_456_789 + g for g in d.g.tolist()], dtype=object)
    made = eval(code, {"n": n}).astype(float)
    assert_same(ols(f"y ~ I({code})", d.assign(n=n.astype(dtype))), ols("y ~ made", d.assign(made=made)))


@pytest.mark.parametrize("code", ["rate <= 0.3", "10 * rate > 3", "np.floor(10 * rate)", "sign(rate - 0.3)"])
def test_float32_comparisons_match_pandas(d, code):
    d["rate"] = (d.g / 10).astype("float32")
    made = eval(code, globals() | dict(d))
    assert_same(rr.OLS.from_formula(f"y ~ I({code})", d).fit(), ols("y ~ made", d.assign(made=made)))


@pytest.mark.parametrize(
    ("terms", "omitted"),
    [
        ("year + I(year**2) + I(year**3)", []),
        ("log(a) + log(b) + log(ab)", ["log(ab)"]),
        ("center(a) + center(b) + center(total)", ["center(total)"]),
        ("ab + a*b", ["a:b"]),
        ("a + b + total + I(a**2) + I(b**2) + I(total**2)", ["total"]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*collinearity")
def test_collinearity_allows_for_float32_rounding_in_expressions(d, terms, omitted):
    single = pd.DataFrame({"year": 2015 + 2 * d.x, "a": 4 + d.z, "b": 4 + d.v}).astype("float32")
    single = single.assign(ab=single.a * single.b, total=single.a + single.b, y=d.y)
    assert ols(f"y ~ {terms}", single).omitted == omitted


def test_other_threads_keep_their_warnings_and_their_filters(d):
    heard = []

    def elsewhere():
        with pytest.raises(FutureWarning):
            warnings.warn("heard", FutureWarning, stacklevel=1)
        heard.append(True)

    def noisy(values):
        warnings.warn("ignored", FutureWarning, stacklevel=1)
        thread = threading.Thread(target=elsewhere)
        thread.start()
        thread.join()
        return values

    with warnings.catch_warnings():
        warnings.simplefilter("error", FutureWarning)
        before = list(warnings.filters)
        rr.OLS.from_formula("y ~ noisy(x)", d).fit()
        assert heard and warnings.filters == before


def test_relabelling_and_piecewise_lose_only_the_missing_rows(d):
    data = d.assign(x=d.x.mask(d.index.isin([1, 7])), h=d.h.mask(d.index == 0))
    assert_allclose(ols("y ~ C(pd.factorize(h)[0])", data).ssr, ols("y ~ h", data).ssr)
    kinked = "y ~ np.piecewise(x.values, [x.values < 0, x.values >= 0], [0, lambda v: v])"
    assert_allclose(ols(kinked, data).params, ols("y ~ np.maximum(x, 0)", data).params)
