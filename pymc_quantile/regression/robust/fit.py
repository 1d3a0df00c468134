"""Fit the robust posterior: choose how to draw it, pool the draws, and say what could be wrong."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.common.units import Units
from pymc_quantile.common.workers import Workers
from pymc_quantile.regression.data.preparation import Prepared
from pymc_quantile.regression.data.training import Training
from pymc_quantile.regression.robust import heaps, support
from pymc_quantile.regression.robust.bootstrap import bootstrap, expected_seconds
from pymc_quantile.regression.robust.conditional import RobustLaw
from pymc_quantile.regression.robust.grid import beyond_overfit, grid_levels
from pymc_quantile.regression.robust.linearised import Planes, Source, linearised
from pymc_quantile.regression.robust.memory import MemorySource
from pymc_quantile.regression.robust.normal import normal_draws
from pymc_quantile.regression.robust.pooling import pooled
from pymc_quantile.regression.robust.surface import Surface

_CHEAP_SECONDS = 0.4  # If the default exact draws are expected to take less, they are made.
_USUAL_SECONDS = 4.0  # If they are needed and would take longer, there are fewer,
_FEWEST_DRAWS = 500  # down to this many in all,
_MOST_SECONDS = 20.0  # unless even those would take this long.
_LINEAR_ROWS = 25  # a term, and under each term, from which the linear form does as well


class RobustFit(NamedTuple):
    """`pivots` has shape (chain, draw)."""

    law: RobustLaw
    pivots: Array
    description: dict[str, str]


def fit_robust(
    prepared: Prepared, options: dict[str, Any], source: Source | None = None
) -> RobustFit:
    """`options` are the user's. A `source` stands for rows not in memory."""
    training, size = prepared.training, prepared.training.size
    chains, draws = checks.as_count(options, "chains", 4), checks.as_count(options, "draws", 1000)
    rng = checks.as_generator(options.get("random_seed"))
    shows = bool(options.get("progressbar", True)) and not options.get("quiet")
    workers = Workers(checks.as_count(options, "cores", 0), shows)
    description, weakest = size.check(), support.weakest_term(training)

    found, levels = _linear_planes(prepared, weakest.units, rng, workers, source)
    if found is None:
        if options.get("draws") is None:
            affordable = max(_USUAL_SECONDS / _seconds_a_draw(prepared), _FEWEST_DRAWS) / chains
            draws = min(draws, 25 * math.ceil(affordable / 25))
        read_at = beyond_overfit(levels, size.effective_rows, len(training.design.terms))
        found, pivots = _exact_planes(prepared, read_at, chains * draws, rng, workers)
        found = pooled(found, levels, size.effective_rows)
        noise, how = found.noise * np.sqrt(chains * draws), "exact planes"
    else:
        _warn_if_rough(levels[found.is_rough])
        found, pivots = pooled(found, levels, size.effective_rows), np.zeros(chains * draws, int)
        noise, how = (
            normal_draws(found.noise, chains * draws, rng),
            "the planes' large-sample linear form",
        )
    if size.clusters is not None:
        noise *= size.widening(len(noise), rng)[:, None, None]
    noise += found.mean

    description |= _describe(
        training, levels, found.heaped, f"{len(noise):,} independent draws of {how}"
    )
    description["weakest term"] = weakest.report()
    training, bounds = _mark_heaps(prepared)
    law = RobustLaw(training, Surface(levels, noise, bounds))
    return RobustFit(law, pivots.reshape(chains, draws), description)


def _linear_planes(
    prepared: Prepared,
    weakest: float,
    rng: np.random.Generator,
    workers: Workers,
    source: Source | None,
) -> tuple[Planes | None, Array]:
    """The grid of levels, and the linear form there, unless exact draws earn their cost.

    They do where they are cheap, where a term has few rows, and on heaps.
    """
    training = prepared.training
    rows, terms = training.size.effective_rows, len(training.design.terms)
    seconds = _seconds_a_draw(prepared) if source is None else math.inf
    is_possible, levels = seconds * _FEWEST_DRAWS < _MOST_SECONDS, grid_levels(rows, terms)
    if is_possible and (
        4000 * seconds < _CHEAP_SECONDS or min(rows / terms, weakest) < _LINEAR_ROWS
    ):
        return None, levels
    found = linearised(source or _in_memory(prepared, rng, workers), levels, rows)
    if is_possible and (found.heaped.max() >= 1 or found.is_rough.any()):
        return None, levels
    return found, levels


def _distinct_rows(prepared: Prepared) -> tuple[Array, Array, Units]:
    design = prepared.training.design
    rows, units = prepared.distinct or (slice(None), prepared.training.units)
    return design.x[rows], design.y[rows], units


def _in_memory(prepared: Prepared, rng: np.random.Generator, workers: Workers) -> Source:
    return MemorySource(*_distinct_rows(prepared), prepared.training.scaling, rng, workers)


def _exact_planes(
    prepared: Prepared, levels: Array, draws: int, rng: np.random.Generator, workers: Workers
) -> tuple[Planes, Array]:
    """The draws themselves are the root of their covariance. Also each one's pivots."""
    x, y, units = _distinct_rows(prepared)
    planes, pivots, heaped = bootstrap(
        prepared.training.scaling.basis(x), y, units, levels, draws, rng, workers
    )
    mean = planes.mean(axis=0)
    return Planes(
        mean, (planes - mean) / np.sqrt(draws), heaped, np.zeros(len(levels), bool)
    ), pivots


def raw_planes(prepared: Prepared, levels: Array, draws: int, rng: np.random.Generator) -> Array:
    """Draws of the planes without pooling, on the scaling's basis."""
    if _seconds_a_draw(prepared) * _FEWEST_DRAWS < _MOST_SECONDS:
        found = _exact_planes(prepared, levels, draws, rng, Workers(1))[0]
        return found.mean + found.noise * np.sqrt(draws)
    found = linearised(
        _in_memory(prepared, rng, Workers(1)), levels, prepared.training.size.effective_rows
    )
    return found.mean + normal_draws(found.noise, draws, rng)


def _seconds_a_draw(prepared: Prepared) -> float:
    """What an exact draw is expected to take."""
    if prepared.distinct is None:
        return math.inf
    size, terms = prepared.training.size, len(prepared.training.design.terms)
    units, levels = (
        size.effective_clusters or size.effective_rows,
        len(grid_levels(size.effective_rows, terms)),
    )
    return expected_seconds(len(prepared.distinct.rows), terms, units, levels)


def _warn_if_rough(levels: Array) -> None:
    if len(levels):
        checks.warn(
            f"The large-sample planes did not settle at levels {levels.tolist()}, so their "
            "intervals are rough. Merge rare categories, or fit a sample of the rows.",
            checks.ConvergenceWarning,
        )


def _describe(training: Training, levels: Array, heaped: Array, draws: str) -> dict[str, str]:
    unit = "rows" if training.size.clusters is None else "clusters"
    lines = {
        "model": f"each level's own plane, at {len(levels)} levels from {levels[0]:g} to "
        f"{levels[-1]:g}, pooled with its neighbours",
        "assumes": f"independent {unit}, and nothing about the density",
        "sampling": f"{draws}; no chains to converge",
    }
    if (on_heap := levels[heaped >= 1]).size:
        lines["heaps"] = (
            f"planes lie on tied values at {len(on_heap)} levels from {on_heap[0]:g} to "
            f"{on_heap[-1]:g}, where intervals may have no width"
        )
    return lines


def _mark_heaps(prepared: Prepared) -> tuple[Training, Array]:
    """Score each point mass over the gap to the nearest value, and let one at an end be a bound."""
    training, bins = prepared.training, prepared.events.bins()
    is_heap = heaps.point_masses(bins)
    bounds = np.where(is_heap[[0, -1]], bins.low[[0, -1]], [-np.inf, np.inf])
    gaps = bins.low[1:] - bins.high[:-1]
    halves = np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf)) / 2
    lower, upper = training.lower, training.upper
    for value, half in zip(bins.low[is_heap], halves[is_heap]):
        is_own = (lower == upper) & (np.abs(lower - value) < half / 2)
        lower, upper = np.where(is_own, value - half, lower), np.where(is_own, value + half, upper)
    return replace(training, lower=lower, upper=upper), bounds
