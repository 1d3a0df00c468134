"""Judge fitted regressions: by their loss on new rows, and by their coefficients side by side."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Levels
from pymc_quantile.designs.units import Units
from pymc_quantile.numerics.check_loss import check_loss, weighted_quantiles
from pymc_quantile.regression.tables.training import Training

if TYPE_CHECKING:
    from pymc_quantile.regression.result import QuantileRegression


def score_table(
    training: Training, y: Array, quantiles: Array, levels: Array, units: Units
) -> pd.DataFrame:
    """Return the table of `QuantileRegression.score` for these `quantiles` (row, level)."""
    shares = units.weights / units.weights.sum()
    losses = check_loss(y[:, None] - quantiles, levels)
    loss = shares @ losses
    root = units.score_root(losses - loss, np.random.default_rng(0))
    constants = weighted_quantiles(training.design.y, levels, training.units.weights)
    columns = {
        "loss": loss,
        "se": np.linalg.norm(root, axis=0) / units.weights.sum(),
        "share_below": shares @ (y[:, None] < quantiles),
        "skill": 1 - loss / (shares @ check_loss(y[:, None] - constants, levels)),
    }
    return pd.DataFrame(columns, pd.Index(levels, name="level"))


def coefficient_table(
    fits: Mapping[str, "QuantileRegression"], levels: Levels | None = None, *, ci_prob: float = 0.9
) -> pd.DataFrame:
    """Several fits' coefficients side by side, for pandas to write as LaTeX or Markdown.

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
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(hasattr(f, "terms") for f in fits.values())
    ):
        raise TypeError(
            '`fits` must be a dict of regressions, as in {"plain": fit, "full": other}.'
        )
    asked = checks.as_levels(checks.DEFAULT_LEVELS if levels is None else levels)
    terms = dict.fromkeys(term for fit in fits.values() for term in fit.terms)
    rows = pd.MultiIndex.from_product([asked, list(terms)], names=["level", "term"])
    tables = {}
    for name, fit in fits.items():
        with checks.prefixed(f"In the fit {name!r}: "):
            summary = fit.summary(asked, ci_prob=ci_prob)
        tables[name] = summary[["mean", "sd", "lower", "upper"]].reindex(rows)
    return pd.concat(tables, axis=1, names=["fit", None])
