"""Reading a formula: patsy's language, plus `[endogenous ~ instruments]`, `| effects`, backticks and `.`."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from typing import Literal

from patsy import ModelDesc, PatsyError
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from robustreg.data.dataset import Dataset
from robustreg.data.variables import kind_of
from robustreg.errors import FormulaError, underline
from robustreg.formula import shorthand
from robustreg.formula.hints import STRING, spelling_hint
from robustreg.formula.quoting import Term, display, encode, factors_of, multiplier, term_name

_TOKEN = re.compile(rf"{STRING}|`(?P<quoted>[^`]*)`|(?P<word>\w[\w.]*)|(?P<dot>(?<![)\]])\.(?![\w.]))|`|[^ \S]")
_BRACKET = "_bracket_"
_FLOATS = ("inf", "infinity", "nan")  # patsy takes these for numbers


@dataclass(frozen=True)
class Formula:
    outcome: str
    regressors: tuple[Term, ...]
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    effects: tuple[Term, ...] = ()
    """The absorbed effects that have intercepts of their own."""
    variance: tuple[Term, ...] = ()
    """The regressors of a model for the error variance."""
    slopes: tuple[tuple[Term, str], ...] = ()
    """For each absorbed slope, the term whose levels have one each, and the code of its variable."""
    typed: tuple[tuple[Term, Term], ...] = ()
    """Each term that comes from a list of lags, and that list as it was typed."""

    @property
    def factors(self) -> list[str]:
        """What is evaluated as numbers or categories, besides the outcome."""
        sloped = [(variable,) for _, variable in self.slopes]
        return factors_of((*self.regressors, *self.endogenous, *self.instruments, *self.variance, *sloped))

    @property
    def groupings(self) -> list[str]:
        """What is evaluated as labels: the factors of the absorbed effects and of the slopes' terms."""
        return factors_of((*self.effects, *(term for term, _ in self.slopes)))


def read_formula(text: str, table: Dataset, reserved: Container[str] = ()) -> Formula:
    """Parse a formula. `.` stands for the columns that are neither `reserved` nor used otherwise."""
    encoded = _encode_names(text, table, reserved)
    try:
        formula = _parse(encoded)
        if shorthand.MENTION.search(encoded):
            formula = _written_out(formula)
        return _absorbing(formula, table, encoded) if formula.effects else formula
    except FormulaError as error:
        raise FormulaError(f"{error}{spelling_hint(text, table)}") from None


def read_terms(text: str, table: Dataset) -> tuple[Term, ...]:
    """Parse the right side of a formula."""
    encoded = _encode_names(text, table, ()).strip().removeprefix("~")
    if any(_top_level(encoded, "~|")):
        raise FormulaError(f"Give terms only, such as 'z1 + C(g)', without ~ or |: {text!r}.")
    return tuple(shorthand.expanded(_terms(encoded)))


def _written_out(formula: Formula) -> Formula:
    parts = [shorthand.expanded(terms) for terms in (formula.regressors, formula.endogenous, formula.instruments)]
    outcome, effects = list(shorthand.expanded([(formula.outcome,)])), shorthand.expanded(formula.effects)
    if len(outcome) > 1 or len(outcome[0]) > 1:
        raise FormulaError(f"The outcome {display(formula.outcome)} must be one column.")
    if any(len(term) > len(typed) for term, typed in effects.items()):
        raise FormulaError("After the bar, write the cells of two columns as year:treat, and slopes as year[treat].")
    regressors, endogenous, instruments = map(tuple, parts)
    lists = tuple(pair for part in parts for pair in part.items() if term_name(pair[0]) != term_name(pair[1]))
    formula = Formula(outcome[0][0], regressors, endogenous, instruments, tuple(effects), typed=lists)
    check_roles(formula)
    return formula


def _encode_names(text: str, table: Dataset, reserved: Container[str]) -> str:
    if not isinstance(text, str):
        raise FormulaError(f"A formula is a string such as 'y ~ x', not {type(text).__name__}.")

    def respell(match: re.Match[str]) -> str:
        word = match["word"]
        if word is not None:
            return word if _is_plain(word) or not _is_odd_column(match, table) else encode(word, "bare")
        if match["quoted"] is not None:
            return _spell(match["quoted"], "quoted")
        if match["dot"]:
            used = _named_beside_dot(text)
            others = [_spell(name, "quoted") for name in table.names if name not in used and name not in reserved]
            return f"({' + '.join(others) or 1})"
        if match[0] == "`":
            raise FormulaError("A backtick is not closed." + underline(text, *match.span()))
        return " " if match[0].isspace() else match[0]  # such as the no-break space of pasted text

    return _TOKEN.sub(respell, text)


def _spell(name: str, style: Literal["quoted", "bare"]) -> str:
    return name if _is_plain(name) else encode(name, style)


def _is_plain(name: str) -> bool:
    return name.isascii() and name.isidentifier() and not keyword.iskeyword(name) and name.lower() not in _FLOATS


def _is_odd_column(match: re.Match[str], table: Dataset) -> bool:
    """Whether a word names a column that would be misread: `class`, `inf`, `µg`, `Sepal.Length`."""
    word = match[0]
    if word not in table or re.fullmatch(r"[\d.]+", word):
        return False
    if keyword.iskeyword(word):
        return match.string[: match.start()].rstrip()[-1:] in "~+-*/:(,[|=<>%&"
    return word.lower() in _FLOATS or not word.isidentifier() or unicodedata.normalize("NFKC", word) != word


def _named_beside_dot(text: str) -> set[str]:
    """The names in the outcome, the IV bracket and the effects."""
    masked = re.sub(rf"`[^`]*`|{STRING}", lambda match: "_" * len(match[0]), text)
    tilde, bar = next(_top_level(masked, "~"), 0), next(_top_level(masked, "|"), len(text))
    parts = [text[:tilde], text[bar:], *(text[start:end] for start, end in _brackets(masked))]
    words = [m["quoted"] or m["word"] or m[0][1:-1] for m in _TOKEN.finditer(" ".join(parts))]
    return {*words, *(word.partition(".")[0] for word in words)}


def _signs(text: str) -> Iterator[tuple[int, str, int]]:
    """Position, sign and depth of each bracket, tilde, bar and plus outside strings."""
    depth = 0
    for match in re.finditer(rf"{STRING}|[][(){{}}~|+]", text):
        depth -= match[0] in ")]}"
        yield match.start(), match[0], depth
        depth += match[0] in "([{"


def _top_level(text: str, signs: str) -> Iterator[int]:
    return (at for at, sign, depth in _signs(text) if depth == 0 and sign in signs)


def _split(text: str, sign: str) -> list[str]:
    cuts = [-1, *_top_level(text, sign), len(text)]
    return [text[start + 1 : end] for start, end in pairwise(cuts)]


def _brackets(text: str) -> list[tuple[int, int]]:
    """The spans of [...] that stand as terms, not as subscripts."""
    pairs = zip(_top_level(text, "["), _top_level(text, "]"), strict=False)
    return [(start, end + 1) for start, end in pairs if text[:start].rstrip()[-1:] in "~+-*:/"]


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    if sum(sign in "([{" for _, sign, _ in _signs(text)) != sum(sign in ")]}" for _, sign, _ in _signs(text)):
        raise FormulaError(f"The brackets of {display(text)!r} do not match.")
    main, *extras = _split(text, "|")
    if extras and len(_split(extras[-1], "~")) > 1:
        effects = "".join(f" | {part.strip()}" for part in extras[:-1] if part.strip() != "0")
        ours = f"{main.strip()} + [{extras[-1].strip()}]{effects}"
        raise FormulaError(f"Instruments go in a bracket, with IV2SLS: {display(ours)}")
    sides = _split(main, "~")
    if len(sides) != 2 or not all(side.strip() for side in sides) or len(extras) > 1:
        raise FormulaError(f"{display(text)!r} does not have the form 'y ~ x1 + x2' or 'y ~ x | effects'.")
    outcome, (regressors, endogenous, instruments) = _outcome(sides[0]), _right_side(sides[1])
    formula = Formula(outcome, regressors, endogenous, instruments, _effects(extras[0]) if extras else ())
    check_roles(formula)
    return formula


def check_roles(formula: Formula) -> None:
    """No variable may play two parts."""
    others = (multiplier(code) or code for code in (*formula.factors, *formula.groupings))
    if _plain(formula.outcome) in map(_plain, others):
        raise FormulaError(f"The outcome {display(formula.outcome)} is on the right side too. Remove it there.")
    for term in formula.endogenous:
        name = term_name(term)
        if set(term) in map(set, formula.regressors):
            product = " In the bracket, a*b brings in a and b too; their product alone is a:b."
            raise FormulaError(
                f"{name} is both exogenous and endogenous. Keep it in the bracket only."
                + product * any(set(term) < set(other) for other in formula.endogenous)
            )
        if set(term) in map(set, formula.instruments):
            raise FormulaError(f"{name} is its own instrument. If it is exogenous, move it out of the bracket.")


def _plain(code: str) -> str:
    """A factor without the I(), C(), Q() or lag of zero that would only disguise a repeat."""
    match = re.fullmatch(r"""[IC]\((\w+)\)|[LF]\((\w+), 0\)|Q\(['"](.*)['"]\)""", code)
    return code if match is None else match[1] or match[2] or _spell(match[3], "quoted")


def _outcome(text: str) -> str:
    node = _tree(text)
    if node.type != "PYTHON_EXPR":
        raise FormulaError(f"The outcome must be one variable. For arithmetic, write I({display(text.strip())}).")
    return _terms(text)[-1][0]


def _right_side(text: str) -> tuple[tuple[Term, ...], tuple[Term, ...], tuple[Term, ...]]:
    brackets = _brackets(text)
    if not brackets:
        return _terms(text), (), ()
    start, end = brackets[0]
    sides = _split(text[start + 1 : end - 1], "~")
    if len(brackets) == 1 and len(sides) == 2 and all(side.strip() for side in sides):
        terms = _terms(f"{text[:start]}{_BRACKET}{text[end:]}")
        endogenous, instruments = (tuple(term for term in _terms(side) if term) for side in sides)
        if [term for term in terms if _BRACKET in term] == [(_BRACKET,)] and endogenous:
            regressors = tuple(term for term in terms if _BRACKET not in term)
            if all("*" in side.replace("**", "") for side in sides):
                return _shared_out(regressors, endogenous, instruments)
            return regressors, endogenous, instruments
    raise FormulaError("Add one bracket to the other terms, as in 'y ~ x + [e1 + e2 ~ z1 + z2 + z3]'.")


def _shared_out(
    regressors: tuple[Term, ...], endogenous: tuple[Term, ...], instruments: tuple[Term, ...]
) -> tuple[tuple[Term, ...], tuple[Term, ...], tuple[Term, ...]]:
    """`[e*x ~ z*x]` is `x + [e + e:x ~ z + z:x]`: what the products put on both sides is exogenous."""
    shared = [term for term in endogenous if set(term) in map(set, instruments)]
    if len(shared) == len(endogenous):
        return regressors, endogenous, instruments

    def others(terms: Sequence[Term], taken: Sequence[Term]) -> tuple[Term, ...]:
        return tuple(term for term in terms if set(term) not in map(set, taken))

    return regressors + others(shared, regressors), others(endogenous, shared), others(instruments, shared)


def _effects(text: str) -> tuple[Term, ...]:
    if "^" in text:
        raise FormulaError(f"Combine effects with a colon: | {display(text.strip()).replace('^', ':')}")
    effects = tuple(term for term in _terms(text) if term) if text.strip() else ()
    if not effects:
        raise FormulaError("Name the effects to absorb after |, as in 'y ~ x | firm + year'.")
    return effects


def _absorbing(formula: Formula, table: Dataset, text: str) -> Formula:
    """Tell `firm[t]` from Python's subscripts, which takes knowing the columns."""
    effects: dict[frozenset[str], Term] = {}
    slopes: dict[tuple[frozenset[str], str], tuple[Term, str]] = {}
    spelt: dict[frozenset[str], Term] = {}
    for typed in formula.effects:
        parts = [_sloped(code, table) for code in typed]
        term = tuple(dict.fromkeys(group for group, _, _ in parts))
        term = spelt.setdefault(frozenset(term), term)
        if sum(bool(variables) for _, variables, _ in parts) > 1:
            raise FormulaError(f"Give the slopes of {term_name(typed)} once, at its end, as in a:b[t, t2].")
        if all(intercepts for _, _, intercepts in parts):
            effects[frozenset(term)] = term
        slopes |= {(frozenset(term), code): (term, code) for _, variables, _ in parts for code in variables}
    regressors = formula.regressors
    if effects and () not in regressors:
        regressors = ((), *regressors)  # the effects hold a constant, so categories are coded beside one
    elif not effects and "1" not in map(str.strip, _split(_split(_split(text, "|")[0], "~")[1], "+")):
        regressors = tuple(term for term in regressors if term)  # as in reghdfe, slopes alone bring no constant
    formula = replace(formula, regressors=regressors, effects=tuple(effects.values()), slopes=tuple(slopes.values()))
    check_roles(formula)
    return formula


def _sloped(code: str, table: Dataset) -> tuple[str, list[str], bool]:
    """A factor after the bar as its grouping, its slopes' variables, and whether it has intercepts."""
    match = re.fullmatch(r"(\w+|C\((\w+)\))\s*\[\s*(\[)?(.*?)(?(3)\])\s*\]", code)
    if match is None or display(match[2] or match[1]) not in table:
        return code, [], True
    names = [name.strip() for name in match[4].split(",")]
    if absent := [display(name) for name in names if display(name) not in table]:
        if re.search(r"\w\s*(\(|\*)", match[4]):
            raise FormulaError(f"The slopes in {display(code)} must be columns. Compute them with data.assign(...).")
        if len(names) > 1 and absent[0].isidentifier():
            raise FormulaError(table.absent_column_message(absent[0]))
        return code, [], True
    # A flag is a number here and a category among the regressors, so it needs a code of its own.
    codes = [name if _holds_numbers(name, table) else encode(display(name), "bare") for name in names]
    return match[1], codes, not match[3]


def _holds_numbers(code: str, table: Dataset) -> bool:
    return code.isidentifier() and display(code) in table and kind_of(table[display(code)]) == "number"


def _tree(text: str) -> ParseNode:
    try:
        return parse_formula(text).args[-1]
    except PatsyError as error:
        raise _unreadable(text, error) from None
    except (SyntaxError, RecursionError, AssertionError) as error:
        raise FormulaError(f"Cannot read {display(text.strip())[:200]!r}: {error}.") from None


def _terms(text: str) -> tuple[Term, ...]:
    """The terms of a right side. A plain sum, which may be very long, needs no parser."""
    if re.fullmatch(r"\s*\(?\s*[A-Za-z_]\w*(\s*\+\s*[A-Za-z_]\w*)*\s*\)?\s*", text, re.ASCII):
        return ((), *((name,) for name in dict.fromkeys(re.findall(r"\w+", text))))
    try:
        _refuse_vanishing(_tree(text))
        return _described(text)
    except PatsyError as error:
        raise _unreadable(text, error) from None
    except RecursionError:
        raise FormulaError("The formula is too long to parse. Give the columns as arrays: OLS(y, X).") from None


def _described(text: str) -> tuple[Term, ...]:
    return tuple(tuple(f.code for f in term.factors) for term in ModelDesc.from_formula(text).rhs_termlist)


def _refuse_vanishing(root: ParseNode) -> None:
    """Refuse arithmetic that the formula language would silently read as something else."""
    nodes = [root]
    while nodes:
        node = nodes.pop()
        nodes += node.args
        codes = [display(arg.token.extra) if arg.type == "PYTHON_EXPR" else None for arg in node.args]
        if len(codes) != 2:
            continue
        if node.type == "*" and node.args[1].type == "+" and len(node.args[1].args) == 1:
            raise FormulaError("In a formula * is an interaction, and needs a term on each side.")
        if node.type == "**" and codes[0]:
            power = node.args[1].origin.relevant_code()
            raise FormulaError(
                f"In a formula {codes[0]}**{power} is just {codes[0]}. For a power write I({codes[0]}**{power})."
            )
        if node.type == "**" and node.args[0].type == ":":
            raise FormulaError("In a formula (a:b)**2 is just a:b. For a power write I((a * b)**2).")
        if node.type in ("*", ":") and codes[0] and codes[0] == codes[1]:
            raise FormulaError(f"A variable interacted with itself is itself. Write I({codes[0]}**2).")
        if node.type == "-" and codes[1] and node.args[1].token.extra not in _leaves(node.args[0]):
            raise FormulaError(
                f"In a formula '- {codes[1]}' removes a term, and {codes[1]} is not among them. "
                f"For a difference write I({codes[0] or '...'} - {codes[1]})."
            )


def _leaves(root: ParseNode) -> set[str]:
    found, nodes = set(), [root]
    while nodes:
        node = nodes.pop()
        nodes += node.args
        if node.type == "PYTHON_EXPR":
            found.add(node.token.extra)
    return found


def _unreadable(text: str, error: PatsyError) -> FormulaError:
    message = f"Cannot read the formula: {display(error.message)}."
    if re.search(r"\)\s*\^\s*\d", text):
        message += " Write ** for ^."
    elif "numbers besides" in error.message:
        message += " Put arithmetic inside I(), as in I(x / 100)."
    if error.origin is None:
        return FormulaError(message)
    code = error.origin.code
    start, end = (len(display(code[:at] + " ")) - 1 for at in (error.origin.start, error.origin.end))
    return FormulaError(message + underline(display(code + " "), start, end))
