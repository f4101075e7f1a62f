"""The plot of an event study."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from robustreg.comparison.labels import TableLabels
from robustreg.comparison.table import titled
from robustreg.inference.estimates import Estimates, inference_of
from robustreg.plots.event_time import TimeAxis, event_study_term
from robustreg.report import plotting


def event_study(
    fits: Estimates | Iterable[Estimates] | Mapping[str, Estimates],
    term: str | None = None,
    *,
    band: bool = True,
    alpha: float = 0.05,
    labels: Mapping[str, str] | pd.Series | None = None,
    ax: plotting.Axes | None = None,
) -> plotting.Axes:
    """The coefficients of an `i` term over time, with the reference period at zero.

    Parameters
    ----------
    fits : a fit, a list, or a dict by title
        Or `Estimates` whose rows are named as `rel[-2]`.
    term : str, optional
        The term or its variable, if the fit has several.
    band : bool
        Whether to draw `conf_band`, which holds for all periods together, behind the pointwise intervals.
    alpha : float
    labels : dict, optional
        Words for the time variable, the outcome and the periods, by name.
    ax : matplotlib axes, optional
    """
    columns, words = titled(fits), TableLabels.of(labels).typed
    paths = [event_study_term(fit, term) for fit in columns.values()]
    axis = TimeAxis.of(paths)
    ax = plotting.axes(ax)
    width = min(7.0, 170 / len(axis.at) / len(paths))
    for i, ((title, fit), path) in enumerate(zip(columns.items(), paths, strict=True)):
        names, (color, _, marker) = list(path.names.values()), plotting.series_style(i)
        shift = (i - (len(paths) - 1) / 2) * axis.step * min(0.22, 0.7 / len(paths))
        x, zeros = axis.places(path.names) + shift, axis.places(path.references) + shift
        if band:
            joint = fit.conf_band(names, alpha).loc[names]
            ax.vlines(x, joint[0], joint[1], color=color, alpha=0.22, linewidth=width)
        each = fit.conf_int(alpha).loc[names]
        ax.vlines(x, each[0], each[1], color=color, linewidth=1.2)
        ax.plot(x, fit.params[names], marker, color=color, markersize=5, label=plotting.literal(title))
        ax.plot(zeros, np.zeros(len(zeros)), marker, color=color, markersize=5, markerfacecolor="white")
    ax.axhline(0, color="0.4", linewidth=0.8, zorder=1)
    _mark_time(ax, axis, words)
    outcomes = {inference_of(fit).text.outcome for fit in columns.values()}
    outcome = outcomes.pop() if len(outcomes) == 1 else ""
    ax.set_ylabel(plotting.literal(f"Effect on {words.get(outcome, outcome)}" if outcome else "Estimate"))
    if len(paths) > 1:
        # Matplotlib's own choice of a place avoids the points, but not their intervals.
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    percent = f"{100 * (1 - alpha):g}%"
    key = f"Lines: {percent} intervals."
    if band:
        key += f" Bars: {percent} band for all periods together."
    return plotting.finished(ax, key)


def _mark_time(ax: plotting.Axes, axis: TimeAxis, words: Mapping[str, str]) -> None:
    if axis.event is not None:
        ax.axvline(axis.event, color="0.6", linewidth=0.8, linestyle=(0, (4, 3)), zorder=1)
    ticks = axis.ticks(words)
    ax.set_xticks(list(ticks), [plotting.literal(text) for text in ticks.values()])
    ax.set_xlabel(plotting.literal(words.get(axis.variable, axis.variable)))
