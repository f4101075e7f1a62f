"""A factor of a formula, bound to the names it uses and ready to run on any table."""

from __future__ import annotations

import ast
import builtins
import importlib
import pickle
import sys
import warnings
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from types import CodeType, FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.design import rewriting, text, transforms, variables
from robustreg.design.formula import display, spelling_hint
from robustreg.design.table import Table, align, snapshot
from robustreg.design.transforms import SCOPE, Learning, Portable
from robustreg.design.variables import Labels, Variable, either, kind_of
from robustreg.errors import DataError, FormulaError, RobustregError, count, listing

_UNBOUND = object()


def callers_names() -> Mapping[str, Any]:
    """The variables of the first caller outside this package."""
    frame: FrameType = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "robustreg":
        frame = frame.f_back
    return ChainMap(frame.f_locals, frame.f_globals)


@dataclass(frozen=True)
class Expression:
    code: str
    columns: tuple[str, ...]
    program: str | None = None
    """The rewritten code; None for a plain column."""
    names: dict[str, Any] = field(default_factory=dict)
    """The caller's variables and functions, and ours, that the code uses."""
    learns: bool = False

    @property
    def name(self) -> str:
        return display(self.code)

    @classmethod
    def bind(cls, code: str, table: Table, outside: Mapping[str, Any], *, labels: bool = False) -> Expression:
        if display(code) in table and code.isidentifier():
            return cls(code, (display(code),))
        try:
            return cls._compile(code, table, outside, labels)
        except FormulaError as error:
            raise FormulaError(f"{error}{spelling_hint(display(code), table)}") from None

    @classmethod
    def _compile(cls, code: str, table: Table, outside: Mapping[str, Any], labels: bool) -> Expression:
        tree = rewriting.parse(code)
        if isinstance(tree, ast.Name):
            if display(tree.id) in table:
                return cls(code, (display(tree.id),))
            if not pd.api.types.is_list_like(outside.get(display(tree.id))):
                raise FormulaError(table.why_absent(display(tree.id)))

        def learns(function: ast.expr) -> bool:
            if isinstance(function, ast.Attribute) and getattr(function.value, "id", "") == "patsy":
                return transforms.learns(SCOPE.get(function.attr))
            return isinstance(function, ast.Name) and transforms.learns(_function(function.id, outside))

        rewriter = rewriting.Rewriter(tree, table.__contains__, learns, labels)
        program = ast.unparse(rewriter.visit(tree))
        names = {f"_call_{name}": _function(name, outside) for name in rewriter.functions}
        names |= {name: _value(display(name), outside, table) for name in rewriter.values}
        for name, value in names.items():
            if value is _UNBOUND and name.startswith("_call_"):
                raise FormulaError(f"There is no function {name.removeprefix('_call_')!r}. Define or import it.")
            if value is _UNBOUND:
                raise FormulaError(table.why_absent(display(name)))
        return cls(code, tuple(dict.fromkeys(rewriter.columns)), program, names, rewriter.transforms > 0)

    def evaluate(self, table: Table, kind: str, learning: Learning) -> Variable:
        """The factor's values as "numbers", as "labels", or as a "regressor" of whichever kind they are."""
        convert = getattr(variables, kind)
        if self.program is None:
            return convert(table[self.columns[0]], self.name)
        run = _Run(table, learning)
        result = self._run(run)
        marked = result if isinstance(result, transforms.C) else None
        values = self._one_per_row(result if marked is None else marked.data, table)
        if marked is None and kind_of(values) == "text":
            self._refuse_text(table, certain=False)
        if marked is not None and kind != "numbers":
            variable: Variable = _category(values, marked, self.name)
        else:
            variable = convert(values, self.name)
        missing = either(variable.missing, run.watched, run.undefined)
        created = missing if missing is None or run.watched is None else either(missing & ~run.watched)
        return replace(variable, missing=missing, undefined=created)

    def _run(self, run: _Run) -> Any:
        if lost := [name.removeprefix("_call_") for name, value in self.names.items() if value is _Lost]:
            raise FormulaError(f"{self.name} uses {listing(lost)}, which could not be pickled. Fit the model again.")
        scope = self.names | {f"_{hook}": getattr(run, hook) for hook in _HOOKS}
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", FutureWarning)
                try:
                    return eval(_compiled(self.program), scope)
                except (TypeError, IndexError):
                    run.whole_numbers = True  # as `flag & other` and `array[g]` need
                    return eval(_compiled(self.program), scope)
        except RobustregError:
            raise
        except Exception as error:
            self._refuse_text(run.table, certain=True)
            if isinstance(error, NotImplementedError) and "knots" in str(error):
                message = f"{self.name} has values outside the range that its spline was fitted on."
                raise DataError(f"{message} Set lower_bound= and upper_bound= to cover them.") from None
            reason = getattr(error, "message", None) or f"{type(error).__name__}: {error}"
            hint = spelling_hint(self.name, run.table)
            raise FormulaError(f"Cannot evaluate {self.name}. {display(str(reason))}{hint}") from None

    def _refuse_text(self, table: Table, *, certain: bool) -> None:
        """Blame a column of numbers stored as text for a failure, or for arithmetic that gave text."""
        for name in self.columns if certain or "_number(" in (self.program or "") else ():
            if kind_of(table[name]) == "text":
                levels = variables.labels(table[name], name).levels.tolist()
                if message := text.numbers_as_text(name, levels, certain=certain):
                    raise DataError(message) from None

    def _one_per_row(self, values: Any, table: Table) -> Any:
        if isinstance(values, pd.Series | pd.DataFrame):
            values = align(values, table.index, self.name)
            plain = values.ndim == 2 or isinstance(values.dtype, np.dtype)
            values = values.to_numpy() if plain else values.array
        elif not isinstance(values, pd.api.extensions.ExtensionArray):
            values = np.asarray(values)
            values = values.astype(object) if values.dtype.kind in "US" else values
        if values.ndim not in (1, 2) or len(values) != len(table):
            got = count(len(values), "value") if values.ndim else "a single value"
            raise DataError(f"{self.name} gives {got}, but the data have {count(len(table), 'row')}.")
        return values[:, 0] if values.shape[1:] == (1,) and not self.learns else values

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"names": {name: _to_pickle(value) for name, value in self.names.items()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, names={name: _from_pickle(value) for name, value in state["names"].items()})


_HOOKS = ("column", "watch", "compared", "number", "learn")


class _Run:
    """The hooks that rewritten code calls, and what they have seen."""

    def __init__(self, table: Table, learning: Learning) -> None:
        self.table, self.learning = table, learning
        self.watched: Array | None = None
        self.undefined: Array | None = None
        self.whole_numbers = False

    def column(self, name: str, labels: bool) -> pd.Series:
        values = self.table[name]
        kind = kind_of(values)
        if kind == "number" and (labels or self.whole_numbers) and pd.api.types.infer_dtype(values) == "integer":
            values = pd.array(values, dtype="Int64") if pd.isna(values).any() else np.asarray(values, np.int64)
        elif kind == "number":
            values = variables.floats(values)
        elif kind == "boolean":
            values = pd.array(values, dtype="boolean") if pd.isna(values).any() else np.asarray(values, bool)
        if isinstance(values, np.ndarray):
            values = values.copy()  # a function that edits its argument must not reach the data
        return pd.Series(values, self.table.index, name=name, copy=not isinstance(values, np.ndarray))

    def learn(self, number: int, function: Any, *args: Any, **options: Any) -> Any:
        if getattr(function, "__module__", "").startswith("patsy"):
            function = SCOPE.get(function.__name__.lower(), function)
        return self.learning.apply(number, function, *args, **options)

    def _missing(self, values: Any) -> Array | None:
        if isinstance(values, pd.Series):
            return values.isna().to_numpy() if values.index.equals(self.table.index) else None
        return pd.isna(values) if isinstance(values, np.ndarray) and values.shape == (len(self.table),) else None

    def watch(self, values: Any) -> Any:
        self.watched = either(self.watched, self._missing(values))
        return values

    def compared(self, values: Any) -> Any:
        self.undefined = either(self.undefined, self._missing(values))
        return values

    def number(self, values: Any, labels: bool) -> Any:
        kind = getattr(getattr(values, "dtype", None), "kind", "")
        if kind == "b" and labels:
            return values.astype(np.int64 if isinstance(values.dtype, np.dtype) else "Int64")
        narrow = kind in ("b", "i", "u") or (kind == "f" and values.dtype != float)
        return values.astype(float) if narrow and not labels else values


@lru_cache(maxsize=1024)
def _compiled(program: str) -> CodeType:
    return compile(program, "<formula>", "eval")


def _function(name: str, outside: Mapping[str, Any]) -> Any:
    """The caller's function of that name, unless it is a scalar or patsy twin of one of ours."""
    theirs = outside.get(name)
    twin = name in ("C", "I") or str(getattr(theirs, "__module__", "")).startswith(("math", "patsy"))
    if callable(theirs) and not (twin and name in SCOPE):
        return theirs
    return SCOPE.get(name) or getattr(builtins, name, _UNBOUND)


def _value(name: str, outside: Mapping[str, Any], table: Table) -> Any:
    value = outside.get(name, _UNBOUND)
    if value is _UNBOUND or name == "np":
        return SCOPE.get(name) or getattr(builtins, name, _UNBOUND)
    labelled = isinstance(value, pd.Series | pd.DataFrame) and len(value) == len(table)
    if labelled and table.index.is_unique and table.index.isin(value.index).all():
        value = align(value, table.index, name)  # now, since numpy functions would drop its index
    return snapshot(value)


def _category(values: Any, marked: transforms.C, name: str) -> Labels:
    variable = replace(variables.labels(values, name), contrast=Portable.of(marked.contrast))
    if marked.levels is None:
        return variable
    levels = pd.Index(list(marked.levels), dtype=object, tupleize_cols=False)
    if not levels.is_unique:
        raise FormulaError(f"The levels= of {name} repeat a label.")
    position = levels.get_indexer(variable.levels.astype(object))
    present = variables.used_levels(variable, variable.codes >= 0)
    if strangers := variable.levels[present & (position < 0)].tolist():
        raise DataError(f"{name} has values that are not in its levels=: {listing(map(repr, strangers))}.")
    return replace(variable, codes=np.append(position, -1)[variable.codes], levels=levels, ordered=True)


class _Lost:
    """Stands for a value that could not be pickled, such as a lambda."""


@dataclass(frozen=True)
class _Imported:
    module: str | None
    ours: str | None = None


def _to_pickle(value: Any) -> Any:
    if isinstance(value, ModuleType):
        return _Imported(value.__name__)
    if ours := [name for name, function in SCOPE.items() if function is value]:
        return _Imported(None, ours[0])
    try:
        pickle.dumps(Portable.of(value))
    except Exception:
        return _Lost
    return Portable.of(value)


def _from_pickle(value: Any) -> Any:
    if isinstance(value, _Imported):
        return SCOPE[value.ours] if value.ours else importlib.import_module(str(value.module))
    return Portable.restore(value)
