"""Seemingly unrelated estimation: the joint covariance of several fits.

With ψ_g the sum over cluster g of all the fits' influence functions, side by side, V = G/(G − 1) · Σ_g ψ_g ψ_g′.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import (
    Block,
    Combination,
    InMemory,
    LocalRows,
    SideBySide,
    VectorKernel,
    example_rows,
    is_nested,
)
from robustreg.coefficient_names import Component, equation_prefix
from robustreg.covariance.base import CLUSTERED, ESTIMATED, HOMOSKEDASTIC, INDEPENDENT, KNOWN
from robustreg.covariance.cluster import Cluster
from robustreg.covariance.heteroskedastic import White
from robustreg.covariance.influence import InfluenceFunctions
from robustreg.covariance.layout import SampleLayout
from robustreg.covariance.scores import OutcomeWeights
from robustreg.data.dataset import Dataset
from robustreg.data.role_values import Roles
from robustreg.data.variables import Labels, floats, kind_of
from robustreg.errors import DataError, EstimationError, RobustregError, WarningNote, listing, warn
from robustreg.estimation.equation import Method
from robustreg.estimation.fit import Fit
from robustreg.inference.estimates import Estimates, estimates_of
from robustreg.inference.names import Names
from robustreg.inference.state import Inference, TableText
from robustreg.results.base import Results, fit_of
from robustreg.roles import Role, RoleKey, Values, VariableKey

_INDEPENDENT_ROW_METHODS = (Method.LEAST_SQUARES, Method.CONSTRAINED, Method.FEASIBLE, Method.K_CLASS, Method.GMM)
_COMPARED_ROWS = 500
_COMPARED_COLUMNS = 200


def suest(
    fits: Mapping[str, Results] | Iterable[Results], *, groups: Values | Sequence[Values] | None = None
) -> Estimates:
    """The estimates of several fits with their joint robust or clustered covariance: Stata's `suest`.

    Parameters
    ----------
    fits : dict of Results, or list of Results
        The fits by name; those of a list are named m1, m2, and so on. Their models and weights may differ. Their rows
        are matched by their index labels, so the samples may overlap or not.
    groups : column name, Series, or a list of them, optional
        The cluster variables. The default is the clusters that all the fits share. If there are none, the rows are
        treated as independent, which is an error if a fit has clusters, fixed effects, or HAC or Conley errors.

    Returns
    -------
    Estimates
        The coefficients of all the fits, with names such as `[a]educ`. Tests use z and χ².

    Examples
    --------
    >>> import robustreg as rr
    >>> data = pd.DataFrame({"x": np.arange(40.0), "y": np.sin(np.arange(40)), "z": np.cos(np.arange(40))})
    >>> both = rr.suest({name: rr.OLS.from_formula(f"{name} ~ x", data).fit() for name in "yz"})
    >>> both.wald_test("[y]x = [z]x").distribution
    'chi2'
    """
    if isinstance(fits, Results) or not isinstance(fits, Iterable):
        raise TypeError("suest takes a list of fits, or a dict of them by name.")
    named = fits.items() if isinstance(fits, Mapping) else ((f"m{i}", fit) for i, fit in enumerate(fits, 1))
    by_name = {str(name): _supported_fit(fit) for name, fit in named}
    if not by_name:
        raise RobustregError("There are no fits. Give a list of them, or a dict by name.")
    rows = _matched_rows(by_name)
    clusters = _clusters(by_name, groups, rows)
    counts = None if clusters else _frequencies(list(by_name.values()), rows)
    inference = Inference.from_scores(
        _joint_names(by_name),
        np.concatenate([fit.inference.params for fit in by_name.values()]),
        _joint_scores(list(by_name.values()), rows, clusters, counts),
        Cluster(groups="") if clusters else White(),
        use_t=False,
        text=TableText(above=(f"Simultaneous results for {listing(by_name)}",)),
    )
    for note in inference.text.notes:
        if isinstance(note, WarningNote):
            warn(note)
    return estimates_of(inference)


def _supported_fit(results: Results) -> Fit:
    fit = fit_of(results, "suest")
    fit.equation.require(
        "suest", (*_INDEPENDENT_ROW_METHODS, Method.GLS, Method.RANDOM_EFFECTS), "Its rows are not those of the data."
    )
    fit.equation.refuse_perfect_fit("suest")
    fit.equation.rows.in_memory("suest")
    fit.covariance.require("suest", (*ESTIMATED, KNOWN), "Fit with another covariance first.")
    return fit


def _positions(fit: Fit) -> Array:
    return fit.equation.rows.in_memory("suest").positions()


def _matched_rows(fits: Mapping[str, Fit]) -> Array:
    """A code for each row of each fit's sample, fit after fit. Two rows share a code if they are the same row."""
    tables = {name: fit.equation.sample.data.table for name, fit in fits.items()}
    first, *others = (table.index for table in tables.values())
    if all(first.equals(index) for index in others):
        union_positions = dict.fromkeys(tables, np.arange(len(first)))
    elif all(index.is_unique and index.nlevels == first.nlevels for index in (first, *others)):
        union = first.append(others).unique()
        union_positions = {name: union.get_indexer(table.index) for name, table in tables.items()}
    else:
        raise DataError(
            "suest matches rows by their index, but the fits' indexes differ and repeat labels. Take all samples "
            "from one DataFrame with a unique index, or use subset=."
        )
    for a, b in combinations(tables, 2):
        _, in_a, in_b = np.intersect1d(union_positions[a], union_positions[b], assume_unique=True, return_indices=True)
        step = 1 + len(in_a) // _COMPARED_ROWS
        if _mostly_differ(tables[a], tables[b], in_a[::step], in_b[::step]):
            raise DataError(
                f"The data of {a} and {b} have different rows under the same index labels, as after reset_index. "
                "Take both samples from one DataFrame and keep its index, or give separate samples distinct labels."
            )
    return pd.factorize(np.concatenate([union_positions[name][_positions(fit)] for name, fit in fits.items()]))[0]


def _mostly_differ(a: Dataset, b: Dataset, in_a: Array, in_b: Array) -> bool:
    """Whether most of the columns that two tables share have different values in the given rows."""

    def differ(x: Array, y: Array) -> bool:
        if {kind_of(x), kind_of(y)} <= {"number", "boolean"}:
            return not np.allclose(floats(x), floats(y), rtol=1e-6, atol=0, equal_nan=True)
        return not (pd.Series(x).astype(str).to_numpy() == pd.Series(y).astype(str).to_numpy())[
            ~(pd.isna(x) & pd.isna(y))
        ].all()

    shared = [name for name in a.names if a.names.count(name) == b.names.count(name) == 1][:_COMPARED_COLUMNS]
    return 2 * sum(differ(a[name][in_a], b[name][in_b]) for name in shared) > len(shared)


def _clusters(fits: Mapping[str, Fit], groups: Values | Sequence[Values] | None, rows: Array) -> dict[str, Array]:
    """The codes of each cluster variable, fit after fit. The dict is empty if the rows are independent."""
    samples = [fit.equation.sample for fit in fits.values()]
    roles = [
        sample.roles if groups is None else Roles.of({Role.CLUSTER: groups}, sample.data.table) for sample in samples
    ]
    if groups is None and not all(
        fit.covariance.dependence == CLUSTERED and fit_roles.clusters.keys() == roles[0].clusters.keys()
        for fit, fit_roles in zip(fits.values(), roles, strict=True)
    ):
        for name, fit in fits.items():
            _require_independent(name, fit)
        return {}
    clusters = {}
    for name, key in roles[0].clusters.items():
        first, *others = (
            _cluster_labels(fit, fit_roles, key) for fit, fit_roles in zip(fits.values(), roles, strict=True)
        )
        if len({kind_of(labels.infer_objects().array) for labels in (first, *others)}) > 1:
            raise DataError(f"{name} has labels of different types in the fits, so none would match. Give it one type.")
        clusters[name] = codes = pd.factorize(first.append(others))[0]
        if not is_nested(rows, codes):
            raise DataError(f"The fits put the same row in different clusters of {name}. Name one column as groups=.")
    return clusters


def _require_independent(name: str, fit: Fit) -> None:
    equation = fit.equation
    if fit.covariance.dependence not in (HOMOSKEDASTIC, INDEPENDENT) and fit.covariance.exact_scale is None:
        cause = f"allows {fit.covariance.dependence.description}"
    elif equation.whitening.effects is not None or equation.method not in _INDEPENDENT_ROW_METHODS:
        cause = "has fixed effects" if equation.whitening.effects else f"is {equation.method.value}"
    else:
        return
    raise EstimationError(f"The fit {name} {cause}, so suest cannot assume independent rows. Give it groups=.")


def _cluster_labels(fit: Fit, roles: Roles, key: VariableKey) -> pd.Index:
    table, at = fit.equation.sample.data.table, _positions(fit)
    variable = roles.given[key].read(table, np.isin(np.arange(len(table)), at))
    assert isinstance(variable, Labels)
    if (codes := variable.codes[at]).min() < 0:
        raise DataError(f"{roles.names[key]} is missing in rows of a fit's sample. Fit without those rows.")
    if (blocks := fit.equation.whitening.blocks) is not None and not is_nested(blocks, codes):
        fit.equation.scores.refuse_split_gls_blocks("clustering that splits a block of sigma")
    return pd.Index(np.asarray(variable.levels)).take(codes)


def _frequencies(fits: Sequence[Fit], rows: Array) -> Array | None:
    """The frequency weight of each matched row, or None if no fit has frequency weights."""
    kernels = [(fit.equation.rows.in_memory("suest"), fit.equation.whitening.counts) for fit in fits]
    if all(kernel is None for _, kernel in kernels):
        return None
    stacked = np.concatenate([np.ones(own.n) if kernel is None else own.gather(kernel) for own, kernel in kernels])
    counts = np.empty(rows.max() + 1)
    counts[rows] = stacked
    if (counts[rows] != stacked).any():
        raise DataError("The fits give the same row different frequency weights. Use the same ones, or give groups=.")
    return counts


def _joint_scores(
    fits: Sequence[Fit], codes: Array, clusters: Mapping[str, Array], counts: Array | None
) -> InfluenceFunctions:
    """The influence functions of all the fits, side by side, on the union of their rows.

    `codes` and `clusters` run over the rows of one fit after another; `counts` runs over the union.
    """
    size, sizes = codes.max() + 1, [len(_positions(fit)) for fit in fits]
    widths = [fit.equation.scores.k for fit in fits]
    aligned = [
        _AlignedFit.of(fit, own, size) for fit, own in zip(fits, np.split(codes, np.cumsum(sizes)[:-1]), strict=True)
    ]
    keys: dict[str, VariableKey] = {name: RoleKey(Role.CLUSTER, name) for name in clusters}
    first = example_rows(codes)
    rows = LocalRows({keys[name]: labels[first] for name, labels in clusters.items()}, size).for_width(sum(widths))
    derivatives = [
        OutcomeWeights(
            aligned_fit.q_and_residual,
            np.eye(k + 1, sum(widths), start) * (np.arange(k + 1) < k)[:, None],
            np.eye(k + 1)[k] / np.sqrt(len(codes)),
            aligned_fit.is_in_sample,
        )
        for aligned_fit, k, start in zip(aligned, widths, np.cumsum([0, *widths]), strict=False)
    ]
    nobs = int(size) if counts is None else round(counts.sum())
    return InfluenceFunctions(
        SampleLayout(rows, nobs, keys),
        rows,
        root=block_diag(*(aligned_fit.bread_root for aligned_fit in aligned)),
        scores=SideBySide(tuple(aligned_fit.scores for aligned_fit in aligned)),
        derivatives=derivatives,
        frequencies=None if counts is None else InMemory(counts),
        parameters=1 + (sum(widths) - 1) * size / len(codes),  # each row of the union holds several outcomes
        advice="one regression with interactions, under CR2 or wild_bootstrap",
    )


@dataclass(frozen=True)
class _AlignedFit:
    """One fit on the union of all the fits' rows. Its residuals are scaled to a mean square of one."""

    bread_root: Array
    rows: LocalRows
    columns: VectorKernel
    """Q and the scaled residuals, on the fit's own rows."""
    own_row: Array
    """For each row of the union, its position in the fit's sample, or −1."""

    @classmethod
    def of(cls, fit: Fit, codes: Array, size: int) -> _AlignedFit:
        rows, scores = fit.equation.rows.in_memory("suest"), fit.equation.scores
        solution, own_row = scores.solution, np.full(size, -1)
        own_row[codes] = np.arange(rows.n)
        scale = np.sqrt(solution.ssr / rows.n)
        weights = np.column_stack([solution.q_weights, solution.residual_weights / scale])
        return cls(solution.bread_root * scale, rows, Combination(scores.working, weights), own_row)

    def is_in_sample(self, block: Block) -> Array:
        return 1.0 * (self.own_row[block.span] >= 0)

    def q_and_residual(self, block: Block) -> Matrix:
        """Q and the scaled residuals in a block of the union. Both are zero outside the fit's sample."""
        at = self.own_row[block.span]
        return Matrix.of(self.columns(self.rows.at(np.maximum(at, 0))) * (at >= 0))

    def scores(self, block: Block) -> Matrix:
        both = self.q_and_residual(block).dense
        return Matrix.of(both[:-1] * both[-1])


def _joint_names(fits: Mapping[str, Fit]) -> Names:
    prefixed = [(equation_prefix(name), fit.inference.names) for name, fit in fits.items()]
    return Names(
        tuple(prefix + label for prefix, names in prefixed for label in names.labels),
        tuple(prefix + term for prefix, names in prefixed for term in names.terms),
        tuple((prefix + label, prefix + term) for prefix, names in prefixed for label, term in names.omitted),
        tuple(prefix + label for prefix, names in prefixed for label in names.listed),
        {
            prefix + label: (Component(prefix), *components)
            for prefix, names in prefixed
            for label, components in names.identities.items()
        },
    )
