"""Satterthwaite degrees of freedom without the rows: those of each coefficient, each term, and all slopes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.errors import HypothesisError
from robustreg.inference.state import Inference


@dataclass(frozen=True)
class SavedDf:
    """Satterthwaite degrees of freedom as far as they were saved: for each coefficient and each term."""

    entries: tuple[tuple[Array, float], ...]

    def __call__(self, contrasts: Array) -> float:
        unit = contrasts / np.linalg.norm(contrasts, axis=1, keepdims=True)
        for rows, df in self.entries:
            if len(rows) == len(unit) and rows.any(axis=1).all():
                saved = rows / np.abs(rows).max(axis=1, keepdims=True)
                basis = np.linalg.qr(saved.T)[0]
                if np.abs(unit - unit @ basis @ basis.T).max() < 1e-13:
                    return df
        raise HypothesisError(
            "Satterthwaite degrees of freedom for a new contrast need the rows of the data, which a saved result "
            "does not hold. Fit the model again, or use wald_test(..., use_f=False) or nlcom."
        )


def degrees_to_save(inference: Inference) -> list[tuple[list[int], float]]:
    """Sets of coefficients, each with its degrees of freedom."""
    names, saved = inference.names, [([j], df) for j, df in enumerate(inference.sandwich.dfs)]
    for rows in (*names.by_term.values(), [j for j, name in enumerate(names.labels) if name != names.constant]):
        if len(rows) > 1:
            joint = inference.sandwich_of(rows)
            try:
                joint.require_invertible()
                saved.append((rows, joint.joint_df()))
            except HypothesisError:
                continue  # it cannot be tested before saving either
    return saved
