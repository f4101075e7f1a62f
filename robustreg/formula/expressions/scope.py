"""The names in a factor that are not columns: how they are resolved, and how their values are pickled."""

from __future__ import annotations

import builtins
import importlib
import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType

import pandas as pd

from robustreg.data.dataset import Dataset, align, snapshot
from robustreg.formula.expressions import syntax
from robustreg.formula.expressions.transforms import PANEL_SCOPE, SCOPE, PicklablePatsy
from robustreg.formula.quoting import display

UNBOUND = object()
"""The sentinel for a name that is not defined."""
_BUILT_IN = SCOPE | PANEL_SCOPE


def function_named(name: str, caller_scope: Mapping[str, object]) -> object:
    """Resolve a called name: the caller's function, else robustreg's, else Python's, else `UNBOUND`.

    The caller's function is ignored if it is the `math` or patsy version of one of robustreg's, or is named C or I.
    """
    callers = caller_scope.get(name)
    prefer_builtin = name in ("C", "I") or str(getattr(callers, "__module__", "")).startswith(("math", "patsy"))
    if callable(callers) and not (prefer_builtin and name in SCOPE):
        return callers
    return _BUILT_IN.get(name) or getattr(builtins, name, UNBOUND)


def value_named(name: str, code: str, caller_scope: Mapping[str, object], table: Dataset) -> object:
    """A snapshot of the caller's variable. Of a DataFrame, only the columns that the code uses are kept."""
    value = caller_scope.get(display(name), UNBOUND)
    if value is UNBOUND or name == "np":
        return SCOPE.get(name) or getattr(builtins, name, UNBOUND)
    if isinstance(value, pd.DataFrame):
        picked = syntax.members(syntax.parse(code), name)
        if all(column in value.columns for column in picked):
            value = value[list(dict.fromkeys(picked))]
    labels = value.index if isinstance(value, pd.Series | pd.DataFrame) else None
    if labels is not None and len(labels) == len(table) and table.index.is_unique and table.index.isin(labels).all():
        value = align(value, table.index, name)  # align now, because numpy functions would drop its index
    return snapshot(value)


class Unpicklable:
    """The marker for a value that could not be pickled, such as a lambda."""


@dataclass(frozen=True)
class _Packed:
    """A picklable reference: a module's name, the name of a robustreg function, or bytes from cloudpickle."""

    module: str | None = None
    built_in: str | None = None
    pickled: bytes = b""


def packed(value: object, *, for_dask: bool) -> object:
    """A picklable form of `value`. For Dask, lambdas and local functions are included with all that they use."""
    if isinstance(value, ModuleType):
        return _Packed(module=value.__name__)
    if built_in := [name for name, function in _BUILT_IN.items() if function is value]:
        return _Packed(built_in=built_in[0])
    try:
        if for_dask:
            return _Packed(pickled=importlib.import_module("cloudpickle").dumps(PicklablePatsy.of(value)))
        pickle.dumps(PicklablePatsy.of(value))
    except Exception:
        return Unpicklable
    return PicklablePatsy.of(value)


def unpacked(value: object) -> object:
    """The inverse of `packed`."""
    if not isinstance(value, _Packed):
        return PicklablePatsy.restore(value)
    if value.module:
        return importlib.import_module(value.module)
    return _BUILT_IN[value.built_in] if value.built_in else PicklablePatsy.restore(pickle.loads(value.pickled))
