"""Fit the robust posterior: choose how to draw it, pool the draws, and say what could be wrong."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.common.workers import Workers
from pymc_quantile.designs.units import Units
from pymc_quantile.regression.engine.grid import beyond_overfit, grid_levels
from pymc_quantile.regression.engine.linearised import Planes, Source, linearised
from pymc_quantile.regression.engine.memory import MemorySource
from pymc_quantile.regression.engine.normal import normal_draws
from pymc_quantile.regression.engine.pooling import pooled
from pymc_quantile.regression.exact.bootstrap import bootstrap, expected_seconds
from pymc_quantile.regression.robust import censoring, heaps, support
from pymc_quantile.regression.robust.conditional import RobustLaw
from pymc_quantile.regression.robust.surface import Surface
from pymc_quantile.regression.tables.preparation import Prepared
from pymc_quantile.regression.tables.training import Training

_CHEAP_SECONDS = 0.4  # If the default exact draws are expected to take less, they are made.
_USUAL_SECONDS = 4.0  # If they are needed and would take longer, there are fewer,
_FEWEST_DRAWS = 500  # down to this many in all,
_MOST_SECONDS = 20.0  # unless even those would take this long.
_FAR_LEVEL = 0.02
_LINEAR_ROWS = 25  # a term, and under each term, from which the linear form does as well


class RobustFit(NamedTuple):
    """`pivots` has shape (chain, draw)."""

    law: RobustLaw
    pivots: Array
    description: dict[str, str]


class Settings(NamedTuple):
    """What the user's options for the sampler mean here. `draws` is None unless it was given."""

    chains: int
    draws: int | None
    rng: np.random.Generator
    workers: Workers

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        shows = bool(options.get("progressbar", True)) and not options.get("quiet")
        chains, draws = checks.as_count(options, "chains", 4), checks.as_count(options, "draws", 0)
        workers = Workers(checks.as_count(options, "cores", 0), shows)
        return cls(chains, draws or None, checks.as_generator(options.get("random_seed")), workers)

    def shape(self, affordable: float = 1e9) -> tuple[int, int]:
        """Chains and draws, given how many draws in all the default may take."""
        return self.chains, self.draws or min(1000, 25 * math.ceil(affordable / self.chains / 25))


def fit_robust(prepared: Prepared, options: Settings, source: Source | None = None) -> RobustFit:
    """A `source` stands for rows not in memory."""
    training, size, rng = prepared.training, prepared.training.size, options.rng
    description, weakest, shape = size.check(), support.weakest_term(training), options.shape()
    levels, told = grid_levels(size.effective_rows, len(training.design.terms)), None
    found: Planes | None
    if training.sides.any():
        found, levels, told = _censored_planes(training, rng)
    else:
        found = _linear_planes(prepared, levels, weakest.units, options, source)
    if found is None:
        shape = options.shape(max(_USUAL_SECONDS / _seconds_a_draw(prepared), _FEWEST_DRAWS))
        read_at = beyond_overfit(levels, size.effective_rows, len(training.design.terms))
        found, pivots = _exact_planes(prepared, read_at, math.prod(shape), rng, options.workers)
        found = pooled(found, levels, size.effective_rows)
        noise, how = found.noise * np.sqrt(len(pivots)), "exact planes"
    else:
        told = _settled_reach(levels, found.is_rough, told)
        found, pivots = pooled(found, levels, size.effective_rows), np.zeros(math.prod(shape), int)
        noise, how = (
            normal_draws(found.noise, len(pivots), rng),
            "the planes' large-sample linear form",
        )
    if size.units is not None:
        noise *= size.widening(len(noise), rng)[:, None, None]
    noise += found.mean

    description |= describe(training, levels, f"{len(noise):,} independent draws of {how}")
    description |= _describe_heaps(levels[found.heaped >= 1]) | {"weakest term": weakest.report()}
    if told is not None and training.sides.any():
        description["censoring"] = (
            f"may depend on the covariates; it leaves levels {told[0]:g} to {told[1]:g} in sight"
        )
    training, bounds = heaps.marked(training, prepared.events)
    law = RobustLaw(training, Surface(levels, noise, bounds), told=told)
    return RobustFit(law, pivots.reshape(shape), description)


def _censored_planes(
    training: Training, rng: np.random.Generator
) -> tuple[Planes, Array, tuple[float, float]]:
    """Also their levels, and the range of those that the censoring does not hide."""
    scaling, sides = training.scaling, training.sides
    x = scaling.basis(training.design.x)
    y = np.select([sides > 0, sides < 0], [training.lower, training.upper], training.design.y)
    rows = censoring.Rows(x, (y - x @ scaling.plane) / scaling.spread, sides, training.units)
    levels = grid_levels(min(training.size.effective_rows * np.mean(sides == 0), 5000), x.shape[1])
    found, is_hidden = censoring.censored_planes(rows, levels, rng)
    if len(seen := levels[~is_hidden]) == 0:
        seen = levels[[0 if sides.max() > 0 else -1]]
        checks.warn(
            "So many rows are censored that no level's plane can be told. Drop the terms whose "
            "rows "
            'are nearly all censored, or use method="joint", which assumes more.'
        )
    found = found._replace(
        mean=scaling.plane + scaling.spread * found.mean, noise=scaling.spread * found.noise
    )
    return found, levels, (float(seen[0]), float(seen[-1]))


def _linear_planes(
    prepared: Prepared, levels: Array, weakest: float, options: Settings, source: Source | None
) -> Planes | None:
    """The linear form, unless exact draws earn their cost.

    They do on heaps, where a term has few rows, and for independent units where they are cheap.
    """
    training = prepared.training
    rows, terms = training.size.effective_rows, len(training.design.terms)
    seconds = _seconds_a_draw(prepared) if source is None else math.inf
    is_possible = seconds * _FEWEST_DRAWS < _MOST_SECONDS
    is_cheap = 4000 * seconds < _CHEAP_SECONDS and not training.units.is_combined
    if is_possible and (is_cheap or min(rows / terms, weakest) < _LINEAR_ROWS):
        return None
    found = linearised(source or _in_memory(prepared, options.rng, options.workers), levels, rows)
    return None if is_possible and (found.heaped.max() >= 1 or found.is_rough.any()) else found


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


def _settled_reach(
    levels: Array, is_rough: Array, told: tuple[float, float] | None
) -> tuple[float, float] | None:
    """Far levels that did not settle count as out of reach. Others get a warning at once."""
    is_far = np.minimum(levels, 1 - levels) < _FAR_LEVEL
    if len(far := levels[is_rough & is_far]):
        low, high = told or (0.0, 1.0)
        kept = levels[
            (levels > far[far < 0.5].max(initial=0)) & (levels < far[far > 0.5].min(initial=1))
        ]
        told = max(low, float(kept[0])), min(high, float(kept[-1]))
    if len(levels := levels[is_rough & ~is_far]):
        checks.warn(
            f"The large-sample planes did not settle at levels {levels.tolist()}, so their "
            "intervals are rough. Merge rare categories, or fit a sample of the rows.",
            checks.ConvergenceWarning,
        )
    return told


def describe(training: Training, levels: Array, draws: str) -> dict[str, str]:
    """The lines on the model that printing a fit shows."""
    unit = "independent rows" if training.size.clusters is None else "independent clusters"
    unit = "that design" if training.size.design else unit
    return {
        "model": f"each level's own plane, at {len(levels)} levels from {levels[0]:g} to "
        f"{levels[-1]:g}, pooled with its neighbours",
        "assumes": f"{unit}, and nothing about the density",
        "sampling": f"{draws}; no chains to converge",
    }


def _describe_heaps(levels: Array) -> dict[str, str]:
    if not len(levels):
        return {}
    return {
        "heaps": f"planes lie on tied values at {len(levels)} levels from {levels[0]:g} to "
        f"{levels[-1]:g}, where intervals may have no width"
    }
