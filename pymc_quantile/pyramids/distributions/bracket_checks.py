"""Checks on counts in brackets that a model is given, where a pyramid's rows share one law."""

import numpy as np

from pymc_quantile.common.checks import gathered, warn
from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.distributions.graphs import fixed_value
from pymc_quantile.pyramids.distributions.law import PyramidLaw
from pymc_quantile.pyramids.distributions.observations import has_slopes
from pymc_quantile.pyramids.distributions.pyramid import PyramidRV
from pymc_quantile.pyramids.maths.point_masses import rows_by_pyramid
from pymc_quantile.samples.coarseness import is_coarse
from pymc_quantile.samples.intervals import Intervals, check_not_cumulative

_FEWEST_KNOTS = 31
_MOST_CONCENTRATION = 20


def check_brackets(law: PyramidLaw, intervals: Intervals) -> None:
    """Check the rows of a `PyramidLikelihood`. A seen value is as wide as its rounding."""
    if intervals.is_seen.all() and not law.form.rounded:
        return
    index, weights, resolution = map(fixed_value, (law.pyramid_index, law.weights, law.resolution))
    if index is None or weights is None or resolution is None or has_slopes(law):
        return
    check_tables(intervals, weights, index, resolution, is_firm=not _is_flexible(law))


def check_tables(
    intervals: Intervals,
    weights: Array | float,
    index: Array | int = 0,
    resolution: Array | float = 0.0,
    *,
    is_firm: bool,
) -> None:
    """Check each pyramid's counts: that they are not cumulative, nor too large for a firm shape."""
    _, pyramids, counts = np.broadcast_arrays(intervals.lower, index, weights)
    tables = rows_by_pyramid(pyramids)
    with gathered():
        for rows in [] if intervals.is_seen.all() else tables:
            check_not_cumulative(intervals.take(rows), counts[rows])
    rounded = intervals.rounded_to(resolution)
    if is_firm and any(is_coarse(rounded.take(rows), counts[rows]) for rows in tables):
        warn(
            "Counts say nothing of the shape inside a bracket, and this prior is too sure of it. "
            "Away from the edges, the intervals may be too narrow. Use PyramidLikelihood with "
            "QuantilePyramid(depth=5, concentration=10), or pq.fit_quantiles."
        )


def _is_flexible(law: PyramidLaw) -> bool:
    """Return whether the pyramid has several knots in each bracket, and holds them loosely."""
    op = getattr(law.knots.owner, "op", None)
    if len(law.form.levels) < _FEWEST_KNOTS:
        return False
    if not isinstance(op, PyramidRV) or op.form.family == "robust":
        return True
    concentration = fixed_value(law.knots.owner.inputs[2])
    return concentration is None or concentration.max() <= _MOST_CONCENTRATION
