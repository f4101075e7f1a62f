"""The names in a factor that are not columns: what they mean, and how they travel in a pickle."""

from __future__ import annotations

import builtins
import importlib
import pickle
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass
from types import FrameType, ModuleType

import pandas as pd

from robustreg.data.dataset import Dataset, align, snapshot
from robustreg.formula.expressions import syntax
from robustreg.formula.expressions.transforms import PANEL_SCOPE, SCOPE, Portable
from robustreg.formula.quoting import display

UNBOUND = object()
_OURS = SCOPE | PANEL_SCOPE


def callers_names() -> Mapping[str, object]:
    """The variables of the first caller outside this package."""
    frame: FrameType = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "robustreg":
        frame = frame.f_back
    scopes = [frame.f_locals]
    while frame.f_back and frame.f_code.co_name in ("<listcomp>", "<dictcomp>", "<setcomp>"):  # frames before 3.12
        frame = frame.f_back
        scopes.append(frame.f_locals)
    return ChainMap(*scopes, frame.f_globals)


def function_named(name: str, outside: Mapping[str, object]) -> object:
    """The caller's function of that name, unless it is a scalar or patsy twin of one of ours."""
    theirs = outside.get(name)
    twin = name in ("C", "I") or str(getattr(theirs, "__module__", "")).startswith(("math", "patsy"))
    if callable(theirs) and not (twin and name in SCOPE):
        return theirs
    return _OURS.get(name) or getattr(builtins, name, UNBOUND)


def value_named(name: str, code: str, outside: Mapping[str, object], table: Dataset) -> object:
    """The caller's variable as it is now; of a frame, only the columns that the code picks."""
    value = outside.get(display(name), UNBOUND)
    if value is UNBOUND or name == "np":
        return SCOPE.get(name) or getattr(builtins, name, UNBOUND)
    if isinstance(value, pd.DataFrame):
        picked = syntax.members(syntax.parse(code), name)
        if all(column in value.columns for column in picked):
            value = value[list(dict.fromkeys(picked))]
    labels = value.index if isinstance(value, pd.Series | pd.DataFrame) else None
    if labels is not None and len(labels) == len(table) and table.index.is_unique and table.index.isin(labels).all():
        value = align(value, table.index, name)  # now, since numpy functions would drop its index
    return snapshot(value)


class Unpicklable:
    """Stands for a value that could not be pickled, such as a lambda."""


@dataclass(frozen=True)
class _Packed:
    """One of: a module's name, the name of a function of ours, and what cloudpickle made of a value."""

    module: str | None = None
    ours: str | None = None
    pickled: bytes = b""


def packed(value: object, *, for_dask: bool) -> object:
    """A value that `pickle` takes. Dask's workers also get lambdas and local functions, with all that they use."""
    if isinstance(value, ModuleType):
        return _Packed(module=value.__name__)
    if ours := [name for name, function in _OURS.items() if function is value]:
        return _Packed(ours=ours[0])
    try:
        if for_dask:
            return _Packed(pickled=importlib.import_module("cloudpickle").dumps(Portable.of(value)))
        pickle.dumps(Portable.of(value))
    except Exception:
        return Unpicklable
    return Portable.of(value)


def unpacked(value: object) -> object:
    if not isinstance(value, _Packed):
        return Portable.restore(value)
    if value.module:
        return importlib.import_module(value.module)
    return _OURS[value.ours] if value.ours else Portable.restore(pickle.loads(value.pickled))
