"""The effective number of clusters G* of a joint test. See `check`.

With q orthonormal contrasts a row has q weights z, and a cluster has the q × q matrix P = Σ zz′. Then

    G* = q(q + 1) / Σ [(tr P)² + tr P²].

The second term is estimated from a few unit vectors p, the probes, since tr P² is q times the mean of ‖Pp‖².
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce

import numpy as np

from robustreg.algebra.matrix import NARROW, Array, Matrix, SquaredLengths, panel_product
from robustreg.algebra.rows import Block, MatrixKernel
from robustreg.algebra.triangles import Orthonormal
from robustreg.algebra.vectors import complement
from robustreg.covariance.scores import Scores
from robustreg.covariance.size_model import IndependentClusters, IndependentRows, SizeModel

_PROBES = 4
_ROUNDING = 1e-13


def joint_effective_units(model: SizeModel, basis: Array) -> float:
    """G* for orthonormal contrasts, which are the rows of `basis`, in the basis of the outcome's weights."""
    q, outcomes = len(basis), model.scores.outcome_weights
    probes = _probes(q)
    if q > NARROW and len(outcomes) == 1 and isinstance(model, IndependentRows | IndependentClusters):
        trace, *entries = _without_weights(model, basis, probes)
    else:
        roots = [(one.columns, one.q_weights @ basis.T) for one in outcomes]
        are_narrow = len(roots) > 2 and sum(len(root) for _, root in roots) <= NARROW * len(roots)
        are_separate = are_narrow and sum(len(root) for _, root in roots) <= 2 * basis.shape[1]
        trace, *entries = model.overlap((_side_by_side if are_separate else _summed)(roots, probes))
    return float(q * (q + 1) / (trace + q / probes.shape[1] * sum(entries)))


@lru_cache(maxsize=64)
def _probes(q: int) -> Array:
    """A few orthonormal columns of length q, which are the same in every test."""
    if q <= _PROBES:
        return np.eye(q)
    return Orthonormal.of(np.random.default_rng(0).normal(size=(q, q))[:, :_PROBES]).basis


def _summed(outcomes: Sequence[tuple[MatrixKernel, Array]], probes: Array) -> MatrixKernel:
    """Each row's part of tr P, and of Pp for each probe. An outcome's weights z are its columns times its root."""

    def products(z: Array) -> Array:
        out = np.empty((1 + probes.size, z.shape[1]))
        np.einsum("ji,ji->i", z, z, out=out[0])
        np.multiply(Matrix.of(z).times(probes)[:, None], z, out=out[1:].reshape(-1, *z.shape))
        return out

    return lambda block: Matrix.of(reduce(operator.iadd, (products(x(block).times(root)) for x, root in outcomes)))


def _side_by_side(outcomes: Sequence[tuple[MatrixKernel, Array]], probes: Array) -> MatrixKernel:
    """`_summed` for outcomes that each have their own few coefficients, so that one product sums over the outcomes."""
    parts = []
    for columns, root in outcomes:
        left, values, right = np.linalg.svd(root, full_matrices=False)
        if (kept := values > _ROUNDING).any():
            parts.append((columns, left[:, kept] * values[kept], right[kept]))
    to_weights = np.vstack([right for *_, right in parts])

    def products(block: Block) -> Matrix:
        out, start = np.empty((1 + probes.size, block.size)), 0
        out[0], scaled = 0.0, np.empty((probes.shape[1], len(to_weights), block.size))
        for columns, left, right in parts:
            x = columns(block).times(left)  # z = right′x, which is as long as x
            out[0] += np.einsum("ji,ji->i", x, x)
            on_probes = Matrix.of(x).times(right @ probes)
            np.multiply(on_probes[:, None], x, out=scaled[:, start : (start := start + len(x))])
        for part, one in zip(np.split(out[1:], len(scaled)), scaled, strict=True):
            part[:] = Matrix.of(one).times(to_weights)
        return Matrix.of(out)

    return products


def _without_weights(model: IndependentRows | IndependentClusters, basis: Array, probes: Array) -> Sequence[float]:
    """Σ (tr P)² and Σ ‖Pp‖² for many contrasts of one outcome, without computing each row's q weights."""
    (outcome,), lengths = model.scores.outcome_weights, _squared_lengths(model.scores, basis)
    columns, to_probes = outcome.columns, outcome.q_weights @ (basis.T @ probes)

    def of_rows(block: Block) -> Matrix:
        """For one row, ‖Pp‖² = (z′p)² z′z."""
        matrix = columns(block)
        trace = lengths(block, matrix)
        return Matrix.of(np.vstack([trace, matrix.times(to_probes) * np.sqrt(trace)]))

    if isinstance(model, IndependentRows):
        return model.overlap(of_rows).tolist()

    def times_weight(to_probe: Array, block: Block) -> Matrix:
        matrix = columns(block)
        return matrix.scale(matrix.times(to_probe))

    of_sums = SquaredLengths(panel_product(outcome.q_weights, basis.T))
    (trace,) = model.overlap(lambda block: Matrix.of(lengths(block, columns(block))[None]))
    return [trace, *(model.total(partial(times_weight, one), of_sums.total) for one in to_probes.T)]


def _squared_lengths(scores: Scores, basis: Array) -> Callable[[Block, Matrix], Array]:
    """A kernel for each row's z′z. If the contrasts leave out few directions, it is the leverage less their part."""
    q_weights = scores.outcome_weights[0].q_weights
    if basis.shape[1] - len(basis) > NARROW:
        lengths = SquaredLengths(panel_product(q_weights, basis.T))
        return lambda block, matrix: lengths(matrix)
    (leverage,), others = scores.q_lengths, SquaredLengths(q_weights @ complement(basis.T))
    return lambda block, matrix: np.maximum(leverage(block, matrix) - others(matrix), 0.0)
