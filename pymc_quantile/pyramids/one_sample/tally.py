"""Sort a sample into bins a partition at a time, for weighted, clustered or Dask data."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Column, DaskFrame
from pymc_quantile.designs import combinations, dependence, partitioned
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.designs.size import Size
from pymc_quantile.designs.units import Units, warn_of_survey_weights
from pymc_quantile.numerics.check_loss import weighted_quantiles
from pymc_quantile.numerics.matrices import dense
from pymc_quantile.samples.sample import Bins, SortedSample

GROUPS = 4096  # More clusters than this are merged at random, which keeps the groups independent.


OverParts: TypeAlias = Callable[..., list[tuple]]
"""Calls function(values, units, *arguments) on each part of a sample, and lists the results."""


class Tally(NamedTuple):
    """A sample in weighted `bins`, which add up to the effective number of rows.

    For each bin, `counts` is the number of observations and `squares` the sum of their squared
    weights. `by_cluster` has shape (cluster, bin). A combined design gives a `root` of the
    covariance of the bins' shares.
    """

    bins: Bins
    counts: Array
    squares: Array
    by_cluster: sparse.csr_array | None
    size: Size
    root: Array | None = None


def tally(y: Column, sampling: Sampling) -> Tally:
    """Return the tally of a sample in memory or on Dask."""
    if partitioned.is_dask(y):
        return _in_two_passes(_on_workers(y, sampling))
    values, units, is_kept = read_values(y, sampling)
    return tally_of(values, in_time(values, units, is_kept, getattr(y, "index", None)))


def in_time(values: Array, units: Units, is_kept: Array, index: object) -> Units:
    """Return the design with its span in time, or warn if dated rows needed one."""
    dates = dependence.dates_of(index[is_kept]) if isinstance(index, pd.Index) else None
    if units.time is None and (dates is None or units.is_combined or units.clusters is not None):
        return units
    levels = np.array([0.2, 0.5, 0.8])
    is_below = values[:, None] < weighted_quantiles(values, levels, units.weights)
    scores = units.weights[:, None] * (levels - is_below)
    if units.time is None and dates is not None:
        dependence.warn_if_dependent(*dates, scores)
    return units.with_span(scores)


def tally_of(
    values: Array, units: Units, whole: Units | None = None, rows: Array | slice = slice(None)
) -> Tally:
    """Return the tally of values in memory, which may be some `rows` of the `whole` design."""
    counted = _in_two_passes(lambda function, *more: [function(values, units, *more)])
    whole = whole or units
    if not whole.is_combined:
        return counted
    places = np.searchsorted(counted.bins.high, values)
    shares = units.weights / units.weights.sum()
    by_bin = sparse.csr_array((shares, (np.arange(len(values)), places)))
    scheme = whole.scheme.merged(np.random.default_rng(0))
    sums = dense(scheme.loadings()[:, rows] @ by_bin)
    below = (sums - np.outer(sums.sum(axis=1), by_bin.sum(axis=0))).cumsum(axis=1)
    root = np.diff(scheme.root(below), prepend=0)
    size = replace(whole.size, rows=counted.size.rows, effective_rows=counted.size.effective_rows)
    by_cluster = counted.by_cluster if whole.time is None else None
    return counted._replace(root=root, size=size, by_cluster=by_cluster)


def _in_two_passes(over_parts: OverParts) -> Tally:
    """Return the tally from two passes over the parts: one places the bins, and one fills them."""
    sketches, totals = zip(*over_parts(_sketch))
    whole = partitioned.Totals.join(list(totals))
    if not whole.weights > 0:
        raise ValueError("`y` has no value with a positive weight. Pass at least two.")
    if len(totals) > 1:  # One part has been checked as it was read.
        warn_of_survey_weights(whole.counts, whole.rows, whole.is_fractional)
    low, high, weight = map(np.concatenate, zip(*sketches))
    outline = SortedSample(np.append(low, high), np.tile(weight / 2, 2)).bins()
    marks = outline.low[outline.low == outline.high]

    lows, highs, sums, by_cluster = zip(*over_parts(_fill, marks))
    counts, weight, squares = np.sum(sums, axis=0)
    used = weight > 0
    scale = whole.size.effective_rows / whole.weights
    bins = Bins(np.min(lows, axis=0)[used], np.max(highs, axis=0)[used], scale * weight[used])
    groups = None if by_cluster[0] is None else sum(by_cluster[1:], by_cluster[0])[:, used]
    return Tally(bins, counts[used], scale**2 * squares[used], groups, whole.size)


def read_values(
    y: Column, sampling: Sampling, *, hashed: bool = False
) -> tuple[Array, Units, Array]:
    """Return the values that have weight, their design, and a mask of which they are."""
    name = str(getattr(y, "name", None) or "y")
    values = checks.as_numbers(y, name, finite=False)
    units, is_kept = Units.read(sampling, np.ones(len(values), dtype=bool), hashed=hashed)
    values = values if is_kept.all() else values[is_kept]
    return checks.as_numbers(values, name) if len(values) else values, units, is_kept


def _on_workers(y: DaskFrame, sampling: Sampling) -> OverParts:
    """Return a function that runs a job on each partition of a Dask Series."""
    import dask

    if y.ndim != 1:
        raise ValueError("`y` is a Dask DataFrame. Pass one of its columns.")
    combinations.require_design(sampling, is_on_dask=True)
    given = {name: column for name, column in sampling._asdict().items() if column is not None}
    if others := tuple(name for name, column in given.items() if not partitioned.is_dask(column)):
        raise ValueError(f"With a Dask Series, `{others[0]}` must be a column of the same table.")
    parts = y.to_frame("y").assign(**given).to_delayed()

    def apply(part: pd.DataFrame, function: Callable[..., tuple], *arguments: object) -> tuple:
        if not len(part):
            clusters = np.zeros(0, int) if "clusters" in given else None
            return function(np.zeros(0), Units(np.zeros(0), clusters=clusters), *arguments)
        of_part = Sampling(**{name: part[name] for name in given})
        return function(*read_values(part["y"], of_part, hashed=True)[:2], *arguments)

    return lambda *job: list(dask.compute(*(dask.delayed(apply)(part, *job) for part in parts)))


def _sketch(values: Array, units: Units) -> tuple[Bins, partitioned.Totals]:
    """Return one part's own bins, from which the common ones are placed, and its totals."""
    counts = None if np.all(units.counts == 1) else units.counts
    return SortedSample(values, counts).bins(), partitioned.Totals.of(units)


def _fill(
    values: Array, units: Units, marks: Array
) -> tuple[Array, Array, Array, sparse.csr_array | None]:
    """Return one part's least and greatest value in each bin, its sums, and those by cluster.

    Each of the `marks` has a bin of its own, and so has each gap beside one.
    """
    size = 2 * len(marks) + 1
    weights = units.weights
    places = np.searchsorted(marks, values, "left") + np.searchsorted(marks, values, "right")
    low = np.full(size, np.inf)
    high = np.full(size, -np.inf)
    np.minimum.at(low, places, values)
    np.maximum.at(high, places, values)
    parts = units.counts, weights, weights**2 / units.counts
    by_cluster = None
    if units.clusters is not None:
        by_cluster = sparse.csr_array((weights, (units.clusters % GROUPS, places)), (GROUPS, size))
    return low, high, np.array([np.bincount(places, part, size) for part in parts]), by_cluster
