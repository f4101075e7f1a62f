"""Notes on what margins leave out because they hold the absorbed fixed effects at their mean."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from robustreg.algebra.rows import Computed, InMemory
from robustreg.data.variables import labels, numbers
from robustreg.estimation.cross_products import whiten
from robustreg.estimation.equation import FittedEquation
from robustreg.margins.sample import MarginsSample
from robustreg.margins.settings import MarginSpec, changed_columns

OVER_NOTE = (
    "Every group is given the same mean fixed effect, so differences between the groups leave out the differences in "
    "their fixed effects."
)


def main_effect_notes(sample: MarginsSample, equation: FittedEquation, specs: Sequence[MarginSpec]) -> list[str]:
    """A warning for each column that the margins change although the fixed effects absorb its main effect.

    An example is `black` in `y ~ black:post | person + year`. With `black*post`, those margins are not estimable.
    """
    if equation.whitening.effects is None:
        return []
    return [
        f"The fixed effects absorb the main effect of {name}, so these margins leave it out. They show only the part "
        f"of the effect of {name} that is in the formula's terms, and that part depends on how those are centered."
        for name in changed_columns(sample, specs)
        if name not in equation.names.labels and _is_absorbed(sample, equation, name)
    ]


def _is_absorbed(sample: MarginsSample, equation: FittedEquation, name: str) -> bool:
    """Whether the fixed effects explain a column. A categorical column gets an arbitrary number for each level."""
    values = sample.values(name, slice(None))
    column = numbers(np.sin(labels(values, name).codes) if sample.is_categorical(name) else values, name)
    if column.missing is not None or column.infinite is not None:
        return False
    rows, weights = sample.rows.for_width(1), sample.weights(slice(None))
    raw = Computed(InMemory(column.values.astype(float)))
    demeaned, error = whiten(rows, equation.whitening, raw, np.array([column.precision]))
    residual = rows.gather(lambda block: demeaned(block).dense[0])
    return bool(np.sqrt(weights @ residual**2) <= error[0])
