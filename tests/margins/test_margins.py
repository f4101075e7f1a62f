"""Margins against analytic derivatives, and against predictions on modified copies of the data."""

import numpy as np
import pandas as pd
import patsy
import pytest
from covariance.dense import Dense, assert_cov, counted, repeated
from numpy.testing import assert_allclose
from support import make_frame, ols

import robustreg as rr


@pytest.fixture
def d():
    d = make_frame()
    return d.assign(p=np.exp(d.z), f=d.v > 0, y=d.y + 30)


def assert_linear(margins, fit, rows, rtol=1e-8):
    """Assert that the margins are these linear combinations of the coefficients."""
    rows = np.atleast_2d(rows)
    assert_allclose(margins.params, rows @ fit.params, rtol=rtol)
    assert_cov(margins, rows @ fit.cov_params().to_numpy() @ rows.T, 10 * rtol)


def design_builder(terms, d):
    info = patsy.dmatrix(terms, d).design_info
    return lambda frame: np.asarray(patsy.build_design_matrices([info], frame)[0])


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e12])
@pytest.mark.parametrize(
    "term, derivative",
    [
        ("I(p**2)", lambda p, unit: 2 * p),
        ("np.log(p)", lambda p, unit: 1 / p),
        ("np.sqrt(p)", lambda p, unit: 0.5 / np.sqrt(p)),
        ("I(1 / p)", lambda p, unit: -1 / p**2),
        ("I(center(p)**2)", lambda p, unit: 2 * (p - p.mean())),
        ("I((p - p.mean())**3)", lambda p, unit: 3 * (p - p.mean()) ** 2),
        ("standardize(np.sin(p / unit))", lambda p, unit: np.cos(p / unit) / unit / np.sin(p / unit).std(ddof=0)),
    ],
)
def test_a_derivative_has_eight_digits_in_any_units(d, term, derivative, unit):
    d["p"] = d.p**2 * unit  # p spans five orders of magnitude
    fit, derivatives = rr.OLS.from_formula(f"y ~ {term}", d).fit(), derivative(d.p, unit)
    by_group = derivatives.groupby(d.h).mean()
    assert_linear(fit.margins("p", over="h"), fit, np.outer(by_group, [0, 1]))


@pytest.mark.parametrize("where", ["min", "p25", "max"])
def test_spline_derivatives_are_exact_at_the_boundary_knots(d, where):
    """A cubic basis without inner knots is a cubic."""
    spline, cubic = ols("y ~ bs(x, 3)", d), ols("y ~ x + I(x**2) + I(x**3)", d)
    margins = spline.margins("x", at={"x": where})
    x = margins.grid.x.iloc[0]
    assert_linear(margins, cubic, [0, 1, 2 * x, 3 * x**2])


def test_knots_are_those_of_the_sample(d):
    fit, design = ols("y ~ cr(x, 4) + z - 1", d), design_builder("cr(x, 4) + z - 1", d)
    assert_linear(fit.margins(at={"x": [-1, 0.5]}), fit, [design(d.assign(x=x)).mean(axis=0) for x in (-1, 0.5)])
    assert_linear(
        fit.margins("x"), fit, (design(d.assign(x=d.x + 1e-5)) - design(d.assign(x=d.x - 1e-5))).mean(0) / 2e-5
    )


def test_a_value_outside_a_splines_range_raises_an_error(d):
    with pytest.raises(rr.RobustregError, match=r"bs\(x, 4\)"):
        ols("y ~ bs(x, 4)", d).margins(at={"x": 50})


def test_margins_are_ordered_and_named_by_effect_then_at_then_over(d):
    terms = "h * x + f:x + I(x**2)"
    fit, design = ols(f"y ~ {terms}", d, cov_type="HC1"), design_builder(terms, d)
    margins = fit.margins("h", at={"x": [0, 1.5]}, over="f")
    cells = [(h, x, f) for h in "bc" for x in (0, 1.5) for f in (False, True)]
    assert list(margins.params.index) == [f"h[{h}]|x={x},f={f}" for h, x, f in cells]
    assert margins.grid.to_numpy().tolist() == [["h", *cell] for cell in cells]
    changes = [design(d[d.f == f].assign(h=h, x=x)) - design(d[d.f == f].assign(h="a", x=x)) for h, x, f in cells]
    assert_linear(margins, fit, [change.mean(axis=0) for change in changes])
    assert list(fit.margins("*").params.index) == ["h[b]", "h[c]", "x", "f[True]"]
    assert list(fit.margins().params.index) == ["margin"]
    assert list(fit.margins(at=["h", "f"]).params.index[:3]) == ["h=a,f=False", "h=a,f=True", "h=b,f=False"]


@pytest.mark.parametrize("term", ["C(h, Treatment('b'))", "i(h, ref='b')", "C(h, Treatment('b')):x + x"])
def test_a_discrete_change_is_from_the_reference_level(d, term):
    fit = ols(f"y ~ {term}", d)
    margins = fit.margins("h").params
    assert list(margins.index) == ["h[a]", "h[c]"]
    assert_allclose(margins, [(fit.predict(d.assign(h=h)) - fit.predict(d.assign(h="b"))).mean() for h in "ac"])


def test_atmeans_averages_columns_first_and_multiplies_shares(d):
    fit = ols("y ~ np.log(p) + f * h", d)
    f, b, c = d.f.mean(), np.mean(d.h == "b"), np.mean(d.h == "c")
    assert_linear(fit.margins(atmeans=True), fit, [1, f, b, c, f * b, f * c, np.log(d.p.mean())])
    assert_linear(fit.margins("p", atmeans=True), fit, np.eye(7)[-1] / d.p.mean())
    assert "Adjusted predictions" in str(fit.margins(atmeans=True))


@pytest.mark.parametrize("kind", ["eyex", "dyex", "eydx"])
def test_elasticities_equal_nlcom(d, kind):
    fit = ols("y ~ p * x + I(p**2)", d, cov_type="HC1")

    def average(b):
        level = b["Intercept"] + b["p"] * d.p + b["x"] * d.x + b["p:x"] * d.p * d.x + b["I(p ** 2)"] * d.p**2
        derivative = b["p"] + b["p:x"] * d.x + 2 * b["I(p ** 2)"] * d.p
        return np.mean(derivative * (d.p if "ex" in kind else 1) / (level if "ey" in kind else 1))

    margins, expected = fit.margins(**{kind: "p"}), fit.nlcom(average)
    assert_allclose([margins.params, margins.bse], [expected.params, expected.bse], rtol=1e-7)


@pytest.mark.parametrize(
    "arguments",
    [
        {"dydx": "*", "over": "f"},
        {"at": {"x": ["p25", "median", "mean"]}},
        {"eyex": "p", "atmeans": True},
        {"dydx": "x", "unconditional": True},
        {"at": "h", "unconditional": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("effects", ["", " | g"])
def test_frequency_weights_equal_repeated_rows(d, arguments, effects):
    formula = "y ~ x * h + np.log(p) + I(x**2)" + effects
    margins, expected = (
        counted(formula, d, cov_type="HC1").margins(**arguments),
        ols(formula, repeated(d), cov_type="HC1"),
    )
    assert_allclose(margins.summary_frame(), expected.margins(**arguments).summary_frame(), rtol=1e-7)


def test_average_derivative_equals_lincom_after_every_model(d, fit):
    fitted = fit("y ~ x * p + I(x**2)", d, cov_type="cluster", groups="g")
    weights = d.w if type(fitted.model) in (rr.WLS, rr.IVLIML) else None
    p, x = np.average(d.p, weights=weights), np.average(d.x, weights=weights)
    expected = fitted.lincom(f"x + {p:.17g} * x:p + {2 * x:.17g} * I(x**2)")
    assert_allclose(fitted.margins("x").summary_frame(), expected.summary_frame(), rtol=1e-8)


def test_margins_after_iv_keep_satterthwaite_degrees_of_freedom(d):
    fit = rr.IV2SLS.from_formula("y ~ x + [e + e:x ~ z + v + z:x]", d).fit("CR2", groups="g")
    expected = fit.lincom("e + 2 * e:x")
    assert_allclose(fit.margins("e", at={"x": 2}).summary_frame(), expected.summary_frame(), rtol=1e-8)


def test_with_fixed_effects_the_prediction_at_zero_is_the_constant_of_areg(d):
    within = d[["y", "x"]] - d.groupby("g")[["y", "x"]].transform("mean") + d[["y", "x"]].mean()
    expected, margins = ols("y ~ x", within), ols("y ~ x | g", d).margins(at={"x": 0})
    assert_allclose(margins.params, expected.params["Intercept"])
    assert_allclose(margins.bse, expected.bse["Intercept"] * np.sqrt(118 / 111))


def test_fixed_effects_nested_in_clusters_get_a_note(d):
    fit = ols("y ~ x | g", d, cov_type="cluster", groups="g")
    assert "unconditional=True" in fit.margins().notes[0]
    mean = ols("y ~ 1", d, cov_type="CR0", groups="g")
    assert_allclose(fit.margins(unconditional=True).bse, mean.bse * np.sqrt(8 / 7 * 119 / 118))


@pytest.mark.parametrize("options", [{"cov_type": "HC0"}, {"cov_type": "CR0", "groups": "g"}], ids=str)
def test_unconditional_adds_each_rows_deviation_to_its_influence(d, options):
    fit, dense = ols("y ~ x * z", d, **options), Dense(d.y, patsy.dmatrix("x * z", d))
    influence = np.array([0, 1, 0, d.z.mean()]) @ (dense.A * dense.e) + dense.b[3] * (d.z - d.z.mean()) / len(d)
    sums = influence.groupby(d.g if "groups" in options else d.t).sum()
    assert_allclose(fit.margins("x", unconditional=True).bse, np.linalg.norm(sums))


def test_unconditional_intervals_cover_the_effect_in_the_population():
    rng, covered = np.random.default_rng(0), []
    for _ in range(150):
        x, z, noise = rng.normal(size=(3, 150))
        fit = ols("y ~ x * z", {"y": x + 3 * x * z + noise, "x": x, "z": z}, cov_type="HC1")
        covered.append(
            [
                fit.margins("x", unconditional=unconditional).t_test("x = 1").pvalue > 0.05
                for unconditional in (False, True)
            ]
        )
    conditional, unconditional = np.mean(covered, axis=0)
    assert conditional < 0.6 and unconditional > 0.9


def test_an_empty_cell_is_not_estimable(d):
    d = d[~((d.h == "c") & d.f)]
    with pytest.warns(rr.RobustregWarning, match="omitted"):
        fit = ols("y ~ h * f + x", d)
    margins = fit.margins(at=["h", "f"])
    assert margins.params.isna().tolist() == [False] * 5 + [True] == margins.bse.isna().tolist()
    assert "(not estimable)" in str(margins) and "h=c,f=True" in margins.notes[0]
    assert fit.margins("h").params.isna().tolist() == [False, True]
    assert fit.margins("h", at={"f": False}).params.notna().all()
    with pytest.raises(rr.HypothesisError, match="not estimable"):
        margins.wald_test(np.eye(6)[-1])


@pytest.mark.filterwarnings("ignore:.*omitted")
@pytest.mark.parametrize("formula", ["y ~ x + k | g", "y ~ x + k + x:k | g", "y ~ x + C(g) + k", "y ~ x | g[k]"])
def test_an_absorbed_variable_is_not_estimable(d, formula):
    margins = ols(formula, d.assign(k=d.z if "[" in formula else d.g**2)).margins(["x", "k"])
    assert margins.params.isna().tolist() == [False, True]


def test_lags_are_held_fixed_and_a_lagged_column_cannot_be_changed(d):
    fit = rr.OLS.from_formula("y ~ x + L(x) + z * L(v)", d, time="t").fit()
    assert_allclose(fit.margins("z").params, fit.params["z"] + fit.params["z:L(v)"] * d.v.iloc[:-1].mean())
    with pytest.raises(rr.EstimationError, match="from other rows"):
        fit.margins("x")


def test_averages_are_over_the_estimation_sample(d):
    d.loc[:9, "y"] = np.nan
    d.index = pd.Index(np.arange(120) % 7)
    margins = rr.OLS.from_formula("y ~ x * z", d, subset="h != 'a'").fit().margins("x", at={"z": "max"}, over="f")
    expected = ols("y ~ x * z", d.dropna().query("h != 'a'")).margins("x", at={"z": "max"}, over="f")
    assert str(margins) == str(expected)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"dydx": "xx"}, "Did you mean"),
        ({"at": {"hh": "a"}}, "Did you mean"),
        ({"over": "gg"}, "Did you mean"),
        ({"dydx": "v"}, "no regressor depends"),
        ({"at": {"h": "d"}}, "no level 'd'"),
        ({"at": {"x": "average"}}, "Give a number"),
        ({"at": {"x": np.nan}}, "Give a number"),
        ({"at": {"p": -1}}, "not defined at p = -1"),
        ({"eyex": "h"}, "is categorical"),
        ({"dydx": "z"}, "in steps"),
        ({"dydx": "x", "eyex": "x"}, "one kind of effect"),
        ({"unconditional": True}, "cov_type"),
    ],
    ids=str,
)
def test_invalid_arguments_raise_errors(d, arguments, message):
    with pytest.raises(rr.RobustregError, match=message):
        ols("y ~ x + h + np.log(p) + I(z > 0)", d).margins(**arguments)


@pytest.mark.parametrize("term", ["d.x", "d['x']", "np.exp(d.x)"])
def test_a_column_read_from_the_callers_dataframe_raises_an_error(d, term):
    fit = rr.OLS.from_formula(f"y ~ {term} + I(x**2) + np.exp(exp)", d.assign(exp=d.z)).fit()
    with pytest.raises(rr.EstimationError, match="outside the model"):
        fit.margins("x")
    assert_allclose(fit.margins("exp").params, fit.params.iloc[-1] * d.p.mean())


def test_a_model_from_arrays_raises_an_error(d):
    with pytest.raises(rr.EstimationError, match="from_formula"):
        rr.OLS(d.y, d[["x"]]).fit().margins("x")


def test_margins_support_lincom_wald_test_and_compare(d):
    fit = ols("y ~ x * h", d)
    margins = fit.margins("x", at="h")
    assert_allclose(margins.lincom("x|h=b - x|h=a").summary_frame(), fit.lincom("x:h[T.b]").summary_frame(), rtol=1e-9)
    assert_allclose(margins.wald_test("x|h=a = x|h=b = x|h=c").pvalue, fit.wald_test("x:h").pvalue)
    assert "x|h=b" in str(rr.compare([margins]))


def test_the_plot_has_a_line_for_each_other_setting(d):
    plt = pytest.importorskip("matplotlib.pyplot")
    margins = ols("y ~ x * h", d).margins(at={"x": np.linspace(-1, 1, 12), "h": None})
    ax = margins.plot()
    assert [line.get_label() for line in ax.lines] == ["h = a", "h = b", "h = c"] and ax.get_xlabel() == "x"
    assert_allclose(ax.lines[1].get_ydata(), margins.params[margins.grid.h == "b"])
    plt.close(ax.figure)
