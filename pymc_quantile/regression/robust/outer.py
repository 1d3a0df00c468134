"""A regression's quantiles beyond its outermost fitted level.

There a row's quantile is that at the last fitted level, plus a growth g(level) times the row's
spread. The spread is the distance of that quantile from the row's median, over the same at the mean
covariates. So the tail's scale follows the covariates. The growth is the quantile function of the
excesses of all rows' standardised residuals, by the model of `pyramids.maths.tails`.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.designs.units import Units
from pymc_quantile.regression.robust.winsorising import winsorised
from pymc_quantile.samples.rounding import with_ties_restored
from pymc_quantile.samples.sample import SortedSample

_STEP = 0.5  # in logit(level), between the points at which the growth is kept
_LEAST_SLOPE = 1e-6  # of the residuals' mean size a step, so that a growth can be inverted


class Growth(NamedTuple):
    """One tail's growth g: its `values` (draw, point) at each `_STEP`, and then its `shapes`."""

    values: Array
    shapes: Array

    def take(self, draws: Array) -> "Growth":
        """Return the growth in these draws alone."""
        return Growth(self.values[draws], self.shapes[draws])

    def winsorised(self) -> "Growth":
        """Return the growth with any outlying draws winsorised, and its heaviest shapes cut."""
        values = np.maximum.accumulate(winsorised(self.values[..., None])[..., 0], axis=1)
        return Growth(values, self.shapes.clip(max=np.quantile(self.shapes, 0.9)))

    @property
    def _end(self) -> tuple[float, Array, Array, Array]:
        """The last distance, and g, its slope and its shape there, each as (draw, 1, 1)."""
        last = self.values[:, -1, None, None]
        slope = (last - self.values[:, -2, None, None]) / _STEP
        return _STEP * (self.values.shape[1] - 1), last, slope, self.shapes[:, None, None]

    def at(self, distances: Array) -> Array:
        """Return g at these distances in logit(level), whose axes are (draw, row, point)."""
        end, _, slope, shape = self._end
        places = np.minimum(distances, end) / _STEP
        cell = np.minimum(places.astype(int), self.values.shape[1] - 2)
        draws = np.arange(len(self.values))[:, None, None]
        low = self.values[draws, cell]
        inside = low + (places - cell) * (self.values[draws, cell + 1] - low)
        return inside + slope * np.expm1(shape * np.maximum(distances - end, 0)) / shape

    def inverse(self, growth: Array, draws: Array) -> tuple[Array, Array]:
        """Return the distances at which these `draws` have this `growth`, and g's slope there."""
        end, last, slope, shape = self._end
        cell = sum(self.values[draws, k] <= growth for k in range(1, self.values.shape[1] - 1))
        low = self.values[draws, cell]
        in_cell = (self.values[draws, cell + 1] - low) / _STEP
        shape = shape[draws, 0, 0]
        excess = shape * np.maximum(growth - last[draws, 0, 0], 0)
        beyond = end + np.log1p(excess / slope[draws, 0, 0]) / shape
        return np.where(
            excess > 0, beyond, _STEP * cell + (growth - low) / in_cell
        ), in_cell + excess


def fit_growth(
    residuals: Array, units: Units, mass: float, heights: Array, rng: np.random.Generator
) -> Growth | None:
    """Return the upper tail's growth, or None if the standardised `residuals` show no tail.

    The last fitted level has this `mass` beyond it, and `heights` are the draws of its quantile at
    the mean covariates.
    """
    # These load much of SciPy, which a plain fit should not wait for.
    from pymc_quantile.pyramids.maths import tails
    from pymc_quantile.pyramids.maths.draws import PyramidDraws
    from pymc_quantile.pyramids.maths.empirical import EmpiricalBase

    size = units.size.effective_rows
    residuals = with_ties_restored(residuals)
    bins = SortedSample(residuals, units.weights * (size / units.weights.sum())).bins()
    if len(bins.weight) < tails.FEWEST_VALUES:
        return None
    ranks = (bins.weight.cumsum() - bins.weight / 2 + 0.5) / (size + 1)
    base = EmpiricalBase.through(ranks, (bins.low + bins.high) / 2, size, (-np.inf, np.inf))
    steps = np.arange(np.ceil(np.log(mass * size / tails.VALUES_BEYOND_REACH) / _STEP) + 4)
    levels = special.expit(special.logit(1 - mass) + _STEP * steps)
    inner = 1 - np.geomspace(0.5, mass, 8, endpoint=False)
    knot_levels = np.append(inner, levels[(1 - levels) * size >= min(1, mass * size)])
    independent = size * _relative_efficiency(residuals, units, rng)
    cells = np.diff(knot_levels, prepend=0, append=1) * independent
    knots = rng.dirichlet(cells + 0.1, len(heights)).cumsum(axis=1)[:, None, :-1]
    base = base.with_uncertain_tails(len(heights), rng)
    body = PyramidDraws(knot_levels, knots.clip(1e-15, 1 - 1e-15), np.zeros(1, int), False, base)
    joined = tails.with_tail(body, bins, 1, rng)
    if joined is None or not isinstance(joined.base, EmpiricalBase) or joined.base.by_draw is None:
        return None
    quantiles = joined.quantile(levels)[:, 0]
    # A draw's last fitted quantile and its residuals' quantile at that level are the same thing.
    ours, theirs = (
        np.argsort(with_ties_restored(draws), kind="stable") for draws in (quantiles[:, 0], heights)
    )
    order = ours[np.argsort(theirs)]
    rises = np.diff(quantiles[order], prepend=quantiles[order, :1])
    least = constants.TAIL_LEAST_RISE * np.median(rises, axis=0)
    values = np.maximum(rises, least).cumsum(axis=1)
    values += _LEAST_SLOPE * np.average(np.abs(residuals), weights=units.weights) * steps
    return Growth(values, joined.base.by_draw[order, 1, 1].clip(constants.TAIL_LEAST_SHAPE))


def _relative_efficiency(residuals: Array, units: Units, rng: np.random.Generator) -> float:
    """Return one over the design effect of being among the furthest rows, and at most one."""
    if not units.is_dependent:
        return 1.0
    share = min(3 / np.sqrt(len(residuals)), 0.25)
    scores = (residuals > np.quantile(residuals, 1 - share)) - share
    by_design = np.sum(units.with_span(scores[:, None]).score_root(scores[:, None], rng) ** 2)
    return float(min(units.weights**2 / units.counts @ scores**2 / by_design, 1))
