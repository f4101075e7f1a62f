"""Every model, with every kind of effects and every covariance, equals its dense formula or is refused."""

from itertools import product
from typing import get_args

import numpy as np
import pytest
from contract.cases import COVARIANCES, DATA, EFFECTS, MODELS, NO_FIT, Case, answered
from covariance.dense import assert_cov
from numpy.testing import assert_allclose

import robustreg as rr
from robustreg.covariance.registry import _TYPES, CovType
from robustreg.roles import WeightType

pytestmark = pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")


def test_every_model_weight_and_covariance_has_its_cells():
    exported = [getattr(rr, name) for name in rr.__all__]
    assert {one for one in exported if hasattr(one, "from_formula")} == {model.cls for model in MODELS.values()}
    assert set(_TYPES) == set(get_args(CovType)) == {cov_type for cov_type, _, _ in COVARIANCES.values()}
    assert set(get_args(WeightType)) == {model.options.get("weight_type", "analytic") for model in MODELS.values()}


@pytest.mark.parametrize("model, effects", list(product(MODELS, EFFECTS)))
def test_a_fit_equals_the_dense_formula(model, effects):
    for case in (Case(model, effects, covariance) for covariance in COVARIANCES):
        if (fit := answered(case, NO_FIT, case.fit)) is not None:
            (b, V, _), at = case.dense, case.reported
            assert_allclose(fit.params, b[at], rtol=1e-8, err_msg=str(case))
            assert_cov(fit, V[at, at], 1e-7)
            assert np.array_equal(fit.sample, DATA.notna().all(axis=1))
            assert fit.nobs == (case.rows.unit.nunique() if model == "between" else len(case.rows))
            assert fit.df_resid == fit.nobs - len(b) + case.spec.constrained
