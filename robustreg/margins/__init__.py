"""Predictive margins and marginal effects of a fit."""
