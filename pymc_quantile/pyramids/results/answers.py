"""The answers of a posterior quantile function, labelled and checked."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.common.checks import DEFAULT_LEVELS, as_levels, as_numbers, warn
from pymc_quantile.common.types import Array, Column, Levels, Point, Trace
from pymc_quantile.pyramids.maths import integrals
from pymc_quantile.pyramids.maths.draws import PyramidDraws
from pymc_quantile.pyramids.maths.empirical import EmpiricalBase
from pymc_quantile.pyramids.maths.tree import pad
from pymc_quantile.pyramids.results.drift import Drift
from pymc_quantile.reporting import display, extremes, labels

_HEAVY_SHAPE = 0.7  # about a standard error below one, where a Pareto tail's mean ends
_ASSUMED_SHARE = 0.101  # of the mass, beyond the data, from which the mean is mostly assumption
_NEGLIGIBLE = 1e-6  # of the mass, which cannot move a Lorenz curve


@dataclass(frozen=True, repr=False, eq=False)
class Answers:
    """The part of `QuantilePosterior` that its plots and its saving build on."""

    idata: Trace
    draws: PyramidDraws
    axes: dict[str, Array]  # chain, draw, and any dims of the observations
    description: dict[str, str] = field(default_factory=dict)
    default_levels: tuple[float, ...] = DEFAULT_LEVELS
    reach: tuple[float, float] = (0.0, 1.0)
    sampled_levels: Array | None = None  # if `draws` has more knots than were sampled
    drift: Drift | None = None  # of the fit check, where the location varies by row
    sound: tuple[float, float] = (0.0, 1.0)  # the levels with enough units beyond them
    pairing: str | None = None  # is shared by results whose draws go together
    worst: tuple[float, float] | None = (
        None  # ESS and R-hat of the variables behind a model's draws
    )
    is_independent: bool = False  # whether the draws need no diagnostics

    def __repr__(self) -> str:
        return display.as_text("QuantilePosterior", self.description)

    def _repr_html_(self) -> str:
        summary = self.summary if len(self.draws.rows) == 1 else None
        return display.as_html("QuantilePosterior", self.description, summary)

    @property
    def levels(self) -> Array:
        """The levels of the knots. Any other level can be asked for too."""
        return self.draws.levels if self.sampled_levels is None else self.sampled_levels

    def _label(self, values: Array, name: str, **last: Array) -> xr.DataArray:
        return labels.label(values, name, self.axes | last)

    def observation(self, position: int) -> Self:
        """The distribution of one observation, by its flat position."""
        axes = {dim: self.axes[dim] for dim in labels.SAMPLE_DIMS}
        return replace(
            self, draws=self.draws.of_row(range(len(self.draws.rows))[position]), axes=axes
        )

    def quantile(self, levels: Levels | None = None) -> xr.DataArray:
        """Quantiles, with a last dim `level`."""
        levels = as_levels(self.default_levels if levels is None else levels)
        labels.warn_beyond(levels, self.reach, self.sound)
        return self._label(self.draws.quantile(levels), "quantile", level=levels)

    def cdf(self, x: Column) -> xr.DataArray:
        """P(Y <= x), with a last dim `x`."""
        x = as_numbers(np.atleast_1d(x), "x")
        return self._label(self.draws.cdf(x), "cdf", x=x)

    def pdf(self, x: Column) -> xr.DataArray:
        """The density, with a last dim `x`. It leaves out any point masses."""
        x = as_numbers(np.atleast_1d(x), "x")
        return self._label(self.draws.pdf(x), "pdf", x=x)

    def summary(
        self, levels: Levels | None = None, *, ci_prob: float = 0.9, point: Point = "mean"
    ) -> pd.DataFrame:
        """For each level: mean, sd, the equal-tailed interval (`lower`, `upper`), ESS and R-hat.

        Where rows differ, those two are the worst among the model's variables behind the rows.
        `point` is as for `summarize`.
        """
        if self.worst is None or len(self.draws.rows) == 1:
            return labels.with_diagnostics(
                self.quantile(levels), ci_prob, self.is_independent, point
            )
        asked = as_levels(self.default_levels if levels is None else levels)
        tables = [
            labels.summarize(self.quantile(level), ci_prob=ci_prob, point=point) for level in asked
        ]
        order = np.arange(len(asked) * len(tables[0])).reshape(len(asked), -1).T.ravel()
        return pd.concat(tables).iloc[order].assign(ess_bulk=self.worst[0], r_hat=self.worst[1])

    def shortfall(self, levels: Levels, *, tail: extremes.Tail = "upper") -> xr.DataArray:
        """The mean of the values above each level's quantile, with a last dim `level`.

        With `tail="lower"` it is the mean of those below it, as returns want at the level 0.025.
        It warns if the mean is infinite in some draws.
        """
        levels = as_levels(levels)
        labels.warn_beyond(levels, self.reach, self.sound)
        values = extremes.shortfall(self.draws.quantile, levels, tail)
        return self._label(values, "shortfall", level=levels)

    def return_level(
        self, periods: Column, *, rate: float = 1, tail: extremes.Tail = "upper"
    ) -> xr.DataArray:
        """The value that is passed once in so many `periods`, with a last dim `period`.

        A period has `rate` values: 1 for yearly maxima, and 365.25 for daily values in years.
        """
        periods, levels = extremes.return_levels(periods, rate, tail)
        return extremes.by_period(self.quantile(levels), periods)

    def mean(self) -> xr.DataArray:
        """The distribution's mean, tails included. Raises if a tail is too heavy for one."""
        return self._label(self._partial_means(np.ones(0)), "mean")

    def lorenz(self, levels: Levels) -> xr.DataArray:
        """The share of the total held by the poorest `level`, for values that are not negative."""
        levels = as_levels(levels, closed=True)
        self._require_nonnegative()
        totals = self._partial_means(levels)
        with np.errstate(invalid="ignore"):
            shares = totals[..., :-1] / totals[..., -1:]
        # Where the mean is infinite, the very top holds everything.
        shares = np.where(np.isposinf(totals[..., -1:]), levels == 1, shares)
        return self._label(shares, "lorenz", level=levels)

    def gini(self) -> xr.DataArray:
        """The Gini index, 1 - 2 * (integral of the Lorenz curve), or 1 where there is no mean."""
        self._require_nonnegative()
        mean = self._partial_means(np.ones(0))
        with np.errstate(invalid="ignore"):
            index = integrals.gini_numerator(self.draws) / mean
        return self._label(np.where(np.isposinf(mean), 1.0, index), "gini")

    def _partial_means(self, levels: Array) -> Array:
        totals = integrals.partial_means(self.draws, np.append(levels, 1.0))
        infinite = np.mean(~np.isfinite(totals[..., -1]))
        if infinite == 1:
            raise ValueError(
                "The mean is infinite or undefined: a tail is too heavy. Use quantiles instead."
            )
        if infinite:
            warn(f"The mean is infinite or undefined in {infinite:.1%} of the draws.")
        base = self.draws.base
        if isinstance(base, EmpiricalBase):
            shapes = base.tails[:, 1] if base.by_draw is None else base.by_draw[..., 1].mean(axis=0)
            is_open = (base.tails[:, 0] > 0) & np.isinf(base.tails[:, 2])
            if not infinite and np.any(is_open & (shapes > _HEAVY_SHAPE)):
                warn("A tail is so heavy that the mean may be infinite. Quantiles are safer.")
            if self.reach[0] + 1 - self.reach[1] > _ASSUMED_SHARE:
                warn("Over 10% of the distribution is an assumed tail, and the mean rests on it.")
        return totals

    def _require_nonnegative(self) -> None:
        if (negative := self.draws.cdf(np.array([-1e-300])).mean()) > _NEGLIGIBLE:
            raise ValueError(
                f"The distribution puts {negative:.2g} of its mass on negative values. A "
                "Lorenz curve needs none: fit values that are not negative, or use such a `base`."
            )

    def quantile_density_range(self) -> xr.DataArray:
        """The least and the greatest slope of Q on the unit interval (§4.1), on a dim `extreme`."""
        slopes = np.diff(pad(self.draws.knots)) / np.diff(pad(self.draws.levels))
        extremes = np.stack([slopes.min(axis=-1), slopes.max(axis=-1)], axis=-1)[:, self.draws.rows]
        return self._label(extremes, "quantile_density", extreme=np.array(["min", "max"]))
