"""A subclass of `Estimates` is printed, compared, saved and loaded with no edit to the package."""

import numpy as np
import pytest
from support import ols

import robustreg as rr
from robustreg.inference.description import FixedEffectSummary, ModelDescription, TableStatistic
from robustreg.inference.estimates import estimates_of, inference_of
from robustreg.report.summary import SummaryHeader

DESCRIPTION = ModelDescription(
    nobs=1200,
    cov_type="cluster",
    clusters=[("school", 40)],
    fixed_effects=[FixedEffectSummary("g", 8, ("g",))],
)


class TrialResults(rr.Estimates, saved_as="trial in a test"):
    _table_statistics = (
        TableStatistic("n_arms", "Arms", by_default=True),
        TableStatistic("attrition", "Attrition", 1, getter=lambda self: self._attrition),
    )

    def __init__(self, n_arms, attrition):
        super().__init__({"x": 1.5}, [[0.25]], df=39)
        self.n_arms, self._attrition, self._description = n_arms, attrition, DESCRIPTION

    def _summary_header(self):
        return SummaryHeader(titles=["Trial"], statistics=[("Arms", str(self.n_arms))], std_err_label="Robust")

    def _saved_keys(self):
        return super()._saved_keys() | {"n_arms": self.n_arms, "attrition": self._attrition}

    @classmethod
    def _from_saved(cls, saved):
        results = super()._from_saved(saved)
        results.n_arms, results._attrition = saved["n_arms"], saved["attrition"]
        return results


def footer(table):
    return {label: cells for label, *cells in table.sections[-1]}


def test_the_summary_has_the_declared_header():
    summary = TrialResults(3, 0.123).summary()
    assert str(summary).splitlines()[0].split() == ["Trial", "Arms", "=", "3"]
    assert "Robust std. err." in summary.as_markdown() and "| Arms" in summary.as_markdown()


def test_compare_shows_the_declared_statistics_and_description(d):
    fits = [ols("y ~ x", d), TrialResults(3, 0.123)]
    rows = footer(rr.compare(fits))
    assert list(rows) == ["N", "R-squared", "Arms", "Std. errors", "Clusters", "g effects"]
    assert [cells[1] for cells in rows.values()] == ["1,200", "", "3", "cluster", "school (40)", "Yes"]
    assert footer(rr.compare(fits, stats=["attrition"])) == {"Attrition": ["", "0.1"]}


def test_save_and_load_keep_the_class_and_its_keys(tmp_path):
    trial = TrialResults(3, np.inf)
    trial.save(tmp_path / "trial.json")
    loaded = rr.load(tmp_path / "trial.json", TrialResults)
    assert (loaded.n_arms, loaded._attrition) == (3, np.inf)
    assert (str(loaded), str(rr.compare(loaded))) == (str(trial), str(rr.compare(trial)))


def test_plain_estimates_can_carry_a_description(tmp_path):
    described = estimates_of(inference_of(rr.Estimates({"x": 1.5}, [[0.25]])), DESCRIPTION)
    described.save(tmp_path / "plain.json")
    for estimates in described, rr.load(tmp_path / "plain.json"):
        rows = footer(rr.compare(estimates))
        assert (rows["N"], rows["Std. errors"], rows["Clusters"]) == (["1,200"], ["cluster"], ["school (40)"])


def test_a_subclass_without_a_kind_is_loaded_as_its_base(tmp_path):
    class Unregistered(rr.Estimates):
        pass

    Unregistered([1.0], [[1.0]]).save(tmp_path / "base.json")
    assert type(rr.load(tmp_path / "base.json")) is rr.Estimates


def test_two_classes_cannot_share_a_kind():
    with pytest.raises(TypeError, match="taken by IVResults"):
        type("Impostor", (rr.Estimates,), {}, saved_as="iv")
