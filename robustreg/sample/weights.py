"""Detecting weights that are zero but for rounding. Their rows add nothing to the estimates, yet count in nobs."""

from __future__ import annotations

import math
from collections import Counter

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.errors import WarningNote, count

_NEGLIGIBLE = 46
"""A weight is negligible if it is this many powers of two below the largest: a factor of about 1e-14."""
_ORDINARY = 23
"""A weight is ordinary if it is within this many powers of two of the largest: a factor of about 1e-7."""


def weight_exponents(weights: Array, keep: Array | None) -> Counter[int]:
    """The number of weights at each power of two. Weights that are all of ordinary size are counted at the largest."""
    weights = weights if keep is None else weights[keep]
    if not len(weights):
        return Counter()
    if (largest := float(weights.max())) < float(weights.min()) * 2.0**_ORDINARY:
        return Counter({math.frexp(largest)[1]: len(weights)})
    exponents, sizes = np.unique(np.frexp(weights)[1], return_counts=True)
    return Counter(dict(zip(exponents.tolist(), sizes.tolist(), strict=True)))


def negligible_weight_notes(exponents: Counter[int]) -> list[str]:
    """Warn if each weight is either ordinary or negligible. A kernel's weights, which decline gradually, are not."""
    largest = max(exponents, default=0)
    small = {exponent: rows for exponent, rows in exponents.items() if exponent < largest - _ORDINARY}
    if not small or max(small) > largest - _NEGLIGIBLE or exponents.total() - sum(small.values()) < 2:
        return []
    note = (
        f"The weight is positive but negligible in {count(sum(small.values()), 'row')}, about 1e-14 of the largest or "
        "less. Such rows count in the number of observations and the degrees of freedom. If these weights stand for "
        "zero, set them to zero."
    )
    return [WarningNote(note)]
