"""Inference from coefficients, their covariance and a rule for degrees of freedom. It knows no data."""
