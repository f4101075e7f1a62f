"""Evaluating a factor's Python code on a table, with correct handling of missing values, dtypes and lags."""
