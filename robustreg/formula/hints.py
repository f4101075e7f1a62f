"""Hints that translate formula syntax from Stata, R and other packages to the robustreg equivalent."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from robustreg.data.dataset import Dataset

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
"""A regular expression for a Python string literal."""

_HINTS = (
    (r"#", "Write Stata's a#b as a:b and a##b as a*b, with C(g) for i.g and I(x**2) for c.x#c.x."),
    (r"(?<![\w.])(?P<prefix>i(?:b\w*)?)\.(?P<x>\w+)", r"Write a categorical variable as C(\g<x>)."),
    (r"(?<![\w.])(?:(?:as\.)?factor|c)\((\w+)\)", r"Write a categorical variable as C(\1)."),
    (r"(?<![\w.])(?P<prefix>c)\.(?P<x>\w+)", r"Write \g<x> alone: a numeric column is continuous by default."),
    (r"\b[Ll]\((\d+) */ *(\d+)\)\.\(?(\w+)", r"Write a list of lags as L(\3, range(\1, \2 + 1))."),
    (r"\b[Ll]\((\w+), *(\d+) *: *(\d+)\)", r"Write a list of lags as L(\1, range(\2, \3 + 1))."),
    (r"(?<![\w.])(?:l|lag)\(([\w, ]+)\)", r"Write a lag as L(\1), and give the model its time= and unit=."),
    (r"(?<![\w.])(?:f|lead)\(([\w, ]+)\)", r"Write a lead as F(\1), and give the model its time= and unit=."),
    (r"(?<![\w.])(?:d|diff)\((\w+)", r"Write a difference as D(\1), and give the model its time= and unit=."),
    (r"(?<![\w.])(?P<prefix>[Ll])\.(?P<x>\w+)", r"Write a lag as L(\g<x>)."),
    (r"(?<![\w.])(?P<prefix>[Ff])\.(?P<x>\w+)", r"Write a lead as F(\g<x>)."),
    (r"(?<![\w.])(?P<prefix>[Ll](?P<k>\d+))\.(?P<x>\w+)", r"Write a lag as L(\g<x>, \g<k>)."),
    (r"(?<![\w.])(?P<prefix>[Ff](?P<k>\d+))\.(?P<x>\w+)", r"Write a lead as F(\g<x>, \g<k>)."),
    (r"(?<![\w.])(?P<prefix>[Dd])\.(?P<x>\w+)", r"Write a difference as D(\g<x>)."),
    (r"\b([LFD])\d*\.\(", r"Write each lag on its own, as in \1(x) + \1(z)."),
    (r"\b(Entity|Time)Effects\b", "List the columns of the fixed effects after a vertical bar: 'y ~ x | firm + year'."),
    (r"\bpoly\((\w+)", r"Write a polynomial as \1 + I(\1**2)."),
    (r"(\w+)²", r"Write a square as I(\1**2)."),
    (r"[‘’“”−–～]", "Type quotes, minus signs and the tilde as plain ASCII characters."),
    (r"\bln\(", "The natural logarithm is log()."),
    (r"[~+]\s*\(([\w\s+]+)=([\w\s+]+)\)", r"Write instruments as [\1 ~ \2]."),
)
_MOST_LISTED = 200


def syntax_hint(text: str, table: Dataset, defined: Mapping[str, object]) -> str:
    """A line to append to an error about the formula `text`, or an empty string if no hint applies.

    A name that is `defined` is the user's own, and is not taken for that of another package.
    """
    return next((f"\n{hint}" for hint in _hints(re.sub(rf"`[^`]*`|{STRING}", "", text), table, defined)), "")


def _hints(text: str, table: Dataset, defined: Mapping[str, object]) -> Iterator[str]:
    """The hints that apply to `text`, most specific first."""
    for name in sorted(table.names, key=len, reverse=True):
        needs_backticks = name.strip() == name and re.search(r"[^\w.]", name) and re.search(r"\w", name)
        if needs_backticks and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text):
            yield f"Put a name with spaces or special characters in backticks: `{name}`."
    for varlist, names in _column_lists(text, table):
        quoted = [name if name.isidentifier() else f"`{name}`" for name in names[:_MOST_LISTED]]
        more = " + ..." if len(names) > _MOST_LISTED else ""
        yield f"If {varlist} is a list of columns, as in Stata, write it out: {' + '.join(quoted)}{more}"
    for pattern, hint in _HINTS:
        for match in re.finditer(pattern, text):
            called = re.match(r"(\w+)\(", match[0])
            if called and called[1] not in ("L", "F", "D") and callable(defined.get(called[1])):
                continue
            # With a column named d, `d.dt.year` is Python. With a column named D, `D.x` is still Stata's syntax.
            prefix, x = match.groupdict().get("prefix"), match.groupdict().get("x")
            if prefix is None or prefix not in table or x in table.names:
                yield " ".join(match.expand(hint).split())


def _column_lists(text: str, table: Dataset) -> Iterator[tuple[str, list[str]]]:
    """Stata's variable lists in `text`, with their columns: ranges such as `x1-x5` and prefixes such as `reg*`."""
    for match in re.finditer(r"(?<![\w.(])(\w+)( *)- *(\w+)(?![\w.(])", text):
        first, last = match[1], match[3]
        if first in table.names and last in table.names:
            between = table.names[table.names.index(first) : table.names.index(last) + 1]
            same_stem = first.rstrip("0123456789") == last.rstrip("0123456789")
            if len(between) > 1 and (same_stem or not match[2]):
                yield match[0], between
    for match in re.finditer(r"(?<![\w.*])(\w+)\*(?=\s*(?:$|[-+~|)\]]))", text):
        if names := [name for name in table.names if name.startswith(match[1])]:
            yield match[0], names
