"""The notes under a comparison, about the coefficients that it shows."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from robustreg.coefficient_names import UNKNOWN_BASE, normalized_variable
from robustreg.comparison.alignment import Alignment, CoefficientRow, identity_of
from robustreg.comparison.labels import LabelledRow, TableLabels
from robustreg.errors import Note, notes_on
from robustreg.inference.estimates import Estimates, description_of, inference_of, likelihood_weights_of
from robustreg.report.cells import joined

_OLD_CAUTION = re.compile("omitted because|instruments are .*weak|too small|rests? on|no standard error|fit is perfect")
"""Results saved by 0.1.0 do not say which coefficients a note concerns, so these go with any."""
_MAX_LABELS_IN_A_NOTE = 3


def coefficient_notes(
    alignment: Alignment, shown: Sequence[LabelledRow], derived: Iterable[tuple[str, Estimates]]
) -> list[str]:
    """The fits' own notes on the coefficients shown, each once, after the titles of its columns."""
    titles: dict[str, dict[str, None]] = {}
    for title, fit in alignment.fits.items():
        printed = {one.row.members[title]: one for one in shown if title in one.row.members}
        for note in _notes_about(fit, printed):
            titles.setdefault(note, {})[title] = None
    for title, estimate in derived:
        for note in estimate.notes:
            titles.setdefault(note, {})[title] = None
    return [joined(": ", [joined(", ", columns), note]) for note, columns in titles.items()]


def _notes_about(fit: Estimates, printed: Mapping[str, LabelledRow]) -> Iterator[str]:
    is_old = not inference_of(fit).names.identities
    for note in notes_on(fit.notes, {name: name for name in printed}):
        about = note.about if isinstance(note, Note) else ()
        if names := [name for name in about if name in printed]:
            # The note uses the coefficients' names, which the reader of a labelled table has not seen.
            labels = [printed[name].label for name in names if printed[name].renames(name)]
            more = [" (This concerns ", joined(", ", labels), ".)"] if 0 < len(labels) <= _MAX_LABELS_IN_A_NOTE else []
            yield joined("", [note, *more])
        elif not about and (not description_of(fit).has_sample_notes or (is_old and _OLD_CAUTION.search(note))):
            yield note


def quantity_notes(fits: Mapping[str, Estimates]) -> list[str]:
    """Say what the columns hold if they differ, because an elasticity has the same name as its coefficient."""
    titles: dict[str, list[str]] = {}
    for title, fit in fits.items():
        if len(fit.params):
            titles.setdefault(description_of(fit).quantity, []).append(title)
    if len(titles) == 1:
        return []
    return [joined(": ", [joined(", ", columns), quantity]) for quantity, columns in titles.items() if quantity]


def likelihood_notes(fits: Iterable[Estimates], shown: Collection[str]) -> list[str]:
    """A note if the statistics `shown` include a likelihood, and the fits' weights make its values incomparable."""
    likelihoods = [name for name in ("llf", "aic", "bic") if name in shown]
    if not likelihoods or len({likelihood_weights_of(fit) for fit in fits if hasattr(fit, likelihoods[0])}) < 2:
        return []
    return ["Log likelihoods, AIC and BIC are not comparable between models with different weights."]


def base_levels(alignment: Alignment, shown: Iterable[CoefficientRow], labels: TableLabels) -> list[str]:
    """A note for each variable whose levels have different reference levels within one row."""
    notes: dict[str, dict[str, str]] = {}
    for row in shown:
        bases: dict[str, dict[str, str]] = {}
        for title, name in row.members.items():
            for part in identity_of(alignment.names(title), name):
                if part.level and (part.base or name in alignment.names(title).identities):
                    bases.setdefault(normalized_variable(part.variable), {})[title] = part.base
        for variable, by_title in bases.items():
            if _may_differ(alignment, variable, by_title):
                notes.setdefault(variable, {}).update(by_title)
    return [_base_note(labels.name(variable), by_title) for variable, by_title in notes.items()]


def _may_differ(alignment: Alignment, variable: str, bases: Mapping[str, str]) -> bool:
    """Whether the reference levels may differ. Where one is unknown, fits with the same other levels share it."""
    if UNKNOWN_BASE not in bases.values():
        return len(set(bases.values())) > 1

    def levels(title: str) -> frozenset[str]:
        names = alignment.names(title)
        parts = (part for name in names.listed for part in identity_of(names, name))
        return frozenset(part.level for part in parts if normalized_variable(part.variable) == variable)

    return len(set(map(levels, bases))) > 1


def _base_note(variable: str, bases: Mapping[str, str]) -> str:
    titles: dict[str, list[str]] = {}
    for title, base in bases.items():
        titles.setdefault("not recorded" if base == UNKNOWN_BASE else base or "none", []).append(title)
    each = [joined(" in ", [base, joined(", ", columns)]) for base, columns in titles.items()]
    return joined("", ["The base level of ", variable, " is ", joined("; ", each), "."])
