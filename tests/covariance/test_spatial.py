import numpy as np
import pytest
from covariance.dense import MODELS, assert_cov, both, counted, repeated
from support import assert_same, ols

import robustreg as rr
from robustreg.covariance import spatial

CONLEY = {"cov_type": "conley", "lat": "lat", "lon": "lon"}


@pytest.fixture
def d(d):
    """Places around the date line and up to the pole, some of them shared."""
    rng = np.random.default_rng(2)
    return d.assign(lat=rng.uniform(60, 90, 90)[d.t % 90], lon=(rng.uniform(-40, 40, 90)[d.t % 90] % 360) - 180)


def haversine(d):
    lat, lon = np.radians(d.lat.to_numpy()), np.radians(d.lon.to_numpy())
    north, east = (np.sin(np.subtract.outer(angle, angle) / 2) ** 2 for angle in (lat, lon))
    return 2 * 6371 * np.arcsin(np.sqrt(north + np.outer(np.cos(lat), np.cos(lat)) * east))


@pytest.mark.filterwarnings("ignore:All places are within 30000 km")
@pytest.mark.parametrize("at_once", [50, 10**6])
@pytest.mark.parametrize("model", MODELS)
def test_against_all_pairs(d, model, at_once, monkeypatch):
    monkeypatch.setattr(spatial, "_PAIRS_AT_ONCE", at_once)
    (model, dense), distance = both(model, d, "C(t % 13) + x"), haversine(d)
    assert_cov(model.fit(**CONLEY, cutoff=200, small=False), dense.sandwich(distance <= 200))
    for cutoff in (500, 30_000):
        want = dense.sandwich(np.maximum(1 - distance / cutoff, 0)) * dense.n / (dense.n - dense.k)
        assert_cov(model.fit(**CONLEY, cutoff=cutoff, kernel="bartlett"), want)


def test_a_short_cutoff_clusters_by_place(d):
    assert_cov(ols("y ~ x", d, **CONLEY, cutoff=1e-3, small=False), ols("y ~ x", d, cov_type="CR0", groups="lat"))


def test_frequency_weights_and_missing_places(d):
    d.loc[:5, "lat"] = np.nan
    assert_same(counted("y ~ x", d, **CONLEY, cutoff=300), ols("y ~ x", repeated(d[6:]), **CONLEY, cutoff=300))


def test_invalid_input_raises(d):
    with pytest.raises(rr.DataError, match="swapped"):
        ols("y ~ x", d.assign(lat=d.lon), **CONLEY, cutoff=100)
    with pytest.raises(rr.EstimationError, match="Lower cutoff"):
        ols("y ~ x", d, **CONLEY, cutoff=30_000)
    with pytest.raises(rr.RobustregError, match="positive distance"):
        ols("y ~ x", d, **CONLEY, cutoff=0)
