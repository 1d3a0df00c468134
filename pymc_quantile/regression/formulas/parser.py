"""Parse the right side of a formula, by precedence climbing.

It has the operators of R and patsy. From the loosest to the tightest they are `+ -`, `* /`, `%in%`,
`:`, and `**` or `^`. What they do to terms is in `algebra`.
"""

import re
from collections.abc import Collection
from itertools import pairwise

from pymc_quantile.regression.formulas import algebra
from pymc_quantile.regression.formulas.algebra import TermList
from pymc_quantile.regression.formulas.code import Code, arguments_of
from pymc_quantile.regression.formulas.tokens import OPERATOR, tokens

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "**": 5, "^": 5}
_FIXED_BAR = "|fe"  # No user can write it as one token.
_BARS = ("|", _FIXED_BAR)


def parse(
    text: str, columns: Collection[str], taken: Collection[str], shadowed: Collection[str]
) -> TermList:
    """Return what the right side of a formula stands for, or raise a SyntaxError.

    A dot stands for the table's `columns` that label no group, are not shrunk and are not `taken`.
    A `shadowed` word, such as `fe`, is an ordinary function's name.
    """
    written = list(tokens(text))
    if "fe" not in shadowed:
        written = [part for token in written for part in _fixed_as_bracket(token)]
    skipped = {*taken, *_grouping_columns(written)}
    if "shrink" not in shadowed:
        written = [_shrink_with_commas(token, written, columns, skipped) for token in written]
        skipped |= _columns_in([token for token in written if _is_shrink(token)], columns)
    # What a minus takes away must first be there.
    skipped -= {after.strip("`") for sign, after in pairwise(written) if sign == "-"} - {*taken}
    if "." in written:
        added = [token for name in _dot(columns, skipped) for token in ("+", name)]
        dot = ["(", *added[1:], ")"]
        written = [part for token in written for part in (dot if token == "." else [token])]
    parser = _Parser(written, columns)
    whole = parser.expression(1)
    if parser.waiting:
        raise SyntaxError(f"an operator is missing before {parser.waiting[-1]!r}")
    return whole


def has_dot(text: str) -> bool:
    """Return whether the right side of a formula has a dot for "all other columns"."""
    return any(re.fullmatch(r"\.|shrink\s*\(\s*\.\s*\)", token) for token in tokens(text))


def _fixed_as_bracket(token: str) -> list[str]:
    """Return the tokens of `fe(g)` as those of (1 | g) with another bar, and any other as it is."""
    arguments = arguments_of(token, "fe")
    if arguments is None:
        return [token]
    if set(arguments) != {"0"}:
        raise SyntaxError(algebra.FIXED_EFFECTS)
    return ["(", "1", _FIXED_BAR, *tokens(arguments["0"]), ")"]


def _grouping_columns(written: list[str]) -> set[str]:
    """Return the names that stand between a bar and its closing bracket."""
    names = set()
    is_grouping = False
    for token in written:
        is_grouping = token in _BARS or (is_grouping and token != ")")
        if is_grouping:
            names.add(token.strip("`"))
    return names


def _columns_in(written: list[str], columns: Collection[str]) -> set[str]:
    """Return the columns that these tokens use."""
    factors = [text for text in written if not OPERATOR.fullmatch(text) and text != _FIXED_BAR]
    return {name for text in factors for name in Code(text.strip("{}"), columns).columns}


def _is_shrink(token: str) -> bool:
    """Return whether this token is a call of `shrink`."""
    return arguments_of(token, "shrink") is not None


def _shrink_with_commas(
    token: str, written: list[str], columns: Collection[str], skipped: set[str]
) -> str:
    """Return `shrink(a + b)` as the call `shrink(a, b)`, and any other token as it is.

    A dot there stands for the columns that nothing else in the formula uses.
    """
    arguments = arguments_of(token, "shrink")
    if arguments is None:
        return token
    parts = [part for text in arguments.values() for part in tokens(text) if part != "+"]
    if parts == ["."]:
        others = [text for text in written if text not in (token, ".")]
        parts = _dot(columns, skipped | _columns_in(others, columns))
    if any(OPERATOR.fullmatch(part) or part == "." for part in parts):
        raise SyntaxError("shrink takes a sum of terms, or a dot. Write a product as I(a * b)")
    algebra.require_few_shrunk(len(parts))
    return f"shrink({', '.join(parts)})"


def _dot(columns: Collection[str], skipped: set[str]) -> list[str]:
    """Return the columns that a dot stands for, as a formula spells them."""
    others = [name for name in columns if name not in skipped]
    if not others:
        raise SyntaxError("there is no other column for the dot to stand for")
    return [name if name.isidentifier() else f"`{name}`" for name in others]


class _Parser:
    """Reads tokens from left to right. Those that are still `waiting` are kept in reverse."""

    def __init__(self, written: list[str], columns: Collection[str]) -> None:
        self.waiting = written[::-1]
        self._columns = columns

    def expression(self, least_precedence: int) -> TermList:
        """Read operands for as long as the operators between them bind at least this tightly."""
        result = self._operand()
        while self.waiting and _PRECEDENCE.get(self.waiting[-1], 0) >= least_precedence:
            operator = self._next()
            if operator in ("**", "^"):
                result = algebra.power(result, self._next())
            else:
                right = self.expression(_PRECEDENCE[operator] + 1)
                result = algebra.combine(operator, result, right)
        return result

    def _next(self) -> str:
        """Take the next token."""
        if not self.waiting:
            raise SyntaxError("it ends too soon")
        return self.waiting.pop()

    def _operand(self) -> TermList:
        """Read one factor, a 0 or a 1, something in brackets, or any of those after a sign."""
        token = self._next()
        if token in ("+", "-"):
            inner = self.expression(2)
            if token == "-" and (inner.terms or inner.groups):
                raise SyntaxError("a minus removes a term, and there is none before it")
            return inner if token == "+" else TermList(intercept=not inner.intercept)
        if token == "(":
            return self._bracket()
        if token in ("0", "1"):
            return TermList(intercept=token == "1")
        if OPERATOR.fullmatch(token) or token[0].isdigit():
            raise SyntaxError(f"{token!r} is not a term")
        factor = Code(f"I({token[1:-1]})" if token[0] == "{" else token, self._columns)
        return TermList(((factor,),))

    def _bracket(self) -> TermList:
        """Read up to the closing bracket: a plain expression, or varying effects with a bar."""
        inner = self.expression(1)
        token = self._next()
        if token in _BARS:
            if self.waiting[-1:] == ["|"]:
                raise SyntaxError(
                    "write one bar, and for uncorrelated effects (1 | g) + (0 + x | g)"
                )
            inner = algebra.varying(inner, self.expression(1), is_fixed=token == _FIXED_BAR)
            token = self._next()
        if token != ")":
            raise SyntaxError(f"an operator is missing before {token!r}")
        return inner
