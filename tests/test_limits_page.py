"""The numbers in docs/limits.md are those of the code."""

import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

PAGE = (Path(__file__).parent.parent / "docs" / "limits.md").read_text("utf-8")


def constants(module, *names):
    return [getattr(import_module(f"robustreg.{module}"), name) for name in names]


def two_digits(value):
    return float(f"{value:.1e}")


def nearest_power_of_ten(value):
    return float(f"1e{round(np.log10(value))}")


# The start of each row's first cell, and the numbers of its second cell in their order.
LIMITS = {
    "Columns of regressors": constants("formula.coding", "MAX_COLUMNS"),
    "Terms, after": constants("formula.term_sets", "MAX_TERMS"),
    "Pairs of terms": constants("formula.term_sets", "_MAX_PAIRS"),
    "Categorical variables in one": constants("formula.coding", "_MAX_CROSSED"),
    "Lags in one list": constants("formula.term_sets", "MAX_TERMS"),
    "Length of a lag": constants("formula.expressions.lags", "_MAX_LAG"),
    "Operators in a prefix": constants("formula.expressions.lags", "_MAX_OPERATORS"),
    "Sum of the frequency weights": constants("formula.expressions.transforms", "_MAX_REPEATED_ROWS"),
    "Cluster variables": constants("data.role_values", "_MAX_CLUSTER_VARIABLES"),
    "Entries of the dense matrix": constants("algebra.hat", "_MOST_ENTRIES"),
    "Columns of CR2": constants("covariance.cluster", "_WIDEST_ON_DASK"),
    "`reps`": constants("bootstrap.wild", "_MAX_REPS"),
    "`maxlags`": constants("covariance.serial", "_MAX_LAGS"),
    "Pairs of observations": constants("algebra.long_run", "_MOST_PAIRS"),
    "`cutoff`": [round(2 * np.pi * radius) for radius in constants("covariance.spatial", "EARTH_RADIUS_KM")],
    "Ordered pairs": constants("covariance.spatial", "_MAX_PAIRS", "_MAX_PAIRS_IF_MOST", "_SAMPLED_PLACES"),
    "Levels of the other": constants("algebra.effects.joint", "MOST_LEVELS_FOR_LEVERAGE"),
    "Those levels": constants("algebra.hat", "_MOST_ENTRIES"),
    "Levels of all": constants("results.prediction", "_MAX_LEVELS") + constants("algebra.hat", "_MOST_ENTRIES"),
    "Iterations of the solver": constants("algebra.effects.conjugate_gradients", "MOST_STEPS"),
    "Combinations of a cohort": constants("estimation.did.regression", "MOST_INDICATORS"),
    "Instruments of": constants("estimation.panel_gmm.instruments", "MAX_INSTRUMENTS"),
    "Periods that the data span": constants("estimation.panel_gmm.rows", "MAX_PERIODS", "MAX_CELLS"),
    "Largest absolute value": [
        two_digits(size**power) for size in constants("estimation.panel_gmm.sample", "_LARGEST") for power in (-1, 1)
    ],
    "Length of a hypothesis": constants("inference.language", "MOST_CHARACTERS"),
    "Depth of nesting": constants("inference.language", "MOST_NESTING"),
    "Operations in a joint": constants("covariance.satterthwaite", "_MOST_WORK"),
    "Highest power": constants("diagnostics.specification", "_MAX_POWER"),
    "Squares and cross-products": constants("diagnostics.specification", "_MAX_WHITE_COLUMNS"),
    "Predictions times": constants("results.prediction", "_MAX_SATTERTHWAITE_WORK"),
    "Margins in one call": constants("margins.settings", "MAX_MARGINS", "MAX_UNCONDITIONAL_MARGINS"),
    "Levels of a variable": constants("margins.sample", "MAX_LEVELS"),
    "Contrasts times": constants("margins.contrasts", "_MAX_ENTRIES"),
    "Bins": constants("margins.sample", "MAX_LEVELS"),
    "Periods that rolling": constants("multiple.parts", "_MAX_WINDOWS_PER_ROW", "_WINDOWS_ALWAYS_ALLOWED"),
    "Treatment arms": constants("descriptive.experiment", "_MOST_ARMS"),
    "Columns of a Word table": constants("report.formats.word", "_MOST_COLUMNS"),
    "Text in an Excel cell": constants("report.formats.sheets", "_MOST_CHARACTERS"),
    "Size of an Excel sheet": constants("report.formats.sheets", "_MOST_ROWS", "_MOST_COLUMNS"),
    "Tolerance": [*map(two_digits, [*constants("data.variables", "FLOAT64"), np.finfo(np.float32).eps])],
    "Smallest relative variation": constants("algebra.effects.slopes", "_CONSTANT_TOLERANCE"),
    "Identifiers": [2 ** (np.finfo(np.float32).nmant + 1), two_digits(2 ** (np.finfo(float).nmant + 1))],
    "Iterations of FGLS": constants("estimation.fgls", "MOST_ITERATIONS"),
    "Buckets": constants("distributed.rows", "_MAX_BUCKETS"),
    "Pairs of levels": constants("algebra.effects.pairs", "_MOST_ENTRIES", "_ENTRIES_A_LEVEL"),
    "Text that looks": constants("data.text_checks", "_MAX_CHECKED_LABELS"),
    "Cluster labels": constants("distributed.reader", "_MAX_COMPARED_LABELS"),
    "Values of the wrong type": constants("data.comparisons", "_MAX_CHECKED_VALUES"),
    "Negligible weights": [
        nearest_power_of_ten(2.0**-bits) for bits in constants("sample.weights", "_NEGLIGIBLE", "_ORDINARY")
    ],
    "The bias from a lagged outcome": constants("sample.endogeneity", "_LONG_PANEL"),
    "A function in a formula": constants("formula.expressions.expression", "_RECORDED_ROWS"),
    "Few effective clusters, in the notes": constants("estimation.fit", "_WIDEST_CHECKED_TERM"),
    "Few effective clusters, in `get_prediction`": constants("results.prediction", "_MAX_CHECKED_PREDICTIONS"),
    "Standard errors that are too small": constants(
        "covariance.size.check", "_MOST_WORK_FOR_COEFFICIENTS", "_MOST_WORK_FOR_COMBINATIONS"
    ),
    "Observations with leverage one": constants("covariance.size.unit_leverage", "_MOST_LEVELS"),
    "Columns that were computed": constants(
        "margins.derived_columns", "_CHECKED_ROWS", "_MAX_INDICATORS", "_MAX_PAIRS", "_MAX_PAIRS_FOR_PRODUCTS"
    ),
    "An outcome that is the logarithm": constants("margins.log_outcome", "_MAX_COMPARED_COLUMNS"),
    "Different observations": constants("seemingly_unrelated.rows", "_COMPARED_ROWS", "_COMPARED_COLUMNS"),
}
WITHOUT_A_CONSTANT = ["Magnitudes of variables"]  # these follow from the range of float64


def numbers(text):
    scales = {"": 1, " million": 1e6, " billion": 1e9}
    found = re.findall(r"\b(\d+(?:,\d{3})*(?:\.\d+)?(?:e-?\d+)?)( [mb]illion)?", text)
    return [float(digits.replace(",", "")) * scales[scale] for digits, scale in found]


ROWS = [(name, numbers(limit)) for name, limit in re.findall(r"^\| (.+?) \| (.+?) \|", PAGE, re.M) if numbers(limit)]


@pytest.mark.parametrize("start", LIMITS)
def test_a_limit_equals_its_constant(start):
    assert [stated for name, stated in ROWS if name.startswith(start)] == [LIMITS[start]]


def test_every_row_with_a_number_is_compared():
    assert [name for name, _ in ROWS if not name.startswith(tuple(LIMITS))] == WITHOUT_A_CONSTANT


def test_the_limit_on_integers_stored_as_text_equals_its_constant():
    stated = re.findall(r"up to (\d+) distinct integers", PAGE)
    assert list(map(int, stated)) == constants("data.text_checks", "MAX_INTEGER_LABELS")
