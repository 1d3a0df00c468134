"""Read data that are intervals: brackets, times between inspections, or a mix with seen values."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Column

COUNTS = "count"
"""The name of a Series of counts, which `value_counts` also gives it."""

_FEWEST_CUMULATIVE = 5  # brackets. Fewer often rise by chance.


class Intervals(NamedTuple):
    """Each row's two ends, which are equal for a value that was seen, and the `closed` side."""

    lower: Array
    upper: Array
    closed: str = "right"

    @property
    def is_seen(self) -> Array:
        """Whether each row is a single value."""
        return self.lower == self.upper

    @property
    def stand_ins(self) -> Array:
        """One number for each row: the mean of its finite ends, or zero if it has none."""
        ends = np.stack([self.lower, self.upper])
        is_finite = np.isfinite(ends)
        return np.where(is_finite, ends, 0).sum(axis=0) / np.maximum(is_finite.sum(axis=0), 1)

    def take(self, rows: Array) -> "Intervals":
        """Return these rows."""
        return Intervals(self.lower[rows], self.upper[rows], self.closed)

    def distinct(self) -> tuple["Intervals", Array]:
        """Return the distinct intervals in order, and each row's position among them."""
        ends, codes = np.unique(np.append(self.lower, self.upper), return_inverse=True)
        pairs = codes[: len(self.lower)] * len(ends) + codes[len(self.lower) :]
        pairs, positions = np.unique(pairs, return_inverse=True)
        return Intervals(ends[pairs // len(ends)], ends[pairs % len(ends)], self.closed), positions

    def clip(self, least: Array | float, most: Array | float) -> "Intervals":
        """Return the intervals, cut off at these bounds."""
        return Intervals(self.lower.clip(least, most), self.upper.clip(least, most), self.closed)

    def rounded_to(self, resolution: Array | float) -> "Intervals":
        """Return the intervals, with each seen value widened to all that rounds to it."""
        half = self.is_seen * resolution / 2
        return Intervals(self.lower - half, self.upper + half, self.closed)


def split_counts(y: Column, weights: Column | None) -> tuple[Column, Column | None]:
    """Return the data and their weights, where `y` may be a Series of counts of intervals."""
    if not isinstance(y, pd.Series) or not has_interval_type(y.index) or has_interval_type(y):
        return y, weights
    if weights is None and (y.name == COUNTS or (y.name is None and y.dtype.kind in "iu")):
        return y.index, y
    checks.warn(
        "The data are indexed by intervals, and are taken as values. If they are those intervals' "
        "counts, pass the index as the data and the Series as `weights`."
    )
    return y, weights


def read_intervals(values: Column, name: str) -> Intervals | None:
    """Return a column's checked intervals, or None if it holds none."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if has_interval_type(values):
        intervals = _of_interval_type(values)
    elif _mixes_intervals(values):
        intervals = _of_objects(values)
    else:
        return None
    lower, upper = (checks.as_numbers(ends, name, finite=False) for ends in intervals[:2])
    if missing := np.count_nonzero(np.isnan(lower) | np.isnan(upper)):
        raise ValueError(
            f"`{name}` has {missing} intervals with missing ends. Drop those rows. pd.cut leaves "
            "them for values outside its edges: for an open end, give it -np.inf or np.inf."
        )
    if np.any(np.isposinf(lower) | np.isneginf(upper)):
        raise ValueError(f"`{name}` has an interval that lies wholly at infinity. Correct it.")
    return Intervals(lower, upper, intervals.closed)


def has_interval_type(values: Column) -> bool:
    """Return whether a column's type is pandas' intervals, or categories of them."""
    dtype = getattr(values, "dtype", None)
    dtype = dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype
    return isinstance(dtype, pd.IntervalDtype)


def categories_of(values: Any) -> Intervals | None:
    """Return all the intervals that a categorical column could hold, or None for any other."""
    if not isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return None
    return read_intervals(values.dtype.categories, "y")


def _of_interval_type(values: Any) -> Intervals:
    """Return the ends of such a column, which are NaN where a row is missing."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        array = pd.arrays.IntervalArray(values)
        return Intervals(np.asarray(array.left), np.asarray(array.right), array.closed)
    codes = pd.Categorical(values).codes
    lower, upper, closed = _of_interval_type(values.dtype.categories)
    lower, upper = (pd.Series(ends).reindex(codes).to_numpy() for ends in (lower, upper))
    return Intervals(lower, upper, closed)


def _mixes_intervals(values: Any) -> bool:
    """Return whether this is a sequence of Python objects, with an interval among them."""
    is_typed = isinstance(values, np.ndarray | pd.Series | pd.Index | pd.Categorical)
    has_objects = values.dtype.kind == "O" if is_typed else isinstance(values, list | tuple)
    return has_objects and any(isinstance(value, pd.Interval) for value in values)


def _of_objects(values: Any) -> Intervals:
    """Return the ends of intervals and numbers. The commonest closed side stands for all."""
    lower = [getattr(value, "left", value) for value in values]
    upper = [getattr(value, "right", value) for value in values]
    sides = [value.closed for value in values if isinstance(value, pd.Interval) and value.length]
    closed = pd.Series(sides or ["right"]).mode()[0]
    return Intervals(np.array(lower, object), np.array(upper, object), closed)


def check_not_cumulative(intervals: Intervals, weights: Array) -> None:
    """Refuse growing counts of intervals from one end, and warn of brackets' that only rise."""
    distinct, positions = intervals.take(weights > 0).distinct()
    lower, upper, _ = distinct
    rises = np.diff(np.bincount(positions, weights[weights > 0]))
    if len(rises) < 2 or not rises.any():
        return
    cure = "pass brackets from each edge to the next, with the differences of the counts"
    is_from_below = np.all(lower == lower[0]) and rises.min() >= 0
    is_from_above = np.all(upper == upper[0]) and rises.max() <= 0
    if (is_from_below or is_from_above) and len(positions) == len(lower):
        raise ValueError(f"The intervals share one end, and their counts are cumulative: {cure}.")
    is_table = len(lower) >= _FEWEST_CUMULATIVE and np.array_equal(lower[1:], upper[:-1])
    if is_table and rises.min() >= 0 and rises[-1] < rises.max():
        checks.warn(
            f"The counts only rise, as cumulative ones do. If that is what they are, {cure}."
        )
