"""What the fits warn of, in words for the reader of a table: the option `cautions`.

A fit's note advises the analyst, and names code. Its `caution` states only the problem, as a clause. A table prints
each caution once, after the rows and columns that it concerns: "For Age in (2) and (3), the instruments are weak".
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

from robustreg.coefficient_names import STATA_CONSTANT
from robustreg.errors import Note, VerbatimNote, notes_on, warn
from robustreg.inference.estimates import Estimates, description_of, inference_of
from robustreg.report.cells import joined

_OLD_CAUTION = re.compile("omitted because|instruments are .*weak|too small|rests? on|no standard error|fit is perfect")
"""Results saved by 0.1.0 do not say which coefficients a note concerns, so these go with any."""
_MOST_LABELS = 3
_END_OF_SENTENCE = re.compile(r"(?<=\.) (?=[A-Z])")
_ADVICE = re.compile(r"\w[=(_]|robustreg|\b[Uu]se\b")

_Places: TypeAlias = dict[str, dict[str, None]]
"""The labels of some rows, by column."""


@dataclass
class Cautions:
    """The cautions of one table, collected column by column."""

    are_printed: bool
    _shown: _Places = field(default_factory=dict)
    _clauses: dict[str, _Places] = field(default_factory=dict)
    _sentences: dict[str, dict[str, None]] = field(default_factory=dict)
    """The columns of each note that has no clause."""
    _advice: dict[str, dict[str, None]] = field(default_factory=dict)
    """The columns of each note in its own words."""

    def __post_init__(self) -> None:
        if not isinstance(self.are_printed, bool):
            raise TypeError(f"cautions must be True or False, not {self.are_printed!r}.")

    def add_fit(self, column: str, fit: Estimates, labels: Mapping[str, str], cell: str = "") -> None:
        """Add a fit's notes on the coefficients that are shown. `labels` has the label of each by its name.

        If the fit fills only one cell of the column, `cell` is the name of that cell.
        """
        if labels:
            self._shown.setdefault(column, {}).update(dict.fromkeys(labels.values()))
        names = inference_of(fit).names
        for note in notes_on(fit.notes, {name: names.shown(name) for name in labels}):
            if isinstance(note, Note) and note.about:
                self._add(column, note, {name: labels[name] for name in labels if name in note.about}, cell)
            elif not description_of(fit).has_sample_notes or (not names.identities and _OLD_CAUTION.search(note)):
                self._add(column, note, labels if cell else {}, cell)

    def add_row(self, column: str, label: str, notes: Iterable[str], cell: str = "") -> None:
        """Add the notes of an estimate or a test that has a row of its own."""
        self._shown.setdefault(column, {})[label] = None
        for note in notes:
            about = note.about if isinstance(note, Note) else ()
            self._add(column, note, dict.fromkeys(about or [""], label), cell)

    def _add(self, column: str, note: str, labels: Mapping[str, str], cell: str) -> None:
        self._advice.setdefault(note, {})[cell or column] = None
        if isinstance(note, Note) and note.caution:
            self._clauses.setdefault(note.caution, {}).setdefault(column, {}).update(dict.fromkeys(labels.values()))
        else:
            self._sentences.setdefault(_sentences_of(note, labels), {})[cell or column] = None

    def notes(self) -> list[str]:
        """The table's notes. If cautions are not printed there are none, and the fits' own words are warnings."""
        if not self.are_printed:
            for note, columns in self._advice.items():
                warn(f"The table leaves out a caution on {_and(list(columns))}: {note}")
            return []
        return [
            *(self._sentence(clause, places) for clause, places in self._clauses.items()),
            *(joined(": ", [joined(", ", columns), text]) for text, columns in self._sentences.items()),
        ]

    def _sentence(self, clause: str, places: _Places) -> str:
        """The clause after the rows and columns that it concerns. If they are many, it does not name each cell."""
        columns_by_rows: dict[tuple[str, ...], list[str]] = {}
        for column, labels in places.items():
            is_whole = len(labels) > _MOST_LABELS and labels == self._shown[column]
            columns_by_rows.setdefault(() if is_whole else tuple(labels), []).append(column)
        if len(columns_by_rows) == 1 or sum(len(rows) or _MOST_LABELS for rows in columns_by_rows) <= _MOST_LABELS:
            phrases = [self._phrase(rows, columns) for rows, columns in columns_by_rows.items()]
        else:
            labelled = dict.fromkeys(label for labels in places.values() for label in labels)
            phrases = [joined("", ["some estimates of ", self._phrase(list(labelled), list(places))])]
        return joined("", ["For ", joined(", and for ", phrases), f", {clause}."])

    def _phrase(self, rows: Sequence[str], columns: Sequence[str]) -> str:
        what = _and(rows, _MOST_LABELS, "other rows") if rows else "all estimates"
        return what if self._shown.keys() <= set(columns) else joined(" in ", [what, _and(columns)])


def _sentences_of(note: str, labels: Mapping[str, str]) -> str:
    """A note that has no clause: its first two sentences, unless the second is advice; or all of a verbatim one."""
    if isinstance(note, VerbatimNote):
        new = [label for name, label in labels.items() if label not in (name, STATA_CONSTANT)]
        more = [" (This concerns ", joined(", ", new), ".)"] if 0 < len(new) <= _MOST_LABELS else []
        return joined("", [note, *more])
    labelled = note.narrowed(labels) if isinstance(note, Note) and note.about else note
    first, *others = _END_OF_SENTENCE.split(labelled)
    return " ".join([first, *(sentence for sentence in others[:1] if not _ADVICE.search(sentence))])


def _and(texts: Sequence[str], most: int = 8, others: str = "other columns") -> str:
    """Texts as "a, b and c". If there are more than `most`, the last ones are only counted."""
    *first, last = texts if len(texts) <= most else [*texts[: most - 1], f"{len(texts) - most + 1:,} {others}"]
    return joined(" and ", [joined(", ", first), last]) if first else last
