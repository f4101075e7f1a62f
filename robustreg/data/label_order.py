"""An order of labels that does not depend on the order in which the data list them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array


def label_order(labels: pd.Index) -> Array:
    """The positions that sort distinct labels. Labels that cannot be compared are sorted by their type and text."""
    try:
        return labels.argsort()
    except TypeError:
        return np.argsort([f"{type(label).__name__} {label!r}" for label in labels])
