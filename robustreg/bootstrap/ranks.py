"""Which random weight each cluster or observation receives.

The weights are dealt out in a sorted order, so a seed gives the same p-value however the rows are ordered.
"""

from __future__ import annotations

import numpy as np

from robustreg.algebra.hat import check_size
from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import LocalRows, example_rows
from robustreg.data.label_order import label_order
from robustreg.estimation.equation import FittedEquation
from robustreg.roles import VariableKey
from robustreg.sample.model_data import Sample


def draw_ranks(equation: FittedEquation, cluster: VariableKey | None) -> Array:
    """The rank of each cluster by its label; or without a cluster variable, of each observation by its values."""
    rows = equation.rows.in_memory("wild_bootstrap")
    if cluster is not None:
        return _cluster_ranks(equation.sample, rows, cluster)
    check_size(equation.nobs, equation.scores.k, "wild_bootstrap")
    ranks = _ranks_of(_row_order(equation, rows))
    if (counts := equation.whitening.counts) is None:
        return ranks
    return _ranks_of(np.argsort(np.repeat(ranks, rows.gather(counts).astype(int)), kind="stable"))


def _cluster_ranks(sample: Sample, rows: LocalRows, key: VariableKey) -> Array:
    """The rank of each cluster's label."""
    positions = rows.positions()
    variable = sample.roles.given[key].labels_for_sample(sample.data.table, positions)
    codes = variable.codes[positions[example_rows(rows.whole()[key])]]
    return _ranks_of(label_order(variable.levels.take(codes)))


def _row_order(equation: FittedEquation, rows: LocalRows) -> Array:
    """The positions that sort the rows by the outcome, with ties broken by the model's other variables.

    Rows that tie in every variable are interchangeable.
    """
    outcome = rows.gather(equation.observed)
    order = np.argsort(outcome)
    if np.diff(outcome[order]).all():
        return order
    whole = rows.whole()
    keys = [outcome, *equation.design.raw(whole).toarray()]
    for term in equation.sample.effects:
        keys += [_ranks_of(label_order(term.levels))[whole[term.key]], *(whole[code] for code in term.slopes)]
    if (weights := equation.whitening.weights) is not None:
        keys.append(weights(whole))
    return np.lexsort(keys[::-1])


def _ranks_of(order: Array) -> Array:
    """The rank of each element, given the positions that sort the elements."""
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    return ranks
