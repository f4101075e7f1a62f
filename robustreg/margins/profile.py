"""Margins laid out for a plot: one setting along the axis, and a line for each combination of the others."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from robustreg.errors import RobustregError, listing, suggestion
from robustreg.margins.settings import value_text
from robustreg.report import plotting

_MOST_BARS = 9
"""A profile with more points gets a band."""


@dataclass(frozen=True)
class Profile:
    x: str | None
    """The setting along the axis. Without one, the effects themselves stand there."""
    across: Sequence[Hashable]
    """Each row's value on the axis."""
    keys: Sequence[str]
    """Each row's line, as the legend names it."""
    effect: str | None
    """The effect that all the lines show, if it is one."""

    @classmethod
    def of(cls, grid: Mapping[str, Sequence[Hashable]], x: str | None) -> Profile:
        settings = dict(grid)
        pairs = zip(settings.pop("variable"), settings.pop("level"), strict=True)
        effects = [str(name or "") + ("" if level is None else f" = {value_text(level)}") for name, level in pairs]
        if x is not None and x not in settings:
            raise RobustregError(
                f"x must be a column of at or over: {listing(settings) or 'there is none'}.{suggestion(x, settings)}"
            )
        x = x or max(settings, key=lambda name: len(set(settings[name])), default=None)
        if x is None:
            return cls(None, effects, [""] * len(effects), None)
        across = settings.pop(x)
        several = len(set(effects)) > 1
        varying = {name: values for name, values in settings.items() if len(set(values)) > 1}
        keys = []
        for i, effect in enumerate(effects):
            words = [f"{name} = {value_text(values[i])}" for name, values in varying.items()]
            keys.append(", ".join([effect, *words] if several else words))
        return cls(x, across, keys, None if several else effects[0])

    def draw(self, ax: plotting.Axes, frame: pd.DataFrame) -> None:
        """The rows of a `summary_frame`, with the horizontal axis and the legend."""
        lines, ticks = list(dict.fromkeys(self.keys)), list(dict.fromkeys(self.across))
        numeric = len(ticks) > 2 and all(isinstance(value, Real) and not isinstance(value, bool) for value in ticks)
        places = np.array(self.across if numeric else [ticks.index(value) for value in self.across], dtype=float)
        dodge = 0.08 * np.diff(np.unique(places)).min(initial=1.0) / max(1, len(lines) - 1) ** 0.5
        for i, key in enumerate(lines):
            rows = [j for j in np.argsort(places, kind="stable") if self.keys[j] == key]
            b, low, high = frame.iloc[rows][["coef", "ci_lower", "ci_upper"]].to_numpy().T
            color, line, marker = plotting.series_style(i)
            label = plotting.literal(key)
            if numeric and len(rows) > _MOST_BARS:
                ax.plot(places[rows], b, color=color, linestyle=line, label=label)
                ax.fill_between(places[rows], low, high, color=color, alpha=0.18, linewidth=0)
            else:
                at = places[rows] + dodge * (i - (len(lines) - 1) / 2)
                line = "none" if self.x is None else line
                ax.plot(at, b, color=color, linestyle=line, linewidth=1, marker=marker, markersize=5, label=label)
                ax.vlines(at, low, high, color=color, linewidth=1)
        if not numeric or len(ticks) <= _MOST_BARS:
            words = [plotting.literal(value_text(value)) for value in ticks]
            ax.set_xticks([places[self.across.index(value)] for value in ticks], words)
        if not numeric:
            ax.set_xlim(-0.5, len(ticks) - 0.5)
        ax.set_xlabel(plotting.literal(self.x or ""))
        if len(lines) > 1:
            ax.legend(frameon=False)
