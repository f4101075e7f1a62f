"""What the plots draw."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from support import ols

import robustreg as rr

plt = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_coefficients_and_their_intervals(d):
    fits = {"short": ols("y ~ x", d), "long": ols("y ~ x + z", d, cov_type="HC1")}
    given = plt.subplots()[1]
    ax = rr.plots.coefficients(fits, ax=given, alpha=0.1, labels={"z": "Zeta"})
    assert ax is given and [label.get_text() for label in ax.get_yticklabels()] == ["x", "Zeta"]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list(fits)
    points, _, (bars,) = ax.containers[1]
    assert_allclose(points.get_xdata().astype(float), fits["long"].params[["x", "z"]])
    assert_allclose([bar[:, 0] for bar in bars.get_segments()], fits["long"].conf_int(0.1).loc[["x", "z"]])


def test_an_omitted_column_gets_no_row(d):
    with pytest.warns(rr.RobustregWarning):
        ax = rr.plots.coefficients(ols("y ~ x + I(2*x)", d))
    assert [label.get_text() for label in ax.get_yticklabels()] == ["x"]


def test_dollar_signs_are_not_mathematics():
    estimates = rr.Estimates({r"$\bad$": 1.0, "b": 2.0}, np.eye(2))
    rr.plots.coefficients({r"$\worse$": estimates, "b": estimates}).figure.canvas.draw()
    estimates.conf_region(r"$\bad$", "b").plot().figure.canvas.draw()


@pytest.mark.parametrize("kind", ["fitted", "scale", "qq", "order"])
def test_residuals(d, kind):
    fit = rr.WLS.from_formula("y ~ x | g", d.assign(x=d.x.mask(d.t == 3)), weights="w").fit()
    e, n = fit.wresid, fit.nobs
    want = {
        "fitted": (fit.fittedvalues, e),
        "scale": (fit.fittedvalues, np.sqrt(abs(e) / fit.rmse)),
        "qq": (stats.norm.ppf((np.arange(n) + 0.5) / n), np.sort(e) / fit.rmse),
        "order": (e.index, e),
    }[kind]
    assert_allclose(np.asarray(rr.plots.residuals(fit, kind=kind).collections[0].get_offsets()).T, want)


def test_a_region_is_drawn_on_its_boundary(d):
    region = ols("y ~ x + z", d).conf_region("x", "z")
    ax = region.plot(color="black")
    assert_allclose(ax.lines[0].get_xydata(), region.boundary())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")


def test_without_matplotlib_the_error_says_what_to_install(d, monkeypatch):
    fit = ols("y ~ x + z", d)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for draw in (rr.plots.coefficients, rr.plots.residuals, lambda fit: fit.conf_region("x", "z").plot()):
        with pytest.raises(ImportError, match="pip install"):
            draw(fit)
