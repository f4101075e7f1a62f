import numpy as np
import pandas as pd
import pytest
from covariance.dense import MODELS, Dense, assert_cov, both, counted, repeated
from numpy.testing import assert_allclose
from support import assert_same, make_frame, matrix, ols

import robustreg as rr

SHAPES = {
    "uneven": lambda d: d.g,
    "tiny": lambda d: d.t // 2,
    "tall": lambda d: d.t % 3,
    "singletons": lambda d: d.t,
    "mixed": lambda d: np.maximum(d.t, 60) - (d.t > 100) * (d.t % 4),
}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("terms", ["x", "C(t % 13) + x"])
@pytest.mark.parametrize("model", MODELS)
def test_one_way(d, model, terms, shape):
    (model, dense), groups = both(model, d, terms), SHAPES[shape](d)
    assert_cov(model.fit("CR0", groups=groups), dense.cluster(groups, small=False))
    assert_cov(model.fit("cluster", groups=groups, small=False), dense.cluster(groups, small=False))
    assert_cov(model.fit("cluster", groups=groups), dense.cluster(groups))
    assert_cov(model.fit("CR2", groups=groups), dense.adjusted("CR2", groups))
    assert_cov(fit := model.fit("CR3", groups=groups), dense.adjusted("CR3", groups))
    assert fit.df_resid_inference == groups.nunique() - 1


def test_rows_in_several_blocks():
    d = make_frame(40_000)
    (model, dense), groups = both("WLS", d, "C(t % 15) + x"), d.t % 997
    assert_cov(model.fit("cluster", groups=groups), dense.cluster(groups))
    assert_cov(model.fit("cluster", groups=[groups, d.t // 50]), dense.cluster(groups, d.t // 50))
    assert_cov(model.fit("CR2", groups=groups), dense.adjusted("CR2", groups))


@pytest.mark.parametrize("terms", ["x + z", "x + z + C(g)"])
@pytest.mark.filterwarnings("ignore:Leverage is one")
def test_cr3_is_the_jackknife(d, terms):
    def fit(data, **options):
        return rr.WLS.from_formula(f"y ~ {terms}", data, weights="w").fit(**options)

    moves = np.array([(fit(d[d.g != g]).params - fit(d).params)[["x", "z"]] for g in range(8)])
    assert_cov(fit(d, cov_type="CR3", groups="g").cov_params().loc[["x", "z"], ["x", "z"]], moves.T @ moves * 7 / 8)


def test_cr3_has_no_standard_error_for_a_coefficient_that_one_cluster_identifies(d):
    with pytest.warns(rr.RobustregWarning, match="no standard error: treated"):
        fit = ols("y ~ x + treated", d.assign(treated=1.0 * (d.g == 2)), cov_type="CR3", groups="g")
    assert list(fit.bse.isna()) == [False, False, True]


@pytest.mark.parametrize("shape", ["uneven", "tall"])
def test_cr2_with_cluster_dummies(d, shape):
    d = d.assign(c=SHAPES[shape](d))
    model, dense = both("WLS", d, "C(c) + x")
    assert_cov(model.fit("CR2", groups="c"), dense.adjusted("CR2", d.c))


@pytest.mark.parametrize("kind", ["CR0", "CR1", "CR2", "CR3"])
def test_frequency_weights_repeat_rows(d, kind):
    options = {"cov_type": kind, "groups": "g"}
    assert_same(counted("y ~ x + h", d, **options), ols("y ~ x + h", repeated(d), **options))


@pytest.mark.parametrize("kind", ["CR1", "CR2", "CR3"])
def test_clusters_that_leave_the_sample_are_not_counted(d, kind):
    holed = d.assign(y=d.y.mask(d.g == 3), g=pd.Categorical(d.g.mask(d.t < 9), categories=np.arange(20.0)))
    options = {"cov_type": kind, "groups": "g"}
    assert_same(ols("y ~ x", holed, **options), ols("y ~ x", d[(d.g != 3) & (d.t >= 9)], **options))


@pytest.mark.parametrize("model", MODELS)
def test_multiway(model):
    d = make_frame(1500)
    d = d.assign(a=pd.Categorical(d.t % 101), b=pd.Categorical(d.t // 13), c=d.t % 47)
    model, dense = both(model, d)
    for names in (["a", "b"], ["a", "b", "c"]):
        groups = [d[name] for name in names]
        assert_cov(fit := model.fit("cluster", groups=names), dense.cluster(*groups))
        assert_cov(model.fit("cluster", groups=d[names], multiway="min"), dense.cluster(*groups, fewest=True))
        assert_cov(model.fit("CR0", groups=groups), dense.cluster(*groups, small=False))
        assert fit.df_resid_inference == min(g.nunique() for g in groups) - 1


def test_a_nested_variable_adds_nothing(d):
    d = d.assign(coarse=d.g // 2)
    assert_same(
        ols("y ~ x", d, cov_type="CR1", groups=["g", "coarse"]), ols("y ~ x", d, cov_type="CR1", groups="coarse")
    )


@pytest.mark.filterwarnings("ignore:The multiway variance")
@pytest.mark.parametrize("model", MODELS)
def test_the_multiway_repair_clips_the_meat_in_an_orthonormal_basis(d, model):
    (fitted, dense), moved = (
        both(model, d, "x + t + I(x * z)"),
        both(model, d.assign(t=1e6 * (d.t + 1900)), "x + t + I(x * z)")[0],
    )
    fit, unrepaired = fitted.fit("cluster", groups=["g", "h"]), dense.cluster(d.g, d.h)
    assert np.linalg.eigvalsh(unrepaired)[0] < 0
    assert_cov(fit, dense.repaired(unrepaired))
    assert any("repaired" in note for note in fit.notes)
    assert_allclose(moved.fit("cluster", groups=["g", "h"]).tvalues.iloc[1:], fit.tvalues.iloc[1:])


def test_more_restrictions_than_clusters_support(d):
    fit = ols("y ~ x + z + v", d, cov_type="cluster", groups="h")
    assert fit.model_test is None
    with pytest.raises(rr.HypothesisError, match="3 clusters support at most 2"):
        fit.wald_test("x z v")


@pytest.mark.parametrize("kind", ["CR1", "CR2", "CR3"])
def test_one_cluster_raises(d, kind):
    with pytest.raises(rr.EstimationError, match="g has one cluster"):
        ols("y ~ x", d.assign(g=1), cov_type=kind, groups="g")


def test_cr2_takes_one_variable(d):
    with pytest.raises(rr.EstimationError, match="one cluster variable"):
        ols("y ~ x", d, cov_type="CR2", groups=["g", "h"])


@pytest.mark.few_clusters
@pytest.mark.filterwarnings("ignore:The multiway variance of .* Those tests")
def test_a_prediction_whose_multiway_variance_was_negative_warns(d):
    values, vectors = np.linalg.eigh(Dense(d.y, matrix(d, "x", "z", "v", "e")).cluster(d.g, d.h))
    assert values[0] < 0
    fit = ols("y ~ x + z + v + e", d, cov_type="cluster", groups=["g", "h"])
    with pytest.warns(rr.RobustregWarning, match="1 prediction was negative"):
        fit.get_prediction(dict(zip("xzve", vectors[1:, :1] / vectors[0, 0], strict=True)))


@pytest.mark.few_clusters
def test_each_test_of_a_negative_multiway_variance_says_that_it_was_repaired():
    rng = np.random.default_rng(24)
    noise = {name: rng.normal(size=400) for name in ["y", "x1", "x2", "x3", "x4"]}
    data = pd.DataFrame({"a": np.arange(400) // 20, "b": np.arange(400) % 20, **noise})
    with pytest.warns(rr.RobustregWarning, match="variance of x3 was negative"):
        fit = rr.OLS.from_formula("y ~ x1 + x2 + x3 + x4", data).fit("cluster", groups=["a", "b"])
    with pytest.warns(rr.RobustregWarning, match="was negative"):
        fit.wald_test("x3")
    for result in fit.t_test("x3"), fit.lincom("2 * x3"), fit.margins("x3"):
        assert any("was negative" in note for note in result.notes)
    assert not any("was negative" in note for note in fit.lincom("x1").notes)
