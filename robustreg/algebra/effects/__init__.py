"""Absorbed fixed effects: least squares on dummies that are never built."""
