"""Least squares on blocks of rows. Nothing here knows about formulas, variable names or DataFrames."""
