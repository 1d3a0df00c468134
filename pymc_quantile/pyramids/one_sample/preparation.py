"""Read the values of `fit_quantiles`, or their tally, into a `UnitSample`."""

from typing import NamedTuple

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Column
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.pyramids.maths.unit_sample import UnitSample, bounds_of, to_unit_sample
from pymc_quantile.pyramids.one_sample.tally import Tally, read_values
from pymc_quantile.samples.coarseness import warn_if_coarse
from pymc_quantile.samples.sample import SortedSample


class Recording(NamedTuple):
    """What the user says of how the values were rounded, and of their bounds."""

    resolution: float | None
    lower: float | None
    upper: float | None

    def check(self, sample: UnitSample) -> None:
        """Warn if the resolution that was given makes brackets of this sample's values."""
        if self.resolution:
            bins = sample.bins
            widths = self.resolution * (bins.tied > 0)
            warn_if_coarse(bins.low, widths, bins.weight, "A fit to numbers")


def prepare(
    y: Column,
    weights: Column | None,
    resolution: float | None,
    lower: float | None,
    upper: float | None,
    censored: Column | None,
) -> UnitSample:
    """Check the arguments of `fit_quantiles`, and reduce them to a `UnitSample`."""
    if weights is None:  # A large sample is then never copied.
        values = checks.as_numbers(y, getattr(y, "name", None) or "y")
        counts = None
    else:
        values, units, is_kept = read_values(y, Sampling(weights))
        counts = units.counts
        censored = None if censored is None else checks.rows_of(censored, is_kept, "censored")
    sides = None if censored is None else checks.as_censoring(censored, len(values))
    bounds = bounds_of(values, lower, upper)

    def part(side: int) -> SortedSample:
        chosen = slice(None) if sides is None else sides == side
        return SortedSample(values[chosen], None if counts is None else counts[chosen])

    events = part(0)
    bins = events.bins()
    censored_bins = (
        [part(side).bins() for side in (-1, 1)] if sides is not None and sides.any() else []
    )
    return to_unit_sample(
        events, bins, bins.weight, censored_bins, resolution, bounds, lower is None, 0.5
    )


def from_tally(
    tally: Tally,
    resolution: float | None,
    lower: float | None,
    upper: float | None,
    is_surveyed: bool,
) -> UnitSample:
    """Return the `UnitSample` of a tally. Its bins' ends stand in for the values."""
    bins = tally.bins
    counts = tally.counts
    ends = SortedSample(np.append(bins.low, bins.high), np.tile(counts / 2, 2))
    bounds = bounds_of(ends.values, lower, upper)
    # The bootstrap has no prior that adds a value, and one at the top would raise the Gini index.
    unseen = 0.0 if is_surveyed else 0.5
    return to_unit_sample(ends, bins, counts, [], resolution, bounds, lower is None, unseen)
