"""The restricted wild bootstrap of least squares and of instrumental variables."""
