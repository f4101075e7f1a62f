from robustreg.covariance.layout import SampleLayout
from robustreg.covariance.regression_scores import RegressionScores as Scores

__all__ = ["SampleLayout", "Scores"]
