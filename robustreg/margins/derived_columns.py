"""The warning that a regressor's column was computed from the column that margins change, as `expersq` from `exper`.

Margins see only the formula, so they hold such a column fixed. A column c counts as computed from x if, in the sample,

- c = g(x) + z·h(x) exactly, where g and h are polynomials or a common transformation, and z is another column; or
- c is a function of x that is constant on one side of a threshold, as a step, a kink or a set of bins is.

Each relation must hold in more distinct observations than it has parameters, so that it cannot hold by chance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.data.variables import floats
from robustreg.errors import listing
from robustreg.formula.quoting import display
from robustreg.margins.sample import MarginsSample
from robustreg.margins.settings import MarginSpec, changed_columns

_CHECKED_ROWS = 2000
_SCREENED_ROWS = 64
_MAX_INDICATORS = 12
"""A categorical column with more levels than this is not checked."""
_MAX_PAIRS = 10_000
"""With more pairs of a changed column and another column than this, nothing is checked."""
_MAX_PAIRS_FOR_PRODUCTS = 400
"""Each pair of x and z costs a factorization, so with more pairs only the functions of x alone are checked."""
_TOLERANCE = 1e-5
"""The largest residual of an exact relation, relative to the column's variation."""
_FLOAT32_ROUNDING = 2e-7
_MAX_CHANCE = 1e-6
"""A threshold counts only if values in random order would be separated by it with a smaller probability."""


class _Column(NamedTuple):
    """A column of the data, or the indicator of one of its levels, in the rows that are checked."""

    name: str
    values: Array
    is_level: bool = False


def derived_column_notes(sample: MarginsSample, specs: Sequence[MarginSpec]) -> list[str]:
    """A warning for each column that the margins change while they hold a function of it fixed."""
    if not (changed := changed_columns(sample, specs)):
        return []
    effects, at = {spec.effect.column for spec in specs}, specs[0].at
    if (pairs := len(changed) * len(sample.columns)) > _MAX_PAIRS:
        return []
    columns, notes = list(_columns(sample)), []
    for name in changed:
        others = [column for column in columns if column.name != name]
        partners = others if pairs <= _MAX_PAIRS_FOR_PRODUCTS else []
        derived = (found for x in columns if x.name == name for found in _functions_of(x, others, partners))
        if held := [found for found in dict.fromkeys(derived) if name in effects or found not in at]:
            notes.append(
                f"{listing(held)} appears to be computed from {name}, but margins holds it fixed when {name} changes. "
                "Write that term in the formula instead: for example I(x**2) for a square, or x:z for a product."
            )
    return notes


def _columns(sample: MarginsSample) -> Iterator[_Column]:
    """The columns that the regressors depend on, and the factors that take their values from outside the data."""
    rows = np.arange(0, sample.rows.n, 1 + sample.rows.n // _CHECKED_ROWS)
    columns = [(name, sample.values(name, rows), sample.is_categorical(name)) for name in sample.columns]
    block = sample.rows.at(rows)
    columns += [(display(code), block[code], False) for code in sample.factor_codes if not sample.columns_of(code)]
    for name, values, is_categorical in columns:
        if is_categorical:
            codes, levels = pd.factorize(values)
            if len(levels) == 2:
                yield _Column(name, 1.0 * (codes == 0))
            elif 2 < len(levels) <= _MAX_INDICATORS:
                yield from (_Column(name, 1.0 * (codes == j), is_level=True) for j in range(len(levels)))
        elif values.ndim == 1 and np.isfinite(x := floats(values)).all() and x.min() < x.max():
            yield _Column(name, x / np.abs(x).max() if np.abs(x).max() > 1e30 else x)


def _functions_of(x: _Column, others: Sequence[_Column], partners: Sequence[_Column]) -> list[str]:
    """The names of the columns that are functions of x, alone or with one of the `partners` as z."""
    order = np.argsort(x.values)
    is_new_value = np.diff(x.values[order]) != 0
    found = [column.name for column in others if _has_threshold(order, is_new_value, column.values)]
    targets = [column for column in others if not column.is_level]
    if not targets:
        return found
    bases = _bases(x.values, int(is_new_value.sum()) + 1)
    candidates = list(_screened([g for basis in bases[2:] or bases for g in basis], [None, *partners], targets))
    # The simplest relation comes first, so that c = x·z is not also read as z = c/x.
    for basis in bases:
        for z, target in candidates:
            is_open = target.name not in found and (z is None or z.name not in found)
            if is_open and _is_function(target.values, x.values, basis, None if z is None else z.values):
                found.append(target.name)
    return found


def _bases(x: Array, n_distinct: int) -> list[list[Array]]:
    """Sets of functions of x, from the simplest to the least likely."""
    u = (x - x.mean()) / x.std()
    if n_distinct == 2:
        return [[u]]
    with np.errstate(all="ignore"):
        transformations = [np.log(x), np.log1p(x), np.sqrt(x), np.arcsinh(x), np.abs(x), np.exp(x - x.max()), 1 / x]
    finite = [[g / np.abs(g).max()] for g in transformations if np.isfinite(g).all()]
    return [[u], [u, u * u], [u, u * u, u * u * u, u * u * u * u], *finite]


def _screened(
    functions: Sequence[Array], partners: Sequence[_Column | None], targets: Sequence[_Column]
) -> Iterator[tuple[_Column | None, _Column]]:
    """The pairs of z and c for which a relation holds in a few rows, with all the functions of x at once."""
    n = len(functions[0])
    rows = np.arange(0, n, max(1, n // _SCREENED_ROWS))
    rare = (target.values for target in targets if not np.ptp(target.values[rows]))
    rows = np.array([*rows, *((values != values[0]).argmax() for values in rare)])  # so that no target is constant
    g = np.column_stack([np.ones(n), *functions])[rows]
    c = np.column_stack([target.values[rows] for target in targets])
    tolerances = _tolerance(c)
    for z in partners:
        q = np.linalg.qr(g if z is None else np.hstack([g, g * z.values[rows, None]]))[0]
        for j in np.flatnonzero(np.linalg.norm(c - q @ (q.T @ c), axis=0) <= tolerances).tolist():
            if z is None or z.name != targets[j].name:
                yield z, targets[j]


def _is_function(c: Array, x: Array, basis: Sequence[Array], z: Array | None) -> bool:
    """Whether c = g(x) + z·h(x) for g and h in the span of a constant and the basis, and both x and z are needed."""
    regressors = list(basis) if z is None else [*basis, z, *((z - z.mean()) * g for g in basis)]
    if not is_spanned(c, regressors) or (z is not None and (is_spanned(c, [z]) or is_spanned(c, basis))):
        return False
    _, distinct = np.unique(x if z is None else x + 1j * z, return_index=True)
    if len(np.unique(x)) == 2 and (z is None or len(np.unique(z)) == 2):
        return True  # dummy variables and their product fill all four cells
    leverage = np.square(_orthonormal([column[distinct] for column in regressors])).sum(axis=1)
    # An observation with leverage one fits by construction, so the relation must also be visible without those.
    checked = distinct[leverage < 1 - 1e-9]
    return len(checked) > 1 and not is_spanned(c[checked], [] if z is None else [z[checked]])


def _has_threshold(order: Array, is_new_value: Array, c: Array) -> bool:
    """Whether each value of c belongs to one interval of x, and the first or the last interval is long.

    `order` sorts x, and `is_new_value` marks where the sorted x changes.
    """
    changes = np.flatnonzero(np.diff(c[order]))
    if not len(changes) or not is_new_value[changes].all():
        return False
    n_distinct = int(is_new_value.sum()) + 1
    ends = (int(is_new_value[: changes[0] + 1].sum()), int(is_new_value[changes[-1] :].sum()))
    is_unlikely = any(math.comb(n_distinct, length) > 1 / _MAX_CHANCE for length in ends)
    return is_unlikely and len(np.unique(c)) == len(changes) + 1


def is_spanned(y: Array, regressors: Sequence[Array]) -> bool:
    """Whether y is a linear combination of a constant and the regressors, up to rounding."""
    q = _orthonormal(regressors) if regressors else np.full((len(y), 1), len(y) ** -0.5)
    return bool(np.linalg.norm(y - q @ (q.T @ y)) <= _tolerance(y))


def _tolerance(y: Array) -> Array:
    return _TOLERANCE * np.linalg.norm(y - y.mean(axis=0), axis=0) + _FLOAT32_ROUNDING * np.linalg.norm(y, axis=0)


def _orthonormal(regressors: Sequence[Array]) -> Array:
    """An orthonormal basis of a constant and the regressors."""
    matrix = np.column_stack([np.ones(len(regressors[0])), *regressors])
    lengths = np.linalg.norm(matrix, axis=0)
    left, values, _ = np.linalg.svd(matrix / np.where(lengths > 0, lengths, 1), full_matrices=False)
    return left[:, values > 1e-10 * values[0]]
