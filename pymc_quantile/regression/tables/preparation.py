"""From clean rows to what a method fits: the design, its scaling, and each response's interval."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common import constants
from pymc_quantile.common.spelling import warn_of_twins
from pymc_quantile.common.types import Array
from pymc_quantile.designs.units import Units
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.tables import validation
from pymc_quantile.regression.tables.reader import Reader, Rows
from pymc_quantile.regression.tables.scaling import Scaling
from pymc_quantile.regression.tables.training import Training
from pymc_quantile.samples.coarseness import warn_if_coarse
from pymc_quantile.samples.rounding import censoring_edges
from pymc_quantile.samples.sample import SortedSample

_LONGEST = 300  # characters of a formula are printed
MANY_ROWS = 20_000  # distinct ones. Exact draws on more would be too slow, so they are not merged.


class Distinct(NamedTuple):
    """The distinct rows: one position for each, and their design with its counts added up.

    Their order does not depend on the table's.
    """

    rows: Array
    units: Units


@dataclass(frozen=True)
class Prepared:
    """All that a method needs to fit. `distinct` is None if rows were too many to merge."""

    training: Training
    distinct: Distinct | None
    events: SortedSample  # the responses that are not censored
    given_resolution: float
    description: dict[str, str]

    def of(self, training: Training) -> "Prepared":
        """Return it for the same rows in time, with another span of dependence."""
        distinct = self.distinct and self.distinct._replace(units=training.units)
        return replace(self, training=training, distinct=distinct)


def prepare(reader: Reader, rows: Rows) -> Prepared:
    """Build the terms, merge equal rows, standardise, and look for rounding."""
    units = rows.units
    design = Design(
        reader.formula, rows.frame, reader.captured, units.counts, units.sampling, rows.booleans
    )
    for name, column in rows.frame.select_dtypes("category").items():
        warn_of_twins(str(name), column.cat.categories.tolist())
    sides = rows.sides
    widths = rows.widths
    y = design.y

    # Merging first makes integer weights and repeated rows the very same computation.
    is_plain = widths is None and not sides.any()
    distinct = _distinct([y, sides, widths, *design.row_values()], units, not is_plain)
    kept, kept_units = distinct or (slice(None), units)
    scaling = Scaling.fit(
        design.x[kept], y[kept], kept_units.weights, design.slopes, intercept=design.intercept
    )
    validation.check_values(design, units.weights)

    description = {
        "formula": design.text if len(design.text) <= _LONGEST else f"{design.text[:_LONGEST]}...",
        "rows": describe_rows(units.counts.sum(), rows.dropped.rows),
    }
    if sides.any():
        description["rows"] += f", {units.counts[sides != 0].sum():,.10g} censored"
    is_counted = np.any(units.counts != 1)
    events = SortedSample(y[sides == 0], units.counts[sides == 0] if is_counted else None)
    if widths is not None:
        half = widths / 2
        width = np.median(widths)
        source = "as given"
        warn_if_coarse(y, widths * (sides == 0), units.counts, "fit_regression")
    else:
        width = events.resolution()
        source = "detected"
        half = _half_widths(y, units.counts, width, float(scaling.spread))
    if widths is not None or half.any():
        description["ties"] = f"response rounded to a resolution of {width:g} ({source})"
    training = Training.of(design, scaling, *_intervals(y, half, sides), units, rows.index)
    scale = reader.options.sampling.replicate_scale
    censored = reader.options.censored if isinstance(reader.options.censored, str) else None
    training = replace(training, named=rows.named, replicate_scale=scale, censored=censored)
    coarsest = 0.0 if widths is None else widths.max()
    prepared = Prepared(training, distinct, events, coarsest, description)
    if units.time is None:
        return prepared
    residuals = y - scaling.basis(design.x) @ scaling.beta
    return prepared.of(training.sampled_as(units.with_span(training.scores(residuals))))


def reweighted(training: Training, factors: Array) -> Prepared:
    """Return the same rows, with their sampling weights times these factors."""
    design = training.design
    sides = training.sides
    old = training.units
    units = replace(old, sampling=factors * old.weights / old.counts).normalised()
    distinct = _distinct([design.y, sides, *design.row_values()], units, False)
    events = SortedSample(design.y[sides == 0], units.counts[sides == 0])
    return Prepared(replace(training, sampling=units.sampling), distinct, events, 0.0, {})


def _intervals(y: Array, half: Array, sides: Array) -> tuple[Array, Array]:
    """Return the ends of each response's interval: a point, a rounding cell or a half-line."""
    if not half.any() and not sides.any():
        return y, y
    left, right = (censoring_edges(y, side, half, y[sides == 0]) for side in (-1, 1))
    lower = np.where(sides < 0, -np.inf, np.where(sides > 0, right, y - half))
    return lower, np.where(sides > 0, np.inf, np.where(sides < 0, left, y + half))


def describe_rows(count: float, dropped: int) -> str:
    """Return the line that a printed fit has for its rows."""
    if dropped:
        return f"{count:,.10g}, after dropping {dropped} with missing values"
    return f"{count:,.10g}"


def _distinct(columns: list[Array | None], units: Units, always: bool) -> Distinct | None:
    """Merge rows that are equal in these columns, or return None if too many would be left.

    With `always`, they are merged however many are left.
    """
    if units.is_combined:  # Each row keeps its own place in the design.
        count = len(units.counts)
        return Distinct(np.arange(count), units) if count <= MANY_ROWS else None
    given = [column for column in (*columns, units.sampling, units.clusters) if column is not None]
    if len(units.counts) > MANY_ROWS and not always:
        for rows in (slice(2 * MANY_ROWS), slice(None)):  # The first rows mostly suffice.
            hashes = np.zeros(len(units.counts[rows]), dtype=np.uint64)
            for column in given:
                bits = column[rows].astype(np.float64).view(np.uint64)
                hashes = pd.util.hash_array(hashes ^ bits)
                if len(pd.unique(hashes[: 2 * MANY_ROWS])) > MANY_ROWS:
                    return None
        if len(pd.unique(hashes)) > MANY_ROWS:
            return None
    return merge_rows(given, units)


def merge_rows(columns: list[Array], units: Units) -> Distinct:
    """Add up the counts of rows that are equal in all these columns."""
    order = np.argsort(columns[0])
    if np.all(np.diff(columns[0][order]) != 0):
        return Distinct(order, units.take(order))
    order = np.lexsort(columns[::-1])
    is_new = np.arange(len(order)) == 0
    for column in columns:
        is_new[1:] |= np.diff(column[order]) != 0
    counts = np.add.reduceat(units.counts[order], np.flatnonzero(is_new))
    return Distinct(order[is_new], replace(units.take(order[is_new]), counts=counts))


def _half_widths(y: Array, weights: Array, width: float, spread: float) -> Array:
    """Return half of a detected resolution for each row, or zero where the density will do.

    It will for fine rounding, and costs less. Ties among the outermost values are the exception:
    an end cell holds so little mass that it could collapse onto one.
    """
    if width == 0 or width > constants.FINE_ROUNDING * spread:
        return np.broadcast_to(width / 2, len(y))
    low, high = np.quantile(y, [0.01, 0.99], weights=weights, method="inverted_cdf")
    value = np.unique(y, return_inverse=True)[1]
    is_tied = np.bincount(value, weights)[value] > 2
    return np.where(is_tied & ((y <= low) | (y >= high)), width / 2, 0.0)
