"""The posterior of one quantile function."""

import math
import os
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.common import display, labels, storage
from pymc_quantile.common.checks import DEFAULT_LEVELS, as_levels, as_numbers, warn
from pymc_quantile.common.types import Array, Column, Levels, Trace
from pymc_quantile.pyramid import integrals
from pymc_quantile.pyramid.draws import FamilyBase, PyramidDraws
from pymc_quantile.pyramid.empirical import EmpiricalBase
from pymc_quantile.pyramid.score_draws import ScoreDraws
from pymc_quantile.pyramid.tree import pad
from pymc_quantile.results import plots
from pymc_quantile.results.drift import Drift

_HEAVY_SHAPE = 0.7  # about a standard error below one, where a Pareto tail's mean ends
_ASSUMED_SHARE = 0.1  # of the mass, beyond the data, from which the mean is mostly assumption
_NEGLIGIBLE = 1e-6  # of the mass, which cannot move a Lorenz curve


@dataclass(frozen=True, repr=False, eq=False)
class QuantilePosterior:
    """Draws of a whole distribution, from `fit_quantiles` or `posterior`.

    Methods return DataArrays in the data's units, with dims (chain, draw, ...). Where the
    distribution differs between observations, their dims come next.

    Attributes
    ----------
    idata
        What `pm.sample` returned.

    Examples
    --------
    >>> fit = pq.fit_quantiles(pq.datasets.engel()["income"], random_seed=1)
    >>> interval = fit.gini().quantile([0.05, 0.95])
    """

    idata: Trace
    draws: PyramidDraws
    axes: dict[str, Array]  # chain, draw, and any dims of the observations
    description: dict[str, str] = field(default_factory=dict)
    default_levels: tuple[float, ...] = DEFAULT_LEVELS
    reach: tuple[float, float] = (0.0, 1.0)
    sampled_levels: Array | None = None  # if `draws` has more knots than were sampled
    drift: Drift | None = None  # of the fit check, where the location varies by row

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

    def observation(self, position: int) -> "QuantilePosterior":
        """The distribution of one observation, by its flat position."""
        axes = {dim: self.axes[dim] for dim in labels.SAMPLE_DIMS}
        return replace(
            self, draws=self.draws.of_row(range(len(self.draws.rows))[position]), axes=axes
        )

    def quantile(self, levels: Levels | None = None) -> xr.DataArray:
        """Quantiles, with a last dim `level`."""
        levels = as_levels(self.default_levels if levels is None else levels)
        labels.warn_beyond(levels, self.reach)
        return self._label(self.draws.quantile(levels), "quantile", level=levels)

    def cdf(self, x: Column) -> xr.DataArray:
        """P(Y <= x), with a last dim `x`."""
        x = as_numbers(np.atleast_1d(x), "x")
        return self._label(self.draws.cdf(x), "cdf", x=x)

    def pdf(self, x: Column) -> xr.DataArray:
        """The density, with a last dim `x`. It leaves out any point masses."""
        x = as_numbers(np.atleast_1d(x), "x")
        return self._label(self.draws.pdf(x), "pdf", x=x)

    def summary(self, levels: Levels | None = None, *, ci_prob: float = 0.9) -> pd.DataFrame:
        """For each level: mean, sd, the equal-tailed interval (`lower`, `upper`), ESS and R-hat."""
        return labels.summarize(self.quantile(levels), ci_prob)

    def mean(self) -> xr.DataArray:
        """The distribution's mean, tails included. Raises if a tail is too heavy for one."""
        return self._label(self._partial_means(np.ones(0)), "mean")

    def lorenz(self, levels: Levels) -> xr.DataArray:
        """The share of the total held by the poorest `level`, for values that are not negative."""
        levels = as_levels(levels, closed=True)
        self._require_nonnegative()
        totals = self._partial_means(levels)
        with np.errstate(invalid="ignore"):
            return self._label(totals[..., :-1] / totals[..., -1:], "lorenz", level=levels)

    def gini(self) -> xr.DataArray:
        """The Gini index, 1 - 2 * (integral of the Lorenz curve)."""
        self._require_nonnegative()
        mean = self._partial_means(np.ones(0))
        with np.errstate(invalid="ignore"):
            return self._label(integrals.gini_numerator(self.draws) / mean, "gini")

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
            if any(
                scale > 0 and shape > _HEAVY_SHAPE and np.isinf(room)
                for scale, shape, room in base.tails
            ):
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

    plot_quantiles = plots.plot_quantiles
    plot_density = plots.plot_density
    plot_cdf = plots.plot_cdf
    plot_lorenz = plots.plot_lorenz
    plot_draws = plots.plot_draws
    plot_calibration = plots.plot_calibration
    plot_fit_check = plots.plot_fit_check

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, for `pq.load`."""
        draws, base = self.draws, self.draws.base
        arrays = {"levels": draws.levels, "knots": draws.knots, "rows": draws.rows}
        if isinstance(base, EmpiricalBase):
            family, arrays = (
                "empirical",
                arrays | {k: v for k, v in vars(base).items() if v is not None},
            )
        elif isinstance(base, FamilyBase):
            family = base.family
            arrays |= {f"parameter_{i}": value for i, value in enumerate(base.parameters)}
        else:
            raise ValueError(
                "This posterior's `base` is not among the families that are saved without code. "
                "Save `.idata` instead, and call pq.posterior on it again with the model."
            )
        arrays["sampled_levels"] = self.levels
        arrays |= {"points": draws.points} if isinstance(draws, ScoreDraws) else {}
        arrays |= {f"drift_{k}": np.asarray(v) for k, v in zip(Drift._fields[:3], self.drift or ())}
        arrays |= {f"axis_{i}": np.asarray(values) for i, values in enumerate(self.axes.values())}
        settings = {
            "family": family,
            "smooth": draws.smooth,
            "dims": list(self.axes),
            "description": self.description,
            "default_levels": self.default_levels,
            "reach": self.reach,
            "drift_along": self.drift and self.drift.along,
        }
        storage.write(path, storage.Record("QuantilePosterior", self.idata, settings, arrays))

    @classmethod
    def _restore(cls, record: storage.Record) -> "QuantilePosterior":
        settings, arrays = record.settings, record.arrays
        base: EmpiricalBase | FamilyBase
        if settings["family"] == "empirical":
            base = EmpiricalBase(arrays["u"], arrays["x"], arrays["tails"], arrays.get("by_draw"))
            storage.require_shape(base.x, storage.require_levels(base.u).shape, "x")
        else:
            names = sorted(name for name in arrays if name.startswith("parameter_"))
            base = FamilyBase(settings["family"], [arrays[name] for name in names])
        levels, knots, rows = (
            storage.require_levels(arrays["levels"]),
            arrays["knots"],
            arrays["rows"],
        )
        axes = {dim: arrays[f"axis_{i}"] for i, dim in enumerate(settings["dims"])}
        chains, draws, *others = map(len, axes.values())
        storage.require_shape(knots, (chains * draws, knots.shape[1], len(levels)), "knots")
        storage.require_shape(rows, (math.prod(others),), "rows")
        if np.diff(pad(knots)).min() < -1e-12 or not 0 <= rows.min() <= rows.max() < knots.shape[1]:
            raise ValueError("its knots are not in order")
        own = PyramidDraws(levels, knots, rows, bool(settings["smooth"]), base)
        if "points" in arrays and isinstance(base, FamilyBase):
            storage.require_shape(arrays["points"], (*knots.shape[:2], 2, len(levels)), "points")
            own = ScoreDraws.of(levels, arrays["points"], rows, base)
        drift = None
        if "drift_shares" in arrays:
            medians, counts, shares = (arrays[f"drift_{k}"] for k in Drift._fields[:3])
            drift = Drift(
                medians, counts, shares, str(settings.get("drift_along", "Fitted median"))
            )
        low, high = map(float, settings["reach"])
        result = cls(
            record.idata,
            own,
            axes,
            {str(key): str(value) for key, value in settings["description"].items()},
            tuple(as_levels(settings["default_levels"]).tolist()),
            (low, high),
            storage.require_levels(arrays.get("sampled_levels", levels)),
            drift,
        )
        quantiles = result.draws.quantile(np.array([1e-3, 0.5, 1 - 1e-3]))
        if not np.all(np.diff(quantiles) >= 0):
            raise ValueError("its quantiles are not in order")
        return result
