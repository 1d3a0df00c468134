"""The posterior of one distribution. It documents each answer, and leaves the work to functions."""

import os
from typing import Any, SupportsIndex

import pandas as pd
import xarray as xr

from pymc_quantile.common.types import Axes, Column, Levels, Point
from pymc_quantile.interop import storage
from pymc_quantile.pyramids.results import functionals, plots, saving
from pymc_quantile.pyramids.results.record import PosteriorRecord
from pymc_quantile.pyramids.results.saved_draws import NeedsCode
from pymc_quantile.reporting import display, extremes


class QuantilePosterior(PosteriorRecord):
    """Draws of a whole distribution, from `fit_quantiles` or `posterior`.

    Methods return DataArrays in the data's units, with dims (chain, draw, ...). Where the
    distribution differs between observations, their dims come next.

    Plots take `ax`, `ci_prob`, `simultaneous` and Matplotlib's line options, and return the Axes.
    Where observations have different distributions, `obs` chooses one by its position.

    Attributes
    ----------
    idata
        What `pm.sample` returned.

    Examples
    --------
    >>> fit = pq.fit_quantiles(pq.datasets.engel()["income"], random_seed=1)
    >>> interval = fit.gini().quantile([0.05, 0.95])
    """

    def __repr__(self) -> str:
        return display.as_text("QuantilePosterior", self.description)

    def _repr_html_(self) -> str:
        summary = self.summary if len(self.draws.rows) == 1 else None
        return display.as_html("QuantilePosterior", self.description, summary)

    def summary(
        self, levels: Levels | None = None, *, ci_prob: float = 0.9, point: Point = "mean"
    ) -> pd.DataFrame:
        """Return a table of the quantiles: mean, sd, `lower` and `upper`, ESS and R-hat.

        The interval is equal-tailed. Where rows differ, ESS and R-hat are the worst among the
        model's variables behind the rows. `point` is as for `summarize`.
        """
        return functionals.summary(self, levels, ci_prob, point)

    def quantile(self, levels: Levels | None = None) -> xr.DataArray:
        """Return the quantiles, with a last dim `level`."""
        return functionals.quantile(self, levels)

    def cdf(self, x: Column) -> xr.DataArray:
        """Return P(Y <= x), with a last dim `x`."""
        return functionals.cdf(self, x)

    def pdf(self, x: Column) -> xr.DataArray:
        """Return the density, with a last dim `x`. It leaves out any point masses."""
        return functionals.pdf(self, x)

    def shortfall(self, levels: Levels, *, tail: extremes.Tail = "upper") -> xr.DataArray:
        """Return the mean of the values above each level's quantile, with a last dim `level`.

        With `tail="lower"` it is the mean of those below it, as returns want at the level 0.025.
        It warns if the mean is infinite in some draws.
        """
        return functionals.shortfall(self, levels, tail)

    def return_level(
        self, periods: Column, *, rate: float = 1, tail: extremes.Tail = "upper"
    ) -> xr.DataArray:
        """Return the value that is passed once in so many `periods`, with a last dim `period`.

        A period has `rate` values: 1 for yearly maxima, and 365.25 for daily values in years.
        """
        periods, levels = extremes.return_levels(periods, rate, tail)
        return extremes.by_period(self.quantile(levels), periods)

    def mean(self) -> xr.DataArray:
        """Return the distribution's mean, tails included. It raises if a tail is too heavy."""
        return functionals.mean(self)

    def lorenz(self, levels: Levels) -> xr.DataArray:
        """Return the share of the total that the poorest `level` hold. No value may be negative."""
        return functionals.lorenz(self, levels)

    def gini(self) -> xr.DataArray:
        """Return the Gini index, 1 - 2 * (integral of the Lorenz curve), or 1 without a mean."""
        return functionals.gini(self)

    def quantile_density_range(self) -> xr.DataArray:
        """Return the least and the greatest slope of Q on (0, 1), on a dim `extreme` (§4.1)."""
        return functionals.quantile_density_range(self)

    def plot_quantiles(self, levels: Levels | None = None, **style: Any) -> Axes:
        """Plot the quantile function with a band."""
        return plots.plot_quantiles(self, levels, style)

    def plot_draws(self, count: int = 20, *, levels: Levels | None = None, **style: Any) -> Axes:
        """Plot `count` single draws of the quantile function over its band, as suits a prior."""
        return plots.plot_draws(self, count, levels, style)

    def plot_tail(self, tail: extremes.Tail = "upper", **style: Any) -> Axes:
        """Plot the far quantiles and the sample, with 0.9, 0.99 and 0.999 evenly spaced."""
        return plots.plot_tail(self, tail, style)

    def plot_density(self, x: Column | None = None, **style: Any) -> Axes:
        """Plot the density with a band."""
        return plots.plot_density(self, x, style)

    def plot_cdf(self, x: Column | None = None, **style: Any) -> Axes:
        """Plot the CDF with a band."""
        return plots.plot_cdf(self, x, style)

    def plot_lorenz(self, levels: Levels | None = None, **style: Any) -> Axes:
        """Plot the Lorenz curve with a band, and the line of equality."""
        return plots.plot_lorenz(self, levels, style)

    def plot_calibration(self, y: Column, **style: Any) -> Axes:
        """Plot how often values or intervals `y`, best held out, fall below each quantile."""
        return plots.plot_calibration(self, y, style)

    def plot_fit_check(self, *, ax: "Axes | None" = None, ci_prob: float = 0.9) -> Axes:
        """Plot the share of rows below each quantile, in five bins along any misfit.

        If one error law fits all rows, each line stays near its level, inside the band of chance.
        """
        return plots.plot_fit_check(self, ax, ci_prob)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, for `pq.load`."""
        storage.write(path, saving.to_record(self))

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        try:
            return unpickle, tuple(saving.to_record(self))
        except NeedsCode:
            return super().__reduce_ex__(protocol)


def unpickle(*fields: Any) -> QuantilePosterior:
    """Rebuild a result from its record's fields. Pickles name this function, so it must stay."""
    return saving.from_record(storage.Record(*fields), QuantilePosterior)
