"""A fit's estimates in other units: standardized coefficients, and predictions of a log outcome in its own units."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.algebra.rows import Block, Stored, VectorKernel
from robustreg.coefficient_names import closing_bracket
from robustreg.errors import EstimationError, notes_on
from robustreg.estimation.equation import FittedEquation, Method, mean_and_squares
from robustreg.estimation.fit import Fit
from robustreg.formula.expressions.syntax import CALLED
from robustreg.inference.description import ModelDescription
from robustreg.inference.estimates import Estimates, estimates_of
from robustreg.inference.names import Names
from robustreg.inference.state import Inference, InheritedNotes, TableText
from robustreg.roles import Role

_LOGARITHM = re.compile(r"(?:(?:np|numpy)\.)?log\(")


def standardized(fit: Fit, description: ModelDescription, inherited_notes: InheritedNotes) -> Estimates:
    """The coefficients times sⱼ/s_y, where s is the standard deviation of a regressor or of the outcome."""
    equation, inference, names = fit.equation, fit.inference, fit.inference.names
    spanning = np.flatnonzero(0 if equation.constant is None else equation.constant)
    constants = {names.constant, names.labels[spanning[0]] if len(spanning) == 1 else None}  # under any name
    slopes = [j for j, label in enumerate(names.labels) if label not in constants]
    if not slopes:
        raise EstimationError("There is nothing to standardize: the model has only a constant.")
    deviations = _standard_deviations(equation)
    factors = deviations[:-1][equation.kept][slopes] / deviations[-1]
    labels, terms = (tuple(one[j] for j in slopes) for one in (names.labels, names.terms))
    order = tuple(name for name in names.order if name not in constants)
    notes = notes_on(fit.estimation_notes, {label: label for label in labels})
    notes += inherited_notes(np.eye(len(names.labels))[slopes], labels)
    rescaled = Inference(
        Names(labels, terms, names.omitted, order, names.identities),
        inference.params[slopes] * factors,
        inference.sandwich_of(slopes).transformed(np.diag(factors)),
        inference.use_t,
        TableText(equation.outcome_name, ("Standardized coefficients",), tuple(notes)),
    )
    quantity = "The coefficients are standardized: they are in standard deviations of the outcome and of the regressor."
    return estimates_of(rescaled, replace(description, quantity=quantity))


def _weights(equation: FittedEquation) -> VectorKernel | None:
    """The weights that the user gave. Those that GLS or FGLS derive say nothing about the population."""
    return Stored(Role.WEIGHTS) if Role.WEIGHTS in equation.sample.roles.given else None


def _standard_deviations(equation: FittedEquation) -> Array:
    """The weighted standard deviation of each regressor, and then of the outcome, up to a common factor."""
    regressors, outcome, weights = equation.regressors, equation.observed, _weights(equation)
    rows = equation.rows.for_width(len(regressors) + 1)

    def columns(block: Block) -> tuple[Array, Array]:
        values = np.vstack([regressors(block).toarray(), outcome(block)])
        return values, np.ones(block.size) if weights is None else weights(block)

    def sums(block: Block) -> Array:
        values, w = columns(block)
        return np.append(values @ w, w.sum())

    totals = rows.total(sums)
    means, units = totals[:-1] / totals[-1], np.abs(columns(rows.head())[0]).max(axis=1)
    units[units == 0] = 1.0  # dividing by the units keeps the squares within range

    def squares(block: Block) -> Array:
        values, w = columns(block)
        return np.square((values - means[:, None]) / units[:, None]) @ w

    return units * np.sqrt(rows.total(squares))


def smearing_factor(fit: Fit) -> float:
    """Duan's (1983) estimate of E[exp(ε)], the weighted mean of exp(e). The outcome must be a natural logarithm."""
    equation = fit.equation
    name, bound = equation.outcome_name, equation.sample.info.bound
    call = _LOGARITHM.match(name)
    expression = bound.expressions[bound.formula.outcome]
    is_users_own = call and call[0] == "log(" and expression.names.get(CALLED + "log", np.log) is not np.log
    if not call or closing_bracket(name, call.end() - 1) != len(name) or expression.program is None or is_users_own:
        raise EstimationError(
            f"retransform=True undoes a natural logarithm, so the outcome must be written log(...) or np.log(...) in "
            f"the formula, but it is {name}."
        )
    if equation.method == Method.BETWEEN:
        raise EstimationError("retransform=True needs each observation's residual, which the between regression lacks.")
    residual = equation.residual
    return mean_and_squares(equation.rows, lambda block: np.exp(residual(block)), _weights(equation))[0]
