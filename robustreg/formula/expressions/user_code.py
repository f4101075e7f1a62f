"""The user's own functions and objects in a formula: what they refer to, and copies that later edits do not affect."""

from __future__ import annotations

import copy
import dis
import sys
import sysconfig
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from robustreg.data.dataset import snapshot

_LIBRARIES = ("numpy", "pandas", "patsy", "scipy", "robustreg", "builtins")
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_MAX_COPIED_ITEMS = 10_000
"""The items of a longer list or dict are shared with its copy."""
_MISSING_VALUE_KEYWORDS = {"na", "na_value", "na_action", "fill_value", "dropna", "dummy_na"}
"""The keywords of pandas that concern missing values. Any other keyword may be one that the user chose."""
_LOCAL = object()
"""The sentinel for a value that is known only while the function runs."""


def _package(value: object) -> str:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(name or type(value).__module__).partition(".")[0]


def is_user_function(value: object) -> bool:
    """Whether `value` is a function whose steps are unknown, rather than one of numpy, pandas and their like."""
    if not callable(value) or isinstance(value, type | np.ufunc):
        return False
    module = getattr(value, "__module__", None) or "unknown"
    return isinstance(value, np.vectorize) or module.partition(".")[0] not in _LIBRARIES


def library_name(value: object) -> str:
    """The name of a function of numpy, pandas and their like, whatever it was imported as. Otherwise empty."""
    from_library = callable(value) and not isinstance(value, np.vectorize) and _package(value) in (*_LIBRARIES, "math")
    return str(getattr(value, "__name__", "")) if from_library else ""


def _is_users(value: object) -> bool:
    """Whether a function, class, module or object is defined outside Python and its installed packages."""
    if (package := _package(value)) in _LIBRARIES or package in sys.stdlib_module_names:
        return False
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package == "__main__" or not (file.startswith(_INSTALLED) or "site-packages" in file)


def may_change(value: object) -> bool:
    """Whether `value` may read settings that `frozen` cannot copy, such as those of a module or a class."""
    return is_user_function(value) or _is_users(value)


def frozen(value: Any, copies: dict[int, Any] | None = None) -> Any:
    """A copy of `value` with copies of the settings that it reads. `copies` holds those made so far, by identity.

    What a function writes to is not a setting, and stays shared: a variable that it assigns, or an empty list or dict.
    """
    copies = {} if copies is None else copies
    if id(value) in copies:
        return copies[id(value)]
    if isinstance(value, FunctionType):
        return _frozen_function(value, copies) if _is_users(value) and not _assigns_outside(value.__code__) else value
    if isinstance(value, MethodType):
        return MethodType(frozen(value.__func__, copies), frozen(value.__self__, copies))
    if type(value) is partial:
        return partial(frozen(value.func, copies), *frozen(value.args, copies), **frozen(value.keywords, copies))
    if type(value) is tuple:
        return tuple(frozen(item, copies) for item in value)
    if isinstance(value, dict | list | set):
        if not value:
            return value
        copies[id(value)] = new = copy.copy(value)
        if not isinstance(new, set) and len(new) <= _MAX_COPIED_ITEMS and type(new) in (dict, list):
            for key in list(new) if isinstance(new, dict) else range(len(new)):
                new[key] = frozen(new[key], copies)
        return new
    holds_settings = isinstance(value, SimpleNamespace | Namespace | np.vectorize) or _is_users(type(value))
    if holds_settings and not isinstance(value, type | ModuleType) and not hasattr(value, "__del__"):
        with suppress(Exception):  # the object may refuse to be copied
            if (duplicate := copy.copy(value)) is not value:
                copies[id(value)] = duplicate
                vars(duplicate).update({name: frozen(item, copies) for name, item in vars(value).items()})
                return duplicate
    return snapshot(value)


class _Globals(dict[str, object]):
    """Copies of the global variables that a function names. Any other is looked up in the function's own module."""

    live: dict[str, object]

    def __missing__(self, name: str) -> object:
        return self.live[name]


def _frozen_function(function: FunctionType, copies: dict[int, Any]) -> FunctionType:
    live, cells = function.__globals__, function.__closure__ or ()
    scope = _Globals({name: live[name] for name in ("__name__", "__builtins__", "__package__") if name in live})
    scope.live = live
    # Functions that share a variable must share its copy.
    closure = tuple(copies.setdefault(id(cell), CellType()) for cell in cells)
    copies[id(function)] = new = FunctionType(function.__code__, scope, function.__name__, None, closure)
    new.__qualname__, new.__module__ = function.__qualname__, function.__module__
    new.__defaults__, new.__kwdefaults__ = (
        frozen(function.__defaults__, copies),
        frozen(function.__kwdefaults__, copies),
    )
    vars(new).update({name: frozen(item, copies) for name, item in vars(function).items()})
    for cell, original in zip(closure, cells, strict=True):
        with suppress(ValueError):  # the variable has no value yet
            cell.cell_contents = frozen(original.cell_contents, copies)
    names = {step.argval for step in _instructions(function.__code__) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
    scope.update({name: frozen(live[name], copies) for name in names if name in live})
    return new


def _assigns_outside(code: CodeType) -> bool:
    """Whether some code assigns to a global or enclosing variable."""
    return any(
        step.opname == "STORE_GLOBAL" or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        for step in _instructions(code)
    )


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """The instructions of some code, followed by those of the lambdas and functions within it."""
    for step in dis.get_instructions(code):
        if step.opname == "KW_NAMES" and step.arg is not None:  # Python 3.11 does not look its value up
            yield step._replace(argval=code.co_consts[step.arg])
        elif step.opname != "EXTENDED_ARG":
            yield step
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def library_calls(values: Iterable[object]) -> set[str]:
    """The functions, methods and keywords of numpy and pandas that the user's functions among `values` use.

    Each variable is resolved to the object that it refers to, so a name that the user chose is never among them.
    """
    names, keywords, own_names = set[str](), set[str](), set[str]()
    pending, seen = list(values), set[int]()
    while pending:
        value = pending.pop()
        if id(value) in seen:
            continue
        seen.add(id(value))
        if isinstance(value, partial | MethodType | np.vectorize):
            pending += [getattr(value, part, None) for part in ("func", "__func__", "pyfunc")]
        elif isinstance(value, CodeType) or (isinstance(value, FunctionType) and is_user_function(value)):
            code = value if isinstance(value, CodeType) else value.__code__
            own_names.update(code.co_varnames)
            for kind, item in _references(code, {} if isinstance(value, CodeType) else _variables(value)):
                if kind == "object":
                    names.add(library_name(item))
                    pending += [item] if _is_users(item) else []
                else:
                    (keywords if kind == "keyword" else names).add(item)
    return names | (keywords & _MISSING_VALUE_KEYWORDS - own_names)


def _variables(function: FunctionType) -> dict[str, object]:
    """The global and enclosing variables of a function."""
    variables = dict(function.__globals__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            variables[name] = cell.cell_contents
    return variables


def _references(code: CodeType, variables: dict[str, object]) -> Iterator[tuple[str, Any]]:
    """Each "object" that the code refers to, each "method" of pandas or numpy, and each "keyword" that it passes."""
    owner, previous = _LOCAL, None
    for step in _instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF"):
            owner = variables.get(step.argval, _LOCAL)
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD") and owner is not _LOCAL:
            try:
                owner = getattr(owner, step.argval)
            except Exception:
                owner = _LOCAL
        else:
            owner = _LOCAL
            is_member = step.opname in ("LOAD_ATTR", "LOAD_METHOD")
            if is_member and any(hasattr(library, step.argval) for library in (pd.Series, pd, np)):
                yield "method", step.argval
            elif step.opname == "KW_NAMES":  # before Python 3.13
                yield from (("keyword", name) for name in step.argval)
            elif step.opname == "CALL_KW" and previous is not None:
                yield from (("keyword", name) for name in previous.argval)
        if owner is not _LOCAL:
            yield "object", owner
        previous = step
