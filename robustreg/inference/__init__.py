"""Inference from estimates, their covariance and their degrees of freedom. Nothing here reads the data."""
