"""The result of `fit_regression`."""

import math
import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from pymc_quantile.common import checks, compat, display, labels, storage
from pymc_quantile.common.types import Array, Column, Levels, Seed, Table, Trace
from pymc_quantile.regression import plots, pointwise, reach, saving, slope_test
from pymc_quantile.regression.data.training import Combine, Training
from pymc_quantile.regression.joint.conditional import Conditional
from pymc_quantile.regression.robust.conditional import RobustLaw
from pymc_quantile.regression.robust.surface import Surface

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

    Examples
    --------
    >>> fit = pq.fit_regression("foodexp ~ income", pq.datasets.engel(), random_seed=1)
    >>> bounds = fit.predict({"income": [500, 2000]}, [0.1, 0.9])
    """

    def __init__(
        self, idata: Trace, training: Training, floor: Array | Surface, description: dict[str, str]
    ) -> None:
        """`floor` is that of the joint model's link. A robust fit gives its surface instead."""
        self._idata, self.description = idata, description
        posterior = compat.groups_of(idata)["posterior"]
        self._axes = labels.sample_axes(posterior)
        self._fit = (
            RobustLaw(training, floor)
            if isinstance(floor, Surface)
            else Conditional(training, posterior, floor)
        )

    def __repr__(self) -> str:
        return display.as_text("QuantileRegression", self.description)

    def _repr_html_(self) -> str:
        return display.as_html("QuantileRegression", self.description, self.summary)

    @property
    def method(self) -> str:
        """Which method made the fit: "robust" or "joint"."""
        return "robust" if isinstance(self._fit, RobustLaw) else "joint"

    @property
    def idata(self) -> Trace:
        """The draws. Up to 10^7 pointwise log-likelihoods are added on first use; see `loo`."""
        size = len(self.training.weights) * math.prod(map(len, self._axes.values()))
        is_small = size <= _MOST_LOG_LIKELIHOODS and self.training.whole is None
        return self._with_log_likelihood() if is_small else self._idata

    def _with_log_likelihood(self) -> Trace:
        groups = compat.groups_of(self._idata)
        if "log_likelihood" not in groups:
            (name,) = groups["observed_data"].data_vars
            values = pointwise.log_likelihood(self._fit)
            axis = {"obs": groups["observed_data"]["obs"].values}
            if self.training.clusters is not None:
                axis = {"cluster": np.arange(values.shape[1])}
            terms = self._label(values, str(name), **axis).to_dataset()
            self._idata = compat.make_idata(groups | {"log_likelihood": terms})
        return self._idata

    @property
    def training(self) -> Training:
        """The design, the scaling and the rows that were fitted."""
        return self._fit.training

    @property
    def terms(self) -> list[str]:
        """The coefficients' names, with any intercept first."""
        return self.training.design.terms

    @cached_property
    def reach(self) -> tuple[float, float]:
        """The levels beyond which the rows show too little, and an assumed tail takes over."""
        if isinstance(self._fit, RobustLaw):
            return float(self._fit.surface.levels[0]), float(self._fit.surface.levels[-1])
        return reach.seen_levels(self._fit)

    def _levels(self, levels: Levels | None, *, for_intervals: bool = True) -> Array:
        values = checks.as_levels(checks.DEFAULT_LEVELS if levels is None else levels)
        labels.warn_beyond(values, self.reach)
        if for_intervals and self.method == "robust":
            is_within = (values >= self.reach[0]) & (values <= self.reach[1])
            reach.warn_of_thin_levels(self.training, values[is_within])
        return values

    def _rows(self, data: Table | None) -> tuple[pd.DataFrame, pd.Index]:
        design = self.training.design
        if data is None:
            self.training.require_rows("An answer without `data`", "Pass the rows as `data`.")
            return design.frame, pd.Index(self._idata["observed_data"]["obs"].values)
        frame = design.read(data)
        return frame, data.index if isinstance(data, pd.DataFrame) else frame.index

    def _label(self, values: Array, name: str, **last: Any) -> xr.DataArray:
        return labels.label(values, name, self._axes | {k: np.asarray(v) for k, v in last.items()})

    def coefficients(self, levels: Levels | None = None) -> xr.DataArray:
        """beta(level), with dims (chain, draw, level, term).

        For a robust fit they are each level's own plane, and may cross where `quantile` does not.
        For a joint fit they are the least-squares plane of each quantile over the training rows,
        which is the quantile itself unless it had to bend to avoid crossing.
        """
        own = self._levels(levels)
        return self._label(self._fit.coefficients(own), "coefficient", level=own, term=self.terms)

    def slope_difference(self, low: float, high: float) -> xr.DataArray:
        """beta(high) - beta(low), with dims (chain, draw, term)."""
        difference = self.coefficients([low, high]).diff("level")
        return difference.squeeze("level", drop=True).rename("difference")

    def equal_slopes(
        self,
        levels: Levels = (0.1, 0.25, 0.5, 0.75, 0.9),
        *,
        terms: str | Sequence[str] | None = None,
    ) -> pd.DataFrame:
        """Test that slopes are the same at all these levels, as quantreg's `anova` does.

        There is a row for each of the `terms`, by default all but the intercept, and a row "(all)"
        for them together. `p_value` is the posterior probability outside the credible ellipsoid
        that just reaches equal slopes. A small one means that the slopes change with the level.
        """
        draws = self.coefficients(np.unique(checks.as_levels(levels)))
        chosen = plots.chosen_terms(self, terms, self.training.design.slopes)
        if draws.sizes["level"] < 2 or not chosen:
            raise ValueError("Comparing slopes needs a slope and at least two different `levels`.")
        if "variation" not in self._idata["posterior"] and self.method == "joint":
            raise ValueError('This fit assumes equal slopes. To test them, use slopes="varying".')
        clusters = self.training.size.effective_clusters
        return slope_test.equal_slopes(labels.flat(draws.sel(term=chosen)), chosen, clusters)

    def summary(self, levels: Levels | None = None, *, ci_prob: float = 0.9) -> pd.DataFrame:
        """For each level and term: mean, sd, the interval (`lower`, `upper`), ESS and R-hat.

        Robust draws are independent, so their ESS is their number, and their R-hat is one.
        """
        return labels.summarize(self.coefficients(levels), ci_prob, self.method == "robust")

    def quantile(self, levels: Levels | None = None, data: Table | None = None) -> xr.DataArray:
        """Conditional quantiles, with dims (chain, draw, obs, level). They never cross."""
        _refuse_swap("quantile(levels, data)", levels, data)
        own, (frame, index) = self._levels(levels), self._rows(data)
        values = self._fit.quantile(frame, own)
        reach.warn_of_hidden_values(self.training, values.mean(axis=0))
        return self._label(values, "quantile", obs=index, level=own)

    def predict(self, data: Table | None = None, levels: Levels | None = None) -> pd.DataFrame:
        """Posterior mean quantiles: a row for each row of `data`, and a column for each level."""
        _refuse_swap("predict(data, levels)", levels, data)
        own, (frame, index) = self._levels(levels, for_intervals=False), self._rows(data)
        values = self._fit.mean_quantile(frame, own)
        reach.warn_of_hidden_values(self.training, values)
        return pd.DataFrame(values, index, pd.Index(own, name="level"))

    def _at_values(self, name: str, y: Column, data: Table | None, how: Combine) -> xr.DataArray:
        _refuse_swap(f"{name}(y, data)", y, data)
        values, (frame, index) = checks.as_numbers(np.atleast_1d(y), "y"), self._rows(data)
        return self._label(self._fit.evaluate(frame, values, how), name, obs=index, y=values)

    def cdf(self, y: Column, data: Table | None = None) -> xr.DataArray:
        """P(Y <= y) for each row, with dims (chain, draw, obs, y)."""
        return self._at_values("cdf", y, data, lambda z, *_: expit(z))

    def exceedance(self, y: Column, data: Table | None = None) -> xr.DataArray:
        """P(Y > y) for each row, with dims (chain, draw, obs, y)."""
        return self._at_values("exceedance", y, data, lambda z, *_: expit(-z))

    def pdf(self, y: Column, data: Table | None = None) -> xr.DataArray:
        """The density for each row, without any point masses, with dims (chain, draw, obs, y)."""
        return self._at_values("pdf", y, data, lambda _, log_density, __: np.exp(log_density))

    def sample_predictive(
        self, data: Table | None = None, *, random_seed: Seed = None
    ) -> xr.DataArray:
        """One new response for each draw and row, with dims (chain, draw, obs), not rounded."""
        frame, index = self._rows(data)
        count = math.prod(map(len, self._axes.values()))
        levels = checks.as_generator(random_seed).uniform(2**-53, 1, (count, len(frame), 1))
        values = self._fit.quantile(frame, levels)
        return self._label(values, self.training.design.response, obs=index)

    def loo(self, **kwargs: Any) -> Any:
        """`arviz.loo`, leaving out a row or a cluster at a time. It adds to `.idata`."""
        self.training.require_rows("LOO")
        return az.loo(self._with_log_likelihood(), **kwargs)

    plot_coefficients = plots.plot_coefficients
    plot_quantiles = plots.plot_quantiles
    plot_calibration = plots.plot_calibration

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, for `pq.load`. It includes the formula's training columns."""
        own = self._fit.surface if isinstance(self._fit, RobustLaw) else self._fit.floor
        storage.write(path, saving.to_record(self._idata, self.training, own, self.description))

    @classmethod
    def _restore(cls, record: storage.Record) -> "QuantileRegression":
        result = cls(*saving.from_record(record))
        law, levels = result._fit, np.array([0.01, 0.5, 0.99])
        if not np.isfinite(law.coefficients(levels)).all():
            raise ValueError("its coefficients are not finite")
        return result


def _refuse_swap(call: str, numbers: object, data: object) -> None:
    """`quantile` takes its levels first, and `predict` its table."""
    has_columns = isinstance(numbers, dict) or hasattr(numbers, "columns")
    is_numbers = isinstance(data, float | list | tuple) or getattr(data, "ndim", None) in (0, 1)
    if is_numbers or (has_columns and (data is None and "(y" not in call)):
        raise TypeError(
            f"The order of the arguments is {call}, where `data` is a table. They look swapped: "
            "swap them back, or pass them by name."
        )
