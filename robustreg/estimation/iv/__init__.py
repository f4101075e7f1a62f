"""Instrumental-variable estimators: 2SLS, LIML and two-step GMM, and the Anderson-Rubin confidence set."""
