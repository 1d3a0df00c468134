"""Tests on a fit's coefficients: that slopes are equal across levels, and that terms are zero."""

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Levels
from pymc_quantile.numerics.hypotheses import Outcome, wald
from pymc_quantile.regression.answers.arguments import (
    TermNames,
    read_levels,
    read_terms,
    terms_named,
)
from pymc_quantile.regression.answers.fitted import Fit

TESTED_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)


def equal_slopes(fit: Fit, levels: Levels, terms: TermNames | None) -> pd.DataFrame:
    """Test that each of these terms, and all together, have one slope at all these levels."""
    chosen = read_terms(fit, terms, default=fit.terms[fit.design.intercept :])
    asked = read_levels(fit, np.unique(checks.as_levels(levels)), np.isin(fit.terms, chosen))
    if len(asked) < 2 or not chosen:
        raise ValueError("Comparing slopes needs a slope and at least two different `levels`.")
    if fit.law.has_equal_slopes:
        raise ValueError('This fit assumes equal slopes. To test them, use slopes="varying".')
    term_sets = {term: [term] for term in chosen}
    if len(chosen) > 1:
        term_sets["(all)"] = chosen
    differences = np.diff(np.eye(len(asked)), axis=0)
    hypotheses = [_hypothesis(fit, differences, term_set) for term_set in term_sets.values()]
    return pd.DataFrame(fit.law.tests(asked, hypotheses), pd.Index(list(term_sets), name="term"))


def zero_terms(fit: Fit, terms: TermNames, levels: Levels | None) -> pd.DataFrame:
    """Test that these terms, with any curves of theirs, are zero: at each level, and at all."""
    names = [terms] if isinstance(terms, str) else list(terms)
    chosen = list(dict.fromkeys(term for name in names for term in _testable_terms(fit, name)))
    asked = np.unique(checks.as_levels(TESTED_LEVELS if levels is None else levels))
    read_levels(fit, asked, np.isin(fit.terms, chosen))
    bends = [draws for name in names if (draws := fit.law.bends(name, asked)) is not None]
    if bends:
        slopes = fit.law.coefficients(asked)[..., np.isin(fit.design.terms, chosen)]
        outcomes = _test_curves(np.concatenate([slopes, *bends], axis=-1), fit.training.size.units)
    elif chosen:
        outcomes = _test_coefficients(fit, chosen, asked)
    else:
        raise ValueError(f"{names} enter no term that all rows share, so there is nothing to test.")
    rows = asked.tolist() + ["(any)"] * (len(asked) > 1)
    return pd.DataFrame(outcomes, pd.Index(rows, name="level"))


def _testable_terms(fit: Fit, name: str) -> list[str]:
    """Return the terms that a name stands for, or raise an error if it can have no test."""
    design = fit.design
    if name in design.shrunk_columns:
        raise ValueError(f"`{name}` is shrunk, so it has no test. Write it outside shrink().")
    terms = terms_named(fit, name)
    is_variable = name in design.columns and name not in design.only_groups
    if not (is_variable or terms or name in design.curves):
        raise ValueError(f"{name!r} is neither a covariate nor a term. The terms are {fit.terms}.")
    return terms


def _test_coefficients(fit: Fit, terms: list[str], levels: Array) -> list[Outcome]:
    """Test that the terms are zero at each level, and if there are several, at all at once."""
    level_sets = [*levels[:, None], levels] if len(levels) > 1 else [levels]
    return [
        fit.law.tests(level_set, [_hypothesis(fit, np.eye(len(level_set)), terms)])[0]
        for level_set in level_sets
    ]


def _test_curves(draws: Array, units: float | None) -> list[Outcome]:
    """Test that the draws (draw, level, summary) are zero at each level, and then at all.

    A curve's levels share their prior, which would dilute a joint test. So the last outcome is the
    strongest of the others, with Bonferroni's correction.
    """
    _, levels, summaries = draws.shape
    each_summary = np.eye(summaries)[:, None]
    outcomes = [wald(draws[:, [level]], each_summary, units) for level in range(levels)]
    if levels > 1:
        strongest = min(outcomes, key=lambda outcome: outcome.p_value)
        outcomes.append(strongest._replace(p_value=min(1.0, levels * strongest.p_value)))
    return outcomes


def _hypothesis(fit: Fit, level_weights: Array, terms: list[str]) -> Array:
    """Return constraints (constraint, level, term) that apply each row of weights to each term."""
    count = len(fit.design.terms)
    selectors = np.eye(count)[[fit.terms.index(term) for term in terms]]
    return np.kron(level_weights, selectors).reshape(-1, level_weights.shape[1], count)
