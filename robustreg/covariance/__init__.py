"""Covariance estimators, one family to a file. `registry` finds one from `cov_type`, and `assemble` builds V."""
