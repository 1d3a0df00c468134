"""Fit the robust posterior: choose how to draw it, pool the draws, and say what could be wrong."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.common.workers import Workers
from pymc_quantile.regression.data.preparation import MANY_ROWS, Prepared
from pymc_quantile.regression.data.training import Training
from pymc_quantile.regression.robust.bootstrap import PlaneDraws, bootstrap, expected_seconds
from pymc_quantile.regression.robust.conditional import RobustLaw
from pymc_quantile.regression.robust.grid import grid_levels
from pymc_quantile.regression.robust.linearised import Source, linearised
from pymc_quantile.regression.robust.memory import MemorySource
from pymc_quantile.regression.robust.pooling import pool
from pymc_quantile.regression.robust.support import check_support
from pymc_quantile.regression.robust.surface import Surface

_USUAL_SECONDS = 4.0  # If the default draws are expected to take longer, there are fewer,
_FEWEST_DRAWS = 500  # down to this many in all;
_MOST_SECONDS = 20.0  # and if even those would take this long, the draws are linearised.
_HEAP_SHARE, _HEAP_ROWS = 0.02, 5  # A value that is this common is a point mass.


class RobustFit(NamedTuple):
    """`pivots` has shape (chain, draw)."""

    law: RobustLaw
    pivots: Array
    description: dict[str, str]


def fit_robust(
    prepared: Prepared, options: dict[str, Any], source: Source | None = None
) -> RobustFit:
    """`options` are the user's. A `source` stands for rows not in memory."""
    training, chains = prepared.training, checks.as_count(options, "chains", 4)
    size, terms, draws = (
        training.size,
        len(training.design.terms),
        checks.as_count(options, "draws", 1000),
    )
    description = size.check()
    rng = checks.as_generator(options.get("random_seed"))
    shows = bool(options.get("progressbar", True)) and not options.get("quiet")
    workers = Workers(checks.as_count(options, "cores", 0), shows)

    seconds = _seconds_a_draw(prepared) if source is None else math.inf
    levels = grid_levels(size.effective_rows, terms, linear=seconds == math.inf)
    if options.get("draws") is None and seconds < math.inf:
        affordable = max(_USUAL_SECONDS / seconds, _FEWEST_DRAWS) / chains
        draws = min(draws, 25 * math.ceil(affordable / 25))
    found = draw_planes(prepared, levels, chains * draws, rng, workers, source)
    planes = found.planes
    pool(planes, levels, size.effective_rows, found.heaped)
    if size.clusters is not None:
        mean = planes.mean(axis=0)
        planes = mean + (planes - mean) * size.widening(len(planes), rng)[:, None, None]

    how = "exact planes" if seconds < math.inf else "the planes' large-sample linear form"
    description["model"] = (
        f"each level's own plane, at {len(levels)} levels from {levels[0]:g} to {levels[-1]:g}, "
        "pooled with its neighbours"
    )
    unit = "rows" if size.clusters is None else "clusters"
    description["assumes"] = f"independent {unit}, and nothing about the density"
    description["sampling"] = f"{len(planes):,} independent draws of {how}; no chains to converge"
    if (on_heap := levels[found.heaped >= 1]).size:
        description["heaps"] = (
            f"planes lie on tied values at {len(on_heap)} levels from {on_heap[0]:g} to "
            f"{on_heap[-1]:g}, where intervals may have no width"
        )
    if training.whole is None:
        description["weakest term"] = check_support(training)
    training, bounds = _mark_heaps(prepared)
    law = RobustLaw(training, Surface(levels, planes, bounds))
    return RobustFit(law, found.pivots.reshape(chains, draws), description)


def _seconds_a_draw(prepared: Prepared) -> float:
    """What an exact draw is expected to take, or infinity if the draws are to be linearised."""
    size, terms = prepared.training.size, len(prepared.training.design.terms)
    rows = len(prepared.distinct.rows if prepared.distinct else prepared.row_labels)
    levels = len(grid_levels(size.effective_rows, terms))
    seconds = expected_seconds(rows, terms, size.effective_clusters or size.effective_rows, levels)
    return math.inf if rows > MANY_ROWS or seconds * _FEWEST_DRAWS > _MOST_SECONDS else seconds


def draw_planes(
    prepared: Prepared,
    levels: Array,
    draws: int,
    rng: np.random.Generator,
    workers: Workers,
    source: Source | None = None,
) -> PlaneDraws:
    """Draws of the planes before pooling, on the scaling's basis."""
    training, design = prepared.training, prepared.training.design
    if source is None and _seconds_a_draw(prepared) < math.inf:
        rows, units = prepared.distinct or (slice(None), training.units)
        x = training.scaling.basis(design.x[rows])
        return bootstrap(x, design.y[rows], units, levels, draws, rng, workers)
    if source is None:
        source = MemorySource(design.x, design.y, training.units, training.scaling, rng, workers)
    return linearised(source, levels, training.size.effective_rows, draws, rng)


def _mark_heaps(prepared: Prepared) -> tuple[Training, Array]:
    """Score each point mass over the gap to the nearest value, and let one at an end be a bound."""
    training, bins = prepared.training, prepared.events.bins()
    is_heap = (bins.low == bins.high) & (bins.weight >= _HEAP_ROWS)
    is_heap &= bins.weight >= _HEAP_SHARE * prepared.events.size
    bounds = np.where(is_heap[[0, -1]], bins.low[[0, -1]], [-np.inf, np.inf])
    gaps = bins.low[1:] - bins.high[:-1]
    halves = np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf)) / 2
    lower, upper = training.lower, training.upper
    for value, half in zip(bins.low[is_heap], halves[is_heap]):
        is_own = (lower == upper) & (np.abs(lower - value) < half / 2)
        lower, upper = np.where(is_own, value - half, lower), np.where(is_own, value + half, upper)
    return replace(training, lower=lower, upper=upper), bounds
