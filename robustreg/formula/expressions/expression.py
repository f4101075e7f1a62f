"""A factor of a formula, bound to the names it uses and ready to run on any table."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from types import ModuleType
from typing import Any, Literal, NoReturn

import numpy as np
import pandas as pd

from robustreg.algebra.matrix import Array
from robustreg.data import variables
from robustreg.data.dataset import Dataset, align, unmasked
from robustreg.data.variables import FLOAT64, Labels, Numbers, Variable, either, floats, kind_of
from robustreg.errors import DataError, FormulaError, RobustregError, count, listing, warn
from robustreg.formula.expressions import lags, scope, syntax, transforms
from robustreg.formula.expressions.evaluation import Evaluation, refuse_text
from robustreg.formula.expressions.scope import UNBOUND, function_named
from robustreg.formula.expressions.syntax import CALLED, Step
from robustreg.formula.expressions.transforms import PANEL_SCOPE, Learning, Portable, Reference, Spline
from robustreg.formula.expressions.values import ArrayOrFrame, Operation, array, differ, missing, silenced, spread
from robustreg.formula.hints import spelling_hint
from robustreg.formula.quoting import display, multiplier

_PROBED_ROWS = 64
_COMPARED_ROWS = 4096
_MOST_ROUNDING = 1e-2
"""A larger response to one rounding, as a share of the column's size, is a jump at a threshold."""
_ADVICE = {
    "truth value": "Columns need & and | for 'and' and 'or', as in (0 < x) & (x < 1), np.where(test, a, b) for 'if', "
    ".isin([...]) for 'in', and np.maximum for max.",
    "real number, not Series|convert the series": "Use numpy's functions, which take whole columns, not math's.",
    "[Cc]ategor(y|ical)": "A categorical column has no arithmetic. If its labels are numbers, use .astype(float).",
}

_CONVERSIONS: dict[str, Callable[[variables.Column, str], Variable]] = {
    "numbers": variables.numbers,
    "labels": variables.labels,
    "regressor": variables.regressor,
}


@dataclass
class _Findings:
    """What running an expression has shown. Its first run is on the data that it was written for."""

    run: bool = False
    relative: bool = False
    shifts: bool = False
    states: dict[int, object] = field(default_factory=dict)
    fingerprint: dict[str, bytes] | None = None
    for_dask: bool = False


@dataclass(frozen=True)
class Expression:
    code: str
    columns: tuple[str, ...]
    program: Step | None = None
    """None for a plain column."""
    names: dict[str, object] = field(default_factory=dict)
    """The caller's variables and functions, and ours, that the code uses."""
    rows: int = 0
    """The length of the table that it was written for."""
    learning_steps: tuple[Step, ...] = ()
    """Its calls of `center`, `standardize` and splines."""
    lags: bool = False
    """Whether it uses `L`, `F` or `D`."""
    spelling: str | None = None
    """Its name, where there are several, in the one spelling by which tables align it."""
    grouping: bool = False
    """Whether it stands after the bar."""
    outline: Mapping[str, Array] | None = None
    """Its columns without rows, if it was written for the outline of a Dask frame."""
    _found: _Findings = field(default_factory=_Findings, compare=False, repr=False)

    @property
    def name(self) -> str:
        return display(self.code)

    @property
    def learns(self) -> bool:
        """Whether it learns from the estimation sample."""
        return bool(self.learning_steps)

    @property
    def relative(self) -> bool:
        """Whether a row's value depends on the rows that come with it, as a lag or a rank does. Evaluate it first."""
        return self.lags or self._found.relative

    @property
    def shifts(self) -> bool:
        """Whether it takes values from the rows before or after, as `x.shift()` does. Evaluate it first."""
        return self._found.shifts

    @classmethod
    def bind(cls, code: str, table: Dataset, outside: Mapping[str, object], *, labels: bool = False) -> Expression:
        source = multiplier(code) or code
        if source.isidentifier() and display(source) in table:
            return cls(code, (display(source),))
        try:
            return cls._compile(code, source, table, outside, labels)
        except FormulaError as error:
            raise FormulaError(f"{error}{spelling_hint(display(code), table)}") from None

    @classmethod
    def _compile(
        cls, code: str, source: str, table: Dataset, outside: Mapping[str, object], labels: bool
    ) -> Expression:
        tree = syntax.parse(source)
        if isinstance(tree, ast.Name):
            if display(tree.id) in table:
                return cls(code, (display(tree.id),))
            if not pd.api.types.is_list_like(outside.get(display(tree.id))):
                raise FormulaError(table.absent_column_message(display(tree.id)))
        tree, spelling = _respelt(tree, table, outside)
        program = syntax.steps(tree)
        columns, names = _resolve(program, source, table, outside)
        calls = [(step, _callee(step.parts[0], names)) for step in program.walk() if step.kind == "call"]
        if any(callee is transforms.indicators and step is not program for step, callee in calls):
            raise FormulaError("i() is a term of its own, and cannot stand inside other code.")
        return cls(
            code,
            columns,
            program,
            names,
            len(table),
            tuple(step for step, callee in calls if transforms.learns(callee)),
            any(value is function for value in names.values() for function in (lags.L, lags.F, lags.D)),
            spelling,
            labels,
            None if len(table) else {name: table[name] for name in columns},
        )

    def evaluate(self, table: Dataset, kind: Literal["numbers", "labels", "regressor"], learning: Learning) -> Variable:
        """The factor's values as numbers, as labels, or as a regressor of whichever kind they are."""
        convert = _CONVERSIONS[kind]
        if self.program is None:
            return convert(table[self.columns[0]], self.name)
        if self.grouping:  # an effect has no factor in which to keep what it has learned
            learning = replace(learning, states=self._found.states | learning.states)
        columns = {name: table[name] for name in self.columns}
        run = Evaluation(columns, table.index, self.names, learning, self.rows, table.panel)
        result, undefined = self._run(run, self.program, table)
        marked = result if isinstance(result, transforms.C) else None
        values = self._one_per_row(result, table.index)
        if marked is not None and kind == "numbers":
            raise FormulaError(f"The category {self.name} stands where numbers are needed. Leave out C().")
        if marked is None and kind_of(values) == "text" and any(s.kind == "arithmetic" for s in self.program.walk()):
            self._blame_text(columns)  # "1" * 2 is "11"
        variable = convert(values, self.name) if marked is None else self._category(values, marked, learning)
        self._examine(run, values, table)
        if isinstance(variable, Numbers):
            variable = replace(
                variable, precision=self._precision(run) if run.narrow else variable.precision, total=None
            )
        if variable.missing is None or undefined is None:
            return variable
        return replace(variable, undefined=either(undefined & variable.missing))

    def _run(self, run: Evaluation, program: Step, table: Dataset) -> tuple[Any, Array | None]:
        if lost := [name.removeprefix(CALLED) for name, value in self.names.items() if value is scope.Unpicklable]:
            raise FormulaError(f"{self.name} uses {listing(lost)}, which could not be pickled. Fit the model again.")
        if self.lags and self.outline is not None and len(run.index):
            self._refuse_dask()
        try:
            with silenced(FutureWarning):
                return run.result(program)
        except RobustregError:
            raise
        except Exception as error:
            self._blame_text(run.columns)
            raise self._explained(error, table) from None

    def _explained(self, error: Exception, table: Dataset) -> RobustregError:
        if isinstance(error, NotImplementedError) and "knots" in str(error):
            message = f"{self.name} has values outside the range that its spline was fitted on."
            return DataError(f"{message} Set lower_bound= and upper_bound= to cover them.")
        reason = display(str(getattr(error, "message", None) or f"{type(error).__name__}: {error}"))[:300]
        hint = next((f"\n{advice}" for symptom, advice in _ADVICE.items() if re.search(symptom, reason)), "")
        return FormulaError(f"Cannot evaluate {self.name}. {reason}{spelling_hint(self.name, table) or hint}")

    def _blame_text(self, columns: Mapping[str, Array]) -> None:
        """Raise if a column of numbers stored as text may be what went wrong."""
        for name, column in columns.items():
            if kind_of(column) == "text":
                refuse_text(name, column)

    def _one_per_row(self, result: Any, index: pd.Index) -> Array:
        values = result.data if isinstance(result, transforms.C) else result
        if self.rows != len(index) and getattr(values, "shape", ())[:1] not in ((), (len(index),)):
            raise DataError(
                f"{self.name} takes its values from outside the data, so it has none for new rows. "
                "Make them a column, and fit again."
            )
        if isinstance(values, pd.Series | pd.DataFrame):
            values = align(values, index, self.name)
        single = not pd.api.types.is_list_like(values)
        found = array(np.asarray(values) if isinstance(values, list) and np.ndim(values) > 1 else unmasked(values))
        if single or found.ndim > 2 or len(found) != len(index):
            got = "a single value" if single else count(len(found), "value")
            raise DataError(f"{self.name} gives {got}, but the data have {count(len(index), 'row')}.")
        return found[:, 0] if found.shape[1:] == (1,) else found

    def _category(self, values: Array, marked: transforms.C, learning: Learning) -> Labels:
        if marked.ref is not None and marked.contrast is not None:
            raise FormulaError(f"Give {self.name} either a coding or ref=, not both.")
        contrast = Portable.of(marked.contrast) if marked.ref is None else Reference(marked.ref)
        variable = replace(variables.labels(values, self.name), contrast=contrast)
        if marked.levels is None:
            return variable
        levels = pd.Index(list(marked.levels), dtype=object, tupleize_cols=False)
        if not levels.is_unique:
            raise FormulaError(f"The levels= of {self.name} repeat a label.")
        position = levels.get_indexer(variable.levels.astype(object))
        present = variable.codes >= 0
        if unlisted := variable.levels[variables.used_levels(variable, present) & (position < 0)].tolist():
            sampled = variables.used_levels(variable, present if learning.sample is None else present & learning.sample)
            excused = learning.states.setdefault(1, variable.levels[~sampled].tolist())  # the call is step 1
            if strangers := [level for level in unlisted if level not in excused]:
                raise DataError(f"{self.name} has values that are not in its levels=: {listing(map(repr, strangers))}.")
        codes = np.append(position, -1)[variable.codes]
        return replace(variable, codes=codes, levels=levels, missing=either(codes < 0), ordered=True)

    def _examine(self, run: Evaluation, values: Array, table: Dataset) -> None:
        """Find out whether the rows affect each other, and say so where that matters."""
        found, first = self._found, not self._found.run
        relative = found.relative or (run.doubtful and self._differs_in_parts(run, values))
        if self.outline is not None:
            if len(table) and (relative or _has_figures(run.learning)):
                self._refuse_dask()
        elif first:
            found.run, found.relative, found.states = True, relative, dict(run.learning.states) if self.grouping else {}
            found.fingerprint = self._fingerprint(table) if relative else None
            found.shifts = any(operation.follows_order() for operation, _ in run.shifts)
        elif relative and not self._is_own(table):
            source = "the new rows alone" if self.columns else "values outside the new rows"
            warn(f"{self.name} is computed from {source}, not as in the fit. Make it a column of the data.")

    def lags_by_rows(self, table: Dataset) -> list[tuple[Operation, ArrayOrFrame]]:
        """Its operations that take values from the rows before or after, and their results."""
        columns = {name: table[name] for name in self.columns}
        run = Evaluation(columns, table.index, self.names, Learning({}), self.rows, table.panel)
        self._on(run)
        return [(operation, result) for operation, result in run.shifts if operation.follows_order()]

    def _on(self, run: Evaluation) -> Array | None:
        """The values in a trial run, or None if it fails."""
        with suppress(Exception), silenced():
            return self._one_per_row(run.result(self.program)[0], run.index) if self.program else None
        return None

    def _differs_in_parts(self, run: Evaluation, values: Array) -> bool:
        """Whether some rows get other values without the rest: a scattered few, and the telling ones each alone."""
        if len(values) < 2:
            return False
        few = spread(len(values), min(_PROBED_ROWS, (len(values) + 1) // 2))[::-1]
        if (found := self._on(run.part(few))) is None or differ(values[few], found).any():
            return True
        shown = ~missing(values)
        telling = [shown.argmax(), len(values) - 1 - shown[::-1].argmax()]
        telling += [(missing(column) & shown).argmax() for column in run.columns.values()]
        if values.ndim == 1 and kind_of(values) in ("number", "boolean") and shown.any():
            telling += [np.nanargmin(floats(values)), np.nanargmax(floats(values))]
        alone = ((row, self._on(run.part(row))) for row in np.unique(telling)[:, None])
        return any(found is not None and differ(values[row], found).any() for row, found in alone)

    def _precision(self, run: Evaluation) -> float:
        """How much of the result may be the rounding of float32 inputs, as a share of its length."""
        rows = spread(len(run.index), 8 * _PROBED_ROWS)
        plain, nudged = self._on(run.part(rows)), self._on(run.part(rows, nudged=True))
        if plain is None or nudged is None or plain.shape != nudged.shape:
            return FLOAT64
        with silenced():
            size = np.abs(floats(plain))
            size = np.where(np.isfinite(size), size, 0.0)
            gap = np.abs(floats(nudged) - floats(plain)) / size.max(initial=0)
            share = np.linalg.norm(gap[gap < _MOST_ROUNDING]) / np.linalg.norm(size / size.max(initial=0))
        return max(FLOAT64, float(np.nan_to_num(share)))

    def _fingerprint(self, table: Dataset) -> dict[str, bytes]:
        """Enough to know the table again. Values from outside the data go with whatever columns it has."""
        rows, found = spread(len(table), _COMPARED_ROWS), {}
        for name in self.columns or table.names[:_PROBED_ROWS]:
            with suppress(DataError, TypeError):
                found[name] = pd.util.hash_pandas_object(pd.Series(table[name][rows])).to_numpy().sum().tobytes()
        return found

    def _is_own(self, table: Dataset) -> bool:
        known = self._found.fingerprint
        if known is None or len(table) != self.rows:
            return False
        return all(known.get(name, digest) == digest for name, digest in self._fingerprint(table).items())

    def send_to_dask(self) -> None:
        """Refuse what a partition cannot compute on its own, and from now on pickle all that a worker needs."""
        nested = any(inner in self.learning_steps for step in self.learning_steps for inner in list(step.walk())[1:])
        if self.relative or (nested and self.outline is not None):
            self._refuse_dask()
        self._found.for_dask = True

    def _refuse_dask(self) -> NoReturn:
        raise PartitionError(
            f"On Dask, {self.name} would be computed in each partition on its own, but it needs other rows. "
            "Compute it as a column first, with data.assign(...). center() and standardize() do work across partitions."
        )

    def __getstate__(self) -> dict[str, object]:
        names = {name: scope.packed(value, for_dask=self._found.for_dask) for name, value in self.names.items()}
        return self.__dict__ | {"names": names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, names={name: scope.unpacked(value) for name, value in state["names"].items()})


class PartitionError(FormulaError):
    """An expression needs more rows than one partition has."""


def _has_figures(learning: Learning) -> bool:
    return any(number < 0 or isinstance(state, Spline) for number, state in learning.states.items())


def _respelt(tree: ast.expr, table: Dataset, outside: Mapping[str, object]) -> tuple[ast.expr, str | None]:
    """The code as it runs; and its name, if that differs by how lags are spelt or is the variable of an `i`."""
    used = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
    if not any(name == "i" or lags.OPERATORS.fullmatch(name) for name in used):
        return tree, None

    def ours(name: str) -> bool:
        return function_named(name, outside) is PANEL_SCOPE[name]

    tree = lags.LagNormalizer(tree, ours, lambda name: name not in table and name not in outside).visit(tree)
    if isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "i" and ours("i") and tree.args:
        tree.args = tree.args[:1]
        return tree, _written(tree.args[0])
    return tree, _written(tree)


def _written(tree: ast.expr) -> str:
    return display(ast.unparse(tree).replace(CALLED, ""))


def _resolve(
    program: Step, code: str, table: Dataset, outside: Mapping[str, object]
) -> tuple[tuple[str, ...], dict[str, object]]:
    """The columns that the code uses, and what its other names mean."""
    columns, names = [], {}
    for step in program.walk():
        name = step.source
        if step.kind != "name":
            continue
        if name.startswith(CALLED):
            names[name] = function_named(name.removeprefix(CALLED), outside)
            if names[name] is UNBOUND:
                raise FormulaError(f"There is no function {name.removeprefix(CALLED)!r}. Define or import it.")
        elif display(name) in table:
            columns.append(display(name))
        else:
            names[name] = scope.value_named(name, code, outside, table)
            if names[name] is UNBOUND:
                raise FormulaError(table.absent_column_message(display(name)))
    return tuple(dict.fromkeys(columns)), names


def _callee(step: Step, names: Mapping[str, object]) -> object:
    """The function that a name such as `center` or `patsy.bs` stands for."""
    if step.kind == "member" and isinstance(owner := _callee(step.parts[0], names), ModuleType):
        return getattr(owner, step.words, None)
    return names.get(step.source) if step.kind == "name" else None
