"""What an error says about a name that is not a coefficient. No hint is better than a wrong one."""

from __future__ import annotations

from collections.abc import Collection, Iterable

from robustreg.coefficient_names import (
    Identity,
    indicated_variable,
    normalized_variable,
    partition_equation,
    read_identity,
)
from robustreg.errors import nearest


def hint_for(word: str, known: Collection[str], identities: Iterable[Identity]) -> str:
    """A sentence with a leading space: that `word` has a reference level, or what it misspells. It may be empty."""
    typed = _identity(word)
    levels = {(normalized_variable(indicated_variable(part.variable)), part.level) for part in typed if part.level}
    for part in (part for identity in identities for part in identity if part.base):
        for level in part.base, *part.reference_levels:
            if (normalized_variable(part.variable), level) in levels:
                return f" {level} is the reference level of {part.variable}, so its effect is zero by definition."
    close = nearest(word, [name for name in known if _may_have_same_levels(typed, _identity(name))])
    return "" if close is None else f" Did you mean {close!r}?"


def _identity(name: str) -> Identity:
    return read_identity(partition_equation(name)[1])


def _may_have_same_levels(typed: Identity, other: Identity) -> bool:
    """Whether each typed level is one of the other's, but for a slip. Names of different levels are mostly alike."""
    levels = [part.level for part in other if part.level]
    return all(nearest(part.level, levels, similarity=0.85) for part in typed if part.level)
