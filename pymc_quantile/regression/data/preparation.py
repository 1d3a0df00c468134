"""From the arguments of `fit_regression` to checked rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.sample import SortedSample
from pymc_quantile.common.types import Array, Column, Table
from pymc_quantile.common.units import Units
from pymc_quantile.regression.data import disguises, frames, vocabulary
from pymc_quantile.regression.data.design import Design
from pymc_quantile.regression.data.formula import Formula
from pymc_quantile.regression.data.scaling import Scaling
from pymc_quantile.regression.data.training import Training

_FINE_ROUNDING = 0.02  # of the residual spread; a density then does as well as an interval
COARSE_ROUNDING = 0.2  # of it; the recorded values' quantiles then differ from the unrounded
MANY_ROWS = (
    20_000  # distinct ones. With more, the robust draws are linearised, and need no merging.
)


class RowOptions(NamedTuple):
    """The arguments that give a value for each row, or name a column."""

    weights: Column | None = None
    resolution: Column | None = None
    censored: Column | None = None
    sampling_weights: Column | None = None
    clusters: Column | None = None


class Distinct(NamedTuple):
    """The position of one row of each kind, in an order that does not depend on the table's."""

    rows: Array
    units: Units


@dataclass(frozen=True)
class Prepared:
    """`distinct` is None if rows were too many to merge. `row_labels` are the user's."""

    training: Training
    distinct: Distinct | None
    events: SortedSample  # the responses that are not censored
    given_resolution: float
    row_labels: Array
    description: dict[str, str]


def read_columns(formula: Formula, data: Table) -> pd.DataFrame:
    """The formula's columns, with their missing values."""
    response = formula.response
    plain = response.columns if response.is_column else []
    frame = frames.clean_frame(data, [n for n in formula.columns if n not in plain], formula.labels)
    for name in plain:
        values = checks.as_numbers(frames.get_column(data, name), name, finite=False)
        if len(values) != len(frame):
            raise ValueError(f"`{name}` differs in length from the other columns. Give one a row.")
        frame.insert(0, name, values)
    return frame


def prepare(text: str, data: Table, options: RowOptions, scope: Mapping[str, Any]) -> Prepared:
    """Check, clean and standardise. `scope` holds the caller's variables."""
    formula = Formula(text, frames.column_names(data))
    frame = read_columns(formula, data)
    size = len(frame)
    captured = vocabulary.capture(formula.codes, scope, size)
    for factor in formula.factors:
        name = factor.columns[0]
        if factor.is_column and frame[name].dtype == "category":
            disguises.check_text(frames.get_column(data, name))
    weights, resolution, censored, sampling_weights, clusters = (
        frames.get_column(data, value) if isinstance(value, str) else value for value in options
    )
    units = Units.read(size, weights, sampling_weights, clusters)
    sides = np.zeros(size, np.int8) if censored is None else checks.as_censoring(censored, size)
    widths = None if resolution is None else checks.as_nonnegative(resolution, size, "resolution")

    is_complete = _complete_rows(frame)
    is_kept = is_complete & (units.weights > 0)
    kept = slice(None) if is_kept.all() else is_kept
    design = Design(text, frames.clean_frame(frame[kept], frame.columns, ()), captured)
    units, sides, y = units.take(kept), sides[kept], design.y
    widths = None if widths is None else widths[kept]

    # Merging first makes integer weights and repeated rows the very same computation.
    is_plain = widths is None and not sides.any() and not design.factors
    distinct = _distinct([y, sides, widths, *design.groups.T, *design.x.T], units, not is_plain)
    rows, own = distinct or (slice(None), units)
    scaling = Scaling.fit(
        design.x[rows], y[rows], own.weights, design.slopes, intercept=design.intercept
    )

    description = {"formula": text, "rows": describe_rows(units.counts.sum(), (~is_complete).sum())}
    description["rows"] += f", {units.counts[sides != 0].sum():,.10g} censored" * bool(sides.any())
    events = SortedSample(y[sides == 0], None if weights is None else units.counts[sides == 0])
    if widths is not None:
        half = widths / 2
        description["ties"] = (
            f"response rounded to a resolution of {np.median(widths):g} (as given)"
        )
    else:
        half = _half_widths(y, units.counts, width := events.resolution(), float(scaling.spread))
        if half.any():
            description["ties"] = f"response rounded to a resolution of {width:g} (detected)"
    lower = upper = y
    if half.any() or sides.any():
        lower = np.where(sides < 0, -np.inf, np.where(sides > 0, y, y - half))
        upper = np.where(sides > 0, np.inf, np.where(sides < 0, y, y + half))

    training = Training(design, scaling, lower, upper, units.counts, units.sampling, units.clusters)
    given = 0.0 if widths is None else float(widths.max())
    return Prepared(training, distinct, events, given, _row_labels(data, size)[kept], description)


def describe_rows(count: float, dropped: int) -> str:
    """The line that a printed fit has for its rows."""
    return f"{count:,.10g}" + f", after dropping {dropped} with missing values" * bool(dropped)


def warn_of_dropped(dropped: int, size: int, where: list[str]) -> None:
    """Count the rows with missing values, in the columns `where`."""
    if dropped == size:
        raise ValueError(
            f"Every row has a missing value in one of {where}. Fill or drop those columns."
        )
    if dropped:
        checks.warn(f"Dropped {dropped} of {size} rows, which have missing values in {where}.")


def _complete_rows(frame: pd.DataFrame) -> Array:
    missing = frame.isna()
    is_dropped = missing.any(axis=1).to_numpy()
    warn_of_dropped(is_dropped.sum(), len(frame), list(frame.columns[missing.any()]))
    return ~is_dropped


def _row_labels(data: Table, size: int) -> Array:
    index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(size)
    if not index.is_unique or index.inferred_type not in ("integer", "floating", "string"):
        return np.arange(size)
    return np.array(index.tolist()) if index.inferred_type == "string" else np.asarray(index)


def _distinct(columns: list[Array | None], units: Units, always: bool) -> Distinct | None:
    given = [column for column in (*columns, units.sampling, units.clusters) if column is not None]
    if len(units.counts) > MANY_ROWS and not always:
        hashes = np.zeros(len(units.counts), dtype=np.uint64)
        for column in given:
            hashes = pd.util.hash_array(hashes ^ column.astype(np.float64).view(np.uint64))
            if len(pd.unique(hashes[: 2 * MANY_ROWS])) > MANY_ROWS:
                return None
        if len(pd.unique(hashes)) > MANY_ROWS:
            return None
    return merge_rows(given, units)


def merge_rows(columns: list[Array], units: Units) -> Distinct:
    """Add up the counts of rows that are equal in all these columns."""
    order = np.lexsort(columns[::-1])
    is_new = np.arange(len(order)) == 0
    for column in columns:
        is_new[1:] |= np.diff(column[order]) != 0
    rows = order[is_new]
    counts = np.add.reduceat(units.counts[order], np.flatnonzero(is_new))
    others = (None if own is None else own[rows] for own in (units.sampling, units.clusters))
    return Distinct(rows, Units(counts, *others))


def _half_widths(y: Array, weights: Array, width: float, spread: float) -> Array:
    """Half of a detected resolution for each row, or zero where the density will do.

    It will for fine rounding, and costs less. Ties among the outermost values are the exception:
    an end cell holds so little mass that it could collapse onto one.
    """
    if width == 0 or width > _FINE_ROUNDING * spread:
        return np.broadcast_to(width / 2, len(y))
    low, high = np.quantile(y, [0.01, 0.99], weights=weights, method="inverted_cdf")
    value = np.unique(y, return_inverse=True)[1]
    is_tied = np.bincount(value, weights)[value] > 2
    return np.where(is_tied & ((y <= low) | (y >= high)), width / 2, 0.0)
