"""What a coefficient or an effect is, however its formula spelt it."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias


class Component(NamedTuple):
    """One factor's part in a coefficient: `C(g, Treatment("a"))[T.b]` is Component("g", "b", "a")."""

    variable: str
    level: str = ""
    base: str = ""
    """What the level is compared with, if anything."""


Identity: TypeAlias = tuple[Component, ...]
"""A coefficient's components, in the formula's order, which does not matter. The constant has none."""


def variable_of(factor: str) -> str:
    """A factor without the C() that only marks it as a category, or the quotes around its name."""
    if match := re.fullmatch(r"C\((.*)\)", factor):
        factor = next(iter(_arguments(match[1])))
    quoted = re.fullmatch(r"""`([^`]*)`|Q\(['"]([^'"]*)['"]\)""", factor)
    return factor if quoted is None else quoted[1] or quoted[2]


def level_text(level: object) -> str:
    """A level in words. A whole number prints as one, whatever type holds it."""
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def _arguments(text: str) -> Iterable[str]:
    depth = start = 0
    for match in re.finditer(r"""`[^`]*`|'[^']*'|"[^"]*"|[][(){},]""", text):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == "," and not depth:
            yield text[start : match.start()]
            start = match.end()
    yield text[start:]
