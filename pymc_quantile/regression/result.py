"""The result of `fit_regression`."""

import os
from dataclasses import asdict, fields
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from pymc_quantile.common import compat, labels, storage
from pymc_quantile.common.checks import DEFAULT_LEVELS, as_levels, as_numbers
from pymc_quantile.common.types import Array
from pymc_quantile.regression import plots
from pymc_quantile.regression.data.design import Design
from pymc_quantile.regression.data.scaling import Scaling
from pymc_quantile.regression.joint import curves
from pymc_quantile.regression.joint.conditional import Conditional, Training

_MOST_LOG_LIKELIHOODS = 10**7  # 80 MB


class QuantileRegression:
    """Draws of every conditional quantile, from `fit_regression`.

    Methods return DataArrays in the data's units, with dims (chain, draw, ...). Their `data` is a
    table with the formula's covariates, and defaults to the training rows.

    Attributes
    ----------
    idata
        The draws, for ArviZ. `coefficient` is in the data's units, as are random intercepts; the
        other parameters describe the standardised data.
    """

    def __init__(
        self, idata: Any, training: Training, floor: Array, description: dict[str, str]
    ) -> None:
        self._idata, self.description = idata, description
        self._fit = Conditional(training, compat.groups_of(idata)["posterior"], floor)
        self._axes = labels.sample_axes(self._fit.posterior)

    def __repr__(self) -> str:
        return "\n".join(
            ["QuantileRegression", *(f"  {k}: {v}" for k, v in self.description.items())]
        )

    @property
    def idata(self) -> Any:
        """The draws. Up to 10^7 pointwise log-likelihoods are added on first use; see `loo`."""
        size = len(self.training.weights) * np.prod([len(axis) for axis in self._axes.values()])
        return self._with_log_likelihood() if size <= _MOST_LOG_LIKELIHOODS else self._idata

    def _with_log_likelihood(self) -> Any:
        groups = compat.groups_of(self._idata)
        if "log_likelihood" not in groups:
            (name,) = groups["observed_data"].data_vars
            terms = self._label(
                self._fit.log_likelihood(), str(name), obs=groups["observed_data"]["obs"].values
            )
            self._idata = compat.make_idata(groups | {"log_likelihood": terms.to_dataset()})
        return self._idata

    @property
    def training(self) -> Training:
        """The design, the scaling and the rows that were fitted."""
        return self._fit.training

    @property
    def terms(self) -> list[str]:
        """The coefficients' names, the intercept first."""
        return self.training.design.terms

    @property
    def reach(self) -> tuple[float, float]:
        """The levels beyond which the training rows hold less than one observation."""
        least = 1 / (self.training.weights.sum() + 1)
        return least, 1 - least

    def _levels(self, levels: Any) -> Array:
        levels = as_levels(DEFAULT_LEVELS if levels is None else levels)
        labels.warn_beyond(levels, self.reach)
        return levels

    def _rows(self, data: Any) -> tuple[pd.DataFrame, pd.Index]:
        design = self.training.design
        if data is None:
            return design.frame, pd.Index(self._idata["observed_data"]["obs"].values)
        frame = design.read(data)
        return frame, data.index if isinstance(data, pd.DataFrame) else frame.index

    def _label(self, values: Array, name: str, **last: Any) -> xr.DataArray:
        return labels.label(
            values, name, self._axes | {dim: np.asarray(v) for dim, v in last.items()}
        )

    def coefficients(self, levels: Any = None) -> xr.DataArray:
        """beta(level), with dims (chain, draw, level, term).

        They are the least-squares plane of each quantile over the training rows, which is the
        quantile itself unless it had to bend to avoid crossing.
        """
        levels = self._levels(levels)
        return self._label(
            self._fit.coefficients(levels), "coefficient", level=levels, term=self.terms
        )

    def slope_difference(self, low: float, high: float) -> xr.DataArray:
        """beta(high) - beta(low), with dims (chain, draw, term)."""
        return (
            self.coefficients([low, high])
            .diff("level")
            .squeeze("level", drop=True)
            .rename("difference")
        )

    def summary(self, levels: Any = None, *, ci_prob: float = 0.9) -> pd.DataFrame:
        """For each level and term: mean, sd, the interval (`lower`, `upper`), ESS and R-hat."""
        return labels.summarize(self.coefficients(levels), ci_prob)

    def quantile(self, levels: Any = None, data: Any = None) -> xr.DataArray:
        """Conditional quantiles, with dims (chain, draw, obs, level). They never cross."""
        levels, (frame, index) = self._levels(levels), self._rows(data)
        return self._label(self._fit.quantile(frame, levels), "quantile", obs=index, level=levels)

    def predict(self, data: Any = None, levels: Any = None) -> pd.DataFrame:
        """Posterior mean quantiles: a row for each row of `data`, and a column for each level."""
        levels, (frame, index) = self._levels(levels), self._rows(data)
        return pd.DataFrame(
            self._fit.mean_quantile(frame, levels), index, pd.Index(levels, name="level")
        )

    def _at_values(self, name: str, y: Any, data: Any, combine: Any) -> xr.DataArray:
        y, (frame, index) = as_numbers(np.atleast_1d(y), "y"), self._rows(data)
        return self._label(self._fit.evaluate(frame, y, combine), name, obs=index, y=y)

    def cdf(self, y: Any, data: Any = None) -> xr.DataArray:
        """P(Y <= y) for each row, with dims (chain, draw, obs, y)."""
        return self._at_values("cdf", y, data, lambda z, _: expit(z))

    def exceedance(self, y: Any, data: Any = None) -> xr.DataArray:
        """P(Y > y) for each row, with dims (chain, draw, obs, y)."""
        return self._at_values("exceedance", y, data, lambda z, _: expit(-z))

    def pdf(self, y: Any, data: Any = None) -> xr.DataArray:
        """The conditional density for each row, with dims (chain, draw, obs, y)."""
        return self._at_values("pdf", y, data, lambda _, log_density: np.exp(log_density))

    def sample_predictive(self, data: Any = None, *, random_seed: Any = None) -> xr.DataArray:
        """One new response for each draw and row, with dims (chain, draw, obs), not rounded."""
        frame, index = self._rows(data)
        count = np.prod([len(axis) for axis in self._axes.values()])
        levels = np.random.default_rng(random_seed).uniform(2**-53, 1, (count, len(frame), 1))
        return self._label(
            self._fit.quantile(frame, levels), self.training.design.response, obs=index
        )

    def loo(self, **kwargs: Any) -> Any:
        """`arviz.loo`, leaving out a row at a time. It adds the log-likelihood to `.idata`."""
        return az.loo(self._with_log_likelihood(), **kwargs)

    plot_coefficients = plots.plot_coefficients
    plot_quantiles = plots.plot_quantiles
    plot_calibration = plots.plot_calibration

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, for `pq.load`. It includes the formula's training columns."""
        data = self.training
        settings, arrays = data.design.to_plain()
        settings |= {"floor": self._fit.floor.tolist(), "description": self.description}
        arrays |= asdict(data.scaling) | {
            "lower": data.lower,
            "upper": data.upper,
            "weights": data.weights,
        }
        arrays["first_rows"] = data.design.x[:100]
        storage.write(path, storage.Record("QuantileRegression", self._idata, settings, arrays))

    @classmethod
    def _restore(cls, record: storage.Record) -> "QuantileRegression":
        settings, arrays = record.settings, record.arrays
        design, saved = Design.from_plain(settings, arrays), arrays["first_rows"]
        if design.x[:100].shape != saved.shape or not np.allclose(
            design.x[:100], saved, 1e-7, 1e-9
        ):
            raise ValueError(
                "This formulae builds the saved formula differently. Install formulae 0.9."
            )
        scaling = Scaling(*(arrays[field.name] for field in fields(Scaling)))
        training = Training(design, scaling, arrays["lower"], arrays["upper"], arrays["weights"])
        floor = curves.knot_floors(settings["floor"], record.idata["posterior"].sizes["knot"])
        return cls(record.idata, training, floor, settings["description"])
