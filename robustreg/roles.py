"""The parts that a variable can play beside the formula."""

from __future__ import annotations

from enum import Enum
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Values: TypeAlias = "str | ArrayLike"
"""One value for each row: the name of a column or an index level, a Series, or an array."""
WeightType: TypeAlias = Literal["analytic", "frequency", "probability"]


class Role(Enum):
    """The option that gives it, and how it is read. The first six are a model's, the rest a covariance's."""

    WEIGHTS = "weights", "numbers"
    VARIANCES = "sigma", "variances"
    UNIT = "unit", "labels"
    TIME = "time", "times"
    SUBSET = "subset", "flags"
    EFFECT = "|", "labels"
    CLUSTER = "groups", "labels"
    SERIAL_TIME = "time", "times", "in place of the model's"
    SIGMA = "sigma", "variances", "that the covariance takes as known"
    LATITUDE = "lat", "numbers"
    LONGITUDE = "lon", "numbers"

    def __init__(self, option: str, kind: str, *remark: str) -> None:
        self.option, self.kind = option, kind

    __hash__ = object.__hash__  # kernels look roles up in every block, and Enum's own is slow


class RoleKey(NamedTuple):
    """One of the variables of a role that may have several: a cluster variable, or an effect."""

    role: Role
    name: str


VariableKey: TypeAlias = Role | RoleKey
"""Finds a role's values among a sample's rows, where the formula's factors stand under their code."""
