"""A robust fit on plain arrays: the response's law at given rows, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_quantile.common import storage
from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array
from pymc_quantile.regression.data.law import Combine, Law, Plain, by_blocks_of_rows
from pymc_quantile.regression.data.training import Training
from pymc_quantile.regression.robust import grid
from pymc_quantile.regression.robust.means import mean_quantile
from pymc_quantile.regression.robust.surface import Surface

_PREDICT_ROWS = 50_000  # at a time
_LARGE_FIT = 5000  # rows
_MOST_PENALTY = 1.5  # in log-density: a row's mean over draws, less its harmonic mean
_FLOOR = 0.5  # below the log of its mean. With these, LOO matches refits on real data.


@dataclass(frozen=True)
class RobustLaw(Law):
    """A law whose coefficients are the planes themselves."""

    training: Training
    surface: Surface

    method = "robust"
    has_independent_draws = True

    @cached_property
    def reach(self) -> tuple[float, float]:
        return float(self.surface.levels[0]), float(self.surface.levels[-1])

    @property
    def least_level(self) -> float:
        return grid.least_level(self.training.size.effective_rows, len(self.training.design.terms))

    def warn_of_thin_levels(self, levels: Array) -> None:
        least, training = self.least_level, self.training
        if len(thin := levels[np.minimum(levels, 1 - levels) < least]):
            warn(
                f"{training.size.effective_rows:,.0f} rows are few for {len(training.design.terms)} "
                f"terms at level {thin[0]:g}: the sample is too small for its intervals to hold."
            )

    def steadied(self, log_densities: Array) -> Array:
        """Put a floor under the few rows that some draws all but rule out.

        LOO weights each draw by one over the row's density, since leaving the row out would favour
        those draws in a posterior that came from that density. A robust posterior did not: a row pulls
        on a plane with the same force however far away it is, so such weights would be far too large.
        """
        terms = log_densities
        mean, inverse = (special.logsumexp(t, axis=0, b=1 / len(terms)) for t in (terms, -terms))
        terms = np.where(mean + inverse > _MOST_PENALTY, np.maximum(terms, mean - _FLOOR), terms)
        # ArviZ fits a tail to the largest weights, and fails if they tie, as on a floor or a heap.
        is_tied = np.count_nonzero(terms == terms.min(axis=0), axis=0) > 1
        return terms + 1e-9 * np.outer(np.random.default_rng(0).random(len(terms)), is_tied)

    def to_plain(self) -> Plain:
        own = self.surface
        return Plain({}, {"grid": own.levels, "planes": own.planes, "bounds": own.bounds})

    @classmethod
    def from_plain(cls, training: Training, posterior: xr.Dataset, plain: Plain) -> "RobustLaw":
        arrays, count = plain.arrays, posterior.sizes["chain"] * posterior.sizes["draw"]
        own = Surface(storage.require_levels(arrays["grid"]), arrays["planes"], arrays["bounds"])
        storage.require_shape(
            own.planes, (count, len(own.levels), len(training.design.terms)), "planes"
        )
        if own.bounds.shape != (2,) or not own.bounds[0] < own.bounds[1]:
            raise ValueError("its bounds are not in order")
        return cls(training, own)

    def _basis(self, frame: pd.DataFrame, rows: slice = slice(None)) -> Array:
        return self.training.scaling.basis(self.training.design.matrix(frame, rows))

    def _by_block(self, frame: pd.DataFrame, points: int, function: Callable[..., Array]) -> Array:
        x, (draws, levels, _) = self._basis(frame), self.surface.planes.shape
        cost = draws * max(4 * points, levels)
        return by_blocks_of_rows(lambda rows: function(rows, x[rows]), len(x), cost)

    def coefficients(self, levels: Array) -> Array:
        return self.training.scaling.in_user_terms(self.surface.coefficients(levels))

    def quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        def block(rows: slice, x: Array) -> Array:
            return self.surface.quantile(levels if levels.ndim == 1 else levels[:, rows], x)

        return self._by_block(frame, levels.shape[-1], block)

    def mean_quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        result, exact = np.empty((len(frame), len(levels))), self.training.size.rows < _LARGE_FIT
        for start in range(0, len(frame), _PREDICT_ROWS):
            rows = slice(start, start + _PREDICT_ROWS)
            result[rows] = mean_quantile(
                self.surface, levels, self._basis(frame, rows), exact=exact
            )
        return result

    def evaluate(self, frame: pd.DataFrame, y: Array, combine: Combine) -> Array:
        y = np.broadcast_to(y, (len(frame), y.shape[-1]))

        def block(rows: slice, x: Array) -> Array:
            return combine(*self.surface.logit_and_log_density(y[rows], x), rows)

        return self._by_block(frame, y.shape[1], block)
