"""Saving results as JSON, and opening what any release saved."""

from __future__ import annotations

import os
from typing import TypeVar, overload

from robustreg import saved_file
from robustreg.errors import DataError
from robustreg.inference.estimates import Estimates
from robustreg.results import saved
from robustreg.results.base import Results

_Kind = TypeVar("_Kind", bound=Estimates)


def save(estimates: Estimates, path: str | os.PathLike[str]) -> None:
    saved_file.write(path, saved.content_of(estimates))


@overload
def load(path: str | os.PathLike[str]) -> Results: ...
@overload
def load(path: str | os.PathLike[str], kind: type[_Kind]) -> _Kind: ...


def load(path: str | os.PathLike[str], kind: type[Estimates] = Estimates) -> Estimates:
    """Read what `save` wrote, in this release or an earlier one. No code in the file is ever run.

    The result prints the same table, and tests, combines and compares as before. What needs the rows of the data
    raises a `DataError` that says so, as does a damaged file or one from a newer robustreg.

    Parameters
    ----------
    path : str or path
    kind : class, optional
        What the file must hold, such as `IVResults`. It tells a type checker too, which otherwise assumes `Results`.
    """
    version, content = saved_file.read(path)
    try:
        loaded = saved.estimates_from(saved.from_format_1(content) if version == 1 else content)
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise DataError(f"{path} is damaged: it does not hold a result ({error!r}).") from None
    if not isinstance(loaded, kind):
        raise DataError(f"{path} holds {type(loaded).__name__}, not {kind.__name__}.")
    return loaded
