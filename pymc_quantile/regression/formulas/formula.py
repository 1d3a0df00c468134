"""Read a formula: every character is used, or the formula is refused.

The left side, and any call, is Python (see `code`). The right side is read by `parser`.
"""

from collections.abc import Collection, Iterable

from pymc_quantile.regression.formulas import algebra, parser
from pymc_quantile.regression.formulas.code import Code
from pymc_quantile.regression.formulas.tokens import split_at_tildes

_MAX_LENGTH = 100_000


class Formula:
    """A formula that has been read, for a table with these `columns`.

    A column wins over any other meaning of its name. A dot stands for the columns that are not in
    the response, label no group, are not shrunk, and are not `taken` by another argument. A
    `shadowed` name, such as `s`, is that of a function of the user's own.

    Attributes
    ----------
    response, intercept, terms, curves
        The left side, and what all rows share on the right side, in the order that was written.
    brackets, varying
        For each grouping, the brackets that name it, and all their effects together.
    groups, fixed
        Each grouping's columns, and the names of the groupings of `fe(...)`.
    factors, inputs, codes
        The distinct factors of the terms and of the varying slopes, the other covariates of the
        curves and of `shrink`, and all code that is computed.
    columns, covariates
        The columns that it uses, and those on the right side.
    labels, computed
        The columns that may be of any type, and those in calls, which may be dates.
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
        columns = dict.fromkeys(columns)  # Each name in the formula is looked up in them.
        try:
            left, right = _sides(text)
            self.response = Code(left, columns)
            taken = {*taken, *self.response.columns}
            whole = parser.parse(right, columns, taken, shadowed)
            self.terms, self.curves = algebra.without_curves(whole.terms, columns, shadowed)
        except (SyntaxError, RecursionError, MemoryError) as error:
            problem = getattr(error, "msg", "it is nested too deeply")
            raise ValueError(
                f'Cannot read the `formula` {text[:200]!r}: {problem}. Write it like "y ~ x + z", '
                "with arithmetic inside I(...) and unusual column names inside backticks."
            ) from None
        self.intercept = whole.intercept is not False
        if not self.terms and not self.intercept:
            raise ValueError("`formula` has neither an intercept nor a term. Add one.")
        # A saved fit keeps only the columns that it uses, so a dot must be spelled out.
        spelled = f"{self.response.text} ~ {algebra.spelled(whole)}"
        self.text = spelled if parser.has_dot(right) else text

        self.brackets = algebra.by_grouping(whole.groups)
        self.varying = [algebra.merged(brackets) for brackets in self.brackets]
        shared = [factor for term in self.terms for factor in term]
        slopes = [factor for effect in self.varying for term in effect.terms for factor in term]
        labelling = [factor for effect in self.varying for factor in effect.group]
        curved = [code for curve in self.curves for code in curve.inputs(columns)]
        _require_columns([self.response, *shared, *curved, *slopes, *labelling], columns)

        self.groups = [[factor.columns[0] for factor in effect.group] for effect in self.varying]
        self.fixed = [
            ":".join(names)
            for names, brackets in zip(self.groups, self.brackets)
            if brackets[0].is_fixed
        ]
        self.factors = list(dict.fromkeys(shared + slopes))
        self.inputs = [code for code in dict.fromkeys(curved) if code not in self.factors]
        _tell_names_apart(self.factors)
        self.codes = [self.response, *self.factors, *(curve.code for curve in self.curves)]

        used = [code.columns for code in self.codes[1:]] + self.groups
        self.covariates = list(dict.fromkeys(name for names in used for name in names))
        self.columns = list(dict.fromkeys(self.response.columns + self.covariates))
        parts = [self.response, *self.factors, *self.inputs]
        coded = [name for code in parts for name in code.label_columns]
        self.labels = set(coded).union(*self.groups)
        in_calls = {name for code in parts if not code.is_column for name in code.computed_columns}
        self.computed = in_calls - {code.columns[0] for code in parts if code.is_column}


def _sides(text: str) -> tuple[str, str]:
    """Return the left and the right side of a formula."""
    if len(text) > _MAX_LENGTH:
        raise SyntaxError("it is too long")
    left, *right = split_at_tildes(text)
    if not right or not left.strip():
        raise ValueError(f'`formula` has no response. Write it like "y ~ {text}".')
    return left, right[0]


def _require_columns(codes: Iterable[Code], columns: Collection[str]) -> None:
    """Raise a ValueError if any of the codes names a column that the table lacks."""
    for code in codes:
        if code.missing is not None:
            raise ValueError(
                f"`data` has no column {code.missing!r}. Its columns are {list(columns)[:30]}."
            )


def _tell_names_apart(factors: list[Code]) -> None:
    """Give their brackets back to factors whose names would be equal without them."""
    names = [factor.name for factor in factors]
    for factor in factors:
        if names.count(factor.name) > 1:
            factor.name = factor.bracketed_name
