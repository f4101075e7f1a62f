"""Options beyond a stated limit raise an error before the work is done, and those just below it work."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import make_frame, ols

import robustreg as rr
from robustreg.estimation.least_squares import LeastSquares

CONLEY = {"cov_type": "conley", "lat": "lat", "lon": "lon"}


@pytest.fixture
def no_estimation(monkeypatch):
    monkeypatch.setattr(LeastSquares, "estimate", lambda *_: pytest.fail("the model was estimated"))


def places(n):
    """Places in a square of about 1,000 km."""
    rng = np.random.default_rng(5)
    return make_frame(n).assign(lat=rng.uniform(0, 9, n), lon=rng.uniform(0, 9, n))


@pytest.mark.parametrize("reps", [10**7 + 1, 10**30])
def test_too_many_replications_raise(d, reps):
    with pytest.raises(rr.RobustregError, match="reps may be at most 10,000,000"):
        rr.wild_bootstrap(ols("y ~ x", d, cov_type="HC1"), "x", reps=reps)


def test_any_reps_is_allowed_if_few_patterns_of_weights_exist(d):
    fit = ols("y ~ x", d, cov_type="cluster", groups="g")
    assert rr.wild_bootstrap(fit, "x", reps=10**9, weights="rademacher").reps == 2**8


@pytest.mark.parametrize("maxlags", [10**6, np.int64(2**62), 10**400], ids=["million", "int64", "beyond float"])
@pytest.mark.parametrize("cov_type, time", [("HAC", None), ("HAC", "t"), ("driscoll-kraay", "t")])
def test_lags_far_beyond_the_series_raise(d, no_estimation, cov_type, time, maxlags):
    with pytest.raises(rr.RobustregError, match=r"maxlags is over.*119 periods"):
        ols("y ~ x", d, cov_type=cov_type, time=time, maxlags=maxlags, kernel="qs")


def test_millions_of_lags_are_allowed_if_the_times_span_them(d):
    fine = ols("y ~ x", d.assign(t=d.t * 10**6 + (d.t == 0)), cov_type="HAC", time="t", maxlags=3 * 10**6 - 1)
    assert_allclose(fine.bse, ols("y ~ x", d, cov_type="HAC", maxlags=2).bse, rtol=1e-5)


@pytest.mark.parametrize("kernel", ["uniform", "bartlett"])
@pytest.mark.parametrize("n, cutoff", [(100, 100_000), (6000, 5000), (6000, 800), (300_000, 300)])
def test_a_cutoff_in_metres_raises(no_estimation, kernel, n, cutoff):
    with pytest.raises(rr.EstimationError, match="kilometres, not metres"):
        ols("y ~ x", places(n), **CONLEY, cutoff=cutoff, kernel=kernel)


def test_a_bartlett_cutoff_that_spans_a_few_places_warns():
    with pytest.warns(rr.RobustregWarning, match="kilometres, not metres"):
        ols("y ~ x", places(100), **CONLEY, cutoff=5000, kernel="bartlett")


def test_many_observations_of_few_places_are_within_the_limit():
    d = places(6000)
    assert ols("y ~ x", d.assign(lat=d.lat.round(), lon=d.lon.round()), **CONLEY, cutoff=600).nobs == 6000
