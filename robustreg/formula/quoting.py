"""Encoding names that are not Python identifiers in hexadecimal, so that patsy sees ordinary code."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, TypeAlias

from robustreg.coefficient_names import CONSTANT

Term: TypeAlias = tuple[str, ...]
"""The code of each factor in a term. The intercept has none."""

_ENCODED = re.compile(r"_(quoted|bare|times)_([0-9a-f]*)_")


def encode(name: str, style: Literal["quoted", "bare", "times"] = "quoted") -> str:
    """A Python identifier that encodes `name`.

    `style` records the origin: a name in backticks, a bare name, or the code that multiplies an `i()` term.
    """
    return f"_{style}_{name.encode(errors='surrogatepass').hex()}_"


def _decode(match: re.Match[str]) -> str:
    return bytes.fromhex(match[2]).decode(errors="surrogatepass")


@lru_cache(maxsize=4096)
def display(code: str) -> str:
    """The code as the user wrote it, with encoded names restored. A name on its own is shown without backticks."""

    def restore(match: re.Match[str]) -> str:
        name = display(_decode(match)) if match[1] == "times" else _decode(match)
        return f"`{name}`" if match[1] == "quoted" and match[0] != code else name

    return _ENCODED.sub(restore, code)


def multiplier(code: str) -> str | None:
    """The code `treat` if `code` is the factor that represents it in `i(year, treat)`, and otherwise None."""
    match = _ENCODED.fullmatch(code)
    return _decode(match) if match and match[1] == "times" else None


def term_name(term: Term) -> str:
    return ":".join(display(code) for code in term if multiplier(code) is None) or CONSTANT


def factors_of(terms: Sequence[Term]) -> list[str]:
    """The distinct factors of some terms, in order of first appearance."""
    return list(dict.fromkeys(code for term in terms for code in term))
