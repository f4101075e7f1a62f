"""Whatever follows a fit equals its equivalent in `consumers`, or is refused as this table says."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from contract.cases import ABSORBED, COVARIANCES, DATA, FITTED, MODELS, Case, Refusal, answered
from contract.consumers import CONSUMERS
from numpy.testing import assert_allclose

import robustreg as rr
from robustreg import diagnostics
from robustreg.covariance import registry
from robustreg.covariance.base import Covariance, CovarianceLabels, Dependence, Meat

pytestmark = pytest.mark.filterwarnings("ignore::robustreg.RobustregWarning")

KNOWN, IN_TIME_OR_SPACE = "known, fixed scale", "HAC, driscoll-kraay, conley"
NOT_LEAST_SQUARES = Refusal("assumes exogenous regressors", "IV*, random*, between")
ROW_ORDER = Refusal("depend on the order of the rows", "*blocks")
AFTER_IV = [Refusal("is for errors of known covariance", covariance=KNOWN)]
OF_VARIANCE = [
    NOT_LEAST_SQUARES,
    Refusal("so few rows to each", "OLS, WLS [ap]*, *GLS*, constrained", "two"),
]
IN_TIME = [
    Refusal("repeat a row at one time", "*frequency"),
    Refusal("takes weights for precisions", "*probability"),
    Refusal("so few periods each", effects="two"),
]
AFTER_RANDOM_EFFECTS = Refusal("Give it a fit of RandomEffects", "[!r]*")
REFUSED = {
    "get_prediction": [
        Refusal("lies within one cluster", effects="two", covariance="cluster"),
        Refusal("with absorbed effects is not defined", effects=ABSORBED, covariance=IN_TIME_OR_SPACE),
    ],
    "suest": [Refusal("not those of the data", "between")],
    "wild_bootstrap": [
        Refusal("It is for OLS and WLS", "FGLS*, *blocks, IV GMM*, random*, between"),
        Refusal("is not defined under cov_type", covariance=f"{KNOWN}, {IN_TIME_OR_SPACE}"),
    ],
    "first_stage": AFTER_IV,
    "overid_test": AFTER_IV,
    "endogeneity_test": AFTER_IV,
    "anderson_rubin": AFTER_IV,
    "anderson_rubin_set": AFTER_IV,
    "influence": [NOT_LEAST_SQUARES, ROW_ORDER],
    "vif": [Refusal("coefficients are all free", "constrained*")],
    "breusch_pagan": OF_VARIANCE,
    "white": OF_VARIANCE,
    "reset": [NOT_LEAST_SQUARES, Refusal("is for errors of known covariance", covariance=KNOWN)],
    "breusch_godfrey": [NOT_LEAST_SQUARES, *IN_TIME],
    "durbin_watson": [*IN_TIME, Refusal("use diagnostics.panel_serial")],
    "panel_serial": [
        Refusal("Fit the model by OLS", "FGLS*, *blocks, IV*, between, constrained*"),
        Refusal("with weights or absorbed slopes", "WLS*, GLS diagonal"),
        Refusal("with weights or absorbed slopes", effects="slopes"),
    ],
    "hausman": [Refusal("a robust covariance denies", covariance="[!n]*")],
    "mundlak": [AFTER_RANDOM_EFFECTS, *AFTER_IV],
    "random_effects_lm": [AFTER_RANDOM_EFFECTS],
}
# After a sigma that is not diagonal these depend on the order of the rows, and a note says so.
BY_ROW_ORDER = ("breusch_pagan", "white", "breusch_godfrey")


def is_crossed(case):
    """Every model and kind of effects under the three usual covariances, and four of them under all.

    Left out are the cells in which dummies make the twin's meat singular or indefinite, so that it is no equivalent.
    """
    if case.effects != "none" and case.covariance == "two-way":
        return False
    if case.effects == "slopes" and case.covariance == "cluster" and "GMM" in case.model:
        return False
    under_all = [("OLS", "none"), ("WLS analytic", "one"), ("IV 2SLS", "one"), ("random", "none")]
    return case.covariance in ("nonrobust", "HC1", "cluster") or (case.model, case.effects) in under_all


def consumers_of(fit):
    return {name: one for name, one in CONSUMERS.items() if hasattr(type(fit), name) or not hasattr(rr.IVResults, name)}


def test_every_diagnostic_and_iv_test_has_its_cells():
    of_iv = {name for name in vars(rr.IVResults) if not name.startswith("_")} - {"kappa"}
    assert {*diagnostics.__all__, *of_iv, *REFUSED} <= set(CONSUMERS)


@pytest.mark.parametrize("case", list(filter(is_crossed, FITTED)), ids=str)
def test_a_consumer_is_right_or_refused(case):
    fit = case.fit()
    for name, consumer in consumers_of(fit).items():
        if name in BY_ROW_ORDER and ROW_ORDER.covers(case):
            assert "order of the rows" in " ".join(getattr(diagnostics, name)(fit).notes)
        elif figures := answered(case, REFUSED.get(name, ()), partial(consumer, fit, case)):
            assert_allclose(*(np.asarray(one, dtype=float) for one in figures), rtol=1e-6, atol=1e-7, err_msg=name)


@dataclass(frozen=True, kw_only=True)
class Trial(Covariance):
    """Twice the classical covariance, for a kind of errors that nothing has heard of."""

    dependence = Dependence("errors on trial")
    name = "trial"

    def meat(self, scores):
        classical = registry.Classical().meat(scores)
        return Meat(2 * classical.matrix, classical.factor, classical.df, CovarianceLabels("Trial"))


# These need only the coefficients' covariance, or none.
ANY_COVARIANCE = "summary wald_test lincom conf_band predict residuals get_prediction compare save vif"
ANY_COVARIANCE += " influence breusch_pagan white panel_serial random_effects_lm"


@pytest.mark.parametrize("model", [name for name in MODELS if name != "between"])
def test_a_new_covariance_works_with_every_model_and_is_refused_by_what_does_not_know_it(model, monkeypatch):
    classical = COVARIANCES["nonrobust"][2]
    monkeypatch.setitem(registry._TYPES, "trial", registry._Entry(Trial))
    monkeypatch.setitem(COVARIANCES, "trial", ("trial", {}, lambda fit, d: 2 * classical(fit, d)))
    case = Case(model, "none", "trial")
    fit = case.fit(DATA)
    assert_allclose(fit.cov_params(), 2 * Case(model, "none", "nonrobust").dense[1], rtol=1e-7, atol=1e-14)
    assert "Trial" in str(fit)
    for name, consumer in consumers_of(fit).items():
        if name not in ANY_COVARIANCE.split():
            with pytest.raises(rr.EstimationError, match=r"is not defined|denies"):
                consumer(fit, case)
    if not any(case.model.startswith(one) for one in ("random", "FGLS ar1")) and "blocks" not in case.model:
        with pytest.raises(rr.EstimationError, match="errors on trial"):
            Case(model, "one", "trial").fit().get_prediction()
