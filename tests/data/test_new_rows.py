"""Predictions with lags or unit means, when the unit and the time were given as values."""

import pytest
from numpy.testing import assert_allclose

import robustreg as rr


@pytest.fixture
def panel(d):
    return d.assign(firm=d.t // 6, year=d.t % 6)


def by_hand(fit, data):
    return fit.params.iloc[0] + fit.params.iloc[1] * data.sort_values("year").groupby("firm").x.shift()[data.index]


@pytest.mark.parametrize("renumber", [False, True])
def test_a_series_from_a_column_is_read_from_the_new_rows(panel, renumber):
    fit = rr.OLS.from_formula("y ~ L(x)", panel, unit=panel.firm, time=panel.year).fit()
    new = panel.sample(frac=0.9, random_state=0, ignore_index=renumber)
    new = new[new.groupby("firm").x.transform("size") == 6]
    assert_allclose(fit.predict(new), by_hand(fit, new))


def test_arrays_follow_the_index_and_warn_if_it_may_be_renumbered(panel):
    fit = rr.OLS.from_formula("y ~ L(x)", panel, unit=panel.firm.to_numpy(), time=panel.year.to_numpy()).fit()
    for new in (panel.sample(frac=1, random_state=0), panel.assign(x=panel.x + 1)):
        assert_allclose(fit.predict(new), by_hand(fit, new))
    with pytest.warns(rr.RobustregWarning, match="reordered"):
        fit.predict(panel.sample(frac=1, random_state=0, ignore_index=True))
    with pytest.raises(rr.DataError, match="name of a column"):
        fit.predict(panel.set_axis(panel.index + 1))


@pytest.mark.parametrize("form", ["series", "array", "index"])
def test_mundlak_means_follow_the_units_of_shuffled_rows(panel, form):
    fitted = panel.set_index([panel.firm.to_numpy(), panel.year.to_numpy()]) if form == "index" else panel
    unit = {"series": panel.firm, "array": panel.firm.to_numpy(), "index": None}[form]
    fit = rr.RandomEffects.from_formula("y ~ x", fitted, unit=unit, mundlak=True).fit()
    new = fitted.sample(frac=1, random_state=1, ignore_index=form == "series")
    expected = fit.params @ [1, 0, 0] + fit.params["x"] * new.x
    assert_allclose(fit.predict(new), expected + fit.params["mean(x)"] * new.groupby("firm").x.transform("mean"))
