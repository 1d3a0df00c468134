"""From the arguments of `fit_regression` to standardised rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.sample import SortedSample
from pymc_quantile.common.types import Array
from pymc_quantile.regression.data import frames
from pymc_quantile.regression.data.design import Design
from pymc_quantile.regression.data.formula import Formula
from pymc_quantile.regression.data.scaling import Scaling
from pymc_quantile.regression.joint.conditional import Training
from pymc_quantile.regression.joint.likelihood import Rows

_FINE_ROUNDING = 0.02  # of the residual spread


class Prepared(NamedTuple):
    """`rows` has repeated rows merged. `row_labels` are the user's labels of the rows kept."""

    training: Training
    rows: Rows
    row_labels: Array
    description: dict[str, str]


def prepare(
    text: str, data: Any, weights: Any, resolution: Any, censored: Any, scope: Mapping[str, Any]
) -> Prepared:
    """Check, clean and standardise."""
    formula = Formula(text)
    captured = formula.capture(frames.column_names(data), scope)
    names = [
        name
        for name in dict.fromkeys(formula.response_columns + formula.variables)
        if name not in captured
    ]
    response = formula.model.response.term.name
    frame = frames.clean_frame(data, [name for name in names if name != response], formula.labels)
    if response in names:
        frame[response] = checks.as_numbers(
            frames.get_column(data, response), response, finite=False
        )
    weights, resolution, censored = (
        frames.get_column(data, value) if isinstance(value, str) else value
        for value in (weights, resolution, censored)
    )
    size = len(frame)
    weights = np.ones(size) if weights is None else checks.as_weights(weights, size)
    sides = np.zeros(size, dtype=int) if censored is None else checks.as_censoring(censored, size)
    widths = None if resolution is None else checks.as_nonnegative(resolution, size, "resolution")

    missing = frame.isna()
    dropped = missing.any(axis=1).to_numpy()
    keep = ~dropped & (weights > 0)
    where = [name for name in names if missing[name].any()]
    if not keep.any():
        raise ValueError(
            f"Every row has a missing value in one of {where}. Fill or drop those columns."
        )
    if dropped.any():
        checks.warn(
            f"Dropped {dropped.sum()} of {size} rows, which have missing values in {where}."
        )
    design = Design(text, frames.clean_frame(frame[keep], names, set()), captured)
    weights, sides, y = weights[keep], sides[keep], design.y

    # Merging first makes integer weights and repeated rows the very same computation.
    columns = [
        y,
        sides,
        np.zeros(len(y)) if widths is None else widths[keep],
        design.groups,
        design.x,
    ]
    _, first, inverse = np.unique(
        np.column_stack(columns), axis=0, return_index=True, return_inverse=True
    )
    counts = np.bincount(inverse.ravel(), weights)
    scaling = Scaling.fit(design.x[first], y[first], counts, design.terms[1:])

    description = {"formula": text, "rows": f"{weights.sum():,.10g}"}
    description["rows"] += (
        f", after dropping {dropped.sum()} with missing values" if dropped.any() else ""
    )
    description["rows"] += f", {weights[sides != 0].sum():,.10g} censored" if sides.any() else ""
    events = SortedSample(y[sides == 0], weights[sides == 0])
    if widths is None:
        width = events.resolution()
        half = _half_widths(y, weights, width, float(scaling.spread))
        if half.any():
            description["ties"] = (
                f"response taken as rounded to a resolution of {width:g} (detected)"
            )
    else:
        half = widths[keep] / 2
        description["ties"] = (
            f"response rounded to a resolution of {np.median(2 * half):g} (as given)"
        )
    _warn_of_heap(events, design.response, 2 * half.max() / scaling.spread)
    lower = np.where(sides < 0, -np.inf, np.where(sides > 0, y, y - half))
    upper = np.where(sides > 0, np.inf, np.where(sides < 0, y, y + half))

    x = scaling.covariates(design.x[first])
    ends = [(end[first] - scaling.baseline(x)) / scaling.spread for end in (lower, upper)]
    # Rounding off the last digits gives the same chains whatever the units were.
    low, high = np.round(ends, 8)
    rows = Rows(low, high, counts, np.ascontiguousarray(np.round(x, 8)), design.groups[first])
    index = data.index if isinstance(data, pd.DataFrame) else frame.index
    is_plain = index.is_unique and index.inferred_type in ("integer", "floating", "string")
    labels = np.array(index.tolist()) if is_plain else np.arange(size)
    return Prepared(
        Training(design, scaling, lower, upper, weights), rows, labels[keep], description
    )


def _half_widths(y: Array, weights: Array, width: float, spread: float) -> Array:
    """Half of a detected resolution for each row, or zero where the density will do.

    It will for fine rounding, and costs less. Ties among the outermost values are the exception:
    an end cell holds so little mass that it could collapse onto one.
    """
    if width > _FINE_ROUNDING * spread:
        return np.full(len(y), width / 2)
    low, high = np.quantile(y, [0.01, 0.99], weights=weights, method="inverted_cdf")
    value = np.unique(y, return_inverse=True)[1]
    is_tied = np.bincount(value, weights)[value] > 2
    return np.where(is_tied & ((y <= low) | (y >= high)), width / 2, 0.0)


def _warn_of_heap(events: SortedSample, name: str, relative_width: float) -> None:
    bins = events.bins()
    is_heap = bins.weight / events.size > 0.15 + relative_width
    for end, neighbour in ((0, 1), (-1, -2)) if len(bins.weight) > 1 else ():
        # A limit or a top code: even a small heap can make an end cell collapse.
        is_heap[end] |= bins.weight[end] > 5 * bins.weight[neighbour]
    heaps = np.where(is_heap & (bins.low == bins.high), bins.weight, 0)
    if heaps.max() >= 10:
        checks.warn(
            f"{heaps.max() / events.size:.1%} of `{name}` equals {bins.low[heaps.argmax()]:g}, "
            "which no density can fit. Mark those rows as `censored` if that value is a limit, "
            "or give the `resolution`."
        )
