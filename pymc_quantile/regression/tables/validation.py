"""The checks that every column passes before a fit, whatever kind of term it enters.

A saved fit is not checked again, so it opens even if a later release would warn of it.
"""

from collections.abc import Iterator

import numpy as np

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array, Table
from pymc_quantile.regression.formulas import frames
from pymc_quantile.regression.formulas.covariates import is_constant
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.formulas.formula import Formula
from pymc_quantile.regression.tables import disguises

_DOMINANT = 0.95  # of a term's variance in one value, which is then likely a code or a typing error
_NAMED = 3  # further terms in one warning


def check_types(formula: Formula, data: Table) -> None:
    """Refuse or warn of text that is really numbers or dates, in any column that stands bare."""
    for code in (*formula.factors, *formula.inputs):
        if code.is_column:
            disguises.check_text(frames.get_column(data, code.columns[0]))


def check_values(design: Design, weights: Array) -> None:
    """Refuse a curve in a constant, and warn of far values and of terms that may mislead."""
    for factor in design.inputs:  # Plain terms are checked as they are scaled.
        is_ignored = set(factor.evaluate.code.columns) <= design.shrunk_columns
        if not is_ignored and is_constant(factor.values(design.frame)):
            raise ValueError(f"`{factor.name}` is constant, so it has no curve. Drop that.")
    _warn_of_far_values(design, weights)
    for term in design.spanned_terms:
        warn(
            f"`{term}` is a sum of the columns in shrink(), so only their prior tells its slope "
            "from theirs. Drop it, or one of its parts."
        )
    for smooth in design.smooths:
        if smooth.direction and design.has_varying_slope(smooth.x.columns):
            warn(
                f"`{smooth.code.name}` is monotone only in a typical group, as each group adds a "
                "free slope of its own. For monotone curves in all groups, drop that slope."
            )


def _numeric_columns(design: Design) -> Iterator[tuple[str, Array]]:
    """Yield the name and the values of each plain term, and of what enters any other term."""
    yield from zip(design.shown_terms[design.intercept :], design.x.T)
    for names, slopes in zip(design.varying.values(), design.varying_columns(design.frame)):
        yield from zip(names, slopes.T)
    for factor in design.inputs:
        if factor.categories is None:
            yield from ((factor.name, column) for column in factor.values(design.frame).T)


def _far_value(column: Array, weights: Array) -> float | None:
    """Return the one value that holds nearly all of a column's variance, if others vary too."""
    squares = weights * (column - np.average(column, weights=weights)) ** 2
    furthest = column[np.argmax(squares / weights)]
    is_there = column == furthest
    if squares[is_there].sum() <= _DOMINANT * squares.sum() or is_there.all():
        return None
    return None if is_constant(column[~is_there]) else float(furthest)


def _warn_of_far_values(design: Design, weights: Array) -> None:
    """Warn if one value holds nearly all of a term's variance.

    Such a value also sets the term's unit, and so the width of its prior.
    """
    values = {name: _far_value(column, weights) for name, column in _numeric_columns(design)}
    if far := [name for name, value in values.items() if value is not None]:
        others = f" So does one value in each of {far[1 : 1 + _NAMED]}." if len(far) > 1 else ""
        warn(
            f"The rows where `{far[0]}` is {values[far[0]]:g} hold over 95% of that term's "
            f"variance and may decide its slope alone.{others} Check the value, or transform the "
            "term."
        )
