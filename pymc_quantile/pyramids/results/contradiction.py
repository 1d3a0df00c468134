"""Find the levels at which the data contradict an exact likelihood, and warn when one is used.

The levels are kept as ranges (range, 3): the position of the pyramid, and the two ends.
"""

import numpy as np

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.maths import level_counts
from pymc_quantile.pyramids.maths.draws import PyramidDraws
from pymc_quantile.reporting.labels import shown

_CURE = (
    "Between and beyond its knots, PyramidLikelihood takes its shape from `base`. Try another "
    "base. For quantiles that hold whatever the base, use SubstituteLikelihood, or with covariates "
    "pq.fit_regression."
)


def find_ranges(
    draws: PyramidDraws, lower: Array, upper: Array, weights: Array
) -> tuple[Array, str]:
    """Return the contradicted ranges and a line for printing, from intervals (row, value)."""
    pyramids = draws.knots.shape[1]
    index = draws.rows.repeat(lower.shape[1])
    sizes = np.bincount(index, weights.ravel(), pyramids)
    levels = level_counts.level_grid(sizes.max())
    starts = draws.cdf(lower.clip(-1e150, 1e150))
    stops = starts if np.array_equal(lower, upper) else draws.cdf(upper.clip(-1e150, 1e150))
    counts = [
        level_counts.counts_below(
            start.ravel(), stop.ravel(), weights.ravel(), index, levels, pyramids
        )
        for start, stop in zip(starts, stops)
    ]
    is_contradicted, errors = level_counts.judge(np.array(counts), sizes, levels)

    # A level takes the verdict of the nearest one that was checked.
    edges = np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, [1]])
    of_ranges, changes = np.nonzero(np.diff(is_contradicted, prepend=False, append=False))
    ranges = np.column_stack([of_ranges[::2], edges[changes[::2]], edges[changes[1::2]]])
    if not len(ranges):
        return ranges, "passed"
    worst = np.abs(errors).max(axis=0)
    where = f"level {shown(levels[worst.argmax()])} is {worst.max():.1f} standard errors off"
    return ranges, f"FAILED, so some levels warn; the count below {where}"


def warn_of_levels(
    ranges: Array | None, rows: Array, levels: Array, labels: list[str] | None
) -> None:
    """Warn if any of these levels is contradicted for one of the rows' pyramids.

    The `levels` are the same for all rows, or have the shape (row, level).
    """
    for pyramid, low, high in _of_rows(ranges, rows):
        asked = levels[rows == pyramid] if levels.ndim > 1 else levels
        if len(inside := asked[(low <= asked) & (asked <= high)]):
            label = repr(labels[int(pyramid)]) if labels else int(pyramid)
            which = f" of pyramid {label}" if np.ptp(rows) else ""
            warn(
                f"The data contradict the model's quantile{which} at level {shown(inside[0])}, so "
                f"its interval cannot be trusted. {_CURE}"
            )
            return


def warn_of_any(ranges: Array | None, rows: Array) -> None:
    """Warn that an integral of the quantiles is in doubt, if any of them is contradicted."""
    if len(_of_rows(ranges, rows)):
        warn(f"The data contradict some of the quantiles that this is computed from. {_CURE}")


def _of_rows(ranges: Array | None, rows: Array) -> Array:
    """Return the ranges of these rows' pyramids."""
    return np.zeros((0, 3)) if ranges is None else ranges[np.isin(ranges[:, 0], rows)]
