"""Read a formula: every character is used, or the formula is refused.

The right side has the operators of R and patsy. From the loosest to the tightest they are
`+ -`, `* /`, `%in%`, `:`, and `**` or `^`. The left side, and any call, is Python: see `code`.
"""

import re
from collections.abc import Collection, Iterable, Iterator
from itertools import product
from typing import NamedTuple, TypeAlias

from pymc_quantile.common.checks import warn
from pymc_quantile.regression.data.code import QUOTED, Code, arguments_of

MAX_TERMS = 200  # A fit's cost grows as the cube of the terms.
_MAX_LENGTH = 100_000
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "**": 5, "^": 5}
_OPERATOR = re.compile(r"\*\*|%in%|[-+*/:^|()~]")
_NAME = re.compile(r"(?:[\w.]|`[^`]*`)+")

Term: TypeAlias = tuple[Code, ...]
"""A product of factors. The intercept is the empty product."""


class Varying(NamedTuple):
    """The `terms` whose effects vary between the groups that the columns of `group` make."""

    group: Term
    terms: tuple[Term, ...]
    intercept: bool


class Smooth(NamedTuple):
    """A curve in `x`. `code` is the whole call, which gives its columns."""

    code: Code
    x: Code
    by: Code | None
    is_periodic: bool

    @property
    def terms(self) -> tuple[Term, ...]:
        """What no penalty should shrink: its line, and the height of each of its curves."""
        line = () if self.is_periodic else ((self.x,),)
        return line if self.by is None else (*line, (self.by,), *((*t, self.by) for t in line))


class _Sum(NamedTuple):
    """What a part of the right side stands for."""

    terms: tuple[Term, ...] = ()
    intercept: bool | None = None  # None if the part says nothing of it
    groups: tuple[Varying, ...] = ()


class Formula:
    """The `response`, the `terms` in their order, the effects that are `varying`, and the `curves`.

    `columns` are the table's, which win over any other meaning of a name. A dot stands for those
    that are not in the response, label no group, and are not `taken` by another argument.
    """

    def __init__(
        self,
        text: str,
        columns: Collection[str],
        taken: Collection[str] = (),
        *,
        has_own_s: bool = False,
    ) -> None:
        if not isinstance(text, str):
            raise TypeError(f'`formula` must be text such as "y ~ x", not {type(text).__name__}.')
        self.text, self._columns = text, columns
        try:
            if len(text) > _MAX_LENGTH:
                raise SyntaxError("it is too long")
            left, *right = split_at_tildes(text)
            if not right or not left.strip():
                raise ValueError(f'`formula` has no response. Write it like "y ~ {text}".')
            self.response = Code(left, columns)
            written = list(tokens("~".join(right)))
            self._tokens = self._without_dots(written, taken)[::-1]
            whole = self._expression(1)
            self.terms, self.curves = (
                (whole.terms, []) if has_own_s else _curves(whole.terms, columns)
            )
            if self._tokens:
                raise SyntaxError(f"an operator is missing before {self._tokens[-1]!r}")
        except (SyntaxError, RecursionError, MemoryError) as error:
            problem = getattr(error, "msg", "it is nested too deeply")
            raise ValueError(
                f'Cannot read the `formula` {text[:200]!r}: {problem}. Write it like "y ~ x + z", '
                "with arithmetic inside I(...) and unusual column names inside backticks."
            ) from None
        self.varying, self.intercept = whole.groups, whole.intercept is not False
        slopes = [term for own in self.varying for term in own.terms]
        labelling = [own.group for own in self.varying]
        if not self.terms and not self.intercept:
            raise ValueError("`formula` has neither an intercept nor a term. Add one.")
        for code in (
            self.response,
            *(
                f
                for term in (
                    *self.terms,
                    *((curve.x,) for curve in self.curves),
                    *slopes,
                    *labelling,
                )
                for f in term
            ),
        ):
            if code.missing is not None:
                raise ValueError(
                    f"`data` has no column {code.missing!r}. Its columns are {list(columns)[:30]}."
                )
        if "." in written:  # A saved fit keeps only the columns that it uses.
            self.text = f"{self.response.text} ~ {_spelled(whole)}"
        self.groups = [[factor.columns[0] for factor in term] for term in labelling]
        self.factors = list(dict.fromkeys(f for term in (*self.terms, *slopes) for f in term))
        names = [factor.name for factor in self.factors]
        for factor in self.factors:
            if names.count(factor.name) > 1:
                factor.name = factor.bracketed_name
        self.codes = [self.response, *self.factors, *(curve.code for curve in self.curves)]
        used = [code.columns for code in self.codes[1:]] + self.groups
        self.covariates = list(dict.fromkeys(name for own in used for name in own))
        self.columns = list(dict.fromkeys(self.response.columns + self.covariates))
        coded = [name for factor in self.factors for name in factor.label_columns]
        self.labels = set(coded).union(*self.groups)

    def _without_dots(self, written: list[str], taken: Collection[str]) -> list[str]:
        skipped, is_group = {*taken, *self.response.columns}, False
        for token in written:
            is_group = token == "|" or (is_group and token != ")")
            if is_group:
                skipped.add(token.strip("`"))
        others = [name for name in self._columns if name not in skipped]
        if "." in written and not others:
            raise SyntaxError("there is no other column for the dot to stand for")
        names = [name if name.isidentifier() else f"`{name}`" for name in others]
        dot = ["(", *[token for name in names for token in ("+", name)][1:], ")"]
        return [own for token in written for own in (dot if token == "." else [token])]

    def _next(self) -> str:
        if not self._tokens:
            raise SyntaxError("it ends too soon")
        return self._tokens.pop()

    def _expression(self, least: int) -> _Sum:
        result = self._operand()
        while self._tokens and _PRECEDENCE.get(self._tokens[-1], 0) >= least:
            operator = self._next()
            if operator in ("**", "^"):
                result = _power(result, self._next())
            else:
                result = _combine(operator, result, self._expression(_PRECEDENCE[operator] + 1))
        return result

    def _operand(self) -> _Sum:
        token = self._next()
        if token in ("+", "-"):
            inner = self._expression(2)
            if token == "-" and (inner.terms or inner.groups):
                raise SyntaxError("a minus removes a term, and there is none before it")
            return inner if token == "+" else _Sum(intercept=not inner.intercept)
        if token == "(":
            inner, token = self._expression(1), self._next()
            if token == "|" and self._tokens[-1:] == ["|"]:
                raise SyntaxError("a group's effects are always correlated, so write one bar")
            if token == "|":
                inner, token = _varying(inner, self._expression(1)), self._next()
            if token != ")":
                raise SyntaxError(f"an operator is missing before {token!r}")
            return inner
        if token in ("0", "1"):
            return _Sum(intercept=token == "1")
        if _OPERATOR.fullmatch(token) or token[0].isdigit():
            raise SyntaxError(f"{token!r} is not a term")
        return _Sum(((Code(f"I({token[1:-1]})" if token[0] == "{" else token, self._columns),),))


def _spelled(whole: _Sum) -> str:
    def product(term: Term) -> str:
        return ":".join(factor.text for factor in term)

    parts = [*map(product, whole.terms)]
    for group, terms, intercept in whole.groups:
        parts.append(f"({_spelled(_Sum(terms, intercept))} | {product(group)})")
    return " + ".join(["0", *parts] if whole.intercept is False else parts or ["1"])


def _closing(text: str, start: int) -> int:
    """The position after the bracket that closes the one at `start`."""
    depth = 0
    for found in re.compile(rf"{QUOTED}|[][(){{}}]").finditer(text, start):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if depth == 0:
            return found.end()
    raise SyntaxError("a bracket is never closed")


def split_at_tildes(text: str) -> list[str]:
    depth = 0
    for found in re.finditer(rf"{QUOTED}|[][(){{}}~]", text):
        depth += (found[0] in "([{") - (found[0] in ")]}")
        if found[0] == "~" and depth == 0:
            return [text[: found.start()], text[found.end() :]]
    return [text]


def tokens(text: str) -> Iterator[str]:
    """Operators, and whole factors with their calls and subscripts."""
    while text := text.lstrip():
        if found := _OPERATOR.match(text):
            end = found.end()
        elif text[0] == "{":
            end = _closing(text, 0)
        elif found := _NAME.match(text):
            end = found.end()
            while more := re.compile(r"\s*[(\[]|\.\w+").match(text, end):
                end = more.end() if more[0][0] == "." else _closing(text, more.end() - 1)
        else:
            raise SyntaxError(f"{text[0]!r} has no meaning here")
        yield text[:end]
        text = text[end:]


def _distinct(terms: Iterable[Iterable[Code]]) -> tuple[Term, ...]:
    """a:b is b:a, and a:a is a."""
    found: dict[frozenset[Code], Term] = {}
    for term in (tuple(dict.fromkeys(factors)) for factors in terms):
        found.setdefault(frozenset(term), term)
        require_few_terms(len(found) - 1, "The formula")
    return tuple(found.values())


def _combine(operator: str, left: _Sum, right: _Sum) -> _Sum:
    if operator == "+":
        intercept = left.intercept if right.intercept is None else right.intercept
        terms = _distinct(left.terms + right.terms)
        return _Sum(terms, intercept, _merged(left.groups + right.groups))
    if operator == "-":
        intercept = left.intercept if right.intercept is None else not right.intercept
        terms = _without(left.terms, right.terms)
        if right.terms and terms == left.terms:
            warn("A minus in `formula` removes no term. For a difference, write I(a - b).")
        return _Sum(terms, intercept, tuple(g for g in left.groups if g not in right.groups))
    if any(side.groups or side.intercept is not None for side in (left, right)):
        raise SyntaxError(f"{operator!r} joins terms, and not 0, 1 or (1 | group)")
    whole = (tuple(factor for term in left.terms for factor in term),)
    if operator == "%in%":
        return _combine(":", left, _Sum((tuple(f for term in right.terms for f in term),)))
    products = [a + b for a, b in product(whole if operator == "/" else left.terms, right.terms)]
    kept = {":": (), "/": left.terms, "*": left.terms + right.terms}[operator]
    return _Sum(_distinct([*kept, *products]))


def _without(terms: tuple[Term, ...], removed: tuple[Term, ...]) -> tuple[Term, ...]:
    return tuple(term for term in terms if set(term) not in map(set, removed))


def _power(base: _Sum, exponent: str) -> _Sum:
    """All interactions of up to `exponent` terms."""
    if not exponent.isdecimal() or int(exponent) < 1:
        raise SyntaxError("a power of terms must be a whole number from 1")
    if len(base.terms) == 1:
        warn("A power of one term in `formula` is that term. For its square, write I(x ** 2).")
    result = base
    for _ in range(min(int(exponent), len(base.terms)) - 1):
        result = _combine("*", result, base)
    return result


def _varying(effect: _Sum, group: _Sum) -> _Sum:
    is_plain = all(f.is_column or f.missing for term in group.terms for f in term)
    has_effect = effect.terms or effect.intercept is not False
    if effect.groups or not has_effect or group != _Sum(group.terms) or not is_plain:
        raise SyntaxError("varying effects look like (1 + x | column), with columns after the bar")
    if any(arguments_of(f.text, "s") is not None for term in effect.terms for f in term):
        raise SyntaxError("a curve for each group is written s(x, by=group)")
    return _Sum(
        groups=tuple(Varying(g, effect.terms, effect.intercept is not False) for g in group.terms)
    )


def _merged(groups: tuple[Varying, ...]) -> tuple[Varying, ...]:
    """All the effects of one grouping are correlated, however they were written."""
    found: dict[frozenset[Code], Varying] = {}
    for own in groups:
        old = found.setdefault(key := frozenset(own.group), own)
        found[key] = Varying(
            old.group, _distinct(old.terms + own.terms), old.intercept or own.intercept
        )
    return tuple(found.values())


def _curves(
    terms: tuple[Term, ...], columns: Collection[str]
) -> tuple[tuple[Term, ...], list[Smooth]]:
    """The terms with each `s(...)` replaced by its straight part, and the curves."""
    plain, curves = list[Term](), []
    for term in terms:
        calls = [own for f in term if (own := arguments_of(f.text, "s")) is not None]
        if not calls:
            plain.append(term)
            continue
        if len(term) > 1:
            raise SyntaxError("a curve cannot be in an interaction, so write s(x, by=group)")
        if "0" not in (given := calls[0]) or not set(given) <= {"0", "by", "period"}:
            raise SyntaxError(
                "a curve is s(x), with by= or period=, and chooses its own smoothness"
            )
        x, by = Code(given["0"], columns), Code(given["by"], columns) if "by" in given else None
        curves.append(Smooth(term[0], x, by, "period" in given))
        plain += curves[-1].terms
    return _distinct(plain), curves


def require_few_terms(count: int, subject: str, column: str = "column") -> None:
    """Refuse a design matrix that is too wide, before it is built."""
    if count > MAX_TERMS:
        raise ValueError(
            f"{subject} gives {count} terms or more, and the limit is {MAX_TERMS}. "
            f"For many categories, let their effects vary instead: (1 | {column})."
        )
