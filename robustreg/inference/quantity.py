"""Functions of the coefficients, each with its value and gradient at the estimate.

Arithmetic on `Quantity` carries the gradient along by the chain rule, so it is exact to rounding.
For a Python function, `differentiate` finds it numerically.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robustreg.algebra.matrix import Array
from robustreg.errors import HypothesisError


@dataclass(frozen=True)
class Quantity:
    value: float
    gradient: Array
    offset: float | None
    """c, if the quantity is gradient · b + c; None if it is not linear."""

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
        gradient[np.abs(gradient) < 1e-15 * np.abs(self.gradient)] = 0.0  # what cancels, cancels exactly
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

_RATIO = 2.3  # between steps; not a power of two, so that rounding errors do not repeat


def differentiate(function: Callable[[Array], Array], at: Array, errors: Array) -> Array:
    """The Jacobian, by extrapolated central differences at the step that suits each entry best.

    No one step serves every scale: log(b) needs a step far below |b|, while exp(b) at b = 1e-12 needs
    one far above it. So steps run from far below both |b| and its standard error up to the larger.
    """
    value = function(at)
    jacobian, doubt = np.zeros((len(value), len(at))), np.zeros((len(value), len(at)))
    scale = np.where(np.isfinite(errors) & (errors > 0), errors, np.where(at == 0, 1.0, np.abs(at)))
    for j, (b, se) in enumerate(zip(at, scale, strict=True)):

        def moved(step: float, j: int = j) -> Array:
            point = at.copy()
            point[j] += step
            return function(point)

        large = max(abs(b), se)
        if all(np.array_equal(moved(share * large), value) for share in (0.9, -0.7, 1e-3)):
            continue
        small = max(1e-7 * min(abs(b) or se, se), 1e-13 * abs(b))
        reach = min(math.log(large) - math.log(small) + math.log(1e3), 120.0)
        steps = (b + small * _RATIO ** np.arange(reach / math.log(_RATIO))) - b
        if large > 1e30 * small:
            steps = np.append(steps, large * _RATIO ** np.arange(-20.0, 8))
        up, down = (np.array([moved(sign * step) for step in steps]) for sign in (1, -1))
        for i in range(len(value)):
            jacobian[i, j], doubt[i, j] = _best_slope(steps, up[:, i], down[:, i], value[i])
    if not np.all(doubt @ scale <= 1e-6 * (np.abs(jacobian) @ scale)):
        raise HypothesisError(
            "The function is not differentiable at the estimate (it has a kink, a jump or a pole there, or is "
            "flat), so the delta method does not apply."
        )
    return jacobian


def _best_slope(steps: Array, up: Array, down: Array, value: float) -> tuple[float, float]:
    """A slope and a bound on its error, from function values at growing steps on both sides."""
    with np.errstate(all="ignore"):
        slopes, bends = (up - down) / (2 * steps), (up + down - 2 * value) / steps
        squares = steps**2
        for order in (1, 2):  # Neville's scheme in h², towards h = 0
            slopes = slopes[:-1] + (slopes[:-1] - slopes[1:]) / (squares[order:] / squares[:-order] - 1)
        ratio = steps[1:] / steps[:-1]
        kinks = np.abs((ratio * bends[:-1] - bends[1:]) / (ratio - 1))  # the one-sided slopes' gap at h = 0
        change = np.abs(np.diff(slopes))
        size = len(change) - 1
        error = np.maximum(change[:-1], change[1:]) + 2e-16 * abs(value) / steps[:size]
        smooth = np.minimum.accumulate(np.where(np.isfinite(kinks) & (bends[:-1] != 0), kinks, np.inf))[1 : size + 1]
        error += np.where((smooth > 1e-4 * np.abs(slopes[:size])) & (bends[1 : size + 1] != 0), smooth, 0.0)
        error[np.logical_or.accumulate(~np.isfinite(slopes[:size])) | np.isnan(error)] = np.inf
        settled = np.flatnonzero(error < 1e-10 * np.abs(slopes[:size]))
        # Far from the estimate a function can look smooth again, so the smallest adequate step wins.
        if len(settled):
            return slopes[settled[0]], error[settled[0]]
        relative = np.nan_to_num(error / np.abs(slopes[:size]), nan=np.inf, posinf=np.inf)
    best = np.argmin(relative) if relative.min() < 1e-3 else np.argmin(error)
    return (slopes[best], error[best]) if np.isfinite(error[best]) else (0.0, np.inf)
