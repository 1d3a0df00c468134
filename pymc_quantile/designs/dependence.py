"""Measure how long the scores of rows in time stay dependent.

The variance of a sum over time is the spectrum of its terms at frequency zero. It is estimated from
the series' cosines of lowest frequency (see `schemes.serial`), one for every `span` steps. For an
autoregression with correlation r, the share of the variance that this misses is about

    bias = pi^2 r / (3 span^2 (1 - r)^2),

so the span is set where that bias is `constants.SPAN_BIAS`.
"""

import numpy as np
import pandas as pd

from pymc_quantile.common import checks, constants
from pymc_quantile.common.types import Array

_ALARM = 3.2  # standard errors
_NEGLIGIBLE = 0.1  # This correlation moves an sd by a tenth.


def steps_of(series: Array, time: Array) -> Array:
    """Return each row's place among the distinct times of its series, counted from zero."""
    return pd.Series(time).groupby(series).rank(method="dense").to_numpy(np.int64) - 1


def _correlations(series: Array, steps: Array, scores: Array) -> tuple[Array, int]:
    """Return each score's correlation between neighbouring steps, and the number of pairs.

    The `scores` (row, score) of rows at one step of one series are added up first.
    """
    keys, codes = np.unique(series * (steps.max() + 2) + steps, return_inverse=True)
    sums = np.column_stack([np.bincount(codes, score - score.mean()) for score in scores.T])
    pairs = np.flatnonzero(np.diff(keys) == 1)
    before = sums[pairs]
    after = sums[pairs + 1]
    products = (before * after).sum(axis=0)
    squares = (before**2 + after**2).sum(axis=0)
    return 2 * products / (squares + 1e-300), len(pairs)


def choose_span(series: Array, steps: Array, scores: Array) -> float:
    """Return how many steps of time one independent cosine should stand for.

    An autoregression's spectrum gives it from the correlation of neighbours. Sums over ever longer
    runs are tried too, since a weak dependence that lasts matters as much as a strong, short one.
    """
    length = steps.max() + 1
    span = length ** (1 / 3)
    run = 1
    while run == 1 or run <= length / 2:
        correlations, pairs = _correlations(series, steps // run, scores)
        if pairs < 10:
            break
        correlation = min(correlations.max(), 0.99)
        if correlation > constants.SERIAL_EVIDENCE / np.sqrt(pairs):
            ratio = correlation / (3 * constants.SPAN_BIAS)
            needed = run * np.pi * np.sqrt(ratio) / (1 - correlation)
            if run > 1:
                needed = min(needed / 2, length * (series.max() + 1) / constants.FEWEST_TIME_BLOCKS)
            span = max(span, needed)
        run *= 4
    return float(min(span, length))


def dates_of(index: pd.Index | None) -> tuple[Array, Array] | None:
    """Return each row's series and time from a pandas index, or None if it holds no dates."""
    if index is None:
        return None
    for position in range(index.nlevels):
        labels = index.get_level_values(position)
        if isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
            series = np.zeros(len(index), np.int64)
            if index.nlevels > 1:
                series = np.abs(index.droplevel(position).factorize()[0])
            return series, labels.asi8
    return None


def warn_if_dependent(series: Array, time: Array, scores: Array) -> None:
    """Warn if dated rows that were fitted as independent have serially correlated scores."""
    steps = steps_of(series, time)
    correlations, pairs = _correlations(series, steps, scores)
    if pairs and correlations.max() > max(_ALARM / np.sqrt(pairs), _NEGLIGIBLE):
        checks.warn(
            "The rows have a date index, and are serially dependent: neighbours' scores have a "
            f"correlation of {correlations.max():.2f}. So the intervals are too narrow. Pass "
            "time=data.index, or the column that holds the order."
        )
