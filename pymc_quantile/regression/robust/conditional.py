"""A robust fit on plain arrays: the response's law at given rows, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.interop import storage
from pymc_quantile.numerics.hypotheses import Outcome
from pymc_quantile.regression.laws.law import Combine, Law, Plain, by_blocks_of_rows
from pymc_quantile.regression.robust.heaps import Heaps, find_cuts
from pymc_quantile.regression.robust.means import mean_quantile
from pymc_quantile.regression.robust.outer import LEAST_SPREAD, Growth, fit_growth
from pymc_quantile.regression.robust.score_tests import ScoreTests
from pymc_quantile.regression.robust.support import Support
from pymc_quantile.regression.robust.surface import Surface
from pymc_quantile.regression.tables.training import Training
from pymc_quantile.samples.sample import SortedSample
from pymc_quantile.samples.seeds import mixed_seed

_PREDICT_ROWS = 50_000  # at a time
_LARGE_FIT = 5000  # rows
_MEAN_DRAWS = (
    500,
    50,
)  # that a mean is taken over where it has no short cut: small fits, large ones
_MOST_PENALTY = 1.5  # in log-density: a row's mean over draws, less its harmonic mean
_FLOOR = 0.5  # below the log of its mean. With these, LOO matches refits on real data.


@dataclass(frozen=True)
class RobustLaw(Law):
    """A law whose coefficients are the planes themselves."""

    training: Training
    surface: Surface
    told: tuple[float, float] | None = field(
        default=None, kw_only=True
    )  # the reach, if not the grid
    open_tails: tuple[int, ...] = field(
        default=(), kw_only=True
    )  # sides whose growth is to be found

    method = "robust"
    has_independent_draws = fits_shares = True

    @cached_property
    def reach(self) -> tuple[float, float]:
        return self.told or (float(self.surface.levels[0]), float(self.surface.levels[-1]))

    @cached_property
    def whole(self) -> Surface:
        """The surface with its tails. They are found when first wanted, and always alike."""
        if not self.open_tails:
            return self.surface
        training = self.training
        levels = self.surface.levels[[0, int(np.searchsorted(self.surface.levels, 0.5)), -1]]
        lowest, median, highest = self.mean_planes(training.design.frame, levels).T
        rng = np.random.default_rng(self.surface.planes[:3, :, 0].argsort(axis=None))
        growths: list[Growth | None] = [None, None]
        for side in self.open_tails:
            sign = 2 * side - 1
            last = highest if side else lowest
            spreads = sign * (last - median)
            if (usual := np.average(spreads, weights=training.units.weights)) > 0:
                residuals = (
                    sign * (training.design.y - last) / np.maximum(spreads / usual, LEAST_SPREAD)
                )
                heights = sign * self.surface.planes[:, -side, 0]
                mass = abs(side - levels[-side])
                growths[side] = fit_growth(residuals, training.units, mass, heights, rng)
        return replace(self.surface, growths=(growths[0], growths[1]))

    def _surface_for(self, levels: Array) -> Surface:
        grid = self.surface.levels
        is_within = not levels.size or (grid[0] <= levels.min() and levels.max() <= grid[-1])
        return self.surface if is_within else self.whole

    @cached_property
    def _support(self) -> Support:
        return Support(self.training)

    @cached_property
    def _heaps(self) -> Heaps | None:
        """It is found from the training rows when first wanted, and always alike."""
        training = self.training
        bins = SortedSample(training.design.y, training.units.weights).bins()
        if training.sides.any() or not (cuts := find_cuts(bins)).size:
            return None
        rng = np.random.default_rng(mixed_seed(0, bins))
        count = len(self.surface.planes)
        return Heaps.fit(cuts, self._mean_features(), training.design.y, training.units, count, rng)

    @property
    def cuts(self) -> Array:
        return self._heaps.low if self._heaps else np.zeros(0)

    def _with_heaps(self, heaps: Heaps | None) -> Self:
        vars(self)["_heaps"] = heaps
        return self

    def of_draws(self, kept: Array) -> Self:
        chosen = kept.ravel()
        heaps = self._heaps
        law = self._of_draws(chosen)
        return law._with_heaps(heaps and heaps._replace(planes=heaps.planes[chosen]))

    def _of_draws(self, kept: Array) -> Self:
        return replace(self, surface=self.whole.take(kept), open_tails=())

    def for_scoring(self) -> Self:
        return replace(self, surface=self.whole, open_tails=())._with_heaps(None)

    @property
    def least_level(self) -> float:
        return self._support.least_level

    @cached_property
    def _mean_surface(self) -> Surface:
        surface = self.surface
        return Surface(surface.levels, surface.planes.mean(axis=0, keepdims=True), surface.bounds)

    def warn_of_thin_levels(self, levels: Array, is_used: Array) -> None:
        levels = np.unique(levels.clip(*self.surface.levels[[0, -1]]))  # A tail starts from there.
        planes = self.training.scaling.in_user_terms(self._mean_surface.coefficients(levels)[0])
        self._support.warn(levels, planes, is_used)
        if self.training.sides.any() and len(levels):
            design = self.training.design
            step = -(-len(design.y) // _LARGE_FIT) if design.takes_some_rows else 1
            rows = np.arange(0, len(design.y), step)
            frame = design.rows(rows)
            with checks.quietly():
                quantiles = self.mean_quantile(frame, levels)
            lower, upper = self.horizons(frame)
            is_short = self.training.sides[rows, None] * (design.y[rows, None] - quantiles) < 0
            is_hidden = is_short | (quantiles < lower) | (quantiles > upper)
            self._support.warn_of_hidden_rows(levels, rows, is_hidden, is_used)

    def tests(self, levels: Array, hypotheses: list[Array]) -> list[Outcome]:
        training = self.training
        is_far = levels.min() < self.surface.levels[0] or levels.max() > self.surface.levels[-1]
        if training.whole is not None or training.sides.any() or self._heaps or is_far:
            return super().tests(levels, hypotheses)
        planes = self._mean_surface.coefficients(np.append(levels, 0.5))[0]
        return list(map(ScoreTests(training, levels, planes[:-1], planes[-1]), hypotheses))

    def steadied(self, log_densities: Array) -> Array:
        """Put a floor under the few rows that some draws all but rule out.

        LOO weights each draw by one over the row's density, since leaving the row out would favour
        those draws in a posterior that came from that density. A robust posterior did not: a row
        pulls on a plane equally hard however far away it is, so such weights would be too large.
        """
        terms = log_densities
        mean, inverse = (special.logsumexp(t, axis=0, b=1 / len(terms)) for t in (terms, -terms))
        terms = np.where(mean + inverse > _MOST_PENALTY, np.maximum(terms, mean - _FLOOR), terms)
        # ArviZ fits a tail to the largest weights, and fails if they tie, as on a floor or a heap.
        is_tied = np.count_nonzero(terms == terms.min(axis=0), axis=0) > 1
        return terms + 1e-9 * np.outer(np.random.default_rng(0).random(len(terms)), is_tied)

    def to_plain(self) -> Plain:
        surface = self.whole
        arrays = {"grid": surface.levels, "planes": surface.planes, "bounds": surface.bounds}
        for side, growth in enumerate(surface.growths):
            if growth is not None:
                arrays |= {f"growth_{side}": growth.values, f"growth_shapes_{side}": growth.shapes}
        return Plain({"told": self.told}, arrays)

    @classmethod
    def from_plain(cls, training: Training, posterior: xr.Dataset, plain: Plain) -> "RobustLaw":
        arrays = plain.arrays
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        lower, upper = (_saved_growth(arrays, side, count) for side in (0, 1))
        surface = Surface(
            storage.require_levels(arrays["grid"]),
            arrays["planes"],
            arrays["bounds"],
            (lower, upper),
        )
        storage.require_shape(
            surface.planes, (count, len(surface.levels), len(training.design.terms)), "planes"
        )
        if surface.bounds.shape != (2,) or not surface.bounds[0] < surface.bounds[1]:
            raise ValueError("its bounds are not in order")
        told = plain.settings.get("told")
        return cls(training, surface, told=told and (float(told[0]), float(told[1])))

    def _basis(self, frame: pd.DataFrame, rows: slice = slice(None)) -> Array:
        return self.training.scaling.basis(self.training.design.matrix(frame, rows))

    def _mean_features(self) -> Array:
        """What the heaps' chances may depend on, for the training rows."""
        return self._basis(self.training.design.frame)

    def _at_rows(self, frame: pd.DataFrame) -> Callable[[slice], tuple[Array, Array]]:
        """For a slice of the rows: the levels' values (draw, row, level), and the features."""
        x = self._basis(frame)
        return lambda rows: (self.surface.values(x[rows]), x[rows])

    def _by_block(self, frame: pd.DataFrame, points: int, function: Callable[..., Array]) -> Array:
        at = self._at_rows(frame)
        draws, levels, _ = self.surface.planes.shape
        cost = draws * max(4 * points, levels)
        return by_blocks_of_rows(lambda rows: function(rows, *at(rows)), len(frame), cost)

    def coefficients(self, levels: Array) -> Array:
        return self.training.scaling.in_user_terms(self._surface_for(levels).coefficients(levels))

    def _quantile(self, levels: Array, values: Array, features: Array) -> Array:
        smooth = self._surface_for(levels).quantile(levels, values)
        return self._heaps.quantile(smooth, levels, features) if self._heaps else smooth

    def quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        def block(rows: slice, *at: Array) -> Array:
            return self._quantile(levels if levels.ndim == 1 else levels[:, rows], *at)

        return self._by_block(frame, levels.shape[-1], block)

    def mean_quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        if self._heaps:
            return self._mean_of_some(frame, levels)
        result = np.empty((len(frame), len(levels)))
        exact = self.training.size.rows < _LARGE_FIT
        for start in range(0, len(frame), _PREDICT_ROWS):
            rows = slice(start, start + _PREDICT_ROWS)
            result[rows] = mean_quantile(
                self._surface_for(levels), levels, self._basis(frame, rows), exact=exact
            )
        return result

    def _mean_of_some(self, frame: pd.DataFrame, levels: Array) -> Array:
        count = min(len(self.surface.planes), _MEAN_DRAWS[self.training.size.rows >= _LARGE_FIT])
        law = self.of_draws(np.arange(count))
        return law._by_block(
            frame, len(levels), lambda _, *at: law._quantile(levels, *at).mean(0, keepdims=True)
        )[0]

    def evaluate(self, frame: pd.DataFrame, y: Array, combine: Combine) -> Array:
        y = np.broadcast_to(y, (len(frame), y.shape[-1]))

        def block(rows: slice, values: Array, features: Array) -> Array:
            found = self.whole.logit_and_slope(y[rows], values)
            if self._heaps:
                found = self._heaps.located(*found, y[rows], features)
            return combine(*found, rows)

        return self._by_block(frame, y.shape[1], block)


def _saved_growth(arrays: dict[str, Array], side: int, draws: int) -> Growth | None:
    if f"growth_{side}" not in arrays:
        return None
    growth = Growth(arrays[f"growth_{side}"], arrays[f"growth_shapes_{side}"])
    storage.require_shape(growth.values, (draws, growth.values.shape[1]), "growth")
    storage.require_shape(growth.shapes, (draws,), "growth_shapes")
    return growth
