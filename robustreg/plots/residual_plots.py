"""Diagnostic plots of residuals."""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy import special

from robustreg.errors import choose
from robustreg.report import plotting
from robustreg.results.base import Results, fit_of

_MOST_POINTS = 20_000


def residuals(
    fit: Results, *, kind: Literal["fitted", "scale", "qq", "order"] = "fitted", ax: plotting.Axes | None = None
) -> plotting.Axes:
    """A diagnostic plot of a `fit`'s whitened residuals, on `ax` if it is given.

    `kind` is "fitted" (against the fitted values, as Stata's `rvfplot`), "scale" (the root of their size
    against the fitted values, which shows heteroskedasticity), "qq" (against normal quantiles) or "order"
    (in the order of the rows). The line joins means over bins of equal counts. Of more than 20,000 points an
    evenly spaced selection is drawn.
    """
    kind = choose("kind", kind, ("fitted", "scale", "qq", "order"))
    equation = fit_of(fit, "plots.residuals").equation
    equation.refuse_perfect_fit("plots.residuals")
    rows, whitening = equation.rows.in_memory("plots.residuals"), equation.whitening
    e = rows.gather(equation.whitened_residual if whitening.precisions or whitening.whitener else equation.residual)
    if kind == "qq":
        x, y = special.ndtri((np.arange(len(e)) + 0.5) / len(e)), np.sort(e) / fit.rmse
        titles = "Normal quantile", "Residual / root MSE"
    elif kind == "order":
        x, y, titles = rows.positions(), e, ("Row", "Residual")
    else:
        x, y = rows.gather(equation.fitted), e if kind == "fitted" else np.sqrt(np.abs(e) / fit.rmse)
        titles = (f"Fitted {equation.outcome_name}", "Residual" if kind == "fitted" else "√|residual / root MSE|")

    ax = plotting.axes(ax)
    drawn = np.linspace(0, len(x) - 1, min(len(x), _MOST_POINTS)).astype(int)
    ax.scatter(x[drawn], y[drawn], s=14 if len(x) < 1000 else 5, alpha=0.6 if len(x) < 1000 else 0.3, linewidths=0)
    if kind == "qq":
        ax.axline((0, 0), slope=1, color="0.4", linewidth=0.8)
    else:
        bins = np.array_split(np.argsort(x, kind="stable"), max(1, min(20, len(x) // 15)))
        ax.plot([x[part].mean() for part in bins], [y[part].mean() for part in bins], color="C3")
        if kind != "scale":
            ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set(xlabel=plotting.literal(titles[0]), ylabel=titles[1])
    return ax
