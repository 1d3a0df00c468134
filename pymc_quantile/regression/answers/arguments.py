"""Read the arguments that many answers share: levels, rows, terms, and whose groups are meant."""

import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from pymc_quantile.common import checks, dates
from pymc_quantile.common.types import Array, Levels, Table
from pymc_quantile.regression.answers.fitted import Fit
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.laws import new_groups
from pymc_quantile.reporting import labels

Groups: TypeAlias = Literal["own", "typical", "population"]
"""Whose varying effects a row gets: its own group's, none, or those of all groups mixed."""
TermNames: TypeAlias = str | Sequence[str]
"""One name or several, each of a term, a variable or a factor of the formula."""


def read_levels(fit: Fit, levels: Levels | None, is_used: Array | bool = True) -> Array:
    """Return the levels as a vector, and warn of any that the data do not support.

    `is_used` says which terms' intervals the answer rests on.
    """
    asked = checks.as_levels(checks.DEFAULT_LEVELS if levels is None else levels)
    labels.warn_beyond(asked, fit.law.reach)
    if np.any(is_used):
        warn_of_thin_levels(fit, asked, is_used)
    return asked


def warn_of_thin_levels(fit: Fit, levels: Array, is_used: Array | bool) -> None:
    """Warn if too few rows lie beyond a level for the intervals of the used terms to hold.

    Levels beyond the fit's reach are skipped, as they have a warning of their own.
    """
    lowest, highest = fit.law.reach
    is_within = (levels >= lowest) & (levels <= highest)
    with_hidden_terms = np.zeros(len(fit.design.terms), bool)
    with_hidden_terms[: len(fit.terms)] = is_used
    fit.law.warn_of_thin_levels(levels[is_within], with_hidden_terms)


def read_rows(fit: Fit, data: Table | None, groups: Groups) -> tuple[pd.DataFrame, pd.Index]:
    """Return the covariates of `data`, or else of the training rows, and the rows' labels."""
    design = fit.design
    checks.require_choice(groups, "groups", ("own", "typical", "population"))
    if groups != "own" and design.factors:
        frame = new_groups.typical_rows(design, data)
    else:
        frame = design.frame if data is None else design.read(data)
    if data is None:
        return frame, _training_index(fit)
    return frame, data.index if isinstance(data, pd.DataFrame) else frame.index


def _training_index(fit: Fit) -> pd.Index:
    """Return the labels of the training rows."""
    fit.training.require_rows("An answer without `data`", "Pass the rows as `data`.")
    if fit.training.index is None:  # Earlier formats kept it only in the trace.
        return pd.Index(fit.trace["observed_data"]["obs"].values)
    return fit.training.index


def mixes_groups(fit: Fit, groups: Groups) -> bool:
    """Return whether an answer must be averaged over the population of groups."""
    return groups == "population" and bool(fit.design.factors)


def read_terms(fit: Fit, terms: TermNames | None, default: list[str]) -> list[str]:
    """Return the terms with these names, or those of the variables and factors with them."""
    if terms is None:
        return default
    chosen = []
    for name in [terms] if isinstance(terms, str) else terms:
        matches = [name] if name in fit.terms else terms_named(fit, name)
        if not matches:
            checks.require_choice(name, "terms", tuple(fit.terms))
        chosen += matches
    return list(dict.fromkeys(chosen))


def terms_named(fit: Fit, name: str) -> list[str]:
    """Return all the terms that a variable enters, or those of one factor of the formula."""
    if name in fit.design.columns:
        return fit.design.terms_of(name)
    return [term for term in fit.terms if name in (term, re.sub(r"\[[^][]*\]", "", term))]


def terms_at(fit: Fit, frame: pd.DataFrame) -> Array:
    """Return a mask of the terms that enter the quantiles of these rows."""
    with checks.quietly():
        is_used = fit.design.matrix(frame).any(axis=0)
    return np.append(np.ones(int(fit.design.intercept), bool), is_used)[: len(fit.terms)]


def typical_values(design: Design) -> dict[str, object]:
    """Return each covariate's median or commonest value, with a typical group for its groups."""
    values: dict[str, object] = {}
    for name in design.columns:
        column = design.frame[name]
        if name in design.only_groups:
            values[name] = new_groups.TYPICAL
        elif design.is_categorical(name) and not dates.is_dated(column):
            values[name] = column.mode()[0]
        else:
            values[name] = column.quantile(0.5, interpolation="nearest")
    return values


def refuse_swap(call: str, numbers: object, data: object) -> None:
    """Raise a TypeError if a method's `numbers` and its `data` look swapped.

    That is easily done, since `quantile` takes its levels first, and `predict` its table.
    """
    has_columns = isinstance(numbers, dict) or hasattr(numbers, "columns")
    is_numbers = isinstance(data, float | list | tuple) or getattr(data, "ndim", None) in (0, 1)
    if is_numbers or (has_columns and (data is None and "(y" not in call)):
        raise TypeError(
            f"The order of the arguments is {call}, where `data` is a table. They look swapped: "
            "swap them back, or pass them by name."
        )
