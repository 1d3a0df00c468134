"""Set several fitted regressions side by side."""

from collections.abc import Mapping

import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.types import Levels
from pymc_quantile.regression.result import QuantileRegression


def coefficient_table(
    fits: Mapping[str, QuantileRegression], levels: Levels | None = None, *, ci_prob: float = 0.9
) -> pd.DataFrame:
    """Return several fits' coefficients side by side, for pandas to write as LaTeX or Markdown.

    Parameters
    ----------
    fits : dict
        For each name, what `fit_regression` returned.
    levels : array_like, optional
        As for `QuantileRegression.summary`.
    ci_prob : float, default 0.9
        The probability of each interval.

    Returns
    -------
    DataFrame
        A row for each level and term. Each fit has the columns `mean`, `sd`, `lower` and `upper`,
        which are NaN for a term that it lacks.

    Examples
    --------
    >>> formulas = {"line": "foodexp ~ income", "log": "foodexp ~ np.log(income)"}
    >>> fits = {k: pq.fit_regression(v, pq.datasets.engel()) for k, v in formulas.items()}
    >>> table = pq.coefficient_table(fits, [0.1, 0.9])
    """
    results = list(fits.values()) if isinstance(fits, Mapping) else []
    if not results or not all(isinstance(fit, QuantileRegression) for fit in results):
        raise TypeError(
            '`fits` must be a dict of regressions, as in {"plain": fit, "full": other}.'
        )
    asked = checks.as_levels(checks.DEFAULT_LEVELS if levels is None else levels)
    terms = dict.fromkeys(term for fit in fits.values() for term in fit.terms)
    rows = pd.MultiIndex.from_product([asked, list(terms)], names=["level", "term"])
    tables = {}
    with checks.gathered():
        for name, fit in fits.items():
            with checks.prefixed(f"In the fit {name!r}: "):
                summary = fit.summary(asked, ci_prob=ci_prob)
            tables[name] = summary[["mean", "sd", "lower", "upper"]].reindex(rows)
    return pd.concat(tables, axis=1, names=["fit", None])
