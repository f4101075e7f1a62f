"""Differences between margins."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import combinations, islice

import numpy as np

from robustreg.errors import HypothesisError, Note, listing
from robustreg.inference.description import ModelDescription
from robustreg.inference.estimates import Estimates, estimates_of
from robustreg.inference.names import Names
from robustreg.inference.state import Inference, TableText

_MAX_ENTRIES = 20_000_000
"""The limit on the number of contrasts times the number of margins."""


def contrasts_of(margins: Inference, variables: Sequence[Hashable], *, pairwise: bool) -> Estimates:
    """Each margin less the first one, or less every earlier one, among the margins of the same variable."""
    by_variable: dict[Hashable, list[int]] = {}
    for j, variable in enumerate(variables):
        by_variable.setdefault(variable, []).append(j)
    every = (
        pair
        for rows in by_variable.values()
        for pair in (combinations(rows, 2) if pairwise else ((rows[0], j) for j in rows[1:]))
    )
    most = _MAX_ENTRIES // len(variables)
    if not (pairs := list(islice(every, most + 1))):
        raise HypothesisError("There is nothing to compare, because each variable has one margin. Give at= or over=.")
    if len(pairs) > most:
        raise HypothesisError(f"{len(variables):,} margins allow at most {most:,} contrasts. Compute fewer margins.")

    labels = [f"{margins.names.labels[j]} vs {margins.names.labels[i]}" for i, j in pairs]
    differences = np.zeros((len(pairs), len(variables)))
    differences[np.arange(len(pairs))[:, None], pairs] = -1.0, 1.0
    sandwich = margins.sandwich.transformed(differences)
    inestimable = np.isin(pairs, margins.inestimable).sum(axis=1) > 0
    notes = [note for note in margins.text.notes if not (isinstance(note, Note) and note.about)]
    notes += margins.inherited_notes(margins.text.notes, differences * ~inestimable[:, None], labels)
    if inestimable.any():
        lost = [label for label, is_lost in zip(labels, inestimable, strict=True) if is_lost]
        notes.append(Note(f"Not estimable, because one of the margins is not: {listing(lost)}.", lost))
        sandwich = sandwich.without(inestimable)
    inference = Inference(
        Names.plain(labels),
        differences @ margins.params * ~inestimable,
        sandwich,
        margins.use_t,
        TableText(margins.text.outcome, ("Contrasts of margins",), (*notes, *sandwich.repair_notes())),
        tuple(np.flatnonzero(inestimable).tolist()),
    )
    return estimates_of(inference, ModelDescription(quantity="Differences between margins."))
