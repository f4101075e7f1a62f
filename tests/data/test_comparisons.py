"""`subset` and formulas share one rule for comparisons, and a condition otherwise means what it does in pandas."""

import datetime

import numpy as np
import pandas as pd
import pytest
from support import ols

import robustreg as rr
from robustreg.data.dataset import Dataset
from robustreg.data.subset import Subset

CALLER = {"cut": 40, "some": ["a", "b"], "np": np, "pd": pd, "weights": np.ones(120), "mean": np.mean}


@pytest.fixture
def mixed(d):
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(d.t, "D")
    return d.assign(
        day=day,
        zoned=day.dt.tz_localize("Asia/Tokyo"),
        plain=day.dt.date,
        month=day.dt.to_period("M"),
        labelled=pd.Categorical.from_codes(d.t % 3, ["no", "maybe", "yes"], ordered=True),
        digits=(d.t % 3).astype(str),
        odd=d.t % 2,
        bins=pd.cut(d.x, 3),
        wait=pd.to_timedelta(d.t, "D"),
        rate=(d.t % 10 / 10).astype("float32"),
        gaps=d.t.mask(d.t % 10 == 0),
        **{"a b": d.t},
    )


def select(condition, data):
    table = Dataset(data)
    mask, evidence = Subset.of(condition, table, CALLER).select(table)
    return mask, evidence.notes()


@pytest.mark.parametrize(
    "condition",
    [
        "10 < t <= @cut",
        "t > 5 & h == 'a' | x < 0",
        "h == @some",
        "'a' in h",
        "h not in @some and not x > 0",
        "t in g",
        "`a b` % 7 == 1",
        "abs(x) > log(w)",
        "index < 9 or ilevel_0 > 100",
        "h.str.contains('a|&', na=False)",
        "x > x.mean()",
        "x > @mean(x)",
        "t.between(3, 50, inclusive='left')",
        "day >= '2020-02' and day.dt.day != 3",
        "day > @pd.Timestamp('2020-03-01')",
        "labelled >= 'maybe'",
        "gaps > 50 or x > 0",
        "gaps.isna() or gaps != 5",
        "gaps.notna() and gaps != 5",
        "gaps != gaps",
        "h != 'absent'",
        "(x > 0) == (z > 0)",
    ],
)
def test_a_condition_agrees_with_pandas(mixed, condition):
    mask, notes = select(condition, mixed)
    assert mask.tolist() == mixed.eval(condition, engine="python", local_dict=CALLER).tolist() and not notes


@pytest.mark.parametrize(
    ("code", "rows"),
    [
        ("day != '2020-01-05'", 119),
        ("day.isin(['2020-01-05', '2020-01-06'])", 2),
        ("zoned == '2020-01-05'", 1),
        ("plain.eq('2020-01-05')", 1),
        ("plain > '2020-01-05'", 115),
        ("month.isin(['2020-02'])", 29),
        ("wait != '3 days'", 119),
        ("rate.isin([0.3, 0.7])", 24),
    ],
)
def test_values_are_read_in_the_columns_type(mixed, code, rows):
    assert select(code, mixed)[0].sum() == rows
    assert ols(f"I(1.0 * ({code})) ~ 1", mixed).params.iloc[0] == pytest.approx(rows / 120)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("labelled != 2", "convert_categoricals"),
        ("labelled > 1", "convert_categoricals"),
        ("labelled.isin([0, 1])", "labelled holds text"),
        ("2 == digits", "stored as text"),
        ("digits != odd", "digits holds text"),
        ("t.ne('3')", "without quotes"),
        ("bins != 1", "bins holds intervals"),
        ("wait != 3", "wait holds durations"),
        ("day != 2020", r"day\.dt\.year"),
        ("month == 2020", r"month\.dt\.year"),
        ("day != '2020'", "several possible dates"),
        ("day != 'soon'", "not a date"),
        ("(x > 0) & g", "g has other values"),
    ],
)
def test_a_value_that_the_column_cannot_hold_raises(mixed, code, message):
    with pytest.raises(rr.DataError, match=message):
        select(code, mixed)
    with pytest.raises(rr.RobustregError, match=message):
        ols(f"y ~ np.where({code}, x, z)", mixed)


@pytest.mark.parametrize("code", ["h != 'A'", "h.isin(['b', 'a '])", "labelled != 'never'", "t.isin([1, '2'])"])
def test_a_label_that_matches_no_row_by_mistake_warns(mixed, code):
    (note,) = select(code, mixed)[1]
    with pytest.warns(rr.RobustregWarning) as caught:
        assert note in ols(f"y ~ np.where({code}, x, z)", mixed).notes
    assert len(caught) == 1


def test_evidence_adds_up_across_partitions(d):
    d = d.assign(gene=np.where(d.t < 60, "Aa", "aa"))
    subset = Subset.of("gene != 'aa'", Dataset(d), {})
    first, second = (subset.select(Dataset(part))[1] for part in (d[:60], d[60:]))
    assert first.notes() and not (first + second).notes()


def test_logic_reads_zeros_and_ones_as_booleans(mixed):
    assert select("~odd or t < 10", mixed)[0].tolist() == ((mixed.odd == 0) | (mixed.t < 10)).tolist()


@pytest.mark.parametrize("condition", ["gaps != 5", "not gaps < 0", "gaps not in [1, 2]", "~gaps.between(1, 5)"])
def test_a_condition_that_keeps_missing_values_says_so(mixed, condition):
    mask, (note,) = select(condition, mixed)
    assert mask.sum() == len(mixed.query(condition)) and "keeps 12 rows" in note


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("t > @cut and h in @some and h == ['a']", True),
        ("@np.log(w) > 0 or abs(x) < 1 or x.isna()", True),
        ("h.str.startswith(('a', 'b')) and h.str[0] == 'a' and day.dt.year.isin([2020])", True),
        ("day > @pd.Timestamp('2020-01-01')", True),
        ("x > @mean(x)", False),
        ("t < t.size / 2", False),
        ("t not in g", False),
        ("x > x[0]", False),
        ("x > @weights", False),
        ("labelled.cat.codes == 0", False),
    ],
)
def test_a_condition_is_rowwise_only_if_that_is_certain(mixed, condition, expected):
    assert Subset.of(condition, Dataset(mixed), CALLER).is_rowwise() is expected


def test_a_label_without_quotes_is_named_as_one(mixed):
    with pytest.raises(rr.DataError, match="label of labelled"):
        select("labelled == maybe", mixed)
    with pytest.raises(rr.FormulaError, match="label of labelled"):
        ols("y ~ i(labelled, ref=maybe)", mixed)


def test_a_date_object_matches_a_column_of_times(mixed):
    day = datetime.date(2020, 1, 5)  # noqa: F841
    assert rr.OLS.from_formula("y ~ x", mixed.rename(columns={"day": "when"}), subset="when != @day").fit().nobs == 119


def test_the_zero_of_a_sas_file_equals_zero_in_a_formula_and_in_a_subset(d):
    d["kids"] = np.where(d.t % 3, d.t % 3, 2.0**-260)
    assert ols("I(1.0 * (kids == 0)) ~ 1", d).params.iloc[0] == pytest.approx((d.t % 3 == 0).mean())
    assert select("kids > 0", d)[0].tolist() == (d.t % 3 > 0).tolist()
