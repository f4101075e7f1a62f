"""Other packages' attributes and names."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from support import ols

import robustreg as rr

SAME = [f"HC{i}_se" for i in range(4)] + [f"cov_HC{i}" for i in range(4)]
SAME += ["mse_resid", "mse_model", "mse_total", "uncentered_tss", "resid_pearson", "normalized_cov_params"]
SAME += ["condition_number", "eigenvals", "k_constant"]


def assert_agree(ours, theirs):
    for name in SAME:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7, err_msg=name)
    assert_allclose(ours.model.exog, theirs.model.exog, atol=1e-12)
    assert_allclose(ours.model.endog, theirs.model.endog)


@pytest.mark.parametrize("formula", ["y ~ h + I(x + 100)", "y ~ 0 + x + z", "y ~ 0 + h + x"])
@pytest.mark.parametrize("options", [{}, {"cov_type": "HC1", "small": False}])
def test_values_are_statsmodels(d, formula, options):
    assert_agree(ols(formula, d, **options), smf.ols(formula, d).fit())
    for kind in "analytic", "probability":
        weighted = rr.WLS.from_formula(formula, d, weights="w", weight_type=kind).fit(**options)
        assert_agree(weighted, smf.wls(formula, d, weights=d.w).fit())
    assert_agree(rr.GLS.from_formula(formula, d, sigma="w").fit(**options), smf.gls(formula, d, sigma=d.w).fit())


def test_values_are_for_the_fits_own_sample(d):
    fit = ols("y ~ x", d.assign(g=d.g.mask(d.t < 9)), cov_type="cluster", groups="g")
    assert_agree(fit, smf.ols("y ~ x", d[9:]).fit())
    assert rr.OLS.from_formula("y ~ x", d).exog.shape == (120, 2)


def test_what_statsmodels_would_not_fit_is_refused_with_the_reason(d, tmp_path):
    ols("y ~ x", d).save(tmp_path / "fit.json")
    with warnings.catch_warnings(action="ignore"):
        fits = {
            "absorb": ols("y ~ x | g", d),
            "IV": rr.IV2SLS.from_formula("y ~ [e ~ z]", d).fit(),
            "omit": ols("y ~ x + I(2 * x)", d),
            "saved": rr.load(tmp_path / "fit.json"),
            "random effects": rr.RandomEffects.from_formula("y ~ x", d, unit="g").fit(),
        }
    for reason, fit in fits.items():
        for owner, name in [(fit.model, "exog"), *((fit, name) for name in SAME)]:
            with pytest.raises(AttributeError, match=reason):
                getattr(owner, name)
    assert not hasattr(rr.WLS.from_formula("y ~ x", d, weights="w", weight_type="frequency").fit(), "HC1_se")


def test_on_dask_what_needs_no_rows_in_memory_works(d):
    dd = pytest.importorskip("dask.dataframe")
    fit, theirs = ols("y ~ x", dd.from_pandas(d, npartitions=2)), smf.ols("y ~ x", d).fit()
    for name in "HC3_se", "mse_total", "condition_number":
        assert_allclose(getattr(fit, name), getattr(theirs, name))
    for owner, name in (fit, "resid_pearson"), (fit.model, "exog"):
        with pytest.raises(AttributeError, match="Dask"):
            getattr(owner, name)


def test_no_attribute_of_statsmodels_is_a_bare_error(d):
    ours, theirs = ols("y ~ x", d), smf.ols("y ~ x", d).fit("pinv", "HC1")
    theirs.summary()
    for name in (name for name in dir(theirs) if name[0] != "_" and not hasattr(ours, name)):
        with pytest.raises(AttributeError, match=rf"'{name}'\. \w"):
            getattr(ours, name)


def test_compare_f_test(d):
    big, small = ols("y ~ x + h", d), ols("y ~ x", d)
    assert_allclose(big.compare_f_test(small), smf.ols("y ~ x + h", d).fit().compare_f_test(smf.ols("y ~ x", d).fit()))
    with pytest.raises(rr.EstimationError, match="larger model"):
        small.compare_f_test(big)
    with pytest.raises(rr.DataError, match="differ"):
        big.compare_f_test(ols("e ~ x", d))
    with pytest.warns(rr.RobustregWarning, match="classical"):
        big.get_robustcov_results().compare_f_test(small)


def test_objects_stay_ordinary(d):
    fit = ols("y ~ x", d)
    for one in fit, fit.model, fit.wald_test("x"), fit.summary():
        assert not hasattr(one, "nothing") and not hasattr(one, "_nothing")
        assert str(pickle.loads(pickle.dumps(one))) == str(copy.copy(one)) == str(one)


def test_a_propertys_own_error_is_not_hidden():
    class Broken(rr.Estimates):
        @property
        def vcov(self):
            return None.inner

    with pytest.raises(AttributeError, match="inner"):
        _ = Broken([1.0], [[1.0]]).vcov


@pytest.mark.parametrize(
    "call, ours",
    [
        (lambda d: rr.OLS("y ~ x", data=d), "OLS.from_formula"),
        (lambda d: rr.IV2SLS(formula="y ~ [e ~ z]", data=d), "IV2SLS.from_formula"),
        (lambda d: rr.OLS.from_formula("y ~ x", d, vcov="hetero"), "cov_type"),
        (lambda d: ols("y ~ x", d, robust=True), 'cov_type="robust"'),
        (lambda d: ols("y ~ x", d, cov_type="CRV1"), "groups="),
        (lambda d: ols("y ~ x", d).tidy(), "summary_frame"),
        (lambda d: ols("y ~ x", d).wald_test("x").pval, "pvalue"),
        (lambda d: ols("y ~ x", d).summary().to_latex(), "as_latex"),
        (lambda d: rr.OLS(y=d.y, endog=d.y, X=d.x), "same argument"),
    ],
)
def test_another_packages_name_gets_the_robustreg_equivalent(d, call, ours):
    with pytest.raises((TypeError, AttributeError, rr.RobustregError), match=ours):
        call(d)


def test_statsmodels_arrays(d):
    for data in d[["x", "z"]], d.x, d.x.to_numpy(), d[["x"]].assign(k=2.0), d[["x"]].assign(k=0.0):
        for options in {}, {"prepend": False}, {"has_constant": "add"}:
            ours, theirs = rr.add_constant(data, **options), sm.add_constant(data, **options)
            assert type(ours) is type(theirs) and np.array_equal(ours, theirs)
    fit = rr.WLS(endog=d.y, exog=rr.add_constant(d.x), weights=d.w).fit()
    assert_allclose(fit.params[["const", "x"]], smf.wls("y ~ x", d, weights=d.w).fit().params)


@pytest.mark.parametrize("model", [rr.OLS, rr.WLS, rr.GLS, rr.FGLS, rr.IV2SLS, rr.IVLIML, rr.IVGMM])
def test_a_formula_in_any_constructor_is_referred_to_from_formula(d, model):
    with pytest.raises(rr.DataError, match="from_formula"):
        model("y ~ x", d)
