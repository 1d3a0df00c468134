"""Published quantiles, as counts in the brackets between them."""

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.types import Column, Levels
from pymc_quantile.samples.intervals import COUNTS


def brackets_from_quantiles(
    levels: Levels,
    values: Column,
    *,
    n: int,
    lower: float | None = None,
    upper: float | None = None,
) -> pd.Series:
    """Return a sample's published quantiles as counts, indexed by the intervals between them.

    `fit_quantiles` takes the result as it is, and so does `observed=`. Its counts add up to `n`,
    and need not be whole. Equal quantiles give an interval of no width, which is a tie.

    Parameters
    ----------
    levels, values : array_like
        The quantiles' levels and their values. Levels 0 and 1 are the least and the greatest value,
        and the brackets beyond those are empty.
    n : int
        The size of the sample that they were computed from.
    lower, upper : float, optional
        Known bounds, such as 0 for durations. Without one, the bracket at that end is open.

    Examples
    --------
    >>> brackets = pq.brackets_from_quantiles([0.25, 0.5, 0.75], [4, 7, 13], n=80, lower=0)
    >>> brackets.tolist()
    [20.0, 20.0, 20.0, 20.0]
    >>> table = pq.fit_quantiles(brackets, random_seed=1).summary([0.5, 0.6])
    """
    levels = checks.as_levels(levels, closed=True)
    values = checks.as_numbers(np.atleast_1d(values), "values")
    if len(values) != len(levels) or len(np.unique(levels)) < len(levels):
        raise ValueError("`values` must have one quantile for each of the distinct `levels`.")
    if not (np.ndim(n) == 0 and 2 <= n < np.inf):
        raise ValueError(f"`n` is the size of the sample, and must be at least 2, not {n!r}.")
    order = np.argsort(levels)
    values = values[order]
    if np.any(np.diff(values) < 0):
        raise ValueError("`values` fall as the `levels` rise, so some are reversed. Correct them.")
    edges = np.r_[-np.inf if lower is None else lower, values, np.inf if upper is None else upper]
    if not (edges[0] <= edges[1] and edges[-2] <= edges[-1]):
        raise ValueError(
            f"`values` run from {values[0]:g} to {values[-1]:g}, outside `lower` and `upper`. "
            "Widen the bounds, or correct the values."
        )
    counts = n * np.diff(np.r_[0, levels[order], 1])
    brackets = pd.Series(counts, pd.IntervalIndex.from_breaks(edges), name=COUNTS)
    return brackets.groupby(level=0, sort=False).sum()  # Three equal quantiles are one tie.
