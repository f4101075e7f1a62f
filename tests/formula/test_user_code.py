"""A fit depends neither on the names in the user's functions nor on later edits of the settings that they read."""

import pickle
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas import isna as absent
from support import assert_same, ols

import robustreg as rr

fillna = 0.0
options = SimpleNamespace(isna=0.0, knots={"x": [0.0]})


class Settings:
    knot = 0.0


def bins(values, fill_value=0.0):
    return np.digitize(values, [fill_value])


def by_global(values):
    return np.digitize(values, [fillna])


def by_attribute(values):
    return np.digitize(values, [options.isna])


def by_keyword(values):
    return bins(values, fill_value=0.0)


def by_alias(values):
    return np.digitize(np.where(absent(values), 1, values), [0])


def by_helper(values):
    return by_alias(values)


def hinge(values):
    return np.maximum(values - options.knots["x"][0], 0)


def nested_hinge(values, scale):
    return scale * hinge(values)


def class_hinge(values):
    return np.maximum(values - Settings.knot, 0)


@pytest.mark.parametrize("term", ["by_global(x)", "by_attribute(x)", "by_keyword(x)", "bins(x, fill_value=0)"])
def test_a_name_does_not_keep_missing_values(d, term):
    d = d.assign(x=d.x.mask(d.t % 9 == 0))
    assert_same(rr.OLS.from_formula(f"y ~ {term}", d).fit(), ols("y ~ I(1 * (x >= 0))", d.dropna(subset="x")))


@pytest.mark.parametrize("term", ["by_alias(x)", "by_helper(x)"])
def test_a_test_for_missing_values_is_seen_under_any_name(d, term):
    d = d.assign(x=d.x.mask(d.t % 9 == 0))
    assert_same(rr.OLS.from_formula(f"y ~ {term}", d).fit(), ols("y ~ made", d.assign(made=1 * ~(d.x < 0))))


@pytest.mark.parametrize(
    "term", ["hinge(x)", "doubled(x)", "local(x)", "np.maximum(x - options.knots['x'][0], 0)", "x.pipe(hinge)"]
)
def test_a_fit_keeps_the_settings_that_it_was_made_with(d, term, monkeypatch):
    monkeypatch.setattr(options, "knots", {"x": [0.0]})
    knot, doubled = 0.0, partial(nested_hinge, scale=2)  # noqa: F841

    def local(values):
        return np.maximum(values - knot, 0)

    fit = rr.OLS.from_formula(f"y ~ {term}", d).fit()
    knot = options.knots["x"][0] = 0.5
    assert_allclose(fit.predict(d), ols("y ~ made", d.assign(made=d.x.clip(lower=0))).fittedvalues)


@pytest.mark.parametrize("term", ["class_hinge(x)", "np.maximum(x - Settings.knot, 0)"])
def test_a_setting_that_cannot_be_copied_is_checked(d, term, monkeypatch):
    fit = rr.OLS.from_formula(f"y ~ {term}", d).fit()
    assert_allclose(fit.predict(d), fit.fittedvalues)
    monkeypatch.setattr(Settings, "knot", 0.5)
    with pytest.raises(rr.FormulaError, match="has changed"):
        fit.predict(d)


def test_an_unpickled_fit_notices_another_setting(d, monkeypatch):
    stored = pickle.dumps(rr.OLS.from_formula("y ~ hinge(x)", d).fit())
    monkeypatch.setattr(options, "knots", {"x": [0.5]})
    with pytest.raises(rr.FormulaError, match="has changed"):
        pickle.loads(stored).predict(d)
