"""All the quantiles of one sample, in one call."""

from typing import Any

import pandas as pd

from pymc_quantile.common.types import Column, Levels
from pymc_quantile.designs import combinations, dependence, partitioned
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.pyramids.one_sample.drawing import by_bootstrap, by_sampling
from pymc_quantile.pyramids.one_sample.groups import fit_groups
from pymc_quantile.pyramids.one_sample.intervals import fit_intervals
from pymc_quantile.pyramids.one_sample.knot_levels import asked_levels
from pymc_quantile.pyramids.one_sample.preparation import Recording, from_tally, prepare
from pymc_quantile.pyramids.one_sample.tally import in_time, read_values, tally
from pymc_quantile.pyramids.results.grouped import GroupedQuantiles
from pymc_quantile.pyramids.results.posterior import QuantilePosterior
from pymc_quantile.samples.intervals import has_interval_type, read_intervals, split_counts


def fit_quantiles(
    y: Column,
    *,
    by: Column | None = None,
    levels: Levels | None = None,
    weights: Column | None = None,
    sampling_weights: Column | None = None,
    clusters: Column | None = None,
    crossed_clusters: Column | None = None,
    strata: Column | None = None,
    time: Column | None = None,
    replicate_weights: Column | None = None,
    replicate_scale: float | None = None,
    resolution: float | None = None,
    lower: float | None = None,
    upper: float | None = None,
    censored: Column | None = None,
    **sample_kwargs: Any,
) -> QuantilePosterior | GroupedQuantiles:
    """Return the posterior of every quantile of a sample. Print it to see what was assumed.

    Parameters
    ----------
    y : array_like or Dask Series
        Real values in any units, or pandas intervals that hold them. An end may be infinite, and an
        interval of no width is a value that was seen. A Series of counts that is indexed by
        intervals gives both those and their `weights`, if it is named "count" or holds unnamed
        integers.
    by : array_like, optional
        Each value's group. The result is then a `GroupedQuantiles`.
    levels : array_like, optional
        The levels of most interest. They get knots, and are the default for `.summary()`.
    weights : array_like, optional
        How many times each value was seen, such as the counts of a GROUP BY.
    sampling_weights : array_like, optional
        Inverse probabilities of being sampled, on any scale.
    clusters, strata : array_like or table of several columns, optional
        The label of each value's independent unit, such as its school, and of its stratum.
    crossed_clusters : array_like, optional
        A second clustering that cuts across `clusters`, as years do across firms.
    time : array_like, optional
        The order of serially dependent values. With `clusters`, each is a series of its own.
    replicate_weights : matrix, optional
        A survey's replicates of the sampling weights, a column each.
    replicate_scale : float, optional
        As for `fit_regression`.
    resolution : float, optional
        The width that the values were rounded to; detected by default. The quantiles are then
        those of the values before rounding. Pass 0 for values that are exact, such as counts.
    lower, upper : float, optional
        Known bounds. If no value is negative, `lower` is 0 by default; pass `-np.inf` to lift it.
        For intervals they are the outermost ends by default.
    censored : array_like, optional
        Booleans (true: right-censored), or "left", "none" and "right".
    **sample_kwargs
        As for `pm.sample`. The default is 4 chains of 1,000 draws, which are exact and
        independent, so they ignore `tune` and `cores`. Censored values, and any option besides
        those, `random_seed` and `progressbar`, send the fit through `pm.sample` and `PyramidStep`.

    Examples
    --------
    >>> fit = pq.fit_quantiles(pq.datasets.old_faithful()["waiting"], random_seed=1)
    >>> table = fit.summary([0.1, 0.5, 0.9])
    """
    asked = asked_levels(levels)
    y, weights = split_counts(y, weights)
    is_on_dask = partitioned.is_dask(y)
    intervals = None if is_on_dask else read_intervals(y, "y")
    if intervals is not None and intervals.is_seen.all():
        y = intervals.lower
        intervals = None
    sampling = Sampling(
        weights=weights,
        sampling_weights=sampling_weights,
        clusters=clusters,
        crossed_clusters=crossed_clusters,
        strata=strata,
        time=time,
        replicate_weights=replicate_weights,
        replicate_scale=replicate_scale,
    )
    is_surveyed = bool(sampling.given)
    combinations.require_one_sample(
        sampling,
        is_on_dask=is_on_dask,
        is_censored=censored is not None,
        is_grouped=by is not None,
        has_intervals=intervals is not None or has_interval_type(y),
    )
    recording = Recording(resolution, lower, upper)
    if intervals is not None:
        return fit_intervals(y, intervals, by, sampling, recording, asked, sample_kwargs)
    if by is not None:
        return fit_groups(y, by, sampling, censored, recording, asked, sample_kwargs)
    if not is_surveyed and not is_on_dask:
        sample = prepare(y, weights, resolution, lower, upper, censored)
        if isinstance(y, pd.Series) and dependence.dates_of(y.index):
            in_time(*read_values(y, sampling), y.index)
    else:
        counted = tally(y, sampling)
        sample = from_tally(counted, resolution, lower, upper, is_surveyed)
    recording.check(sample)
    if is_surveyed:
        return by_bootstrap(sample, counted, asked, sample_kwargs)
    return by_sampling(sample, asked, sample_kwargs)
