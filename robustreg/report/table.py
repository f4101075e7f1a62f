"""`Table`: what every result prints as, and the way to each format."""

from __future__ import annotations

import importlib
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from robustreg.attribute_hints import AttributeHints
from robustreg.errors import RobustregError
from robustreg.report.cells import Heading, Row, text_of
from robustreg.report.files import replace_file
from robustreg.report.formats import latex, sheets, text, web
from robustreg.report.layout import TableLayout, lines_of


@dataclass(frozen=True, repr=False)
class Table(AttributeHints):
    """A finished table. `str()` and the REPL show its text, and notebooks its HTML."""

    header: Sequence[Row]
    sections: Sequence[Iterable[Row | Heading]]
    """Groups of rows, with a rule between groups. Short rows are padded. They are not read if `text` will do."""
    above: Sequence[str] = ()
    notes: Sequence[str] = ()
    text: str | None = None
    """A layout to use as text, in place of the generic one. The notes follow it."""
    frame: pd.DataFrame | Callable[[], pd.DataFrame] = field(default=pd.DataFrame, compare=False)
    """Its numbers, or a function that makes them when they are asked for."""
    below: Sequence[str] = ()
    """Lines that `text` holds already, and other formats put before the notes."""
    spanners: Sequence[tuple[str, int]] = ()
    """Headings over the header, each with its number of columns."""
    caption: str | None = None
    label: str | None = None

    def __post_init__(self) -> None:
        for option, value in ("caption", self.caption), ("label", self.label):
            if not isinstance(value, str | None):
                raise TypeError(f"{option} must be text, not {value!r}.")
        if self.label is not None and not re.fullmatch(r"[\w:./+ -]+", self.label):
            raise RobustregError(
                f"label is a key for LaTeX's \\ref, such as 'tab:wages', not {self.label!r}. For a title, use caption=."
            )

    def _layout(self) -> TableLayout:
        lines = lines_of(self.spanners, self.header, self.sections)
        return TableLayout(lines, self.above, [*self.below, *self.notes], self.caption, self.label)

    def to_frame(self) -> pd.DataFrame:
        """The table's numbers, unrounded."""
        frame = self.frame() if callable(self.frame) else self.frame.copy()
        frame.index, frame.columns = frame.index.copy(deep=True), frame.columns.copy(deep=True)  # tables share these
        return frame

    def as_text(self) -> str:
        """The table as plain text."""
        return text.as_text(self._layout()) if self.text is None else text.with_notes(self.text, self.notes)

    def as_html(self) -> str:
        """The table as an HTML fragment."""
        return web.as_html(self._layout())

    def as_latex(self) -> str:
        """The table for the booktabs package: one `tabular`, or with a caption or a label a whole `table`."""
        return latex.as_latex(self._layout())

    def as_markdown(self) -> str:
        """The table as a Markdown pipe table."""
        return text.as_markdown(self._layout())

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the table to a file. If that fails, an existing file stays as it was.

        Parameters
        ----------
        path : str or Path
            Its suffix gives the format: .tex, .md, .html, .txt, .csv, or with the extra `office` .xlsx and .docx.
        """
        replace_file(path, self._content(Path(path).suffix.lower()))

    def _content(self, suffix: str) -> bytes:
        match suffix:
            case ".tex":
                return self.as_latex().encode()
            case ".md":
                return f"{self.as_markdown()}\n".encode()
            case ".html" | ".htm":
                return web.as_page(self._layout()).encode()
            case ".txt":
                return f"{self.as_text()}\n".encode()
            case ".csv":
                return sheets.as_csv(self._layout())
            case ".xlsx":
                _require("openpyxl", "openpyxl", suffix)
                return sheets.as_xlsx(self._layout())
            case ".docx":
                _require("docx", "python-docx", suffix)
                from robustreg.report.formats.word import as_docx

                return as_docx(self._layout())
        raise RobustregError(
            f"A table cannot be written as {suffix or 'a file with no suffix'}. "
            "End the name in .tex, .md, .html, .txt, .csv, .xlsx or .docx."
        )

    def __str__(self) -> str:
        return self.as_text()

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return self.as_html()


def _require(module: str, package: str, suffix: str) -> None:
    try:
        importlib.import_module(module)
    except ImportError:
        raise ImportError(
            f"Writing {suffix} needs {package}. Run `pip install {package}`, or install the extra robustreg[office] "
            'with `pip install ".[office]"` in a clone.'
        ) from None


def notes_of(notes: str | Iterable[str] | None) -> list[str]:
    """The user's notes: none, one or several."""
    if not isinstance(notes, Iterable | None):
        raise TypeError(f"notes must be text or a list of texts, not {notes!r}.")
    return [] if notes is None else [text_of(note) for note in ([notes] if isinstance(notes, str) else notes) if note]


class Printable(AttributeHints, ABC):
    """A result that shows itself as a table, in the terminal and in notebooks."""

    @abstractmethod
    def summary(self) -> Table: ...

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
