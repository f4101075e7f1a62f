"""Least squares on blocks of rows. Nothing here knows about formulas, names or data frames."""
