"""The posterior of one sample whose values are known only to lie in intervals."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Column, Options
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.designs.units import Units
from pymc_quantile.interop.inference_data import make_idata
from pymc_quantile.pyramids.brackets.inside import draw_base
from pymc_quantile.pyramids.brackets.masses import draw_masses
from pymc_quantile.pyramids.brackets.pieces import (
    Bounds,
    Pieces,
    cut_into_pieces,
    support_of,
    within,
)
from pymc_quantile.pyramids.maths.drawn_base import DrawnBase
from pymc_quantile.pyramids.maths.generations import one_pyramid
from pymc_quantile.pyramids.one_sample.bootstrap import Shared, bootstrap_masses
from pymc_quantile.pyramids.one_sample.drawing import shape_of_independent
from pymc_quantile.pyramids.one_sample.groups import each_group, members_of
from pymc_quantile.pyramids.one_sample.preparation import Recording
from pymc_quantile.pyramids.one_sample.tally import in_time, tally_of
from pymc_quantile.pyramids.results.grouped import GroupedQuantiles
from pymc_quantile.pyramids.results.posterior import QuantilePosterior
from pymc_quantile.reporting import labels
from pymc_quantile.samples.intervals import Intervals, categories_of, check_not_cumulative
from pymc_quantile.samples.sample import SortedSample
from pymc_quantile.samples.seeds import mixed_seed

_FEWEST_DRAWS = 200  # from which the masses' variances are known well enough
_LONGEST_TABLE = 100  # brackets. Fractional counts on more rows are likely survey weights.
_POINT_MASS_SIDES = {"left": -1, "neither": 0, "right": 1, "both": 1}


class _PartOfDesign(NamedTuple):
    """The design of some `rows` of a `whole` sample, with what its other parts have `shared`."""

    whole: Units
    rows: Array
    shared: Shared | None

    @property
    def units(self) -> Units:
        """The design of these rows alone."""
        return self.whole.take(self.rows)


def fit_intervals(
    y: Column,
    intervals: Intervals,
    by: Column | None,
    sampling: Sampling,
    recording: Recording,
    asked: Array | None,
    options: Options,
) -> QuantilePosterior | GroupedQuantiles:
    """Return the posterior from the `intervals` that `y` holds, or that of each group."""
    bounds = support_of(categories_of(y) or intervals, recording.lower, recording.upper)
    is_table = sampling.weights is not None and _is_table(intervals, by)
    units, is_kept = Units.read(sampling, np.ones(len(intervals.lower), bool), is_table=is_table)
    intervals = intervals.take(is_kept)
    if recording.resolution is not None:
        width = checks.as_nonnegative(recording.resolution, 1, "resolution")[0]
        intervals = intervals.rounded_to(width)
    units = in_time(intervals.stand_ins, units, is_kept, getattr(y, "index", None))

    def fit(rows: Array, sampler: Options, shared: Shared | None) -> QuantilePosterior:
        return _fit(
            intervals.take(rows), _PartOfDesign(units, rows, shared), bounds, asked, sampler
        )

    if by is None:
        return fit(np.arange(len(units.counts)), options, None)
    whole = SortedSample(intervals.stand_ins, units.counts).bins()
    return each_group(fit, members_of(by, is_kept), units, whole, options)


def _is_table(intervals: Intervals, by: Column | None) -> bool:
    """Return whether the rows are few enough to list each interval once in each group."""
    groups = 1 if by is None else len(pd.unique(np.asarray(by, object).ravel()))
    distinct, _ = intervals.distinct()
    return len(intervals.lower) <= groups * min(len(distinct.lower), _LONGEST_TABLE)


def _fit(
    intervals: Intervals,
    design: _PartOfDesign,
    bounds: Bounds,
    asked: Array | None,
    options: Options,
) -> QuantilePosterior:
    """Return the posterior of one distribution from its intervals."""
    shape = shape_of_independent(options)
    units = design.units
    _require_counts(units.counts)
    check_not_cumulative(intervals, units.counts)
    distinct, positions = within(intervals, bounds).distinct()
    weights = np.bincount(positions, units.weights)
    weights *= units.size.effective_rows / weights.sum()
    pieces = cut_into_pieces(distinct, weights, bounds)

    sample = SortedSample(distinct.stand_ins, weights).bins()
    rng = np.random.default_rng(mixed_seed(options.get("random_seed"), sample))
    count = max(math.prod(shape), _FEWEST_DRAWS)
    masses, design_lines = _draw_masses(pieces, positions, weights, design, count, rng)
    is_table = not pieces.overlap and len(weights) <= pieces.size
    base = draw_base(pieces.edges, masses, is_table * _POINT_MASS_SIDES[intervals.closed], rng)
    base = base.take(slice(math.prod(shape)))

    is_exact = units.is_plain and not pieces.overlap
    kind = "exact, independent draws" if is_exact else "independent draws of the Bayesian bootstrap"
    lines = _described(distinct, units.counts.sum(), pieces) | design_lines
    lines["sampling"] = f"{len(base.x):,} {kind}"
    levels = np.unique(masses.mean(axis=0).cumsum()[:-1].clip(1e-12, 1 - 1e-12))
    return _result(base, levels, _reach(pieces, levels, weights.sum()), pieces, shape, lines, asked)


def _require_counts(counts: Array) -> None:
    """Refuse weights that are shares, or too few rows."""
    if counts.sum() < 2 - 1e-9:
        raise checks.TooFew(
            f"The counts add up to {counts.sum():g}. If `weights` are shares, scale them to add up "
            "to the number of observations."
        )


def _draw_masses(
    pieces: Pieces,
    positions: Array,
    weights: Array,
    design: _PartOfDesign,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, dict[str, str]]:
    """Return the pieces' masses (draw, piece), and the lines that describe any design.

    The distinct intervals have these `weights`, and `positions` gives each row's among them.
    """
    runs, run_of = np.unique(pieces.first * pieces.size + pieces.last, return_inverse=True)
    totals = np.bincount(run_of, weights)
    lines = {}
    if design.whole.is_plain:
        drawn = rng.standard_gamma(totals, (count, len(runs)))
    else:
        counted = tally_of(run_of[positions].astype(float), design.units, design.whole, design.rows)
        lines = counted.size.check()
        levels = totals.cumsum()[:-1] / totals.sum()
        drawn = totals.sum() * bootstrap_masses(counted, levels, count, rng, design.shared)
    return draw_masses(drawn, runs // pieces.size, runs % pieces.size, pieces.size, rng), lines


def _result(
    base: DrawnBase,
    levels: Array,
    reach: tuple[float, float],
    pieces: Pieces,
    shape: tuple[int, int],
    lines: dict[str, str],
    asked: Array | None,
) -> QuantilePosterior:
    """Return the result whose draws are the base's own. Its trace has the CDF at the edges."""
    draws = one_pyramid(levels, np.tile(levels, (len(base.x), 1)), base)
    axes = dict(zip(labels.SAMPLE_DIMS, map(np.arange, shape)))
    edges = np.unique(pieces.edges)[1:-1]
    at_edges = labels.label(draws.cdf(edges), "cdf", axes | {"edge": edges})
    idata = make_idata({"posterior": at_edges.to_dataset()})
    default = checks.DEFAULT_LEVELS if asked is None else tuple(asked.tolist())
    if asked is not None:
        labels.warn_beyond(asked, reach)
    return QuantilePosterior(idata, draws, axes, lines, default, reach, is_independent=True)


def _reach(pieces: Pieces, levels: Array, size: float) -> tuple[float, float]:
    """Return the levels beyond which the tails are assumed, given those of the inner edges."""
    last_value = 1 / (size + 1)
    low = levels[0] if pieces.is_open[0] else 0.0
    high = levels[-1] if pieces.is_open[1] else 1.0
    return float(max(low, last_value)), float(min(high, 1 - last_value))


def _described(distinct: Intervals, size: float, pieces: Pieces) -> dict[str, str]:
    """Return the lines that say what the data were, and what is assumed of the rest."""
    lower, upper = pieces.edges[[0, -1]]
    seen = int(distinct.is_seen.sum())
    wide = len(distinct.lower) - seen
    kind = ("overlapping interval" if pieces.overlap else "bracket") + "s" * (wide > 1)
    places = f"{wide:,} {kind}" + (f" and at {seen:,} point{'s' * (seen > 1)}" if seen else "")
    lines = {
        "sample": f"{size:,.10g} values, in {places}",
        "support": f"{lower:g} to {upper:g}",
        "between edges": f"drawn round a smooth curve through {pieces.size - 1} edges",
    }
    tails = [f"below {pieces.edges[1]:g}"] if pieces.is_open[0] else []
    tails += [f"above {pieces.edges[-2]:g}"] if pieces.is_open[1] else []
    return lines | ({"tails": f"assumed {' and '.join(tails)}"} if tails else {})
