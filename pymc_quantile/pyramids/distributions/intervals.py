"""Intervals as a likelihood's data.

PyMC's observed values are numbers. So it gets one that stands in for each row, and the variable
keeps the ends. They are scored wherever the value is those stand-ins. Any other value is a point,
as in `pm.logp` or after `pm.observe`.
"""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_quantile.common.types import Array, Column, Options
from pymc_quantile.interop import internals
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import base as bases
from pymc_quantile.pyramids.distributions.graphs import fixed_value
from pymc_quantile.samples.intervals import Intervals, split_counts


class ObservedIntervals(NamedTuple):
    """The rows' `stand_ins` and their ends. An end on a bound of the support is infinite."""

    stand_ins: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, intervals: Intervals, bounds: tuple[Array, Array]) -> "ObservedIntervals":
        """Return the intervals under a law with these bounds, or refuse any that lie outside."""
        lower, upper, _ = intervals
        is_wide = ~intervals.is_seen
        if (is_outside := is_wide & ((upper <= bounds[0]) | (lower >= bounds[1]))).any():
            raise ValueError(
                f"`observed` has {is_outside.sum()} intervals outside the support of `base`, such "
                f"as {lower[is_outside][0]:g} to {upper[is_outside][0]:g}. Pass a base that covers "
                "the data, such as base=pm.Normal.dist(mu, sigma)."
            )
        stand_ins = np.where(is_wide, intervals.clip(*bounds).stand_ins, lower)
        lower = np.where(is_wide & (lower <= bounds[0]), -np.inf, lower)
        upper = np.where(is_wide & (upper >= bounds[1]), np.inf, upper)
        # A row that says nothing would stand on a bound, where the density has no gradient.
        is_blank = np.isinf(lower) & np.isinf(upper)
        if is_blank.all():
            raise ValueError("Every interval of `observed` covers the whole support. Correct them.")
        stand_ins[is_blank] = np.median(stand_ins[~is_blank])
        return cls(stand_ins, lower, upper)

    @property
    def is_seen(self) -> Array:
        """Whether each row is a single value."""
        return self.lower == self.upper

    @property
    def seen_values(self) -> Array:
        """The values that were seen, with NaN for each other row."""
        return np.where(self.is_seen, self.stand_ins, np.nan)

    def stand_for(self, values: Array) -> bool:
        """Return whether these values are the stand-ins, which PyMC may keep in fewer digits."""
        return np.array_equal(values, self.stand_ins.astype(values.dtype))

    def either(self, if_seen: Tensor, if_wide: Tensor) -> Tensor:
        """Return the first for the rows that were seen, and the second for the others."""
        if not self.is_seen.any():
            return pt.as_tensor(if_wide)
        return pt.switch(self.is_seen, if_seen, if_wide)

    def under(self, base: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the ends on this base's CDF scale, and the log-probability between them."""
        has_lower = np.isfinite(self.lower) & ~self.is_seen
        has_upper = np.isfinite(self.upper) & ~self.is_seen
        has_both = has_lower & has_upper
        # Where a formula is not used it gets harmless ends, or its gradient would be NaN.
        start = np.median(self.stand_ins)
        stop = start + (np.ptp(self.stand_ins) or 1.0) / 100
        lower = pt.constant(np.where(has_lower, self.lower, start))
        upper = pt.constant(np.where(has_upper, self.upper, stop))
        closed = np.where(has_both, self.lower, start), np.where(has_both, self.upper, stop)

        logp = pt.switch(has_both, bases.log_probability(base, *map(pt.constant, closed)), 0.0)
        logp = pt.switch(has_lower & ~has_upper, bases.logccdf(base, lower), logp)
        logp = pt.switch(has_upper & ~has_lower, bases.logcdf(base, upper), logp)
        return (
            pt.switch(has_lower, bases.cdf(base, lower), 0.0),
            pt.switch(has_upper, bases.cdf(base, upper), 1.0),
            logp,
        )


def intervals_at(intervals: ObservedIntervals | None, value: Tensor) -> ObservedIntervals | None:
    """Return a variable's intervals if this value stands for them, and else None."""
    if intervals is None:
        return None
    known = fixed_value(value)
    is_the_data = internals.scoring_a_model() if known is None else intervals.stand_for(known)
    return intervals if is_the_data else None


def take_counts(observed: Column | Tensor, kwargs: Options) -> Column | Tensor:
    """Return the data. From a Series of counts of intervals, put the counts into `kwargs`."""
    observed, weights = split_counts(observed, kwargs.get("weights"))
    if weights is not None:
        kwargs["weights"] = weights
    return observed
