"""Fit a base that follows a sample, and carry the sample over to that base's unit interval."""

from dataclasses import dataclass

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.maths.empirical import EmpiricalBase
from pymc_quantile.samples import rounding
from pymc_quantile.samples.sample import Bins, SortedSample, redistribute_censored

_FEW_VALUES = 10  # With fewer, even the deciles lie beyond the data.
_CENSORING_BINS = 200  # Censoring points in one of these are merged.
DETECTED = "detected; pass resolution=0 if they are exact"
GIVEN = "as given"


@dataclass(frozen=True)
class UnitSample:
    """A sample on its base's CDF scale, where each observation is a weighted interval."""

    base: EmpiricalBase
    lower: Array
    upper: Array
    weights: Array
    events: float  # the weight that is not censored
    description: dict[str, str]
    bins: Bins  # of the values that are not censored

    @property
    def size(self) -> float:
        """The sample's total weight."""
        return float(self.weights.sum())

    @property
    def censored(self) -> bool:
        """Whether any of the observations is censored."""
        return self.events < self.size * (1 - 1e-9)

    @property
    def reach(self) -> tuple[float, float]:
        """The levels between the smallest and the largest observed value."""
        return float(self.base.u[0]), float(self.base.u[-1])


def to_unit_sample(
    events: SortedSample,
    bins: Bins,
    counts: Array,
    censored_bins: list[Bins],
    resolution: float | None,
    bounds: tuple[float, float],
    is_lower_guessed: bool,
    unseen: float,
) -> UnitSample:
    """Fit the base to a sample in bins, and return the sample on that base's CDF scale.

    `counts` are the bins' numbers of values, and `censored_bins` the left- and right-censored bins.
    `unseen` is the weight that is supposed to lie beyond each end of the sample.
    """
    _require_spread(events)
    detected = resolution is None
    if resolution is not None and np.ndim(resolution):
        raise ValueError(
            "`resolution` must be one number. For mixed rounding or brackets, pass each row as an "
            "interval, by pd.IntervalIndex.from_arrays(y - resolution / 2, y + resolution / 2)."
        )
    if resolution is None:
        width = events.resolution()
    else:
        width = checks.as_nonnegative(resolution, 1, "resolution")[0]
    size = bins.weight.sum()
    counted = bins._replace(weight=counts)
    half = np.where(_point_masses(counted, width, bounds), 0.0, width / 2)
    middles = (bins.high[:-1] + bins.low[1:]) / 2
    cells = Bins(
        np.maximum(bins.low - half, np.append(bounds[0], middles)),
        np.minimum(bins.high + half, np.append(middles, bounds[1])),
        bins.weight,
    )
    mass = np.concatenate([[0], bins.weight, [0]])
    if censored_bins:
        censored_bins = [
            _at_edges(censored_values, side, width, events.values)
            for censored_values, side in zip(censored_bins, (-1, 1))
        ]
        mass = redistribute_censored(bins, *censored_bins)
        size = mass.sum()

    base = EmpiricalBase.through(*order_statistics(counted, cells, mass, unseen), size, bounds)
    columns = [_event_intervals(base, cells, size, bool(censored_bins))]
    columns += [
        _censored_intervals(base, censored_values, side)
        for censored_values, side in zip(censored_bins, (-1, 1))
    ]
    description = {
        "sample": f"{size if censored_bins else events.size:,.10g} values"
        + (f", {size - events.size:,.10g} censored" if censored_bins else ""),
        "ties": _describe_ties(counted, half, width, detected),
        "support": f"{bounds[0]:g} to {bounds[1]:g}"
        + (", as no value is negative" if is_lower_guessed and bounds[0] == 0 else ""),
        "base": f"the sample's own quantile function at {len(base.u)} points, with Pareto tails",
    }
    low, high, weights = np.concatenate(columns, axis=1)
    return UnitSample(base, low, high, weights, bins.weight.sum(), description, bins)


def bounds_of(values: Array, lower: float | None, upper: float | None) -> tuple[float, float]:
    """Return the bounds of the support. The lower one is 0 by default if no value is negative."""
    least = values.min()
    most = values.max()
    low = (0.0 if least >= 0 else -np.inf) if lower is None else float(lower)
    high = np.inf if upper is None else float(upper)
    if not (low <= least and most <= high):
        raise ValueError(
            f"`y` runs from {least:g} to {most:g}, outside `lower`={low:g} and `upper`={high:g}. "
            "Widen the bounds, or correct the data."
        )
    return low, high


def _require_spread(events: SortedSample) -> None:
    """Refuse a sample without two different values, and warn of a very small one."""
    if not len(events.values) or events.values[0] == events.values[-1]:
        raise checks.TooFew(
            "`y` is constant, or has one value, so it shows nothing of the spread. "
            "It needs at least two different uncensored values."
        )
    if events.size < 2 - 1e-9:
        raise ValueError(
            f"`weights` add up to {events.size:g}. They are counts, not shares: scale them to "
            "add up to the number of observations."
        )
    if events.size < _FEW_VALUES:
        checks.warn(
            f"With only {events.size:g} values, the intervals rest mostly on assumed tails."
        )


def _point_masses(bins: Bins, width: float, bounds: tuple[float, float]) -> Array:
    """Return a mask of the values that are too common beside their neighbours to be rounding."""
    adjacent = bins.low[1:] - bins.high[:-1] < 1.5 * width
    before = np.append(0, bins.weight[:-1] * adjacent)
    after = np.append(bins.weight[1:] * adjacent, 0)
    # A value on a bound has half an interval to round from, so any excess there is a point mass.
    factor = np.select([np.isin(bins.low, bounds), bins.low == 0], [1, 3], default=5)
    neighbours = np.maximum(np.maximum(before, after), 2)
    return bins.tied > factor * neighbours


def order_statistics(bins: Bins, cells: Bins, mass: Array, unseen: float) -> tuple[Array, Array]:
    """Return the levels and the values of each bin's first and last value.

    A level is (rank - 1/2 + unseen) / (n + 2 unseen). Rounded ties fill their cell evenly.
    """
    fill = np.maximum(bins.weight - 1, 0) / bins.weight
    middles = (mass.cumsum() - mass / 2 + unseen)[1:-1, None]
    ranks = middles + np.outer(fill * mass[1:-1], [-0.5, 0.5])
    low = bins.low + fill * (cells.low - bins.low)
    high = bins.high + fill * (cells.high - bins.high)
    u, first = np.unique(ranks / (mass.sum() + 2 * unseen), return_index=True)
    return u, np.column_stack([low, high]).ravel()[first]


def _event_intervals(base: EmpiricalBase, cells: Bins, size: float, exact: bool) -> Array:
    """Return the lower ends, upper ends and weights of the seen values, on the CDF scale."""
    lower = base.cdf(cells.low, strict=True)
    upper = base.cdf(cells.high)
    if exact:
        # The exact likelihood lets a cell collapse onto a tie, so ties keep the width of their
        # ranks. A bin that is tiny beside the sample cannot do that, and a point is far cheaper.
        middle = (lower + upper) / 2
        half = np.maximum(upper - lower, (cells.weight - 1) / size) / 2
        half[(cells.weight < size / 1000) & (size > 5000)] = 0
        lower = np.maximum(middle - half, 0)
        upper = np.minimum(middle + half, 1)
    return np.stack([lower, np.where(upper - lower > 1e-11, upper, lower), cells.weight])


def _at_edges(censored_bins: Bins, side: int, width: float, seen: Array) -> Bins:
    """Return censored bins moved to where their half-lines start, given the rounding's width."""
    low, high = (rounding.censoring_edges(end, side, width / 2, seen) for end in censored_bins[:2])
    return Bins(low, high, censored_bins.weight)


def _censored_intervals(base: EmpiricalBase, bins: Bins, side: int) -> Array:
    """Return the lower ends, upper ends and weights of censored values, on the CDF scale.

    Nearby censoring points are merged, to bound the cost of a move.
    """
    u = base.cdf((bins.low + bins.high) / 2).clip(1e-9, 1 - 1e-9)
    angles = np.arcsin(np.sqrt(u)) * 2 / np.pi
    group = np.unique((angles * _CENSORING_BINS).astype(int), return_inverse=True)[1]
    weights = np.bincount(group, bins.weight)
    u = np.bincount(group, bins.weight * u) / weights
    return np.stack([u, np.ones_like(u), weights] if side > 0 else [np.zeros_like(u), u, weights])


def _describe_ties(bins: Bins, half: Array, width: float, detected: bool) -> str:
    """Return the line that a printed fit has for its ties."""
    if not width:
        return "kept as point masses" if bins.tied.max() > 1 else "none"
    source = DETECTED if detected else GIVEN
    count = np.count_nonzero(half == 0)
    kept = "value kept as a point mass" if count == 1 else "values kept as point masses"
    note = f"; {count} {kept}" if count else ""
    return f"values taken as rounded to a resolution of {width:g} ({source}){note}"
