"""Margins by the delta method: V = J V_b J′, where J is the Jacobian of the margins with respect to b."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from robustreg.algebra.effects.joint import FixedEffects
from robustreg.algebra.matrix import Array, Matrix
from robustreg.algebra.rows import Block, MatrixKernel, is_nested
from robustreg.algebra.vectors import row_lengths
from robustreg.covariance.assemble import sandwich_of
from robustreg.covariance.base import ESTIMATED, HOMOSKEDASTIC, KNOWN, ROBUST
from robustreg.covariance.influence import TwoStepScores
from robustreg.covariance.sandwich import Sandwich
from robustreg.covariance.survey import Survey
from robustreg.errors import EstimationError, Note, listing, warn
from robustreg.estimation.equation import FittedEquation, Method
from robustreg.estimation.fit import Fit
from robustreg.inference.state import Inference, InheritedNotes, TableText
from robustreg.margins import settings
from robustreg.margins.absorbed_columns import OVER_NOTE, main_effect_notes
from robustreg.margins.averages import Averages
from robustreg.margins.derived_columns import derived_column_notes
from robustreg.margins.log_outcome import log_outcome_notes
from robustreg.margins.result import HEADINGS, Margins, MarginsHeader
from robustreg.margins.sample import MarginsSample
from robustreg.margins.settings import MarginKind, MarginSpec, OverGroup

_ESTIMABILITY_TOLERANCE = 1e-7
"""The relative error that numerical derivatives or float32 may leave in J·n, for a null vector n of X."""
_CANCELLATION = 1e-12


def margins(
    fit: Fit,
    requested: Mapping[MarginKind, settings.ColumnNames],
    at: settings.At,
    over: settings.ColumnNames,
    atmeans: bool,
    unconditional: bool,
    inherited_notes: InheritedNotes,
) -> Margins:
    """Compute the margins of a fit. `Results.margins` documents the arguments."""
    equation = fit.equation
    _check_supported(fit, atmeans, unconditional)
    sample = MarginsSample(*equation.prediction_basis)
    sample.estimation_sample.rows.in_memory("margins")
    groups, effects = settings.groups_of(sample, over), settings.effects_of(sample, requested)
    limit = settings.MAX_UNCONDITIONAL_MARGINS if unconditional else settings.MAX_MARGINS
    at_values = settings.settings_of(sample, at, len(effects) * len(groups), limit)
    specs = settings.specs_of(sample, effects, at_values, groups, atmeans)
    needs_prediction = effects[0].kind not in ("dydx", "dyex")
    mean_effect, means = mean_effect_of(equation) if needs_prediction else (0.0, np.zeros(len(equation.coefficients)))
    averages = Averages(sample, specs, groups, equation.coefficients, mean_effect, atmeans)
    values, gradients = averages.compute()
    jacobian, sizes, mean_gradient = jacobian_of(equation, gradients, means)
    inestimable = inestimable_margins(sample, equation, specs, jacobian, sizes, mean_gradient)
    influence = (
        _with_sampled_effects(equation, averages.deviations(values), mean_gradient, mean_effect)
        if unconditional
        else None
    )
    sandwich, notes = covariance_of(
        fit, jacobian[:, equation.kept], mean_gradient, influence, remedy="unconditional=True includes it."
    )
    estimable = [spec for spec, is_inestimable in zip(specs, inestimable, strict=True) if not is_inestimable]
    warnings = [
        *averages.notes,
        *log_outcome_notes(sample, equation.outcome_name, effects[0].kind),
        *derived_column_notes(sample, estimable),
        *main_effect_notes(sample, equation, estimable),
    ]
    for note in warnings:
        warn(note)
    names, notes = settings.names_of(specs, groups), [*warnings, *notes]
    if len(groups) > 1 and mean_gradient.any():
        notes.append(OVER_NOTE)
    notes += inherited_notes(jacobian[:, equation.kept] * ~inestimable[:, None], names.labels)
    if inestimable.any():
        labels = np.array(names.labels, dtype=object)[inestimable]
        notes.append(
            Note(
                f"Not estimable, because of an empty cell or a collinear or absorbed variable: {listing(labels)}.",
                labels,
            )
        )
        sandwich = sandwich.without(inestimable)
    if unconditional and (atmeans or any(spec.at != specs[0].at for spec in specs[: len(groups)])):
        notes.append("The standard errors treat the means and other statistics at which variables are set as fixed.")
    label = "Unconditional" if unconditional else "Delta-method"
    header = MarginsHeader(effects[0].kind, _title(sample, specs[0], atmeans), sample.estimation_sample.nobs, label)
    above = _lines_above(header, fit, sample, specs, groups, atmeans, unconditional)
    text = TableText(equation.outcome_name, above, tuple(notes))
    values[inestimable] = 0.0
    lost = tuple(np.flatnonzero(inestimable).tolist())
    inference = Inference(names, values, sandwich, fit.inference.use_t, text, lost)
    return Margins(inference, settings.grid_of(specs, groups), header)


def _check_supported(fit: Fit, atmeans: bool, unconditional: bool) -> None:
    for name, value in (("atmeans", atmeans), ("unconditional", unconditional)):
        if not isinstance(value, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, not {value!r}.")
    if fit.equation.sample.info.bound.numeric:
        raise EstimationError(
            "margins needs a formula, to tell how the regressors depend on the data. Use from_formula."
        )
    fit.covariance.require("margins", (*ESTIMATED, KNOWN), "Fit the model with another covariance (cov_type=) first.")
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
        fit.equation.require("unconditional=True", accepted, "Its scores do not correspond to single observations.")


def mean_effect_of(equation: FittedEquation) -> tuple[float, Array]:
    """The mean fixed effect ȳ − x̄′b, and the regressors' means x̄. Both are zero without fixed effects."""
    regressors, whitening = equation.regressors, equation.whitening
    if whitening.effects is None:
        return 0.0, np.zeros(len(regressors))
    if not whitening.effects.has_constant:
        raise EstimationError(
            "The model absorbs slopes but no intercepts, so it has no mean fixed effect to use in predictions. Use "
            "dydx or dyex."
        )
    means = regressor_means(equation)
    return equation.outcome_sums.mean - float(means @ equation.coefficients), means


def regressor_means(equation: FittedEquation) -> Array:
    """The weighted mean of each regressor in the estimation sample."""
    regressors, weights = equation.regressors, equation.whitening.weights
    sums = equation.rows.total(
        lambda block: regressors(block).inner(np.ones(block.size) if weights is None else weights(block))
    )
    return sums * equation.whitening.scale / equation.nobs


def jacobian_of(equation: FittedEquation, gradients: Array, means: Array) -> tuple[Array, Array, Array]:
    """The Jacobian with respect to b, the size of its entries before they cancel, and the gradient in ȳ."""
    mean_gradient = gradients[:, -1] * (equation.whitening.effects is not None)
    jacobian = gradients[:, :-1] - np.outer(mean_gradient, means)
    sizes = np.abs(gradients[:, :-1]) + np.abs(np.outer(mean_gradient, means))
    jacobian[np.abs(jacobian) < _CANCELLATION * sizes] = 0.0
    return jacobian, sizes, mean_gradient


def inestimable_margins(
    sample: MarginsSample,
    equation: FittedEquation,
    specs: Sequence[MarginSpec],
    jacobian: Array,
    sizes: Array,
    mean_gradient: Array,
) -> Array:
    """Which margins are not estimable: their gradient is outside the row space of X, or they change a fixed effect."""
    null, absorbed = equation.unidentified, set(sample.absorbed_columns)
    allowed = _ESTIMABILITY_TOLERANCE * sizes @ np.abs(null)
    if null.size and specs[0].effect.kind == "margin":
        allowed += equation.predictor.rounding
    moves_effects = [
        spec.effect.column in absorbed or (bool(gradient) and not absorbed.isdisjoint(spec.at))
        for spec, gradient in zip(specs, mean_gradient, strict=True)
    ]
    return (np.abs(jacobian @ null) > allowed).any(axis=1) | np.array(moves_effects)


def _with_sampled_effects(
    equation: FittedEquation, deviations: MatrixKernel, mean_gradient: Array, mean_effect: float
) -> MatrixKernel:
    """Add wᵢ(αᵢ − ᾱ)/Σw to each row's influence, because a prediction varies with the sampled fixed effects α."""
    if not mean_gradient.any():
        return deviations
    fitted, linear, whitening = equation.fitted, equation.linear_prediction, equation.whitening

    def kernel(block: Block) -> Matrix:
        share = (1.0 if whitening.weights is None else whitening.weights(block)) * whitening.scale / equation.nobs
        return Matrix.of(
            deviations(block).dense + np.outer(mean_gradient, share * (fitted(block) - linear(block) - mean_effect))
        )

    return kernel


def covariance_of(
    fit: Fit, jacobian: Array, mean_gradient: Array, influence: MatrixKernel | None = None, *, remedy: str
) -> tuple[Sandwich, list[str]]:
    """The margins' covariance and its notes. For unconditional margins, `influence` adds the regressors' sampling."""
    equation, scores, effects = fit.equation, fit.equation.scores, fit.equation.whitening.effects
    clusters, notes, nested = list(scores.layout.clusters.values()), [], False
    if effects is not None and mean_gradient.any():
        crossing = _crossing_effects(fit, effects)
        nested = any(term.has_constant and i not in crossing for i, term in enumerate(effects.terms))
        if nested and influence is None:
            notes.append(
                f"The fixed effects are nested in the {'PSUs' if fit.meat.survey else 'clusters'}, so these standard "
                f"errors omit the uncertainty of the mean fixed effect, and can be zero. {remedy}"
            )
        if not (nested and len(clusters) == 1):  # where ȳ's score is zero in every cluster
            unit = np.sqrt(equation.whitening.scale / equation.nobs)
            scores = scores.with_effects(lambda block: np.full((1, block.size), unit))
            jacobian = np.column_stack([jacobian, mean_gradient * unit])
    if influence is not None:
        # In units of the estimates' own scores, so that the meat stays well scaled.
        sizes = row_lengths(jacobian @ scores.solution.bread_root)
        sizes[sizes == 0] = np.sqrt(equation.whitening.scale / equation.nobs)
        scores = TwoStepScores.of(scores, influence, sizes)
        jacobian = np.column_stack([jacobian, np.diag(sizes)])
    sandwich = fit.inference.sandwich if scores is equation.scores else sandwich_of(scores, fit.covariance)
    sandwich = sandwich.transformed(jacobian)
    return sandwich, notes + sandwich.repair_notes()


def _crossing_effects(fit: Fit, effects: FixedEffects) -> Sequence[int]:
    """The positions of the fixed effects that are not nested in the fit's clusters or PSUs."""
    layout = fit.equation.scores.layout
    if isinstance(fit.covariance, Survey) and (psus := fit.covariance.design(layout).psus) is not None:
        levels = layout.rows.in_memory("margins").whole()
        return [i for i, term in enumerate(effects.terms) if not is_nested(levels[term.key], psus)]
    return effects.crossing(list(layout.clusters.values()) if fit.meat.clusters else [])


def _title(sample: MarginsSample, spec: MarginSpec, atmeans: bool) -> str:
    all_fixed = atmeans or set(sample.columns) <= set(spec.at)
    if spec.effect.kind == "margin":
        return "Adjusted predictions" if all_fixed else "Predictive margins"
    return "Conditional marginal effects" if all_fixed else "Average marginal effects"


def title_lines(header: MarginsHeader, fit: Fit, unconditional: bool = False) -> list[str]:
    """The first lines that Stata prints above any table of margins."""
    title, count = header.title, f"Number of obs = {header.nobs:,}"
    classical = fit.specification.estimator.classical_label
    model = classical if fit.covariance.dependence == HOMOSKEDASTIC else fit.meat.labels.label
    lines = [title + count.rjust(78 - len(title))]
    if not unconditional:
        lines.append(f"Model VCE: {model}")
    return [*lines, "", "Expression: Linear prediction, predict()"]


def _lines_above(
    header: MarginsHeader,
    fit: Fit,
    sample: MarginsSample,
    specs: Sequence[MarginSpec],
    groups: Sequence[OverGroup],
    atmeans: bool,
    unconditional: bool,
) -> tuple[str, ...]:
    """The lines that Stata prints above the table."""
    first, effects = specs[0], list(dict.fromkeys(spec.effect.name for spec in specs))
    lines = title_lines(header, fit, unconditional)
    if header.kind != "margin":
        lines.append(f"{HEADINGS[first.effect.kind]} wrt:  {' '.join(effects)}")
    if groups[0].levels:
        lines.append(f"Over:       {' '.join(groups[0].levels)}")
    shared = {
        name: value for name, value in first.setting.items() if all(spec.setting[name] == value for spec in specs)
    }
    shown = [
        f"{name} = {settings.value_text(value)}{'' if name in first.at else ' (mean)'}"
        for name, value in shared.items()
    ]
    if atmeans and len({*shared, *first.at}) < len(sample.columns):
        shown.append("others at their means or shares")
    return (*lines, *(f"{'   ' if i else 'At:'} {text}" for i, text in enumerate(shown)))
