"""Whole workflows give the same answers after changes of the data that should not matter.

A workflow is a fit with its tests, predictions, margins, bootstrap and warnings. The changes are those of a
regressor's origin and units, of the weights' scale, and of the order of the rows.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from support import make_frame, ols

import robustreg as rr

MODELS = {
    "OLS": (rr.OLS, "e", {}),
    "WLS": (rr.WLS, "e", {"weights": "w"}),
    "GLS": (rr.GLS, "e", {"sigma": "w"}),
    "FGLS": (rr.FGLS, "e", {"variance": "x"}),
    "2SLS": (rr.IV2SLS, "[e ~ z + v]", {"weights": "w"}),
    "LIML": (rr.IVLIML, "[e ~ z + v]", {"weights": "w", "weight_type": "probability"}),
    "GMM": (rr.IVGMM, "[e ~ z + v]", {"weights": "w"}),
    "frequency": (rr.WLS, "e", {"weights": "n", "weight_type": "frequency"}),
}
COVARIANCES = {
    "HC1": {"cov_type": "HC1"},
    "cluster": {"cov_type": "cluster", "groups": "firm"},
    "two-way": {"cov_type": "cluster", "groups": ["firm", "year"]},
    "driscoll-kraay": {"cov_type": "driscoll-kraay", "time": "year", "maxlags": 1},
}
EFFECTS = ["", " | region", " | firm + year", " | firm + region[s]"]


def panel(seed):
    """An unbalanced panel of 14 firms. The outcome has ties, and the firms have names."""
    rng, row = np.random.default_rng(seed), np.arange(14 * 13)
    d = pd.DataFrame(rng.normal(size=(len(row), 5)), columns=["x", "z", "v", "s", "u"])
    d["firm"], d["year"] = [f"firm {i}" for i in row // 13], row % 13
    d["region"] = rng.choice(["north", "south", "west"], len(d))
    d["w"], d["n"] = rng.uniform(1, 3, len(d)), rng.integers(1, 4, len(d))
    d["e"] = d.z + d.v + d.u
    d["y"] = (d.x + 0.1 * d.e + d.u + rng.normal(size=len(d))).round(1)
    return d.sample(frac=0.9, random_state=seed)


@dataclass
class Workflow:
    model: str
    effects: str
    covariance: str
    seed: int

    def answers(self, d):
        """Each step's numbers, or the kind of error that it raises; and the number of warnings of each step."""
        cls, endogenous, options = MODELS[self.model]
        model = cls.from_formula(f"y ~ x + {endogenous}{self.effects}", d, **options)
        new, found, fits = d[d.u > 0.7], {}, []

        def slopes():
            fits.append(model.fit(**COVARIANCES[self.covariance]))
            return fits[0].tvalues[["x", "e"]]

        steps = {
            "fit": slopes,
            "wald_test": lambda: fits[0].wald_test("x, e").statistic,
            "reset": lambda: rr.diagnostics.reset(fits[0]).pvalue,
            "predict": lambda: fits[0].predict(new).sort_index(),
            "get_prediction": lambda: fits[0].get_prediction(new).summary_frame().sort_index().mean_se,
            "margins": lambda: fits[0].margins(over="region").summary_frame()[["coef", "std_err"]],
            "unconditional": lambda: fits[0].margins(unconditional=True).bse,
            "bootstrap": lambda: rr.wild_bootstrap(fits[0], "e = 0.1", reps=199, seed=1).pvalue,
        }
        for name, step in steps.items():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", rr.RobustregWarning)
                try:
                    found[name] = np.asarray(step())
                except rr.RobustregError as error:
                    found[name] = type(error)
            found[f"warnings of {name}"] = len(caught)
            if not fits:
                break
        return found

    def assert_invariant(self, change, *, except_for=()):
        d = panel(self.seed)
        before, after = self.answers(d), self.answers(change(d))
        for name in before.keys() - set(except_for):
            if isinstance(before[name], np.ndarray) and isinstance(after[name], np.ndarray):
                assert_allclose(after[name], before[name], rtol=1e-5, atol=1e-7, err_msg=name)
            else:
                assert after[name] is before[name], name


def workflows(models=tuple(MODELS)):
    choices = (st.sampled_from(list(names)) for names in (models, EFFECTS, COVARIANCES))
    return st.builds(Workflow, *choices, st.integers(0, 1000))


quick = settings(max_examples=25)


@quick
@given(workflows(), st.sampled_from([-40.0, 1970.0]), st.sampled_from([1e-9, 1.0, 1e9]))
def test_the_origin_and_units_of_a_regressor_do_not_matter(workflow, origin, unit):
    def change(d):
        return d.assign(x=unit * (d.x + origin), z=unit * (d.z + origin), s=unit * (d.s + origin))

    # The intercept is another parameter after the change, and a warning of the fit may concern it.
    workflow.assert_invariant(change, except_for=["warnings of fit"])


@quick
@given(workflows(["WLS", "GLS", "2SLS", "LIML", "GMM"]), st.sampled_from([1e-30, 1e-12, 1e12, 1e30]))
def test_the_scale_of_the_weights_does_not_matter(workflow, scale):
    workflow.assert_invariant(lambda d: d.assign(w=scale * d.w))


@quick
@given(workflows(), st.integers(0, 1000))
def test_the_order_of_the_rows_does_not_matter(workflow, seed):
    workflow.assert_invariant(lambda d: d.sample(frac=1, random_state=seed))


@pytest.mark.parametrize("scale", [1e-24, 1.0, 1e24])
@pytest.mark.parametrize("effects", ["firm + year", "firm + year[s]", "firm + year[[s]] + region"])
def test_which_predictions_are_estimable_does_not_depend_on_the_scale_of_the_weights(effects, scale):
    """Odd firms are seen only in odd years, so the sample does not connect them with the even years."""
    d = panel(0).assign(firm=lambda d: d.firm.str[5:].astype(int))
    if "[[" in effects:  # a slope on a variable that is constant in each year acts as that year's intercept
        d["s"] = 1.0 + d.year
    seen = (d.firm - d.year) % 2 == 0
    fit = rr.WLS.from_formula(f"y ~ x | {effects}", d[seen].assign(w=scale * d.w), weights="w").fit()
    with pytest.warns(rr.RobustregWarning, match="not estimable"):
        predicted = fit.predict(d)
    assert predicted[~seen].isna().all()
    assert_allclose(predicted[seen], fit.fittedvalues, atol=1e-8)


@pytest.mark.parametrize("groups", [None, "text", "mixed", "category", "array"])
def test_a_seeded_bootstrap_of_a_binary_outcome_does_not_depend_on_the_order_of_the_rows(groups):
    """Many rows differ only in their fixed effect. The index is reset, so it cannot identify the rows."""
    d = panel(1).assign(y=lambda d: 1 * (d.y > 0), x=lambda d: np.sign(d.z).where(d.u < 2))

    def pvalue(rows):
        labels = {
            "text": rows.firm,
            "mixed": rows.firm.map(lambda name: name if len(name) > 6 else int(name[5:])),
            "category": pd.Categorical(rows.firm, rows.firm.unique()),
            "array": rows.firm[rows.x.notna()].to_numpy(),
        }
        options = {"cov_type": "cluster", "groups": labels[groups]} if groups else {"cov_type": "HC1"}
        return rr.wild_bootstrap(ols("y ~ x | region", rows, **options), "x", reps=999, seed=3).pvalue

    assert pvalue(d) == pvalue(d.iloc[::-1].reset_index(drop=True))


@pytest.mark.parametrize("position", [0, 1, 57, -1])
def test_one_prediction_with_few_effective_clusters_warns_wherever_it_stands(position):
    d = make_frame(1200).assign(firm=lambda d: d.t // 20, treated=lambda d: 1 * (d.t < 40))
    fit = ols("y ~ treated", d, cov_type="cluster", groups="firm")
    new = np.zeros(200)
    fit.get_prediction({"treated": new})
    new[position] = 1
    with pytest.warns(rr.RobustregWarning, match="too few effective clusters for some of these predictions"):
        fit.get_prediction({"treated": new})
