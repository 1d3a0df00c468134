"""Parse the right side of a formula, by precedence climbing.

It has the operators of R and patsy. From the loosest to the tightest they are `+ -`, `* /`, `%in%`,
`:`, and `**` or `^`. What they do to terms is in `algebra`.
"""

import re
from collections.abc import Collection

from pymc_quantile.regression.formulas import algebra
from pymc_quantile.regression.formulas.algebra import Sum
from pymc_quantile.regression.formulas.code import Code, arguments_of
from pymc_quantile.regression.formulas.tokens import OPERATOR, tokens

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "**": 5, "^": 5}


def parse(text: str, columns: Collection[str], taken: Collection[str], has_shrink: bool) -> Sum:
    """Return what the right side of a formula stands for, or raise a SyntaxError.

    A dot stands for the table's `columns` that label no group and are not `taken`. Unless it
    `has_shrink`, that word is an ordinary function's name.
    """
    written = list(tokens(text))
    if has_shrink:
        written = [_shrink_with_commas(token, written, columns, taken) for token in written]
    parser = _Parser(_without_dots(written, columns, taken), columns)
    whole = parser.expression(1)
    if parser.waiting:
        raise SyntaxError(f"an operator is missing before {parser.waiting[-1]!r}")
    return whole


def has_dot(text: str) -> bool:
    """Return whether the right side of a formula has a dot for "all other columns"."""
    return any(re.fullmatch(r"\.|shrink\s*\(\s*\.\s*\)", token) for token in tokens(text))


def _shrink_with_commas(
    token: str, written: list[str], columns: Collection[str], taken: Collection[str]
) -> str:
    """Return `shrink(a + b)` as the call `shrink(a, b)`, and any other token as it is.

    A dot there stands for the columns that nothing else in the formula uses.
    """
    arguments = arguments_of(token, "shrink")
    if arguments is None:
        return token
    parts = [part for text in arguments.values() for part in tokens(text) if part != "+"]
    if parts == ["."]:
        factors = [text for text in written if text not in (token, ".")]
        codes = [
            Code(text.strip("{}"), columns) for text in factors if not OPERATOR.fullmatch(text)
        ]
        used = {name for code in codes for name in code.columns}
        parts = _without_dots(parts, columns, {*taken, *used})[1:-1:2]
    if any(OPERATOR.fullmatch(part) or part == "." for part in parts):
        raise SyntaxError("shrink takes a sum of terms, or a dot. Write a product as I(a * b)")
    return f"shrink({', '.join(parts)})"


def _without_dots(
    written: list[str], columns: Collection[str], taken: Collection[str]
) -> list[str]:
    """Return the tokens with each dot spelled out, as a sum of columns in brackets."""
    skipped = set(taken)
    is_group = False
    for token in written:
        is_group = token == "|" or (is_group and token != ")")
        if is_group:
            skipped.add(token.strip("`"))
    others = [name for name in columns if name not in skipped]
    if "." in written and not others:
        raise SyntaxError("there is no other column for the dot to stand for")
    names = [name if name.isidentifier() else f"`{name}`" for name in others]
    dot = ["(", *[token for name in names for token in ("+", name)][1:], ")"]
    return [expanded for token in written for expanded in (dot if token == "." else [token])]


class _Parser:
    """Reads tokens from left to right. Those that are still `waiting` are kept in reverse."""

    def __init__(self, written: list[str], columns: Collection[str]) -> None:
        self.waiting = written[::-1]
        self._columns = columns

    def expression(self, least_precedence: int) -> Sum:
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

    def _operand(self) -> Sum:
        """Read one factor, a 0 or a 1, something in brackets, or any of those after a sign."""
        token = self._next()
        if token in ("+", "-"):
            inner = self.expression(2)
            if token == "-" and (inner.terms or inner.groups):
                raise SyntaxError("a minus removes a term, and there is none before it")
            return inner if token == "+" else Sum(intercept=not inner.intercept)
        if token == "(":
            return self._bracket()
        if token in ("0", "1"):
            return Sum(intercept=token == "1")
        if OPERATOR.fullmatch(token) or token[0].isdigit():
            raise SyntaxError(f"{token!r} is not a term")
        factor = Code(f"I({token[1:-1]})" if token[0] == "{" else token, self._columns)
        return Sum(((factor,),))

    def _bracket(self) -> Sum:
        """Read up to the closing bracket: a plain expression, or varying effects with a bar."""
        inner = self.expression(1)
        token = self._next()
        if token == "|":
            if self.waiting[-1:] == ["|"]:
                raise SyntaxError(
                    "write one bar, and for uncorrelated effects (1 | g) + (0 + x | g)"
                )
            inner = algebra.varying(inner, self.expression(1))
            token = self._next()
        if token != ")":
            raise SyntaxError(f"an operator is missing before {token!r}")
        return inner
