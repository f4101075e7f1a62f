"""On Dask, an expression either gives the same result as in memory or raises an error."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import assert_same

import robustreg as rr
from robustreg.data.dataset import Dataset
from robustreg.distributed.rowwise import require_rowwise
from robustreg.formula.expressions.expression import Expression
from robustreg.formula.expressions.transforms import TransformContext

dd = pytest.importorskip("dask.dataframe")
CODES = {"a": 1.0, "b": 5.0, "c": 2.0}


def softplus(values):
    return np.log1p(np.exp(values))


def coded(labels):
    return labels.map(lambda label: CODES[label]).astype(float)


def coded_and_centred(labels):
    return coded(labels) - coded(labels).mean()


def fit_on_dask_and_in_memory(formula, d):
    return [rr.OLS.from_formula(formula, data).fit() for data in (dd.from_pandas(d, npartitions=3), d)]


@pytest.mark.parametrize("term", ["softplus(x)", "coded(h)", "np.where(h == 'a', x, z)", "i(g, x, ref=2)"])
def test_rowwise_expressions_match_the_in_memory_fit(d, term):
    assert_same(*fit_on_dask_and_in_memory(f"y ~ {term}", d.assign(x=d.x.mask(d.t % 17 == 0), h=d.h.mask(d.t == 5))))


@pytest.mark.parametrize("term", ["0 + h.str.get_dummies()", "coded_and_centred(h)", "L(x)", "D.x"])
def test_expressions_that_need_other_rows_raise(d, term):
    with pytest.raises(rr.FormulaError, match="Dask"):
        fit_on_dask_and_in_memory(f"y ~ {term}", d)


def test_a_lambda_is_pickled_for_the_workers(d):
    expression = Expression.bind("x.map(square)", Dataset(d[:0]), {"square": lambda value: value**2})
    require_rowwise(expression)
    assert_allclose(
        pickle.loads(pickle.dumps(expression)).evaluate(Dataset(d), "numbers", TransformContext({})).values, d.x**2
    )
