"""The result of `fit_regression`. It documents each answer, and leaves the work to a function."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import xarray as xr

from pymc_quantile.common.types import (
    Array,
    Axes,
    Column,
    Levels,
    Pickled,
    Point,
    Seed,
    Table,
    Trace,
)
from pymc_quantile.interop import storage
from pymc_quantile.interop.inference_data import groups_of
from pymc_quantile.regression import saving
from pymc_quantile.regression.answers import (
    averages,
    coefficients,
    hypotheses,
    pointwise,
    predictions,
)
from pymc_quantile.regression.answers.arguments import Groups, TermNames
from pymc_quantile.regression.answers.fitted import Fit
from pymc_quantile.regression.plots import calibration as calibration_plots
from pymc_quantile.regression.plots import quantiles as quantile_plots
from pymc_quantile.regression.plots import terms as term_plots
from pymc_quantile.regression.robust.process import QuantileProcess
from pymc_quantile.regression.tables.training import Training
from pymc_quantile.reporting import display, extremes, labels

if TYPE_CHECKING:
    import arviz as az

    from pymc_quantile.pyramids.results.posterior import QuantilePosterior


class QuantileRegression:
    """Draws of every conditional quantile, from `fit_regression`.

    Methods return DataArrays in the data's units, with dims (chain, draw, ...). Their `data` is a
    table with the formula's covariates, and defaults to the training rows. Plots return their Axes,
    and pass `ci_prob` and Matplotlib's line options through.

    Examples
    --------
    >>> fit = pq.fit_regression("foodexp ~ income", pq.datasets.engel(), random_seed=1)
    >>> bounds = fit.predict({"income": [500, 2000]}, [0.1, 0.9])
    """

    def __init__(
        self,
        idata: Trace,
        training: Training,
        floor: Array | QuantileProcess,
        description: dict[str, str],
    ) -> None:
        """Make a result from its parts, as the first releases did. Prefer `fit_regression`.

        `floor` is that of the joint model's link. A robust fit gives its quantile process instead.
        """
        from pymc_quantile.legacy.pickles import law_of

        self._fit = Fit.of(law_of(idata, training, floor), groups_of(idata), description)

    @classmethod
    def _of(cls, fit: Fit) -> "QuantileRegression":
        """Return the result that wraps this record."""
        result = cls.__new__(cls)
        result._fit = fit
        return result

    def __repr__(self) -> str:
        return display.as_text("QuantileRegression", self.description)

    def _repr_html_(self) -> str:
        return display.as_html("QuantileRegression", self.description, self.summary)

    # What was fitted

    @property
    def description(self) -> dict[str, str]:
        """What printing shows: the method, its assumptions, and the outcome of the fit check."""
        return self._fit.description

    @property
    def method(self) -> str:
        """The method that made the fit: "robust" or "joint"."""
        return self._fit.law.method

    @property
    def idata(self) -> Trace:
        """The draws, for ArviZ. Up to 10^7 pointwise log-likelihoods are added on first use.

        `coefficient` is in the data's units, as are the groups' effects. The other parameters
        describe the standardised data.
        """
        if pointwise.is_cheap(self._fit):
            pointwise.add_log_likelihood(self._fit)
        return self._fit.trace

    @property
    def training(self) -> Training:
        """The design, the scaling and the rows that were fitted."""
        return self._fit.training

    @property
    def terms(self) -> list[str]:
        """The coefficients' names, with any intercept first."""
        return self._fit.terms

    @property
    def reach(self) -> tuple[float, float]:
        """The range of levels that the rows support. Beyond it, an assumed tail takes over."""
        return self._fit.law.reach

    # Terms

    def summary(
        self, levels: Levels | None = None, *, ci_prob: float = 0.9, point: Point = "mean"
    ) -> pd.DataFrame:
        """Return a table of the coefficients: mean, sd, `lower` and `upper`, ESS and R-hat.

        It has a row for each level and term. Robust draws are independent, so their ESS is their
        number, and their R-hat is one. `point` is as for `summarize`.
        """
        is_independent = self._fit.law.has_independent_draws
        return labels.with_diagnostics(self.coefficients(levels), ci_prob, is_independent, point)

    def coefficients(self, levels: Levels | None = None) -> xr.DataArray:
        """Return the draws of beta(level), with dims (chain, draw, level, term).

        For a robust fit they are each level's regression quantile, and may cross where `quantile`
        does not. For a joint fit they are the least-squares fit to each quantile over the training
        rows, which is the quantile itself unless it had to bend to avoid crossing.
        """
        return coefficients.coefficients(self._fit, levels)

    def slope_difference(self, low: float, high: float) -> xr.DataArray:
        """Return the draws of beta(high) - beta(low), with dims (chain, draw, term)."""
        difference = self.coefficients([low, high]).diff("level")
        return difference.squeeze("level", drop=True).rename("difference")

    def group_effects(
        self, factor: str | None = None, levels: Levels | None = None
    ) -> xr.DataArray:
        """Return how far each group's coefficients lie from the common ones.

        The dims are (chain, draw, group, level, term). `factor` is the column after the bar.
        """
        return coefficients.group_effects(self._fit, factor, levels)

    def curve(
        self, x: str, levels: Levels | None = None, *, values: Column | None = None
    ) -> xr.DataArray:
        """Return how each quantile changes along the column `x`, about its mean over the rows.

        The dims are (chain, draw, level, x), at the given `values` or across the column's range.
        Under `s(x, by=g)`, a dim `by` comes before `level`. Other columns are held as in
        `plot_quantiles`, which matters only if they interact with `x`.
        """
        return coefficients.curve(self._fit, x, levels, values)

    # The distribution at each row

    def predict(
        self, data: Table | None = None, levels: Levels | None = None, *, groups: Groups = "own"
    ) -> pd.DataFrame:
        """Return the posterior mean quantiles of these rows, with a column for each level.

        In a robust fit, draws that lie very far from the others are winsorised.
        """
        return predictions.predict(self._fit, data, levels, groups)

    def quantile(
        self, levels: Levels | None = None, data: Table | None = None, *, groups: Groups = "own"
    ) -> xr.DataArray:
        """Return conditional quantiles, with dims (chain, draw, obs, level). They never cross.

        With varying effects, `groups` says whose: each row's "own" group's, whether seen or new;
        those of a "typical" group, whose effects are zero; or the "population"'s, all groups mixed.
        """
        return predictions.quantile(self._fit, levels, data, groups)

    def shortfall(
        self,
        levels: Levels,
        data: Table | None = None,
        *,
        tail: extremes.Tail = "upper",
        groups: Groups = "own",
    ) -> xr.DataArray:
        """Return the mean response above each quantile, with dims (chain, draw, obs, level).

        With `tail="lower"` it is the mean below it. It warns if that is infinite in some draws.
        """
        return predictions.shortfall(self._fit, levels, data, tail, groups)

    def return_level(
        self,
        periods: Column,
        data: Table | None = None,
        *,
        rate: float = 1,
        tail: extremes.Tail = "upper",
        groups: Groups = "own",
    ) -> xr.DataArray:
        """Return the value that rows like each of these pass once in so many `periods`.

        A period has `rate` rows. The dims are (chain, draw, obs, period).
        """
        periods, levels = extremes.return_levels(periods, rate, tail)
        return extremes.by_period(self.quantile(levels, data, groups=groups), periods)

    def cdf(self, y: Column, data: Table | None = None, *, groups: Groups = "own") -> xr.DataArray:
        """Return P(Y <= y) for each row, with dims (chain, draw, obs, y)."""
        return predictions.at_values(self._fit, "cdf", y, data, groups)

    def exceedance(
        self, y: Column, data: Table | None = None, *, groups: Groups = "own"
    ) -> xr.DataArray:
        """Return P(Y > y) for each row, with dims (chain, draw, obs, y)."""
        return predictions.at_values(self._fit, "exceedance", y, data, groups)

    def pdf(self, y: Column, data: Table | None = None, *, groups: Groups = "own") -> xr.DataArray:
        """Return each row's density, without any point masses, with dims (chain, draw, obs, y)."""
        return predictions.at_values(self._fit, "pdf", y, data, groups)

    def centile(
        self, data: Table | None = None, *, z_score: bool = False, groups: Groups = "own"
    ) -> xr.DataArray:
        """Return the level at which each row's own response lies, with dims (chain, draw, obs).

        `data` must hold the response too. A value on a point mass gets the middle of that mass's
        levels. So does a censored one, of those that it may have. Rows with missing values are
        dropped. With `z_score`, levels become standard normal scores. Many rows get only some of
        the draws.
        """
        return predictions.centile(self._fit, data, z_score, groups)

    def sample_predictive(
        self, data: Table | None = None, *, groups: Groups = "own", random_seed: Seed = None
    ) -> xr.DataArray:
        """Draw a new, unrounded response for each draw and row, with dims (chain, draw, obs)."""
        return predictions.sample_predictive(self._fit, data, groups, random_seed)

    # Averages over rows

    def effect(
        self,
        variable: str,
        levels: Levels | None = None,
        *,
        values: Sequence[object] | None = None,
        data: Table | None = None,
    ) -> xr.DataArray:
        """Return a variable's average effect on each quantile, with dims (chain, draw, level).

        It goes through all the terms that the `variable` enters. It compares two `values`, or a
        binary variable's own two. For any other number it is the slope, per unit. With more values
        or categories, each is compared with the first, on a last dim `contrast`. The average is
        over the training rows, or over `data` for a subgroup.
        """
        return averages.effect(self._fit, variable, levels, values, data)

    def marginal(
        self, values: Mapping[str, Column] | None = None, *, data: Table | None = None
    ) -> "QuantilePosterior":
        """Return the response's distribution over the rows, with these covariates set to `values`.

        The rows are the training rows, or `data`. Draw s comes from the fit's draw s, so results of
        one fit can be subtracted or compared.
        """
        return averages.marginal(self._fit, values, data)

    # Tests and scores

    def test(self, terms: TermNames, levels: Levels | None = None) -> pd.DataFrame:
        """Test that these terms, or all of a variable's, are zero, as a nested `anova` does.

        There is a row for each level, and if there are several a last row "(any)", which asks
        whether the terms matter at any of them.
        """
        return hypotheses.zero_terms(self._fit, terms, levels)

    def equal_slopes(
        self, levels: Levels = hypotheses.TESTED_LEVELS, *, terms: TermNames | None = None
    ) -> pd.DataFrame:
        """Test that slopes are the same at all these levels, as quantreg's `anova` does.

        There is a row for each of the `terms`, by default all but the intercept, and a row "(all)"
        for them together. A small `p_value` means that the slopes change with the level.
        """
        return hypotheses.equal_slopes(self._fit, levels, terms)

    def score(
        self, data: Table, levels: Levels | None = None, *, groups: Groups = "own"
    ) -> pd.DataFrame:
        """Return how well each level predicts these rows, which must hold the response.

        `loss` is the mean check loss of `predict`, and `se` its standard error. `share_below`
        should be near the level. `skill` is the share of the loss of the training responses' own
        quantile that the covariates save. Rows keep their sampling design, as in `effect`, and
        those with missing values are dropped.
        """
        return averages.score(self._fit, data, levels, groups)

    def loo(self, **kwargs: Any) -> "az.ELPDData":
        """Return `arviz.loo`, leaving out an observation or a cluster at a time.

        It adds the log-likelihoods to `.idata`. Clusters are left out by fitting again. With many
        rows, it takes only some of the draws.
        """
        import arviz as az

        self.training.require_rows("LOO")
        pointwise.add_log_likelihood(self._fit)
        return az.loo(self._fit.trace, **kwargs)

    # Plots

    def plot_coefficients(
        self,
        levels: Levels | None = None,
        *,
        terms: TermNames | None = None,
        least_squares: bool = False,
        simultaneous: bool | Literal["both"] = False,
        ax: "term_plots.Panels | None" = None,
        **style: Any,
    ) -> term_plots.Panels:
        """Plot beta(level) with a band, in a panel for each term. `ax` holds one Axes a term.

        `least_squares=True` adds the coefficient of the mean's regression as a line. The band holds
        each level's coefficient, or with `simultaneous=True` whole curves; "both" draws the two.
        """
        style["simultaneous"] = simultaneous
        return term_plots.plot_coefficients(self._fit, levels, terms, least_squares, ax, style)

    def plot_effect(
        self,
        variable: str,
        levels: Levels | None = None,
        *,
        values: Sequence[object] | None = None,
        data: Table | None = None,
        ax: "Axes | None" = None,
        **style: Any,
    ) -> Axes:
        """Plot `effect` against the level, with a band for each contrast."""
        return term_plots.plot_effect(self._fit, variable, levels, values, data, ax, style)

    def plot_curve(
        self, x: str, levels: Levels | None = None, *, ax: "Axes | None" = None, **style: Any
    ) -> Axes:
        """Plot `curve` with bands: by default the median's for each `by`, or else three levels'."""
        return term_plots.plot_curve(self._fit, x, levels, ax, style)

    def plot_groups(
        self,
        factor: str | None = None,
        level: float = 0.5,
        *,
        term: str | None = None,
        ci_prob: float = 0.9,
        ax: "Axes | None" = None,
        **style: Any,
    ) -> Axes:
        """Plot the groups' effects on one `term` at one level, in order, each with its interval."""
        return term_plots.plot_groups(self._fit, factor, level, term, ci_prob, ax, style)

    def plot_quantiles(
        self,
        x: str | None = None,
        levels: Levels | None = None,
        *,
        at: Mapping[str, object] | None = None,
        groups: Groups = "own",
        ax: "Axes | None" = None,
        **style: Any,
    ) -> Axes:
        """Plot fitted quantile curves over the data, along the numeric column `x`.

        Up to three levels get bands. More make a centile chart, whose lines are named at their
        ends. Other columns are held at their median or commonest value, or as given in the dict
        `at`. Varying effects are those of a new group, or of the one in `at`. For a reference chart
        of all groups together, pass `groups="population"`.
        """
        return quantile_plots.plot_quantiles(self._fit, x, levels, at or {}, groups, ax, style)

    def plot_surface(
        self,
        x: str,
        z: str,
        level: float = 0.5,
        *,
        at: Mapping[str, object] | None = None,
        ax: "Axes | None" = None,
        **style: Any,
    ) -> Axes:
        """Plot contours of one posterior mean quantile over two columns, with the rows as dots.

        Other columns are held at their median or commonest value, or as given in the dict `at`, in
        a typical group. Places far from any row are left blank. Options pass to `contourf`.
        """
        return quantile_plots.plot_surface(self._fit, x, z, level, at or {}, ax, style)

    def plot_tail(
        self,
        tail: extremes.Tail = "upper",
        *,
        at: Mapping[str, object] | None = None,
        groups: Groups = "own",
        **style: Any,
    ) -> Axes:
        """Plot one row's far quantiles with a band, with 0.9, 0.99 and 0.999 evenly spaced.

        That row has each column's median or commonest value, or those in the dict `at`, and a
        typical group. The points are the responses, shifted and scaled to it by the fit.
        """
        return quantile_plots.plot_tail(self._fit, tail, at or {}, groups, style)

    def plot_calibration(
        self,
        along: str | None = None,
        *,
        data: Table | None = None,
        groups: Groups = "own",
        **style: Any,
    ) -> Axes:
        """Plot how often the responses fall below each fitted quantile, against chance.

        There is a line for each fifth of the rows `along` a numeric column, or "the fitted median".
        A robust fit is right for all rows together by construction, so it is by default shown along
        the direction in which it strays most. With censored rows the share is Kaplan and Meier's,
        for all rows together, and the plot ends where the data do. Held-out `data` bring the
        columns that the fit named for its design and its censoring.
        """
        return calibration_plots.plot_calibration(self._fit, along, data, groups, style)

    # Saving

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file, for `pq.load`. It includes the formula's training columns."""
        self.training.design.require_saveable()
        storage.write(path, saving.to_record(self._fit))

    def __reduce__(self) -> Pickled:
        return unpickle, tuple(saving.to_record(self._fit))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Read a pickle of the first two releases, which held the object's own attributes."""
        from pymc_quantile.legacy.pickles import read_state

        self._fit = Fit.of(*read_state(state))


def from_record(record: storage.Record, *, is_trusted: bool) -> QuantileRegression:
    """Return the result that a record holds. Only one that `is_trusted` may run code."""
    return QuantileRegression._of(saving.from_record(record, is_trusted=is_trusted))


def unpickle(*fields: Any) -> QuantileRegression:
    """Rebuild a result from its record's fields. Pickles name this function, so it must stay."""
    return from_record(storage.Record(*fields), is_trusted=True)
