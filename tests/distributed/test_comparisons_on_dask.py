"""On Dask, comparisons are judged on all partitions together, and give the notes that they give in memory."""

import numpy as np
import pytest
from support import assert_same

import robustreg as rr

dd = pytest.importorskip("dask.dataframe")


@pytest.fixture
def frames(d):
    d = d.assign(gene=np.where(d.t < 60, "Aa", "aa"), gaps=d.t.mask(d.t % 10 == 0))
    return d, dd.from_pandas(d, npartitions=4)


@pytest.mark.parametrize(
    ("term", "subset"), [("x", "gaps != 5"), ("x", "h != 'A'"), ("np.where(h.isin(['A', 'b']), x, z)", None)]
)
def test_warnings_are_those_of_pandas(frames, term, subset):
    with pytest.warns(rr.RobustregWarning):
        want, got = (rr.OLS.from_formula(f"y ~ {term}", data, subset=subset).fit() for data in frames)
    assert got.notes == want.notes and len(got.notes) == 1


def test_a_label_that_only_some_partitions_have_gets_no_warning(frames):
    assert_same(
        *(rr.OLS.from_formula("y ~ I(gene == 'aa')", data, subset="gene != 'Aa' or x > 0").fit() for data in frames)
    )


@pytest.mark.parametrize("subset", ["t in g", "t < t.size / 2"])
def test_a_subset_that_needs_other_rows_is_refused(frames, subset):
    with pytest.raises(rr.RobustregError, match="other rows"):
        rr.OLS.from_formula("y ~ x", frames[1], subset=subset)
