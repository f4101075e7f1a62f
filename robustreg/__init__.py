"""Linear regression with inference one can trust."""

from robustreg import diagnostics, plots
from robustreg.diagnostics.bootstrap import wild_bootstrap
from robustreg.errors import DataError, EstimationError, FormulaError, HypothesisError, RobustregError, RobustregWarning
from robustreg.inference.estimates import Estimates
from robustreg.inference.hypothesis import HypothesisTest
from robustreg.inference.sets import ConfidenceSet
from robustreg.models.comparison import compare
from robustreg.models.fgls import FGLS
from robustreg.models.iv import IV2SLS, IVGMM, IVLIML
from robustreg.models.linear import GLS, OLS, WLS
from robustreg.models.loading import load
from robustreg.models.results import Results

__version__ = "0.1.0"

__all__ = [
    "FGLS",
    "GLS",
    "IV2SLS",
    "IVGMM",
    "IVLIML",
    "OLS",
    "WLS",
    "ConfidenceSet",
    "DataError",
    "Estimates",
    "EstimationError",
    "FormulaError",
    "HypothesisError",
    "HypothesisTest",
    "Results",
    "RobustregError",
    "RobustregWarning",
    "compare",
    "diagnostics",
    "load",
    "plots",
    "wild_bootstrap",
]
