"""From what the user passes (strings, matrices, functions) to restrictions g(b) = r with their Jacobian."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from robustreg.algebra.matrix import Array
from robustreg.errors import HypothesisError, MissingCoefficientError, count, listing
from robustreg.inference.derivatives import differentiate
from robustreg.inference.language import ParsedExpression, Parser
from robustreg.inference.names import Names
from robustreg.inference.quantity import Quantity

CoefficientFunction: TypeAlias = Callable[[pd.Series], ArrayLike | Mapping[str, float]]
CoefficientExpression: TypeAlias = str | CoefficientFunction
Hypothesis: TypeAlias = (
    CoefficientExpression
    | Sequence[CoefficientExpression | Mapping[str, float]]
    | ArrayLike
    | Mapping[str, float]
    | tuple[ArrayLike, ArrayLike]
)
"""A string, a dict of null values, a function of the estimates, a list of those, a matrix R, or the pair (R, r)."""

_LARGEST = 1e305


@dataclass(frozen=True)
class Restrictions:
    """Restrictions g(b) = targets, linearized at the estimates."""

    jacobian: Array
    values: Array
    """Rb, or g(b)."""
    targets: Array
    words: list[str]
    linear: bool
    notes: list[str]
    accuracy: float = 1e-12
    """The relative error of the Jacobian."""

    @property
    def gap(self) -> Array:
        return self.values - self.targets

    @np.errstate(all="ignore")
    def independent(self, errors: Array, params: Array) -> Restrictions:
        """Drop the restrictions that earlier ones imply. Contradictory restrictions raise an error.

        This is Gaussian elimination, in which an entry counts as zero when it is tiny beside the terms that were summed
        to make it. That test does not change with the units of any row or column. Each row keeps its `weights` on the
        given rows, because adding up the terms of each step instead would overstate them exponentially.
        """
        rows = np.column_stack([self.jacobian, self.targets if self.linear else self.gap])
        sizes = np.abs(rows)
        if not self.linear:
            sizes[:, -1] += np.abs(self.values) + np.abs(self.jacobian) @ np.abs(params)
        scale = np.where(errors > 0, errors, np.abs(params) + 1e-300)
        kept, weights = [], np.eye(len(rows))
        for i, row in enumerate(rows):
            used = weights[i].nonzero()[0]
            row[np.abs(row) <= self.accuracy * (np.abs(weights[i, used]) @ sizes[used])] = 0.0
            if not row[:-1].any():
                if row[-1]:
                    cause = "contradicts those before it" if self.jacobian[i].any() else "can never hold"
                    raise HypothesisError(f"The restriction '{self.words[i]}' {cause}.")
                continue
            kept.append(i)
            pivot = np.argmax(np.where(row[:-1] == 0, -1.0, np.abs(row[:-1]) * scale))
            if not len(later := i + 1 + rows[i + 1 :, pivot].nonzero()[0]):
                continue
            is_rounding = np.abs(rows[later, pivot]) <= self.accuracy * (np.abs(weights[later]) @ sizes[:, pivot])
            multiples = np.where(is_rounding, 0.0, rows[later, pivot] / row[pivot])
            rows[later] -= np.outer(multiples, row)
            rows[later, pivot] = 0.0
            sizes[later] += np.outer(np.abs(multiples), np.abs(row))
            weights[later] -= np.outer(multiples, weights[i])
        if not kept:
            raise HypothesisError("The hypothesis restricts no coefficient.")
        if len(kept) == len(rows):
            return self
        dropped = [self.words[i] for i in sorted(set(range(len(rows))) - set(kept))]
        note = f"{count(len(dropped), 'redundant restriction')} dropped: {listing(dropped)}."
        return replace(
            self,
            jacobian=self.jacobian[kept],
            values=self.values[kept],
            targets=self.targets[kept],
            words=[self.words[i] for i in kept],
            notes=[*self.notes, note],
        )


class HypothesisReader(Parser):
    """Reads every form of hypothesis against one set of estimates."""

    def __init__(self, names: Names, params: Array, errors: Array) -> None:
        super().__init__(names, params)
        self.errors, self.accuracy = errors, 1e-12

    def items(self, given: Any) -> list[ParsedExpression]:
        """Parse a string, a function, a matrix, or a list of strings and functions."""
        if isinstance(given, str):
            return self.read(given)
        if callable(given):
            return self._function(given)
        if _is_list_of_hypotheses(given):
            return [item for one in given for item in self.items(one)]
        with np.errstate(all="ignore"):
            return [
                ParsedExpression(Quantity(row @ self.params, row, 0.0), self.spell(row)) for row in self._matrix(given)
            ]

    def _equations(self, given: Any) -> list[ParsedExpression]:
        """Like `items`, but a dict maps names to their null values. In an expression it maps them to weights."""
        if isinstance(given, Mapping):
            if not given:
                raise HypothesisError('The hypothesis is empty. Write one such as {"x1": 0}.')
            return [item for key, value in given.items() for item in self._set_to(key, value)]
        if _is_list_of_hypotheses(given):
            return [item for one in given for item in self._equations(one)]
        return self.items(given)

    def _set_to(self, key: object, value: Any) -> list[ParsedExpression]:
        """The equations that set a coefficient, each coefficient of a term, or an expression to a value."""
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise HypothesisError(f"The null value of {key!r} must be a finite number, not {value!r}.")
        name = self.names.spelled(str(key))
        if name is None and value and (term := self.names.main_effect(str(key))):
            raise MissingCoefficientError(f"There is no coefficient {key!r}. Did you mean {term!r}?")
        items = self.read(str(key) if name is None else f"_b[{name}]")
        if any(item.target is not None or item.quantity.is_number for item in items):
            raise HypothesisError(
                f"The keys of a hypothesis must name coefficients, and {key!r} does not. "
                f"The coefficients are {listing(self.names.labels)}."
            )
        return [ParsedExpression(item.quantity, f"{item.text} = {float(value):.10g}", float(value)) for item in items]

    def restrictions(self, R: Any, r: Any) -> Restrictions:
        if _is_pair(R):
            if r is not None:
                raise HypothesisError("r is given twice: in the tuple (R, r), and on its own.")
            R, r = R
        items = self._equations(R)
        if r is not None and any(item.target is not None for item in items):
            raise HypothesisError(
                "The hypothesis has an = or is a dict, and r is given too. State the null value once."
            )
        targets = np.array([item.target or 0.0 for item in items]) if r is None else _targets(r, len(items))
        values, words = np.array([item.quantity.value for item in items]), []
        for i, item in enumerate(items):
            quantity = item.quantity
            self.check(item, allow_number=item.target is not None or not isinstance(R, str))
            if quantity.offset is None:
                words.append(item.text if item.target is not None else f"{item.text} = {targets[i]:.10g}")
            else:
                with np.errstate(all="ignore"):
                    values[i], targets[i] = quantity.gradient @ self.params, targets[i] - quantity.offset
                words.append(f"{self.spell(quantity.gradient)} = {targets[i] + 0.0:.10g}")
        linear = all(item.quantity.offset is not None for item in items)
        jacobian = np.array([item.quantity.gradient for item in items])
        if max(np.abs(values).max(), np.abs(targets).max()) > _LARGEST:
            raise HypothesisError("The hypothesis is beyond the range of float64. Rescale it.")
        return Restrictions(jacobian, values, targets, words, linear, self.notes, self.accuracy)

    def expressions(
        self, unnamed: Sequence[Hypothesis], named: Mapping[str, Hypothesis], pattern: str
    ) -> dict[str, ParsedExpression]:
        """Parse expressions, and return them by name. `pattern` names the unnamed ones by their number."""
        items = [item for given in unnamed for item in self.items(given)]
        found = [(item.name or pattern.format(i), item) for i, item in enumerate(items, 1)]
        frames = [given for given in unnamed if isinstance(given, pd.DataFrame)]
        if len(frames) == len(unnamed) and not any(isinstance(frame.index, pd.RangeIndex) for frame in frames):
            found = list(zip((str(label) for frame in frames for label in frame.index), items, strict=True))
        for name, given in named.items():
            items = self.items(given)
            found += [(name if len(items) == 1 else f"{name}[{item.name or i}]", item) for i, item in enumerate(items)]
        if not found:
            raise HypothesisError("Give at least one expression, such as 'x1 + x2'.")
        if len(dict(found)) < len(found):
            raise HypothesisError("Two expressions have the same name. Rename or remove one.")
        for _, item in found:
            if item.target is not None:
                raise HypothesisError(f"'{item.text}' is an equation. Give an expression, or test it with wald_test.")
            self.check(item, allow_number=False)
        return dict(found)

    def check(self, item: ParsedExpression, *, allow_number: bool) -> None:
        quantity = item.quantity
        if quantity.is_number and not allow_number:
            raise HypothesisError(f"'{item.text}' involves no coefficient. Write a product with *, as in 2*x.")
        if quantity.offset is None and not quantity.gradient.any():
            raise HypothesisError(
                f"The derivative of '{item.text}' is zero at the estimate, so the delta method fails."
            )

    def spell(self, row: Array) -> str:
        """A linear combination as Stata prints it."""
        text = ""
        for j in (row != 0).nonzero()[0]:
            factor = "" if abs(row[j]) == 1 else f"{abs(row[j]):.10g}*"
            text += f" {'-' if row[j] < 0 else '+'} {factor}{self.names.shown(self.names.labels[j])}"
        return text.removeprefix(" +").strip() or "0"

    def _matrix(self, given: Any) -> Array:
        labels = self.names.labels
        if isinstance(given, pd.Series | Mapping) and len(given):
            given = pd.DataFrame([dict(given)])
        if isinstance(given, pd.DataFrame) and not pd.api.types.is_integer_dtype(given.columns):
            resolved = [self.names.spelled(str(column)) for column in given.columns]
            for column, name in zip(given.columns, resolved, strict=True):
                if name is None or len(self.names.known[name]) != 1:
                    raise HypothesisError(
                        f"R names {column!r}, which is not a coefficient.{self.names.hint(str(column))}"
                    )
            given = _numbers(given) @ np.eye(len(labels))[[self.names.known[str(name)][0] for name in resolved]]
        matrix = _numbers(given)
        if matrix.ndim != 2 or matrix.shape[1] != len(labels) or not matrix.size:
            omitted = f" ({listing(name for name, _ in self.names.omitted)} omitted)" if self.names.omitted else ""
            raise HypothesisError(
                f"R has the shape {matrix.shape}, but needs one column for each of the "
                f"{count(len(labels), 'coefficient')}: {listing(labels)}{omitted}."
            )
        if not np.isfinite(matrix).all():
            raise HypothesisError("R has missing or infinite entries.")
        return matrix

    def _function(self, function: CoefficientFunction) -> list[ParsedExpression]:
        index = pd.Index(self.names.labels)
        name = getattr(function, "__name__", "function").strip("<>")
        keys: list[Any] = []

        def call(point: Array) -> Array:
            with np.errstate(all="ignore"):
                returned: Any = function(_Params(point, index.copy(), copy=True))
                if isinstance(returned, Mapping):
                    keys[:] = keys or returned
                    if any(np.size(returned[key]) != 1 for key in keys):
                        raise HypothesisError("Each value of the dict that the function returns must be one number.")
                    returned = [np.ravel(returned[key])[0] for key in keys]
                result = np.ravel(returned)
                if result.dtype.kind not in "iufc" and not all(isinstance(one, Real) for one in result):
                    raise HypothesisError(
                        f"The function must return a number or a vector (or a dict), not {listing(result)}."
                    )
                return np.where(np.isreal(result), result.real, np.nan).astype(float)

        try:
            value = call(self.params)
        except KeyError as error:
            word = listing(error.args)
            omitted = any(word in pair for pair in self.names.omitted)
            cause = " It was omitted because of collinearity." if omitted else self.names.hint(word)
            cause = cause or f" The coefficients are {listing(index)}."
            raise MissingCoefficientError(
                f"The function asks for {word!r}, which is not a coefficient.{cause}"
            ) from None
        except HypothesisError:
            raise
        except (ArithmeticError, ValueError) as error:
            raise HypothesisError(f"The function has no finite value at the estimate: {error}.") from None
        if not (len(value) and np.isfinite(value).all()):
            raise HypothesisError(f"The function is not finite at the estimate: it gives {value.tolist()}.")

        def nearby(point: Array) -> Array:
            try:
                return call(point).reshape(value.shape)
            except Exception:  # it worked at the estimate, so this point is outside its domain
                return np.full(len(value), np.nan)

        self.accuracy = 1e-7
        jacobian = differentiate(nearby, self.params, self.errors)
        indices = [f"[{key!r}]" for key in keys or range(len(value))] if keys or len(value) > 1 else [""]
        return [
            ParsedExpression(Quantity(v, row, None), f"{name}(params){at}", name=str(key))
            for v, row, at, key in zip(value, jacobian, indices, keys or [""] * len(value), strict=True)
        ]


class _Params(pd.Series):
    """The estimates as a user's function sees them. Names are text, but b[10] finds the column that was numbered 10."""

    def __getitem__(self, key: Any) -> Any:
        is_numbered = isinstance(key, Integral) and str(key) in self.index
        return super().__getitem__(str(key) if is_numbered else key)


def _is_list_of_hypotheses(given: Any) -> bool:
    """Whether the argument lists strings, functions or dicts, rather than the rows of a matrix."""
    if not isinstance(given, list | tuple | pd.Index | pd.Series | np.ndarray) or getattr(given, "shape", None) == ():
        return False
    return len(given) > 0 and all(isinstance(one, str | Mapping) or callable(one) for one in given)


def _numbers(given: Any) -> Array:
    try:
        return np.array(given.toarray() if hasattr(given, "toarray") else given, dtype=float, ndmin=2)
    except (TypeError, ValueError):
        raise HypothesisError("R must be a string, a list of strings, a matrix of numbers or a function.") from None


def _is_pair(given: object) -> bool:
    """Whether the argument is (R, r), rather than two strings or one row of two numbers."""
    if not (isinstance(given, tuple) and len(given) == 2):
        return False
    R, r = given
    return not (isinstance(R, int | float | np.number) or isinstance(r, str | Mapping) or callable(r))


def _targets(r: ArrayLike, q: int) -> Array:
    try:
        targets = np.broadcast_to(np.ravel(np.array(r, dtype=float)), q).copy()
    except (TypeError, ValueError):
        raise HypothesisError(f"r must be one number, or one for each of the {count(q, 'restriction')}.") from None
    if not np.isfinite(targets).all():
        raise HypothesisError("r has missing or infinite entries.")
    return targets
