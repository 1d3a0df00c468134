"""Read a formula: every character is used, or the formula is refused.

The right side has the operators of R and patsy. From the loosest to the tightest they are
`+ -`, `* /`, `%in%`, `:`, and `**` or `^`. The left side, and any call, is Python: see `code`.
"""

import re
from collections.abc import Collection

from pymc_quantile.regression.formulas import algebra
from pymc_quantile.regression.formulas.algebra import Sum
from pymc_quantile.regression.formulas.code import Code, arguments_of
from pymc_quantile.regression.formulas.tokens import OPERATOR, split_at_tildes, tokens

_MAX_LENGTH = 100_000
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "**": 5, "^": 5}


class Formula:
    """The `response`, the `terms` in their order, the effects that are `varying`, and the `curves`.

    `columns` are the table's, which win over any other meaning of a name. A dot stands for those
    that are not in the response, label no group, and are not `taken` by another argument.
    `fixed` names the groupings of `fe(...)`. A `shadowed` name is an ordinary function's.
    """

    def __init__(
        self,
        text: str,
        columns: Collection[str],
        taken: Collection[str] = (),
        *,
        shadowed: Collection[str] = (),
    ) -> None:
        if not isinstance(text, str):
            raise TypeError(f'`formula` must be text such as "y ~ x", not {type(text).__name__}.')
        self.text = text
        self._columns = columns
        try:
            if len(text) > _MAX_LENGTH:
                raise SyntaxError("it is too long")
            left, *right = split_at_tildes(text)
            if not right or not left.strip():
                raise ValueError(f'`formula` has no response. Write it like "y ~ {text}".')
            self.response = Code(left, columns)
            written = list(tokens("~".join(right)))
            has_dot = any(re.fullmatch(r"\.|shrink\s*\(\s*\.\s*\)", token) for token in written)
            if "shrink" not in shadowed:
                written = [self._with_commas(token, written, taken) for token in written]
            self._tokens = self._without_dots(written, taken)[::-1]
            whole = self._expression(1)
            terms, fixed = algebra.without_fixed(whole.terms, columns, shadowed)
            self.terms, self.curves = algebra.without_curves(terms, columns, shadowed)
            if self._tokens:
                raise SyntaxError(f"an operator is missing before {self._tokens[-1]!r}")
        except (SyntaxError, RecursionError, MemoryError) as error:
            problem = getattr(error, "msg", "it is nested too deeply")
            raise ValueError(
                f'Cannot read the `formula` {text[:200]!r}: {problem}. Write it like "y ~ x + z", '
                "with arithmetic inside I(...) and unusual column names inside backticks."
            ) from None
        self.brackets = algebra.by_grouping(tuple(dict.fromkeys(fixed + whole.groups)))
        self.varying = [algebra.merged(brackets) for brackets in self.brackets]
        self.intercept = whole.intercept is not False
        slopes = [term for effect in self.varying for term in effect.terms]
        labelling = [effect.group for effect in self.varying]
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
        if has_dot:  # A saved fit keeps only the columns that it uses.
            self.text = f"{self.response.text} ~ {algebra.spelled(whole)}"
        self.groups = [[factor.columns[0] for factor in term] for term in labelling]
        self.fixed = [":".join(factor.columns[0] for factor in effect.group) for effect in fixed]
        self.factors = list(dict.fromkeys(f for term in (*self.terms, *slopes) for f in term))
        names = [factor.name for factor in self.factors]
        for factor in self.factors:
            if names.count(factor.name) > 1:
                factor.name = factor.bracketed_name
        self.codes = [self.response, *self.factors, *(curve.code for curve in self.curves)]
        used = [code.columns for code in self.codes[1:]] + self.groups
        self.covariates = list(
            dict.fromkeys(name for group_columns in used for name in group_columns)
        )
        self.columns = list(dict.fromkeys(self.response.columns + self.covariates))
        coded = [name for factor in self.factors for name in factor.label_columns]
        self.labels = set(coded).union(*self.groups)

    def _with_commas(self, token: str, written: list[str], taken: Collection[str]) -> str:
        """Return `shrink(a + b)` as the call `shrink(a, b)`, and any other token as it is.

        A dot there stands for the columns that nothing else in the formula uses.
        """
        given = arguments_of(token, "shrink")
        if given is None:
            return token
        parts = [part for text in given.values() for part in tokens(text) if part != "+"]
        if parts == ["."]:
            others = [t for t in written if t != token and not OPERATOR.fullmatch(t) and t != "."]
            used = {
                name for text in others for name in Code(text.strip("{}"), self._columns).columns
            }
            parts = self._without_dots(parts, {*taken, *used})[1:-1:2]
        if any(OPERATOR.fullmatch(part) or part == "." for part in parts):
            raise SyntaxError("shrink takes a sum of terms, or a dot. Write a product as I(a * b)")
        return f"shrink({', '.join(parts)})"

    def _without_dots(self, written: list[str], taken: Collection[str]) -> list[str]:
        skipped = {*taken, *self.response.columns}
        is_group = False
        for token in written:
            is_group = token == "|" or (is_group and token != ")")
            if is_group:
                skipped.add(token.strip("`"))
        others = [name for name in self._columns if name not in skipped]
        if "." in written and not others:
            raise SyntaxError("there is no other column for the dot to stand for")
        names = [name if name.isidentifier() else f"`{name}`" for name in others]
        dot = ["(", *[token for name in names for token in ("+", name)][1:], ")"]
        return [expanded for token in written for expanded in (dot if token == "." else [token])]

    def _next(self) -> str:
        if not self._tokens:
            raise SyntaxError("it ends too soon")
        return self._tokens.pop()

    def _expression(self, least: int) -> Sum:
        result = self._operand()
        while self._tokens and _PRECEDENCE.get(self._tokens[-1], 0) >= least:
            operator = self._next()
            if operator in ("**", "^"):
                result = algebra.power(result, self._next())
            else:
                result = algebra.combine(
                    operator, result, self._expression(_PRECEDENCE[operator] + 1)
                )
        return result

    def _operand(self) -> Sum:
        token = self._next()
        if token in ("+", "-"):
            inner = self._expression(2)
            if token == "-" and (inner.terms or inner.groups):
                raise SyntaxError("a minus removes a term, and there is none before it")
            return inner if token == "+" else Sum(intercept=not inner.intercept)
        if token == "(":
            inner = self._expression(1)
            token = self._next()
            if token == "|" and self._tokens[-1:] == ["|"]:
                raise SyntaxError(
                    "write one bar, and for uncorrelated effects (1 | g) + (0 + x | g)"
                )
            if token == "|":
                inner = algebra.varying(inner, self._expression(1))
                token = self._next()
            if token != ")":
                raise SyntaxError(f"an operator is missing before {token!r}")
            return inner
        if token in ("0", "1"):
            return Sum(intercept=token == "1")
        if OPERATOR.fullmatch(token) or token[0].isdigit():
            raise SyntaxError(f"{token!r} is not a term")
        return Sum(((Code(f"I({token[1:-1]})" if token[0] == "{" else token, self._columns),),))
