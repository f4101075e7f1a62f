"""Which coefficients of several fits are the same one, however their formulas spelt it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import pandas as pd

from robustreg.coefficient_names import Component, Identity, variable_of
from robustreg.inference.estimates import Estimates, inference_of
from robustreg.inference.names import Names, factors_in
from robustreg.report.selection import Patterns, selected

CONSTANT = "Intercept"
UNKNOWN = "\0"
"""The base of a contrast of which only the name is known."""
CoefficientKey: TypeAlias = tuple[tuple[str, str], ...]
_LEVEL = re.compile(r"(.+?)\[(T\.)?(.*)\]", re.S)
_NAMED_BASE = re.compile(r"""Treatment\((?:reference=)?(['"])(.*?)\1\)""")
_OWN_CONTRAST = re.compile(r"\[custom\d+\]|\bPoly\b")
"""What such a column means lies in the arguments of its C(), which an identity does not hold."""


@dataclass
class CoefficientRow:
    """A row of a comparison."""

    name: str
    """As the first fit that has it spells it."""
    identity: Identity
    members: dict[str, str] = field(default_factory=dict)
    """Its name in each fit that has it, by the fit's title."""


def identity_of(names: Names, name: str) -> Identity:
    return () if name == names.constant else names.identities.get(name) or read_identity(name)


def read_identity(name: str) -> Identity:
    """What a printed name tells, for estimates that come from no formula and for the names that users type."""
    return () if name in (CONSTANT, "_cons") else tuple(map(_component, factors_in(name)))


def _component(factor: str) -> Component:
    if not (match := _LEVEL.fullmatch(factor.strip())):
        return Component(variable_of(factor.strip()))
    level, named = re.sub(r"^(-?\d+)\.0$", r"\1", match[3]), _NAMED_BASE.search(match[1])
    base = "" if not match[2] else named[2] if named else "False" if level == "True" else UNKNOWN
    return Component(variable_of(match[1]), level, base)


def is_flag(part: Component) -> bool:
    """True against False, which is the variable itself as a number."""
    return (part.level, part.base) == ("True", "False")


def essence(variable: str) -> str:
    """An expression without its spacing, and without the np. that some functions may have."""
    if "(" not in variable:
        return variable
    return re.sub(r"\s|`|\b(?:np|numpy)\.(?=(?:log|exp|sqrt)\()", "", variable).replace('"', "'")


def key_of(identity: Iterable[Component]) -> CoefficientKey:
    return tuple(sorted((essence(part.variable), "" if is_flag(part) else part.level) for part in identity))


def variables_of(identity: Iterable[Component]) -> CoefficientKey:
    """The key of its term."""
    return key_of(Component(part.variable) for part in identity)


def _meaning(name: str, identity: Identity) -> tuple[CoefficientKey, CoefficientKey] | str:
    """A level's difference from a base is not that level's own mean."""
    contrasts = (part for part in identity if part.base and not is_flag(part))
    return name if _OWN_CONTRAST.search(name) else (key_of(identity), key_of(contrasts))


@dataclass(frozen=True)
class Alignment:
    fits: Mapping[str, Estimates]
    rows: Mapping[str, CoefficientRow]
    """By name, in order of appearance, with the constant last."""

    @classmethod
    def of(cls, fits: Mapping[str, Estimates]) -> Alignment:
        rows: dict[str, CoefficientRow] = {}
        by_meaning: dict[tuple[CoefficientKey, CoefficientKey] | str, CoefficientRow] = {}
        for title, fit in fits.items():
            names = inference_of(fit).names
            common = {name: CONSTANT if name == names.constant else name for name in names.listed}
            if names.constant != CONSTANT and CONSTANT in common:  # a column of that name beside the constant
                common = {name: name for name in common}
            # A row that bears a coefficient's very name is kept for it.
            taken = set(common.values())
            for name, spelling in common.items():
                identity = identity_of(names, name)
                row = rows.get(spelling) or by_meaning.get(_meaning(name, identity))
                if row is None or title in row.members or (row.name != spelling and row.name in taken):
                    row = rows[spelling] = CoefficientRow(spelling, identity)
                by_meaning.setdefault(_meaning(name, identity), row)
                row.members[title] = name
        return cls(fits, dict(sorted(rows.items(), key=lambda item: item[0] == CONSTANT)))

    def names(self, title: str) -> Names:
        return inference_of(self.fits[title]).names

    def matching(self, pattern: str) -> list[str]:
        """The rows that a name, a term or a wildcard stands for in any fit."""
        found = []
        for title in self.fits:
            row_of = {row.members.get(title): name for name, row in self.rows.items()}
            found += [row_of[name] for name in self.names(title).matching(pattern) if name in row_of]
        return list(dict.fromkeys(found))

    @property
    def known(self) -> list[str]:
        return [name for title in self.fits for name in self.names(title).known]

    def chosen(self, keep: Patterns = None, drop: Patterns = None, order: Patterns = None) -> list[CoefficientRow]:
        return [self.rows[name] for name in selected(list(self.rows), self.matching, self.known, keep, drop, order)]

    def frames(self, rows: Sequence[CoefficientRow], alpha: float) -> dict[str, pd.DataFrame]:
        """Each fit's `summary_frame` on these rows."""
        index = [row.name for row in rows]
        return {
            title: fit.summary_frame(alpha).reindex([row.members.get(title) for row in rows]).set_axis(index)
            for title, fit in self.fits.items()
        }
