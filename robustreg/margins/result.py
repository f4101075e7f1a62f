"""`Margins`: estimates that know the settings they were made for."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from robustreg.inference.estimates import Estimates
from robustreg.inference.state import Inference
from robustreg.margins.profile import Profile
from robustreg.report import plotting
from robustreg.report.cells import one_line
from robustreg.report.selection import Patterns
from robustreg.report.table import Table


class Margins(Estimates):
    """What `Results.margins` returns. It goes into `lincom`, `wald_test`, `compare` and `save` as any `Estimates`."""

    def __init__(self, inference: Inference, grid: Mapping[str, Sequence[Hashable]], heading: str, label: str) -> None:
        self._inference, self._grid, self._heading, self._label = inference, grid, heading, label

    @property
    def grid(self) -> pd.DataFrame:
        """On the same index: `variable`, `level`, and a column for each of `at` and `over`."""
        frame = pd.DataFrame({name: list(values) for name, values in self._grid.items()}, self._index())
        return frame.assign(level=pd.Series(self._grid["level"], frame.index, dtype=object))

    def summary(self, alpha: float = 0.05, *, keep: Patterns = None, drop: Patterns = None) -> Table:
        """Stata's table, with intervals of level 1 − alpha; `keep` and `drop` choose its rows."""
        above = self._inference.text.above
        table, notes, frame = self._shown(alpha, self._label, keep, drop)
        table = replace(table, outcome="", heading=self._heading)
        text = "\n".join([*map(one_line, above), "", *table.text()])
        lines = [
            " ".join(line.replace("Number of obs", ". Number of obs").split()).replace(" .", ".")
            for line in above
            if line
        ]
        return Table([table.header()], [table], lines, notes, text, frame)

    def plot(self, x: str | None = None, ax: plotting.Axes | None = None, *, alpha: float = 0.05) -> plotting.Axes:
        """Draw the profile with its intervals, a line for each other setting: Stata's `marginsplot`.

        Parameters
        ----------
        x : a column of `at` or `over`, optional
            By default the one with the most values; without any, the effects themselves.
        ax : matplotlib axes, optional
        alpha : float
        """
        frame = self.summary_frame(alpha)
        profile = Profile.of(self._grid, x)
        ax = plotting.axes(ax)
        profile.draw(ax, frame)
        outcome = self._inference.text.outcome
        if self._heading == "Margin":
            title = f"Predicted {outcome}"
        else:
            what = "Effect" if profile.effect is None else f"Effect of {profile.effect}"
            title = f"{what} on {outcome} ({self._heading})"
            ax.axhline(0, color="0.5", linewidth=0.8, zorder=1)
        ax.set_ylabel(plotting.literal(title))
        return plotting.finished(ax, f"With {100 * (1 - alpha):g}% intervals.")


def parts_of(margins: Margins) -> tuple[Mapping[str, Sequence[Hashable]], str, str]:
    """What it holds beyond its estimates, as its constructor takes them."""
    return margins._grid, margins._heading, margins._label
