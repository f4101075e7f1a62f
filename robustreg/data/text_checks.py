"""Text that was not meant as a category: numbers and dates that a file reader left as strings."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence

from robustreg.errors import DataError, WarningNote, listing

MOST_WHOLE_NUMBER_LABELS = 12

_WHOLE = re.compile(r"\s*[+-]?\d+\s*")
_PLAIN = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*")
_SIGNS = r"[\s'(+\-−–$€£¥₹]*"
_NUMBER = re.compile(rf"{_SIGNS}(?:(?:USD|EUR|GBP|CHF|R\$)\s*)?[.,]?\d[\d.,'’\s]*([eE][+-]?\d+)?[\s%)$€£¥₹-]*")
_DATE = re.compile(
    r"\s*(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|(19|20)\d\d-(0\d|1[0-2])"
    r"|\d\d?[- ]?[A-Za-z]{3,9}[- ]?\d{4}|[A-Za-z]{3,9} \d\d?, \d{4})([ T]\d\d?:\d\d.*)?\s*"
)
_MISSING = re.compile(r"\s*(|\.[a-z]?|\.{2,3}|[-–—?*]+|n\.?/?a\.?|nan|none|null|missing|#[a-z/0]+[!?]?)\s*", re.I)
_UNIT = re.compile(r"(?<=\d)\s*([^\W\d]|[°/]){1,8}\.?\s*$")
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\s\x00-\x1f\xad\u200b-\u200f\ufeff]")
_STRAY = re.compile(r"""^[.,;:'"`‘’“”]+(?!\d)|[.,;:!?'"`‘’“”_/]+$|(?<=[^\W\d])[.,'’_-](?=[^\W\d])""")
"""Punctuation that hardly tells two labels apart, as the signs in "A+", "A-", "<5" and "1.5" do."""
_PLACEHOLDERS = {".", "..", "...", "?", "n.a.", "#n/a"}
"""Unlike "NA" or "None", these are hardly ever real labels."""


def _words(levels: Sequence[object]) -> list[str]:
    """The first labels as text. pd.read_sas gives bytes."""
    return [level.decode(errors="replace") if isinstance(level, bytes) else str(level) for level in levels[:5000]]


def _measurements(words: Sequence[str]) -> list[str]:
    """Words such as "12.5 kg", if too many share a unit to be the labels of a category."""
    units = {
        word: match[0] for word in words if (match := _UNIT.search(word)) and _NUMBER.fullmatch(word[: match.start()])
    }
    return list(units) if max(Counter(units.values()).values(), default=0) > MOST_WHOLE_NUMBER_LABELS else []


def dates_message(name: str) -> str:
    return (
        f"{name} holds dates or times. Write C({name}) for an effect of each, or convert it to a number "
        "first, such as the year or the days since the start."
    )


def numbers_as_text(name: str, levels: Sequence[object], *, certain: bool = False) -> str | None:
    """Why these labels look like numbers that were misread, or None if they do not.

    `certain` says that the context needs numbers, so that even a few whole numbers are no category.
    """
    words = _words(levels)
    numeric = [word for word in words if _NUMBER.fullmatch(word) and not _DATE.fullmatch(word)] + _measurements(words)
    others = set(words) - set(numeric)
    strays = [word for word in others if not _MISSING.fullmatch(word)]
    few = len(numeric) <= MOST_WHOLE_NUMBER_LABELS and all(map(_WHOLE.fullmatch, numeric))
    if not numeric or len(strays) > len(numeric) / 4 or (few and not certain and len(strays) == len(others)):
        return None
    offending = sorted(others) + [word for word in numeric if not _PLAIN.fullmatch(word)] or numeric
    return (
        f"{name} looks like numbers but is stored as text, because of values such as "
        f"{', '.join(map(repr, offending[:4]))}. Convert it: read the file with decimal=, thousands= or "
        f"na_values=, or strip any signs and use pd.to_numeric(data[{name!r}], errors='coerce'). "
        f"If it really is a category, write C({name if name.isidentifier() else f'`{name}`'})."
    )


def check_category(name: str, levels: Sequence[object]) -> list[str]:
    """Refuse text that should not become dummies unasked, and note what is doubtful."""
    words = _words(levels)
    if sum(bool(_DATE.fullmatch(word)) for word in words) > len(words) / 2:
        raise DataError(dates_message(name))
    if message := numbers_as_text(name, levels):
        raise DataError(message)
    if sum(bool(_WHOLE.fullmatch(word)) for word in words) > len(words) / 2:
        return [
            WarningNote(
                f"{name} is text with the labels {listing(map(repr, sorted(words)))}, and is treated as a category. "
                f"Write C({name}) to confirm that, or convert it with pd.to_numeric."
            )
        ]
    return []


def lookalikes(name: str, levels: Sequence[object]) -> list[str]:
    """Notes on labels that differ only in case, spaces or stray punctuation, and on blank ones."""
    words = [str(level) for level in levels]
    folded = [_INVISIBLE.sub("", unicodedata.normalize("NFKC", word)).casefold() for word in words]
    notes: list[str] = []
    if "" in folded:
        notes.append(WarningNote(f"{name} has a blank label, which counts as a level. If it is missing, make it NaN."))
    if placeholders := sorted(_PLACEHOLDERS.intersection(folded)):
        notes.append(
            WarningNote(
                f"{name} has the label {placeholders[0]!r}, which counts as a level. If it is missing, make it NaN."
            )
        )
    folded = [_STRAY.sub("", word) or word for word in folded]
    if len(set(folded)) < len(folded):
        alike = defaultdict(list)
        for key, level in zip(folded, levels, strict=True):
            alike[key].append(repr(level))
        twins = sorted(" and ".join(sorted(group)) for group in alike.values() if len(group) > 1)
        notes.append(
            WarningNote(
                f"{name} has labels that differ only in case, spaces, punctuation or type, and count as different: "
                f"{listing(twins, 3)}. To merge them, use .astype(str).str.strip(' .,').str.lower(), or .replace()."
            )
        )
    return notes
