"""Finding coefficients and terms by the names that users type."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import permutations

from robustreg.coefficient_names import Identity

_FIT = re.compile(r"\[[^\]]*\]")
_WORD = re.compile(r"`[^`]*`|\w[\w.]*")
_NEXT = re.compile(r"\s*(?:([(\[])|(:)\s*)")
_CONTINUES = re.compile(r"[\w.(\[]|\s*:")


@dataclass(frozen=True)
class Names:
    """The coefficients' names, and what else is known of them."""

    labels: tuple[str, ...]
    terms: tuple[str, ...]
    """The term that each belongs to."""
    omitted: tuple[tuple[str, str], ...] = ()
    """The name and term of each column that has no coefficient."""
    order: tuple[str, ...] = ()
    """Coefficients and omitted columns as a table lists them, if not as in `labels`."""
    identities: Mapping[str, Identity] = field(default_factory=dict)
    """What each column is, by its name, if a formula made it."""

    @classmethod
    def plain(cls, labels: list[str]) -> Names:
        return cls(tuple(labels), tuple(labels))

    @cached_property
    def constant(self) -> str | None:
        return next((name for name in ("_cons", "Intercept", "const") if name in self.labels), None)

    def shown(self, name: str) -> str:
        return "_cons" if name == self.constant else name

    @cached_property
    def listed(self) -> list[str]:
        """The order of a table: the constant comes last."""
        return sorted(self.order or self.labels, key=lambda name: name == self.constant)

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.labels)}

    @cached_property
    def by_term(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for j, term in enumerate(self.terms):
            found.setdefault(term, []).append(j)
        return found

    @cached_property
    def known(self) -> dict[str, list[int]]:
        """The coefficients that each name stands for: none, if it was omitted."""
        known: dict[str, list[int]] = {name: [] for pair in self.omitted for name in pair}
        if self.constant is not None:
            known |= {alias: [self.position[self.constant]] for alias in ("_cons", "Intercept")}
        # suest puts each fit's name in front.
        own = ((re.fullmatch(r"(\[.*\])Intercept", name), j) for name, j in self.position.items() if name[:1] == "[")
        known |= {f"{match[1]}_cons": [j] for match, j in own if match}
        return known | self.by_term | {name: [j] for name, j in self.position.items()}

    @cached_property
    def _by_essence(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for name in self.known:
            found.setdefault(_essence(name), []).append(name)
        return found

    @cached_property
    def _verbatim(self) -> set[str]:
        """Spellings that are found whatever characters they hold: each name, and short interactions in any order."""
        split = (factors_in(name) for name in self.known if ":" in name)
        return {*self.known, *(":".join(order) for parts in split if len(parts) <= 3 for order in permutations(parts))}

    @cached_property
    def _lengths(self) -> list[int]:
        return sorted({len(name) for name in self.known if name}, reverse=True) or [0]

    def spelled(self, text: str) -> str | None:
        """The one known name that `text` spells."""
        if text in self.known or (text[:1] == text[-1:] == "`" and (text := text[1:-1]) in self.known):
            return text
        alike = self._by_essence.get(_essence(text), [])
        return alike[0] if len(alike) == 1 else None

    def match(self, text: str, start: int) -> tuple[str, int] | None:
        """The longest known name that stands at `start`, and where it ends."""
        exact = [start + size for size in self._lengths if text[start : start + size] in self._verbatim]
        for end in sorted({*exact, *self.extents(text, start)}, reverse=True):
            closed = text[start:end].startswith("(")  # a row of lincom, such as (1)
            if start < end <= len(text) and (closed or not _CONTINUES.match(text, end)):
                name = self.spelled(text[start:end])
                if name is not None:
                    return name, end
        return None

    def extents(self, text: str, start: int) -> Iterator[int]:
        """Where a name that starts at `start` might end: after a word, a bracket, or more past a colon."""
        text, at = text[: start + 4 * self._lengths[0] + 200], start
        while word := _WORD.match(text, at):
            yield (at := word.end())
            while (follows := _NEXT.match(text, at)) and follows[1]:
                if (end := closing(text, follows.start(1))) is None:
                    return
                yield (at := end)
            if not follows:
                return
            at = follows.end()

    def matching(self, pattern: str) -> list[str]:
        """The columns, omitted ones too, that a name or a term stands for; or a pattern with * anywhere.

        After `suest`, a name without its fit's stands for that of every fit.
        """
        if (name := self.spelled(pattern)) is not None:
            omitted = [column for column, term in self.omitted if name in (column, term)]
            return [self.labels[j] for j in self.known[name]] + omitted
        fits = dict.fromkeys(match[0] for name in self.labels if (match := _FIT.match(name)))
        if in_fits := [fit + pattern for fit in fits if self.spelled(fit + pattern) is not None]:
            return [column for name in in_fits for column in self.matching(name)]
        wildcard = re.compile(".*".join(map(re.escape, _squeezed(pattern).split("*"))), re.S)
        columns = [*self.labels, *(name for name, _ in self.omitted)]
        return [name for name in columns if "*" in pattern and wildcard.fullmatch(_squeezed(name))]

    def starting_with(self, prefix: str) -> list[str]:
        """The columns, omitted ones too, that a wildcard matches."""
        columns = [*self.labels, *(name for name, _ in self.omitted)]
        if exact := [name for name in columns if name.startswith(prefix)]:
            return exact
        # Outside brackets and backticks, a space separates two names.
        if not _squeezed(prefix) or " " in re.split(r"[(\[`]", prefix)[0]:
            return []
        return [name for name in columns if _squeezed(name).startswith(_squeezed(prefix))]


def closing(text: str, start: int) -> int | None:
    """Just past the bracket that closes the one at `start`."""
    depth = 0
    for match in re.compile(r"[][()]").finditer(text, start):
        depth += 1 if match[0] in "([" else -1
        if not depth:
            return match.end()
    return None


def _squeezed(name: str) -> str:
    return re.sub(r"[\s`]", "", name).replace('"', "'")


def _essence(name: str) -> str:
    """What stays when spacing, quotes, a level's `.0` and the order of an interaction are ignored."""
    name = re.sub(r"\bQ\('([^']*)'\)", r"\1", _squeezed(name))
    return ":".join(sorted(factors_in(re.sub(r"(?<=\d)\.0\]", "]", name))))


def factors_in(name: str) -> list[str]:
    """The factors of an interaction. A level is the user's text, so its brackets need not balance."""
    parts, depth, start, in_level = [], 0, 0, False
    for match in re.finditer(r"[][():]", name):
        sign = match[0]
        if in_level:
            in_level = not name.startswith("]:", match.start())
        elif sign == "[" and not depth:
            in_level = True
        elif sign == ":" and not depth:
            parts.append(name[start : match.start()])
            start = match.end()
        else:
            depth = max(0, depth + (sign in "([") - (sign in ")]"))
    return [*parts, name[start:]]
