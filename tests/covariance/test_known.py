import numpy as np
import pytest
from covariance.dense import MODELS, assert_cov, both
from scipy import sparse, stats
from support import ols

import robustreg as rr


@pytest.mark.parametrize("name", MODELS)
def test_the_sandwich_with_a_given_sigma(d, name):
    model, dense = both(name, d)
    A = dense.A * (np.sqrt(d.w.to_numpy()) if name in ("WLS", "weighted IV") else 1)
    variances = np.exp(d.x.to_numpy())
    sigma = np.diag(variances) + 0.5 * np.equal.outer(*[d.g.to_numpy()] * 2)
    assert_cov(model.fit("known", sigma=variances), A * variances @ A.T)
    assert_cov(model.fit("known", sigma=sigma), A @ sigma @ A.T)
    assert_cov(model.fit("known", sigma=sparse.csr_array(sigma)), A @ sigma @ A.T)


@pytest.mark.parametrize("scale", [4, 4.0, np.int64(4), np.float32(4)])
def test_fixed_scale(d, scale):
    model, dense = both("OLS", d)
    assert_cov(fit := model.fit("fixed scale", scale=scale), 4 * dense.A @ dense.A.T)
    assert np.allclose(fit.conf_int()[1], fit.params + stats.norm.ppf(0.975) * fit.bse)


def test_a_scale_must_be_positive(d):
    with pytest.raises(rr.RobustregError, match="positive"):
        ols("y ~ x", d, cov_type="known", scale=0)
