"""From a formula to a design matrix: parsing, evaluating factors and coding terms. No other package imports patsy."""
