"""A robust fit on plain arrays: the response's law at given rows, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_quantile.common import checks, constants
from pymc_quantile.common.types import Array
from pymc_quantile.interop import storage
from pymc_quantile.numerics.hypotheses import Outcome
from pymc_quantile.regression.laws.law import Combine, Law, Plain, by_blocks_of_rows
from pymc_quantile.regression.robust.effective_sizes import EffectiveSizes
from pymc_quantile.regression.robust.means import mean_quantile
from pymc_quantile.regression.robust.outer import Growth, fit_growth
from pymc_quantile.regression.robust.point_masses import Features, PointMasses, find_cuts
from pymc_quantile.regression.robust.process import QuantileProcess
from pymc_quantile.regression.robust.score_tests import ScoreTests
from pymc_quantile.regression.robust.winsorising import first_draws
from pymc_quantile.regression.tables.training import Training
from pymc_quantile.samples.sample import Bins, SortedSample
from pymc_quantile.samples.seeds import mixed_seed

_PREDICT_ROWS = 50_000  # at a time
LARGE_FIT = 5000  # rows
# The draws that a mean is taken over where it has no short cut, in small fits and in large ones.
_MEAN_DRAWS = (500, 100)


class AtRows(NamedTuple):
    """Some rows' linear predictors `values` (draw, row, level), and any point masses' `logits`."""

    values: Array
    logits: Array


@dataclass(frozen=True)
class RobustLaw(Law):
    """The law of a robust fit, whose coefficients are the regression quantiles themselves.

    `known_reach` is the range of levels that the rows support, if that is not the process's grid.
    `open_tails` are the sides (0 for lower, 1 for upper) whose growth has yet to be found.
    """

    training: Training
    process: QuantileProcess
    known_reach: tuple[float, float] | None = field(default=None, kw_only=True)
    open_tails: tuple[int, ...] = field(default=(), kw_only=True)

    method = "robust"
    has_independent_draws = True
    fits_shares = True
    has_normal_point_masses = False  # Older formats override this; see `PointMasses.fit`.

    @cached_property
    def reach(self) -> tuple[float, float]:
        return self.known_reach or (float(self.process.levels[0]), float(self.process.levels[-1]))

    @cached_property
    def with_tails(self) -> QuantileProcess:
        """The process with its tails. They are found when first wanted, and always alike."""
        if not self.open_tails:
            return self.process
        training = self.training
        levels = self.process.levels[[0, int(np.searchsorted(self.process.levels, 0.5)), -1]]
        winsorised = replace(self, process=self._winsorised(self.process), open_tails=())
        lowest, median, highest = winsorised.mean_predictors(training.design.frame, levels).T
        rng = np.random.default_rng(mixed_seed(0, self._bins))
        growths: list[Growth | None] = [None, None]
        for side in self.open_tails:
            sign = 2 * side - 1
            last = highest if side else lowest
            spreads = sign * (last - median)
            if (usual := np.average(spreads, weights=training.units.weights)) > 0:
                relative_spreads = np.maximum(spreads / usual, constants.TAIL_LEAST_SPREAD)
                residuals = sign * (training.design.y - last) / relative_spreads
                heights = sign * self.process.coefficients[:, -side, 0]
                mass = abs(side - levels[-side])
                growths[side] = fit_growth(residuals, training.units, mass, heights, rng)
        return replace(self.process, growths=(growths[0], growths[1]))

    def _winsorised(self, process: QuantileProcess) -> QuantileProcess:
        """Return a process of this fit, with any outlying draws winsorised."""
        return process.winsorised(float(self.training.scaling.spread))

    @cached_property
    def _bins(self) -> Bins:
        """The responses, in order."""
        return SortedSample(self.training.design.y, self.training.units.weights).bins()

    def _process_for(self, levels: Array) -> QuantileProcess:
        """Return the surface, with its tails only if these levels need them."""
        grid = self.process.levels
        is_within = not levels.size or (grid[0] <= levels.min() and levels.max() <= grid[-1])
        return self.process if is_within else self.with_tails

    @cached_property
    def _effective_sizes(self) -> EffectiveSizes:
        """The effective sample size behind each term."""
        return EffectiveSizes(self.training)

    @cached_property
    def _point_masses(self) -> PointMasses | None:
        """The model of any point masses in the response. It is found when first wanted."""
        training = self.training
        if training.sides.any() or not (cuts := find_cuts(self._bins)).size:
            return None
        rng = np.random.default_rng(mixed_seed(0, self._bins))
        count = len(self.process.coefficients)
        rows = self._mean_features(), training.design.y, training.units
        return PointMasses.fit(cuts, *rows, count, rng, is_normal=self.has_normal_point_masses)

    @property
    def cuts(self) -> Array:
        return self._point_masses.low if self._point_masses else np.zeros(0)

    def _with_point_masses(self, masses: PointMasses | None) -> Self:
        """Set the model of the point masses in place of finding it, and return this law."""
        vars(self)["_point_masses"] = masses
        return self

    def of_draws(self, kept: Array) -> Self:
        chosen = kept.ravel()
        masses = self._point_masses
        law = self._of_draws(chosen)
        return law._with_point_masses(
            masses and masses._replace(coefficients=masses.coefficients[chosen])
        )

    def _of_draws(self, kept: Array) -> Self:
        """Return the law with only these draws, before its point masses are set."""
        return replace(self, process=self.with_tails.take(kept), open_tails=())

    def for_scoring(self) -> Self:
        return replace(self, process=self.with_tails, open_tails=())._with_point_masses(None)

    @property
    def least_level(self) -> float:
        return self._effective_sizes.least_level

    @cached_property
    def _mean_process(self) -> QuantileProcess:
        """The surface with one draw, which is the posterior mean."""
        process = self.process
        return QuantileProcess(
            process.levels, process.coefficients.mean(axis=0, keepdims=True), process.bounds
        )

    def warn_of_thin_levels(self, levels: Array, is_used: Array) -> None:
        asked = np.unique(levels)
        levels = asked.clip(*self.process.levels[[0, -1]])  # A tail starts from there.
        coefficients = self.training.scaling.in_user_terms(
            self._mean_process.coefficients_at(levels)[0]
        )
        self._effective_sizes.warn(asked, levels, coefficients, is_used)
        if self.training.sides.any() and len(levels):
            design = self.training.design
            step = -(-len(design.y) // LARGE_FIT) if design.takes_some_rows else 1
            rows = np.arange(0, len(design.y), step)
            frame = design.rows(rows)
            with checks.quietly():
                quantiles = self.mean_quantile(frame, levels)
            lower, upper = self.censoring_limits(frame)
            is_short = self.training.sides[rows, None] * (design.y[rows, None] - quantiles) < 0
            is_unidentified = is_short | (quantiles < lower) | (quantiles > upper)
            self._effective_sizes.warn_of_unidentified_rows(asked, rows, is_unidentified, is_used)

    def tests(self, levels: Array, hypotheses: list[Array]) -> list[Outcome]:
        training = self.training
        is_far = levels.min() < self.process.levels[0] or levels.max() > self.process.levels[-1]
        if training.whole is not None or training.sides.any() or self._point_masses or is_far:
            return super().tests(levels, hypotheses)
        coefficients = self._mean_process.coefficients_at(np.append(levels, 0.5))[0]
        return list(
            map(ScoreTests(training, levels, coefficients[:-1], coefficients[-1]), hypotheses)
        )

    def floored(self, log_densities: Array) -> Array:
        """Put a floor under the few rows that some draws all but rule out.

        LOO weights each draw by one over the row's density, since leaving the row out would favour
        those draws in a posterior that came from that density. A robust posterior did not: a row's
        influence is the same however far away it is, so such weights would be too large.
        """
        terms = log_densities
        mean, inverse = (special.logsumexp(t, axis=0, b=1 / len(terms)) for t in (terms, -terms))
        terms = np.where(
            mean + inverse > constants.LOO_MOST_PENALTY,
            np.maximum(terms, mean - constants.LOO_FLOOR),
            terms,
        )
        # ArviZ fits a tail to the largest weights, and fails if they tie, as on a floor or a point
        # mass.
        is_tied = np.count_nonzero(terms == terms.min(axis=0), axis=0) > 1
        return terms + 1e-9 * np.outer(np.random.default_rng(0).random(len(terms)), is_tied)

    def to_plain(self) -> Plain:
        process = self.with_tails
        arrays = {"grid": process.levels, "planes": process.coefficients, "bounds": process.bounds}
        for side, growth in enumerate(process.growths):
            if growth is not None:
                arrays |= {f"growth_{side}": growth.values, f"growth_shapes_{side}": growth.shapes}
        settings = {"told": self.known_reach, "identified": process.identified, "fourth_law": False}
        return Plain(settings, arrays)

    @classmethod
    def from_plain(cls, training: Training, posterior: xr.Dataset, plain: Plain) -> "RobustLaw":
        """Return the law that `to_plain` saved, and refuse arrays that no fit could have."""
        arrays = plain.arrays
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        lower, upper = (_saved_growth(arrays, side, count) for side in (0, 1))
        process = QuantileProcess(
            storage.require_levels(arrays["grid"]),
            arrays["planes"],
            arrays["bounds"],
            (lower, upper),
            _saved_range(plain, "identified"),
        )
        storage.require_shape(
            process.coefficients, (count, len(process.levels), len(training.design.terms)), "planes"
        )
        if process.bounds.shape != (2,) or not process.bounds[0] < process.bounds[1]:
            raise ValueError("its bounds are not in order")
        return cls(training, process, known_reach=_saved_range(plain, "told"))

    def _basis(self, frame: pd.DataFrame, rows: slice = slice(None)) -> Array:
        """Return the orthonormal columns of these rows."""
        return self.training.scaling.basis(self.training.design.matrix(frame, rows))

    def _mean_features(self) -> Features:
        """Return what the point masses' chances may depend on, for the training rows."""
        x = self._basis(self.training.design.frame)
        return Features(x, np.zeros(x.shape[1]))

    def _at_rows(self, frame: pd.DataFrame) -> Callable[[slice], AtRows]:
        """Return a function that gives a slice of rows all that their law is made of."""
        x = self._basis(frame)

        def at(rows: slice) -> AtRows:
            values = self.process.values(x[rows])
            return AtRows(
                values,
                self._point_masses.logits(x[rows]) if self._point_masses else values[..., :0],
            )

        return at

    def _joined(self, levels: Array, values: Array) -> Array:
        """Return the quantiles (draw, row, point) of rows with these `values`, ignoring ties."""
        return self._process_for(levels).quantile(levels, values)

    def _located(self, y: Array, values: Array) -> tuple[Array, Array]:
        """Return logit(CDF) and dQ/dz at y (row, point), which invert `_joined`."""
        return self.with_tails.logit_and_slope(y, values)

    def _by_block(self, frame: pd.DataFrame, points: int, function: Callable[..., Array]) -> Array:
        """Join function(rows, values, logits) over blocks of rows, in bounded memory."""
        at = self._at_rows(frame)
        draws, levels, _ = self.process.coefficients.shape
        cost = draws * max(4 * points, levels)
        return by_blocks_of_rows(lambda rows: function(rows, *at(rows)), len(frame), cost)

    def coefficients(self, levels: Array) -> Array:
        return self.training.scaling.in_user_terms(
            self._process_for(levels).coefficients_at(levels)
        )

    def _quantile(self, levels: Array, values: Array, logits: Array) -> Array:
        """Return the quantiles of rows with these linear predictors, with their point masses."""
        smooth = self._joined(levels, values)
        return self._point_masses.quantile(smooth, levels, logits) if self._point_masses else smooth

    def quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        def block(rows: slice, *at: Array) -> Array:
            return self._quantile(levels if levels.ndim == 1 else levels[:, rows], *at)

        return self._by_block(frame, levels.shape[-1], block)

    def mean_quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        if self._point_masses or self.process.identified:
            return self._mean_over_few_draws(frame, levels)
        result = np.empty((len(frame), len(levels)))
        exact = self.training.size.rows < LARGE_FIT
        process = self._winsorised(self._process_for(levels))
        for start in range(0, len(frame), _PREDICT_ROWS):
            rows = slice(start, start + _PREDICT_ROWS)
            result[rows] = mean_quantile(process, levels, self._basis(frame, rows), exact=exact)
        return result

    def _mean_over_few_draws(self, frame: pd.DataFrame, levels: Array) -> Array:
        """Return the mean of `quantile` over the `_few_draws`, shape (row, level)."""
        law = self._few_draws
        return law._by_block(
            frame, len(levels), lambda _, *at: law._quantile(levels, *at).mean(0, keepdims=True)
        )[0]

    @cached_property
    def _few_draws(self) -> Self:
        """The law with so few draws that all are formed quickly, and with the mean of all."""
        count = min(
            len(self.process.coefficients), _MEAN_DRAWS[self.training.size.rows >= LARGE_FIT]
        )
        masses = self._point_masses
        law = self._first_draws(count)
        return law._with_point_masses(
            masses and masses._replace(coefficients=first_draws(masses.coefficients, count))
        )

    def _first_draws(self, count: int) -> Self:
        """Return the law of `winsorising.first_draws`, before its point masses are set."""
        process = self._winsorised(self.with_tails)
        first = replace(
            process.take(np.arange(count)), coefficients=first_draws(process.coefficients, count)
        )
        return replace(self._of_draws(np.arange(count)), process=first)

    def evaluate(self, frame: pd.DataFrame, y: Array, combine: Combine) -> Array:
        y = np.broadcast_to(y, (len(frame), y.shape[-1]))

        def block(rows: slice, values: Array, logits: Array) -> Array:
            z, slopes = self._located(y[rows], values)
            if self._point_masses:
                z, slopes = self._point_masses.located(z, slopes, y[rows], logits)
            return combine(z, slopes, rows)

        return self._by_block(frame, y.shape[1], block)


def _saved_range(plain: Plain, name: str) -> tuple[float, float] | None:
    """Return a range of levels from a file's settings, or None if it has none."""
    ends = plain.settings.get(name)
    return ends and (float(ends[0]), float(ends[1]))


def _saved_growth(arrays: dict[str, Array], side: int, draws: int) -> Growth | None:
    """Return one tail's growth from a file's arrays, or None if it has none."""
    if f"growth_{side}" not in arrays:
        return None
    growth = Growth(arrays[f"growth_{side}"], arrays[f"growth_shapes_{side}"])
    storage.require_shape(growth.values, (draws, growth.values.shape[1]), "growth")
    storage.require_shape(growth.shapes, (draws,), "growth_shapes")
    return growth
