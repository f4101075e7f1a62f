"""Functions of the coefficients, each with its value and gradient at the estimate.

Arithmetic on `Quantity` carries the gradient along by the chain rule, so it is exact to rounding.
For a Python function, `derivatives` finds it numerically.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robustreg.algebra.matrix import Array


@dataclass(frozen=True)
class Quantity:
    value: float
    gradient: Array
    offset: float | None
    """The constant c if the quantity is gradient · b + c; None if it is not linear."""

    @classmethod
    def number(cls, value: float, k: int) -> Quantity:
        return cls(value, np.zeros(k), value)

    @property
    def is_number(self) -> bool:
        return self.offset is not None and not self.gradient.any()

    def scaled(self, factor: float) -> Quantity:
        return Quantity(
            self.value * factor, self.gradient * factor, None if self.offset is None else self.offset * factor
        )

    def __add__(self, other: Quantity) -> Quantity:
        offset = None if self.offset is None or other.offset is None else self.offset + other.offset
        gradient = self.gradient + other.gradient
        gradient[1e15 * np.abs(gradient) < np.abs(self.gradient)] = 0.0  # what cancels, cancels exactly
        return Quantity(self.value + other.value, gradient, offset)

    def __sub__(self, other: Quantity) -> Quantity:
        return self + other.scaled(-1.0)

    def __mul__(self, other: Quantity) -> Quantity:
        if self.is_number or other.is_number:
            return other.scaled(self.value) if self.is_number else self.scaled(other.value)
        return Quantity(self.value * other.value, self.gradient * other.value + other.gradient * self.value, None)

    def __truediv__(self, other: Quantity) -> Quantity:
        ratio = self.value / other.value
        offset = self.offset / other.value if other.is_number and self.offset is not None else None
        return Quantity(ratio, (self - other.scaled(ratio)).gradient / other.value, offset)

    def __pow__(self, other: Quantity) -> Quantity:
        if other.is_number:
            p = other.value
            return self if p == 1 else self.through(lambda x: math.pow(x, p), lambda x: p and p * math.pow(x, p - 1))
        power = math.pow(self.value, other.value)
        slope = other.gradient * math.log(self.value) + self.gradient * (other.value / self.value)
        return Quantity(power, power * slope, None)

    def through(self, function: Callable[[float], float], derivative: Callable[[float], float]) -> Quantity:
        if self.is_number:
            return Quantity.number(function(self.value), len(self.gradient))
        return Quantity(function(self.value), self.gradient * derivative(self.value), None)


FUNCTIONS: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "exp": (math.exp, math.exp),
    "log": (math.log, lambda x: 1 / x),
    "ln": (math.log, lambda x: 1 / x),
    "sqrt": (math.sqrt, lambda x: 0.5 / math.sqrt(x)),
    "abs": (abs, lambda x: x / abs(x)),
}
