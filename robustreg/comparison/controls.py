"""Rows of Yes and No: effects, whether absorbed or entered as dummies, and the terms of `indicate`."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from robustreg.coefficient_names import Component
from robustreg.comparison.alignment import Alignment, CoefficientKey, identity_of, key_of, read_identity, variables_of
from robustreg.comparison.labels import TableLabels
from robustreg.errors import RobustregError, listing, suggestion
from robustreg.inference.estimates import Estimates, inference_of
from robustreg.report.cells import Row, joined, text_of
from robustreg.report.selection import Patterns, patterns_of
from robustreg.results.base import Results, statistics_of


class EffectKey(NamedTuple):
    """A constant, or a slope, for each cell of some variables."""

    cells: CoefficientKey
    slope: CoefficientKey = ()


@dataclass(frozen=True)
class EffectName:
    name: str
    variables: tuple[str, ...]
    slope: str = ""

    @property
    def effect(self) -> EffectKey:
        slope = key_of([Component(self.slope)]) if self.slope else ()
        return EffectKey(key_of(map(Component, self.variables)), slope)

    def label(self, labels: TableLabels) -> str:
        if (whole := labels.whole(self.name)) is not None:
            return whole
        return labels.interaction(tuple(map(Component, filter(None, (*self.variables, self.slope))))) or self.name


def absorbed(fit: Estimates) -> list[EffectName]:
    effects = statistics_of(fit).absorbed if isinstance(fit, Results) else ()
    return [EffectName(one.name, tuple(one.variables), one.slope) for one in effects]


def _is_level(part: Component) -> bool:
    """The columns of a spline are numbered as levels are."""
    return bool(part.level) and bool(part.base or "(" not in part.variable or not part.level.isdigit())


def _dummies(fit: Estimates) -> dict[EffectName, list[str]]:
    """The effects that have coefficients, with the names of those."""
    names, found = inference_of(fit).names, dict[EffectName, list[str]]()
    for name in names.listed:
        parts = identity_of(names, name)
        variables = tuple(part.variable for part in parts if _is_level(part))
        slopes = [part.variable for part in parts if not _is_level(part)]
        if variables and len(slopes) <= 1:
            text = ":".join(variables) + "".join(f"[{slope}]" for slope in slopes)
            found.setdefault(EffectName(text, variables, *slopes), []).append(name)
    return found


def hidden_dummies(fit: Estimates, shown: Collection[str]) -> list[EffectName]:
    dummies = _dummies(fit) if isinstance(fit, Results) else {}
    return [one for one, names in dummies.items() if len(names) > 1 and not any(name in shown for name in names)]


def effect_rows(
    fits: Collection[Estimates], listed: Collection[EffectName], labels: TableLabels, noun: str = " effects"
) -> list[Row]:
    """One row for an effect however it was spelt, and for effects with one label."""
    first: dict[EffectKey, EffectName] = {}
    rows: dict[str, set[EffectKey]] = {}
    for one in listed:
        rows.setdefault(first.setdefault(one.effect, one).label(labels), set()).add(one.effect)
    answers = [_answers(fit) for fit in fits]

    def cell(answer: Mapping[EffectKey, str] | None, effects: set[EffectKey]) -> str:
        return "" if answer is None else max(answer.get(effect, "No") for effect in effects)

    return [
        [joined("", [label, noun]), *(cell(answer, effects) for answer in answers)] for label, effects in rows.items()
    ]


def _answers(fit: Estimates) -> dict[EffectKey, str] | None:
    """None for estimates that do not tell what their model held."""
    if not isinstance(fit, Results):
        return None
    panel = statistics_of(fit).panel
    random = {EffectName("", (panel.unit,)).effect: "Random"} if panel and panel.sigma_u is not None else {}
    return random | {one.effect: "Yes" for one in (*absorbed(fit), *_dummies(fit))}


@dataclass
class Indicated:
    """What `indicate` shows, and the rows and effects that it stands in for."""

    rows: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    hidden: set[str] = field(default_factory=set)
    effects: set[EffectKey] = field(default_factory=set)

    @classmethod
    def of(cls, indicate: Mapping[str, Patterns] | None, alignment: Alignment) -> Indicated:
        if not isinstance(indicate, Mapping | None):
            raise TypeError('indicate must be a dict from a label to terms, such as {"Controls": ["age", "C(city)"]}.')
        found = cls()
        for label, terms in (indicate or {}).items():
            owners = {pattern: found._take(pattern, alignment) for pattern in patterns_of(terms)}
            if not owners:
                raise RobustregError(f"indicate names no terms for {label!r}.")
            cells, partial = [], dict[str, list[str]]()
            for title, fit in alignment.fits.items():
                lacking = [pattern for pattern, titles in owners.items() if title not in titles]
                no = "No" if isinstance(fit, Results) else ""  # other estimates do not tell what their model held
                cells.append("Yes" if len(lacking) < len(owners) else no)
                if len(lacking) < len(owners) and (absent := [term for term in lacking if not _spans(fit, term)]):
                    partial.setdefault(listing(absent), []).append(title)
            found.notes += [
                joined("", [text_of(label), " in ", joined(", ", titles), f": without {terms}."])
                for terms, titles in partial.items()
            ]
            found.rows.append([text_of(label), *cells])
        return found

    def _take(self, pattern: str, alignment: Alignment) -> set[str]:
        """The fits that have it. A term is found as dummies and as an absorbed effect, with or without its C()."""
        identity = read_identity(pattern)
        term = variables_of(identity) if not any(part.level for part in identity) else None
        names = {*alignment.matching(pattern)}
        names |= {name for name, row in alignment.rows.items() if variables_of(row.identity) == term}
        titles = {title for name in names for title in alignment.rows[name].members}
        for title, fit in alignment.fits.items():
            for one in absorbed(fit):
                if one.name == pattern or (not one.slope and one.effect.cells == term):
                    titles.add(title)
                    self.effects.add(one.effect)
        if not titles:
            raise RobustregError(f"No fit has a term {pattern!r} to indicate.{suggestion(pattern, alignment.known)}")
        self.hidden |= names
        self.effects |= {
            EffectKey(variables_of(alignment.rows[name].identity)) for name in names if _are_cells(alignment, name)
        }
        return titles


def _spans(fit: Estimates, term: str) -> bool:
    """Whether a finer effect holds the term, as one for each region and year holds those of the years."""
    wanted = set(variables_of(read_identity(term)))
    return any(not one.slope and wanted <= set(one.effect.cells) for one in absorbed(fit))


def _are_cells(alignment: Alignment, name: str) -> bool:
    return all(map(_is_level, alignment.rows[name].identity))
