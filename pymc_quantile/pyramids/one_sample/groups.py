"""The quantiles of each group in a sample, from the same draws of its design."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.columns import with_pandas_types
from pymc_quantile.common.spelling import warn_of_twins
from pymc_quantile.common.types import Array, Column, Options
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.designs.units import Units
from pymc_quantile.pyramids.maths.unit_sample import DETECTED, GIVEN
from pymc_quantile.pyramids.one_sample.bootstrap import Shared
from pymc_quantile.pyramids.one_sample.drawing import by_bootstrap, by_sampling
from pymc_quantile.pyramids.one_sample.preparation import Recording, from_tally, prepare
from pymc_quantile.pyramids.one_sample.tally import GROUPS, in_time, read_values, tally_of
from pymc_quantile.pyramids.results.grouped import GroupedQuantiles, plain_labels
from pymc_quantile.pyramids.results.posterior import QuantilePosterior
from pymc_quantile.samples.sample import Bins, SortedSample
from pymc_quantile.samples.seeds import mixed_seed

_MOST_GROUPS = 200

FitRows: TypeAlias = Callable[[Array, Options, Shared | None], QuantilePosterior]
"""Fits the rows at some positions, with these options, as a part of the whole sample."""


@checks.gathered()
def fit_groups(
    y: Column,
    by: Column,
    sampling: Sampling,
    censored: Column | None,
    recording: Recording,
    asked: Array | None,
    options: Options,
) -> GroupedQuantiles:
    """Return the posterior of each group of values. What `recording` lacks is found from all."""
    values, units, is_kept = read_values(y, sampling)
    whole = SortedSample(values, units.counts)
    units = in_time(values, units, is_kept, getattr(y, "index", None))
    resolution, lower, upper = recording
    resolution = whole.resolution() if resolution is None else resolution
    lower = -np.inf if lower is None and values.min() < 0 else lower
    sides = None if censored is None else np.asarray(checks.rows_of(censored, is_kept, "censored"))

    def fit(rows: Array, sampler: Options, shared: Shared | None) -> QuantilePosterior:
        if sampling.given:
            counted = tally_of(values[rows], units.take(rows), units, rows)
            sample = from_tally(counted, resolution, lower, upper, is_surveyed=True)
            posterior = by_bootstrap(sample, counted, asked, sampler, shared)
        else:
            censored_bins = None if sides is None else sides[rows]
            sample = prepare(
                values[rows], units.counts[rows], resolution, lower, upper, censored_bins
            )
            posterior = by_sampling(sample, asked, sampler)
        recording.check(sample)
        lines = posterior.description
        if recording.resolution is None and "ties" in lines:
            lines = lines | {"ties": lines["ties"].replace(GIVEN, DETECTED)}
        return replace(posterior, description=lines)

    return each_group(fit, members_of(by, is_kept), units, whole.bins(), options)


@checks.gathered()
def each_group(
    fit: FitRows, members: dict[Hashable, Array], units: Units, whole: Bins, options: Options
) -> GroupedQuantiles:
    """Return each group's fit, from one draw of the design. One with too few values is left out."""
    seed = mixed_seed(options.get("random_seed"), whole)
    clusters = None if units.clusters is None else np.unique(units.clusters % GROUPS)
    shared = Shared(seed, clusters) if units.is_dependent else None
    fits: dict[Hashable, QuantilePosterior] = {}
    for k, (label, rows) in enumerate(members.items()):
        with checks.prefixed(f"In the group {label!r}: "):
            try:
                own = {"progressbar": False} | options | {"random_seed": seed + k}
                fits[label] = replace(fit(rows, own, shared), pairing=str(seed))
            except checks.TooFew as error:
                checks.warn(f"it is left out. {error}")
    if not fits:
        raise ValueError("No group in `by` has enough values. Merge some.")
    return GroupedQuantiles(fits)


def members_of(by: Column, is_kept: Array) -> dict[Hashable, Array]:
    """Return the positions of each group's values, by its label and in the labels' own order."""
    by = with_pandas_types(by)
    if np.ndim(by) != 1:
        raise ValueError("`by` must be one column, with each value's group.")
    codes, labels = pd.factorize(checks.rows_of(pd.Series(by), is_kept, "by"), sort=True)
    if codes.min() < 0:
        raise ValueError("`by` has missing labels. Drop those values, or label them.")
    if len(labels) > _MOST_GROUPS:
        raise ValueError(
            f"`by` has {len(labels):,} groups, and the limit is {_MOST_GROUPS}. For many small "
            'groups, use pq.fit_regression("y ~ 1 + (1 | group)", ...), or a hierarchical pyramid.'
        )
    names = plain_labels(labels)
    warn_of_twins("by", names)
    return {name: np.flatnonzero(codes == k) for k, name in enumerate(names)}
