"""The exceptions and the warning, and helpers that word their messages."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType
from typing import Self, TypeVar

_Choice = TypeVar("_Choice", bound=str)
_PACKAGE = os.path.dirname(__file__) + os.sep


class RobustregError(ValueError):
    """Base class of every error that robustreg raises about a model, its data or a hypothesis."""


class FormulaError(RobustregError):
    """The formula cannot be parsed, or does not mean what it appears to mean."""


class DataError(RobustregError):
    """The data cannot be used as they are."""


class EstimationError(RobustregError):
    """The estimator or the covariance is not defined for this model and sample."""


class HypothesisError(RobustregError):
    """The hypothesis cannot be parsed, or cannot be tested with these estimates."""


class RobustregWarning(UserWarning):
    """The sample or the model changed in a way that you may not expect, or a test may be unreliable."""


class Note(str):
    """A note under a table. `about` names the coefficients that it concerns, so that it is shown only with them."""

    about: tuple[str, ...]

    def __new__(cls, text: str, about: Iterable[str] = ()) -> Self:
        note = super().__new__(cls, text)
        note.about = tuple(map(str, about))
        return note


class WarningNote(Note):
    """A note that is also issued as a warning, because the user could not have expected it."""


def warn(message: str) -> None:
    """Warn at the first line outside this package, however deep the call."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(str(message), RobustregWarning, stacklevel=level)


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that `word` most likely misspells, ignoring case and surrounding spaces."""
    folded = {choice.strip().casefold(): choice for choice in choices}
    close = difflib.get_close_matches(word[:200].strip().casefold(), folded, n=1)
    return folded[close[0]] if close else None


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that suggests the nearest choice, with a leading space; empty if none is near."""
    close = nearest(word, choices)
    return "" if close is None else f" Did you mean {close!r}?"


def choose(option: str, value: object, choices: Sequence[_Choice]) -> _Choice:
    """The choice that equals `value`, ignoring case. Otherwise raise an error that lists the choices."""
    for choice in choices:
        if isinstance(value, str) and value.casefold() == choice.casefold():
            return choice
    raise RobustregError(
        f"{option}={value!r} is not known.{suggestion(str(value), choices)} "
        f"Choose from {', '.join(map(repr, choices))}."
    )


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first `most` items, separated by commas, and a count of the rest."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


def count(n: float, noun: str) -> str:
    """A number with its noun, such as "1 row" or "1,200 rows"."""
    return f"{int(n):,} {noun}{'' if n == 1 else 's'}"


def underline(text: str, start: int, end: int) -> str:
    """Two indented lines: the text around `start:end`, and carets under that part."""
    left, end = max(0, start - 50), min(end, start + 80)
    shown = "".join(c if c.isprintable() else " " for c in text[left : end + 30])
    return f"\n    {shown}\n    {' ' * (start - left)}{'^' * max(1, end - start)}"
