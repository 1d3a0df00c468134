"""A fitted regression's answers, labelled and checked, whichever method made it."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Column, Levels, Point, Seed, Table, Trace
from pymc_quantile.interop.inference_data import groups_of, make_idata
from pymc_quantile.regression import adequacy, pointwise
from pymc_quantile.regression.laws import new_groups
from pymc_quantile.regression.laws.law import Combine, Law, log_density
from pymc_quantile.regression.laws.sight import warn_of_hidden
from pymc_quantile.regression.report import Fit
from pymc_quantile.regression.tables.training import Training
from pymc_quantile.reporting import display, extremes, labels

_FREE_TERMS = 10**7  # pointwise log-likelihoods, or 80 MB, which `.idata` gains by itself
_MOST_TERMS = 5 * 10**7  # LOO thins the draws to keep within these,
_FEWEST_LOO_DRAWS = 200  # but no further than this.
_BAND_DRAWS = 200
_ALL = "(all)"
Groups = Literal["own", "typical", "population"]


class Answers:
    """The part of `QuantileRegression` that its plots and its saving build on."""

    def _set(self, fit: Fit) -> None:
        self._fit: Law = fit.law
        self._axes, self._make_groups, self._lines = fit[1:]
        self._made: Trace | None = None

    @property
    def _idata(self) -> Trace:
        if self._made is None:
            self._made = make_idata(self._make_groups())
        return self._made

    @cached_property
    def description(self) -> dict[str, str]:
        """What printing shows: the method, its assumptions, and the outcome of the fit check."""
        if "fit check" in self._lines:
            return self._lines
        found = self._finding
        line = "none, as the terms leave nothing to check"
        if found is not None:
            line = found.line(any(found.along in s.x.columns for s in self.training.design.smooths))
        return self._lines | {"fit check": line}

    @cached_property
    def _finding(self) -> adequacy.Finding | None:
        with checks.quietly():
            return adequacy.check(self._thinned(40)[0])

    @property
    def _count(self) -> int:
        return math.prod(map(len, self._axes.values()))

    def _thinned(self, most: int) -> tuple[Law, dict[str, Array]]:
        """The law with about this many draws at most, from all chains, and their coordinates."""
        if self._count <= most:
            return self._fit, self._axes
        chains = self._axes["chain"]
        draws = self._axes["draw"]
        step = slice(None, None, -(-len(draws) // max(most // len(chains), 1)))
        kept = np.arange(self._count).reshape(len(chains), -1)[:, step]
        return self._fit.of_draws(kept), {"chain": chains, "draw": draws[step]}

    def _fewer_draws(self) -> Self:
        """Return a copy with enough draws for a band, where all of them would be slow."""
        result = object.__new__(type(self))
        vars(result).update(vars(self))
        result._fit, result._axes = self._thinned(_BAND_DRAWS)
        return result

    def __repr__(self) -> str:
        return display.as_text("QuantileRegression", self.description)

    def _repr_html_(self) -> str:
        return display.as_html("QuantileRegression", self.description, self.summary)

    @property
    def method(self) -> str:
        """Which method made the fit: "robust" or "joint"."""
        return self._fit.method

    @property
    def idata(self) -> Trace:
        """The draws. Up to 10^7 pointwise log-likelihoods are added on first use; see `loo`."""
        training = self.training
        rows = (
            len(training.weights)
            if training.clusters is not None
            else pointwise.repeats(training).sum()
        )
        is_small = rows * self._count <= _FREE_TERMS and training.whole is None
        return self._with_log_likelihood() if is_small else self._idata

    def _with_log_likelihood(self) -> Trace:
        groups = groups_of(self._idata)
        training = self.training
        if "log_likelihood" in groups:
            return self._idata
        (name,) = groups["observed_data"].data_vars
        count = (
            int(pointwise.repeats(training).sum())
            if training.clusters is None
            else len(training.weights)
        )
        if count * _FEWEST_LOO_DRAWS > _MOST_TERMS:
            raise ValueError(
                f"LOO on {count:,} observations would take too much time and memory: the limit is "
                f"{_MOST_TERMS // _FEWEST_LOO_DRAWS:,}. Compare fits to a sample of the rows, or "
                "score `.predict` on rows that you held out."
            )
        if training.clusters is not None:
            values = pointwise.by_cluster(self._fit, self._count)
            axes = self._axes | {"cluster": np.arange(values.shape[1])}
        else:
            law, axes = self._thinned(_MOST_TERMS // count)
            values = pointwise.by_observation(law)
            index = groups["observed_data"]["obs"].values
            axes = axes | ({"obs": index} if count == len(index) else {"repeat": np.arange(count)})
        terms = labels.label(values, str(name), axes).to_dataset()
        self._made = make_idata(groups | {"log_likelihood": terms})
        return self._made

    @property
    def training(self) -> Training:
        """The design, the scaling and the rows that were fitted."""
        return self._fit.training

    @property
    def terms(self) -> list[str]:
        """The coefficients' names, with any intercept first."""
        return self.training.design.shown_terms

    @property
    def reach(self) -> tuple[float, float]:
        """The levels beyond which the rows show too little, and an assumed tail takes over."""
        return self._fit.reach

    def _levels(self, levels: Levels | None, is_used: Array | bool = True) -> Array:
        """`is_used` says which terms' intervals the answer rests on."""
        values = checks.as_levels(checks.DEFAULT_LEVELS if levels is None else levels)
        labels.warn_beyond(values, self.reach)
        if np.any(is_used):
            self._warn_of_thin_levels(values, is_used)
        return values

    def _warn_of_thin_levels(self, levels: Array, is_used: Array | bool) -> None:
        """Levels beyond the reach have a warning of their own."""
        is_within = (levels >= self.reach[0]) & (levels <= self.reach[1])
        of_all = np.zeros(len(self.training.design.terms), bool)
        of_all[: len(self.terms)] = is_used
        self._fit.warn_of_thin_levels(levels[is_within], of_all)

    def _terms_at(self, frame: pd.DataFrame) -> Array:
        """The terms that enter these rows' quantiles."""
        design = self.training.design
        with checks.quietly():
            is_used = design.matrix(frame).any(axis=0)
        return np.append(np.ones(int(design.intercept), bool), is_used)[: len(self.terms)]

    def _rows(self, data: Table | None, groups: Groups = "own") -> tuple[pd.DataFrame, pd.Index]:
        design = self.training.design
        checks.require_choice(groups, "groups", ("own", "typical", "population"))
        if groups != "own" and design.factors:
            frame = new_groups.typical_rows(design, data)
            return frame, self._rows(None)[1] if data is None else getattr(
                data, "index", frame.index
            )
        if data is None:
            self.training.require_rows("An answer without `data`", "Pass the rows as `data`.")
            index = self.training.index
            if index is None:  # Earlier formats did not keep it.
                index = pd.Index(self._idata["observed_data"]["obs"].values)
            return design.frame, index
        frame = design.read(data)
        return frame, data.index if isinstance(data, pd.DataFrame) else frame.index

    def _chosen_terms(self, terms: str | Sequence[str] | None, default: list[str]) -> list[str]:
        """Return the terms with these names, or those of the variables and factors with them."""
        if terms is None:
            return default
        names = [terms] if isinstance(terms, str) else list(terms)
        found = {name: [name] if name in self.terms else self._terms_named(name) for name in names}
        for name in names:
            if not found[name]:
                checks.require_choice(name, "terms", tuple(self.terms))
        return list(dict.fromkeys(term for name in names for term in found[name]))

    def _terms_named(self, name: str) -> list[str]:
        """Return all the terms that a variable enters, or those of one factor of the formula."""
        design = self.training.design
        if name in design.columns:
            return design.terms_of(name)
        return [term for term in self.terms if name in (term, re.sub(r"\[[^][]*\]", "", term))]

    def _label(self, values: Array, name: str, **last: Any) -> xr.DataArray:
        return labels.label(values, name, self._axes | {k: np.asarray(v) for k, v in last.items()})

    def coefficients(self, levels: Levels | None = None) -> xr.DataArray:
        """beta(level), with dims (chain, draw, level, term).

        For a robust fit they are each level's own plane, and may cross where `quantile` does not.
        For a joint fit they are the least-squares plane of each quantile over the training rows,
        which is the quantile itself unless it had to bend to avoid crossing.
        """
        asked = self._levels(levels)
        values = self._fit.coefficients(asked)[..., : len(self.terms)]
        return self._label(values, "coefficient", level=asked, term=self.terms)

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
        for them together. A small `p_value` means that the slopes change with the level.
        """
        chosen = self._chosen_terms(terms, self.terms[self.training.design.intercept :])
        asked = self._levels(np.unique(checks.as_levels(levels)), np.isin(self.terms, chosen))
        if len(asked) < 2 or not chosen:
            raise ValueError("Comparing slopes needs a slope and at least two different `levels`.")
        if self._fit.has_equal_slopes:
            raise ValueError('This fit assumes equal slopes. To test them, use slopes="varying".')
        sets = {term: [term] for term in chosen} | ({_ALL: chosen} if len(chosen) > 1 else {})
        steps = np.diff(np.eye(len(asked)), axis=0)
        found = self._fit.tests(asked, [self._hypothesis(steps, terms) for terms in sets.values()])
        return pd.DataFrame(found, pd.Index(list(sets), name="term"))

    def _hypothesis(self, of_levels: Array, terms: list[str]) -> Array:
        """That these sums over the levels are zero for each of the terms."""
        count = len(self.training.design.terms)
        of_terms = np.eye(count)[[self.terms.index(term) for term in terms]]
        return np.kron(of_levels, of_terms).reshape(-1, of_levels.shape[1], count)

    def summary(
        self, levels: Levels | None = None, *, ci_prob: float = 0.9, point: Point = "mean"
    ) -> pd.DataFrame:
        """For each level and term: mean, sd, the interval (`lower`, `upper`), ESS and R-hat.

        Robust draws are independent, so their ESS is their number, and their R-hat is one.
        `point` is as for `summarize`.
        """
        return labels.with_diagnostics(
            self.coefficients(levels), ci_prob, self._fit.has_independent_draws, point
        )

    def quantile(
        self, levels: Levels | None = None, data: Table | None = None, *, groups: Groups = "own"
    ) -> xr.DataArray:
        """Conditional quantiles, with dims (chain, draw, obs, level). They never cross.

        With varying effects, `groups` says whose: each row's "own" group's, whether seen or new;
        those of a "typical" group, whose effects are zero; or the "population"'s, all groups mixed.
        """
        _refuse_swap("quantile(levels, data)", levels, data)
        frame, index = self._rows(data, groups)
        asked = self._levels(levels, self._terms_at(frame))
        values = self._quantiles(frame, asked, groups)
        self._warn_of_hidden(frame, asked, values.mean(axis=0))
        return self._label(values, "quantile", obs=index, level=asked)

    def shortfall(
        self,
        levels: Levels,
        data: Table | None = None,
        *,
        tail: extremes.Tail = "upper",
        groups: Groups = "own",
    ) -> xr.DataArray:
        """Each row's mean response above its quantiles, with dims (chain, draw, obs, level).

        With `tail="lower"` it is the mean below them. It warns if that is infinite in some draws.
        """
        _refuse_swap("shortfall(levels, data)", levels, data)
        frame, index = self._rows(data, groups)
        asked = self._levels(levels, self._terms_at(frame))
        side = 1 if extremes.is_upper(tail) else -1
        if np.any(self.training.sides == side):
            checks.warn(f"Censoring hides the far {tail} tail, so the shortfall assumes one.")
        values = extremes.shortfall(lambda at: self._quantiles(frame, at, groups), asked, tail)
        return self._label(values, "shortfall", obs=index, level=asked)

    def return_level(
        self,
        periods: Column,
        data: Table | None = None,
        *,
        rate: float = 1,
        tail: extremes.Tail = "upper",
        groups: Groups = "own",
    ) -> xr.DataArray:
        """The value that rows like each of these pass once in so many `periods`.

        A period has `rate` rows. The dims are (chain, draw, obs, period).
        """
        periods, levels = extremes.return_levels(periods, rate, tail)
        return extremes.by_period(self.quantile(levels, data, groups=groups), periods)

    def _quantiles(self, frame: pd.DataFrame, levels: Array, groups: Groups) -> Array:
        if self._mixes(groups):
            return new_groups.mixed_quantile(self._fit, frame, levels)
        return self._fit.quantile(frame, levels)

    def predict(
        self, data: Table | None = None, levels: Levels | None = None, *, groups: Groups = "own"
    ) -> pd.DataFrame:
        """Posterior mean quantiles: a row for each row of `data`, and a column for each level."""
        _refuse_swap("predict(data, levels)", levels, data)
        asked = self._levels(levels, False)
        frame, index = self._rows(data, groups)
        if self._mixes(groups):
            values = new_groups.mixed_quantile(self._thinned(100)[0], frame, asked).mean(axis=0)
        else:
            values = self._fit.mean_quantile(frame, asked)
        if groups == "own" and data is not None:
            new_groups.warn_of_new_groups(self.training.design, frame)
        self._warn_of_hidden(frame, asked, values)
        return pd.DataFrame(values, index, pd.Index(asked, name="level"))

    def _warn_of_hidden(self, frame: pd.DataFrame, levels: Array, quantiles: Array) -> None:
        if self.training.sides.any() and quantiles.size:
            warn_of_hidden(levels, quantiles, *self._fit.horizons(frame))

    def _mixes(self, groups: Groups) -> bool:
        return groups == "population" and bool(self.training.design.factors)

    def _evaluate(
        self, law: Law, frame: pd.DataFrame, y: Array, how: Combine, groups: Groups
    ) -> Array:
        if self._mixes(groups):
            return new_groups.mixed_values(law, frame, y, how)
        return law.evaluate(frame, y, how)

    def _at_values(
        self, name: str, y: Column, data: Table | None, groups: Groups, how: Combine
    ) -> xr.DataArray:
        _refuse_swap(f"{name}(y, data)", y, data)
        points = checks.as_numbers(np.atleast_1d(y), "y")
        frame, index = self._rows(data, groups)
        values = self._evaluate(self._fit, frame, points, how, groups)
        return self._label(values, name, obs=index, y=points)

    def cdf(self, y: Column, data: Table | None = None, *, groups: Groups = "own") -> xr.DataArray:
        """P(Y <= y) for each row, with dims (chain, draw, obs, y)."""
        return self._at_values("cdf", y, data, groups, lambda z, *_: expit(z))

    def exceedance(
        self, y: Column, data: Table | None = None, *, groups: Groups = "own"
    ) -> xr.DataArray:
        """P(Y > y) for each row, with dims (chain, draw, obs, y)."""
        return self._at_values("exceedance", y, data, groups, lambda z, *_: expit(-z))

    def pdf(self, y: Column, data: Table | None = None, *, groups: Groups = "own") -> xr.DataArray:
        """The density for each row, without any point masses, with dims (chain, draw, obs, y)."""
        return self._at_values(
            "pdf", y, data, groups, lambda z, slope, _: np.exp(log_density(z, slope))
        )

    def sample_predictive(
        self, data: Table | None = None, *, groups: Groups = "own", random_seed: Seed = None
    ) -> xr.DataArray:
        """One new response for each draw and row, with dims (chain, draw, obs), not rounded."""
        frame, index = self._rows(data, groups)
        if self._mixes(groups):
            frame = new_groups.in_new_groups(self.training.design, frame)
        levels = checks.as_generator(random_seed).uniform(2**-53, 1, (self._count, len(frame), 1))
        values = self._fit.quantile(frame, levels)
        return self._label(values, self.training.design.response, obs=index)

    def loo(self, **kwargs: Any) -> Any:
        """`arviz.loo`, leaving out an observation or a cluster at a time. It adds to `.idata`.

        Clusters are left out by fitting again. With many rows, it takes only some of the draws.
        """
        import arviz as az

        self.training.require_rows("LOO")
        return az.loo(self._with_log_likelihood(), **kwargs)


def _refuse_swap(call: str, numbers: object, data: object) -> None:
    """`quantile` takes its levels first, and `predict` its table."""
    has_columns = isinstance(numbers, dict) or hasattr(numbers, "columns")
    is_numbers = isinstance(data, float | list | tuple) or getattr(data, "ndim", None) in (0, 1)
    if is_numbers or (has_columns and (data is None and "(y" not in call)):
        raise TypeError(
            f"The order of the arguments is {call}, where `data` is a table. They look swapped: "
            "swap them back, or pass them by name."
        )
