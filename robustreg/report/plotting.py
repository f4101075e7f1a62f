"""The only module that imports matplotlib, which is optional, with the style that all plots share."""

from __future__ import annotations

from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Run `pip install matplotlib`, or install the extra robustreg[plot] with "
            '`pip install ".[plot]"` in a clone.'
        ) from None
    return matplotlib.pyplot


def axes(ax: Axes | None, height: float = 4.0) -> Axes:
    """The given axes, or those of a new figure."""
    return pyplot().subplots(figsize=(6.4, height), layout="constrained")[1] if ax is None else ax


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


class Style(NamedTuple):
    color: str
    line: str
    marker: str


_COLORS = ("#1f3b63", "#b5442e", "#2e7d5b", "#c58b1b", "#6b4c9a", "#3c8fb0", "#555555")


def series_style(position: int) -> Style:
    """Series differ in line and marker as well as in color, so that they can be told apart in print."""
    return Style(_COLORS[position % 7], ("-", "--", "-.", ":")[position % 4], "osD^v"[position % 5])


def finished(ax: Axes, legend: str) -> Axes:
    """Remove the top and right spines, as journals do, and add a line below the plot that says what is drawn."""
    ax.spines[["top", "right"]].set_visible(False)
    below = ax.annotate(legend, (0.5, 0), (0, -5), xycoords=ax.xaxis.label, textcoords="offset points")
    below.set(ha="center", va="top", fontsize="small", color="0.35")
    return ax
