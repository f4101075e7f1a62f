"""Margins are the delta method on averages of counterfactual rows: V = J V_b J′."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Block, MatrixKernel
from robustreg.algebra.vectors import row_lengths
from robustreg.covariance.assemble import sandwich_of
from robustreg.covariance.base import ESTIMATED, HOMOSKEDASTIC, KNOWN, ROBUST
from robustreg.covariance.influence import TwoStepScores
from robustreg.covariance.sandwich import Sandwich
from robustreg.errors import EstimationError, Note, listing, warn
from robustreg.estimation.equation import FittedEquation, Method
from robustreg.estimation.fit import Fit
from robustreg.inference.state import Inference, TableText
from robustreg.margins import settings
from robustreg.margins.averages import Averages
from robustreg.margins.result import HEADINGS, Margins, MarginsHeader
from robustreg.margins.sample import MarginsSample
from robustreg.margins.settings import MarginKind, MarginSpec, OverGroup

_OFF_THE_SAMPLE = 1e-7
"""The share of its terms that may be left of a null combination, after numerical derivatives or float32."""
_CANCELLED = 1e-12


def margins(
    fit: Fit,
    asked: Mapping[MarginKind, settings.ColumnNames],
    at: settings.At,
    over: settings.ColumnNames,
    atmeans: bool,
    unconditional: bool,
) -> Margins:
    equation = fit.equation
    _check(fit, atmeans, unconditional)
    subject = MarginsSample(*equation.prediction_basis)
    subject.sample.rows.in_memory("margins")
    groups, effects = settings.groups_of(subject, over), settings.effects_of(subject, asked)
    cells = settings.cells_of(subject, effects, settings.settings_of(subject, at), groups, atmeans)
    levels = effects[0].kind not in ("dydx", "dyex")
    mean_effect, means = _mean_effect(equation) if levels else (0.0, np.zeros(len(equation.coefficients)))
    averages = Averages(subject, cells, groups, equation.coefficients, mean_effect, atmeans)
    values, gradients = averages.compute()
    of_level = gradients[:, -1] * (equation.whitening.effects is not None)
    jacobian = gradients[:, :-1] - np.outer(of_level, means)
    sizes = np.abs(gradients[:, :-1]) + np.abs(np.outer(of_level, means))
    jacobian[np.abs(jacobian) < _CANCELLED * sizes] = 0.0
    lost = _inestimable(subject, equation, cells, jacobian, sizes, of_level)
    more = _with_effects(equation, averages.deviations(values), of_level, mean_effect) if unconditional else None
    sandwich, notes = _covariance(fit, jacobian[:, equation.kept], of_level, more)
    for note in averages.notes:
        warn(note)
    names, notes = settings.names_of(cells, groups), [*averages.notes, *notes]
    if lost.any():
        unknown = np.array(names.labels, dtype=object)[lost]
        notes.append(
            Note(f"Not estimable, for an empty cell or a collinear or absorbed variable: {listing(unknown)}.", unknown)
        )
        sandwich = sandwich.without(lost)
    if unconditional and (atmeans or any(cell.at != cells[0].at for cell in cells[: len(groups)])):
        notes.append("The means and other statistics at which columns are set are taken as fixed.")
    label = "Unconditional" if unconditional else "Delta-method"
    header = MarginsHeader(effects[0].kind, _title(subject, cells[0], atmeans), subject.sample.nobs, label)
    above = _lines_above(header, fit, subject, cells, groups, atmeans, unconditional)
    text = TableText(equation.outcome_name, above, tuple(notes))
    values[lost] = 0.0
    inference = Inference(names, values, sandwich, fit.inference.use_t, text, tuple(np.flatnonzero(lost).tolist()))
    return Margins(inference, settings.grid_of(cells, groups), header)


def _check(fit: Fit, atmeans: bool, unconditional: bool) -> None:
    for name, flag in (("atmeans", atmeans), ("unconditional", unconditional)):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {flag!r}.")
    if fit.equation.sample.info.bound.numeric:
        raise EstimationError("margins follows the data's columns through a formula. Make the model with from_formula.")
    fit.covariance.require("margins", (*ESTIMATED, KNOWN), "Fit with another covariance first.")
    if unconditional:
        fit.covariance.require("unconditional=True", ROBUST, 'Fit with cov_type="robust" or "cluster".')
        accepted = (
            Method.LEAST_SQUARES,
            Method.CONSTRAINED,
            Method.FEASIBLE,
            Method.K_CLASS,
            Method.GMM,
            Method.RANDOM_EFFECTS,
        )
        fit.equation.require("unconditional=True", accepted, "Its scores are not those of the data's rows.")


def _mean_effect(equation: FittedEquation) -> tuple[float, Array]:
    """ȳ − x̄′b and x̄ with absorbed effects; otherwise zeros."""
    regressors, whitening = equation.regressors, equation.whitening
    if whitening.effects is None:
        return 0.0, np.zeros(len(regressors))
    if not whitening.effects.has_constant:
        raise EstimationError(
            "Absorbed slopes alone have no mean effect, so margins gives only dydx and dyex after them."
        )
    weights = whitening.weights
    sums = equation.rows.total(
        lambda block: regressors(block).inner(np.ones(block.size) if weights is None else weights(block))
    )
    means = sums * whitening.scale / equation.nobs
    return equation.outcome_sums.mean - float(means @ equation.coefficients), means


def _inestimable(
    subject: MarginsSample,
    equation: FittedEquation,
    cells: Sequence[MarginSpec],
    jacobian: Array,
    sizes: Array,
    of_level: Array,
) -> Array:
    null, absorbed = equation.unidentified, set(subject.absorbed)
    allowed = _OFF_THE_SAMPLE * sizes @ np.abs(null)
    if null.size and cells[0].effect.kind == "margin":
        allowed += equation.predictor.rounding
    moves_effects = [
        cell.effect.column in absorbed or (bool(level) and not absorbed.isdisjoint(cell.at))
        for cell, level in zip(cells, of_level, strict=True)
    ]
    return (np.abs(jacobian @ null) > allowed).any(axis=1) | np.array(moves_effects)


def _with_effects(
    equation: FittedEquation, deviations: MatrixKernel, of_level: Array, mean_effect: float
) -> MatrixKernel:
    """A level varies with the effects that happen to be sampled, too."""
    if not of_level.any():
        return deviations
    fitted, linear, whitening = equation.fitted, equation.linear_prediction, equation.whitening

    def fill(block: Block) -> Matrix:
        share = (1.0 if whitening.weights is None else whitening.weights(block)) * whitening.scale / equation.nobs
        return Matrix.of(
            deviations(block).dense + np.outer(of_level, share * (fitted(block) - linear(block) - mean_effect))
        )

    return fill


def _covariance(fit: Fit, jacobian: Array, of_level: Array, more: MatrixKernel | None) -> tuple[Sandwich, list[str]]:
    equation, scores, effects = fit.equation, fit.equation.scores, fit.equation.whitening.effects
    clusters, notes, nested = list(scores.layout.clusters.values()), [], False
    if effects is not None and of_level.any():
        crossing = effects.crossing(clusters) if fit.meat.clusters else range(len(effects.terms))
        nested = any(one.has_constant and i not in crossing for i, one in enumerate(effects.terms))
        if nested and more is None:
            notes.append(
                "The clusters contain the absorbed effects, so these errors leave out the uncertainty of the mean "
                "effect, and can be zero. unconditional=True includes it."
            )
        if not (nested and len(clusters) == 1):  # where ȳ's score is zero in every cluster
            unit = np.sqrt(equation.whitening.scale / equation.nobs)
            scores = scores.with_effects(lambda block: np.full((1, block.size), unit))
            jacobian = np.column_stack([jacobian, of_level * unit])
    if more is not None:
        # In units of the estimates' own scores, so that the meat stays well scaled.
        sizes = row_lengths(jacobian @ scores.solution.bread_root)
        sizes[sizes == 0] = np.sqrt(equation.whitening.scale / equation.nobs)
        scores = TwoStepScores.of(scores, more, sizes)
        jacobian = np.column_stack([jacobian, np.diag(sizes)])
    sandwich = fit.inference.sandwich if scores is equation.scores else sandwich_of(scores, fit.covariance)
    sandwich = sandwich.transformed(jacobian)
    if sandwich.unrepaired is not None and sandwich.unrepaired.has_negative_variance.any():
        notes.append("The multiway variance of some of these was negative, and was repaired. Do not trust their tests.")
    return sandwich, notes


def _title(subject: MarginsSample, cell: MarginSpec, atmeans: bool) -> str:
    all_fixed = atmeans or set(subject.columns) <= set(cell.at)
    if cell.effect.kind == "margin":
        return "Adjusted predictions" if all_fixed else "Predictive margins"
    return "Conditional marginal effects" if all_fixed else "Average marginal effects"


def _lines_above(
    header: MarginsHeader,
    fit: Fit,
    subject: MarginsSample,
    cells: Sequence[MarginSpec],
    groups: Sequence[OverGroup],
    atmeans: bool,
    unconditional: bool,
) -> tuple[str, ...]:
    """The lines that Stata prints above the table."""
    first, effects = cells[0], list(dict.fromkeys(cell.effect.name for cell in cells))
    title, count = header.title, f"Number of obs = {header.nobs:,}"
    classical = fit.specification.estimator.classical_label
    model = classical if fit.covariance.dependence == HOMOSKEDASTIC else fit.meat.labels.label
    lines = [title + count.rjust(78 - len(title))]
    if not unconditional:
        lines.append(f"Model VCE: {model}")
    lines += ["", "Expression: Linear prediction, predict()"]
    if header.kind != "margin":
        lines.append(f"{HEADINGS[first.effect.kind]} wrt:  {' '.join(effects)}")
    if groups[0].levels:
        lines.append(f"Over:       {' '.join(groups[0].levels)}")
    same = {name: value for name, value in first.setting.items() if all(cell.setting[name] == value for cell in cells)}
    shown = [
        f"{name} = {settings.value_text(value)}{'' if name in first.at else ' (mean)'}" for name, value in same.items()
    ]
    if atmeans and len({*same, *first.at}) < len(subject.columns):
        shown.append("others at their means or shares")
    return (*lines, *(f"{'   ' if i else 'At:'} {text}" for i, text in enumerate(shown)))
