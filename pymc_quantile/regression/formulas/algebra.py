"""What the operators of a formula's right side do to its terms."""

from collections.abc import Collection, Iterable
from itertools import product
from typing import NamedTuple, TypeAlias

from pymc_quantile.common.checks import warn
from pymc_quantile.regression.formulas.code import Code, arguments_of

MAX_TERMS = 200  # A fit's cost grows as the cube of the terms.
MAX_SHRUNK = 2000  # columns
FIXED_EFFECTS = "fixed effects look like fe(firm) + fe(year), or fe(firm:year)"
_DIRECTIONS = {"increasing": 1, "decreasing": -1}

Term: TypeAlias = tuple[Code, ...]
"""A product of factors. The intercept is the empty product."""


class Varying(NamedTuple):
    """One bracket, such as (1 + x | g): the `terms` whose effects vary by `group`.

    The effects of one pair of brackets are correlated, and those of different pairs are not.
    `fe(g)` is (1 | g) that `is_fixed`.
    """

    group: Term
    terms: tuple[Term, ...]
    intercept: bool
    is_fixed: bool = False


class Smooth(NamedTuple):
    """A curve in `x`. `code` is the whole call, which gives its columns.

    One that `is_periodic` has no line. The interaction within a surface counts as such, and so do
    the terms of `shrink`. The `direction` of a monotone curve is 1 or -1.
    """

    code: Code
    x: Code
    by: Code | None
    is_periodic: bool
    direction: int = 0

    @property
    def function(self) -> str:
        """The name that it was written with: s, te or shrink."""
        return self.code.name.partition("(")[0]

    def inputs(self, columns: Collection[str]) -> list[Code]:
        """Return the code of the covariates that it is a function of, in a table with `columns`."""
        if self.function != "shrink":
            return [self.x]
        arguments = arguments_of(self.code.text, "shrink") or {}
        return [Code(text, columns) for text in arguments.values()]

    @property
    def terms(self) -> tuple[Term, ...]:
        """The plain terms that go with the curve: its line, and the height for each `by`."""
        line = () if self.is_periodic else ((self.x,),)
        return (
            line if self.by is None else (*line, (self.by,), *((*term, self.by) for term in line))
        )


class TermList(NamedTuple):
    """What a part of the right side stands for."""

    terms: tuple[Term, ...] = ()
    intercept: bool | None = None  # None if the part says nothing of it
    groups: tuple[Varying, ...] = ()


def spelled(whole: TermList) -> str:
    """Return the right side of a formula that stands for this sum, without dots or operators."""

    def text_of(term: Term) -> str:
        return ":".join(factor.text for factor in term)

    parts = [*map(text_of, whole.terms)]
    for group, terms, intercept, is_fixed in whole.groups:
        bracket = f"({spelled(TermList(terms, intercept))} | {text_of(group)})"
        parts.append(f"fe({text_of(group)})" if is_fixed else bracket)
    return " + ".join(["0", *parts] if whole.intercept is False else parts or ["1"])


def _distinct(terms: Iterable[Iterable[Code]]) -> tuple[Term, ...]:
    """Return the terms without repeats, where a:b is b:a, and a:a is a."""
    distinct: dict[frozenset[Code], Term] = {}
    for term in (tuple(dict.fromkeys(factors)) for factors in terms):
        distinct.setdefault(frozenset(term), term)
        require_few_terms(len(distinct) - 1, "The formula")
    return tuple(distinct.values())


def combine(operator: str, left: TermList, right: TermList) -> TermList:
    """Return what a binary operator, such as + or *, makes of its two sides."""
    if operator == "+":
        intercept = left.intercept if right.intercept is None else right.intercept
        terms = _distinct(left.terms + right.terms)
        return TermList(terms, intercept, tuple(dict.fromkeys(left.groups + right.groups)))
    if operator == "-":
        intercept = left.intercept if right.intercept is None else not right.intercept
        terms = _without(left.terms, right.terms)
        if right.terms and terms == left.terms:
            warn("A minus in `formula` removes no term. For a difference, write I(a - b).")
        return TermList(
            terms,
            intercept,
            tuple(bracket for bracket in left.groups if bracket not in right.groups),
        )
    if any(side.groups or side.intercept is not None for side in (left, right)):
        raise SyntaxError(f"{operator!r} joins terms, and not 0, 1, (1 | group) or fe(group)")
    whole = (tuple(factor for term in left.terms for factor in term),)
    if operator == "%in%":
        return combine(":", left, TermList((tuple(code for term in right.terms for code in term),)))
    products = [a + b for a, b in product(whole if operator == "/" else left.terms, right.terms)]
    kept = {":": (), "/": left.terms, "*": left.terms + right.terms}[operator]
    return TermList(_distinct([*kept, *products]))


def _without(terms: tuple[Term, ...], removed: tuple[Term, ...]) -> tuple[Term, ...]:
    """Return the terms that are not among the `removed` ones."""
    return tuple(term for term in terms if set(term) not in map(set, removed))


def power(base: TermList, exponent: str) -> TermList:
    """Return all interactions of up to `exponent` terms of the `base`."""
    if not exponent.isdecimal() or int(exponent) < 1:
        raise SyntaxError("a power of terms must be a whole number from 1")
    if len(base.terms) == 1:
        warn("A power of one term in `formula` is that term. For its square, write I(x ** 2).")
    result = base
    for _ in range(min(int(exponent), len(base.terms)) - 1):
        result = combine("*", result, base)
    return result


def varying(effect: TermList, group: TermList, *, is_fixed: bool) -> TermList:
    """Return what the bracket (effect | group) stands for, or fe(group) if it `is_fixed`."""
    is_plain = all(factor.is_column or factor.missing for term in group.terms for factor in term)
    has_effect = effect.terms or effect.intercept is not False
    if effect.groups or not has_effect or group != TermList(group.terms) or not is_plain:
        pooled = "varying effects look like (1 + x | column), with columns after the bar"
        raise SyntaxError(FIXED_EFFECTS if is_fixed else pooled)
    if any(arguments_of(factor.text, "s") is not None for term in effect.terms for factor in term):
        raise SyntaxError("a curve for each group is written s(x, by=group)")
    return TermList(
        groups=tuple(
            Varying(grouping, effect.terms, effect.intercept is not False, is_fixed)
            for grouping in group.terms
        )
    )


def by_grouping(brackets: tuple[Varying, ...]) -> list[list[Varying]]:
    """Return the brackets that share each grouping, in their order but with `fe` first."""
    sharing: dict[frozenset[Code], list[Varying]] = {}
    for bracket in sorted(brackets, key=lambda bracket: not bracket.is_fixed):
        sharing.setdefault(frozenset(bracket.group), []).append(bracket)
    return list(sharing.values())


def merged(brackets: list[Varying]) -> Varying:
    """Return all the effects that these brackets give their one grouping."""
    terms = _distinct(term for bracket in brackets for term in bracket.terms)
    return Varying(brackets[0].group, terms, any(bracket.intercept for bracket in brackets))


def without_curves(
    terms: tuple[Term, ...], columns: Collection[str], shadowed: Collection[str]
) -> tuple[tuple[Term, ...], list[Smooth]]:
    """Return the terms with each `s(...)` and `te(...)` left as its lines, and the curves."""
    plain: list[Term] = []
    curves: dict[Code, Smooth] = {}
    for term in terms:
        if (arguments := _call_in(term, "s", shadowed)) is not None:
            parts = [_curve(term[0], arguments, columns)]
        elif (arguments := _call_in(term, "te", shadowed)) is not None:
            parts = _surface(term[0], arguments, columns)
        elif _call_in(term, "shrink", shadowed) is not None:
            parts = [Smooth(term[0], term[0], None, True)]
        else:
            plain.append(term)
            continue
        if len(term) > 1:
            raise SyntaxError("a curve cannot be in an interaction, so write s(x, by=group)")
        for curve in parts:
            curves[curve.code] = curve
            plain += curve.terms
    return _distinct(plain), list(curves.values())


def _call_in(term: Term, function: str, shadowed: Collection[str]) -> dict[str, str] | None:
    """Return the arguments of the term's first call of this function, if it has one."""
    calls = (arguments_of(factor.text, function) for factor in term if function not in shadowed)
    return next((arguments for arguments in calls if arguments is not None), None)


def _curve(code: Code, arguments: dict[str, str], columns: Collection[str]) -> Smooth:
    """Return the curve that a call of `s` with these arguments stands for."""
    if "0" not in arguments or not set(arguments) <= {"0", "by", "period", *_DIRECTIONS}:
        raise SyntaxError(
            "a curve is s(x), with by=, period=, increasing= or decreasing=, and chooses its own "
            "smoothness. A surface is te(x, z)"
        )
    flags = {word: arguments.get(word, "False").strip() for word in _DIRECTIONS}
    signs = [sign for word, sign in _DIRECTIONS.items() if flags[word] == "True"]
    if not set(flags.values()) <= {"True", "False"} or len(signs) + ("period" in arguments) > 1:
        raise SyntaxError("a curve may have one of period=, increasing=True and decreasing=True")
    by = Code(arguments["by"], columns) if "by" in arguments else None
    return Smooth(code, Code(arguments["0"], columns), by, "period" in arguments, sum(signs))


def _surface(code: Code, arguments: dict[str, str], columns: Collection[str]) -> list[Smooth]:
    """Return a curve for each margin, and their interaction, which has no line."""
    periods = arguments_of("f" + arguments.get("period", "(None, None)").strip(), "f") or {}
    if not {"0", "1"} <= set(arguments) <= {"0", "1", "by", "period"} or set(periods) != {"0", "1"}:
        raise SyntaxError("a surface is te(x, z), with by= or a pair such as period=(24, None)")
    curves = []
    for margin in ("0", "1"):
        options = {"by": arguments.get("by", "None"), "period": periods[margin]}
        options = {key: text.strip() for key, text in options.items() if text.strip() != "None"}
        written = ", ".join(
            [arguments[margin], *(f"{key}={text}" for key, text in options.items())]
        )
        curves.append(
            _curve(Code(f"s({written})", columns), {"0": arguments[margin]} | options, columns)
        )
    return [*curves, Smooth(code, curves[0].x, curves[0].by, True)]


def require_few_terms(count: int, subject: str, column: str = "column") -> None:
    """Refuse a design matrix that is too wide, before it is built."""
    if count > MAX_TERMS:
        raise ValueError(
            f"{subject} gives {count} terms or more, and the limit is {MAX_TERMS}. "
            f"For many categories, write fe({column}). If their effects are not correlated with "
            f"the covariates, (1 | {column}) is more precise. For many columns, write shrink(.)."
        )


def require_few_shrunk(count: int) -> None:
    """Refuse a `shrink` of too many columns, before they are read."""
    if count > MAX_SHRUNK:
        raise ValueError(
            f"shrink() has {count:,} columns, and the limit is {MAX_SHRUNK:,}. Drop some, or pass "
            "their principal components. For many categories, write (1 | column)."
        )
