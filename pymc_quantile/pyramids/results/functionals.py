"""Functionals of a posterior distribution: quantiles, probabilities, means and inequality (§9.6).

Each is a function of the quantile function Q, and is computed in every draw. The mean is the
integral of Q, and the Lorenz curve is L(u) = (integral of Q up to u) / mean.
"""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.common.checks import as_levels, as_numbers, warn
from pymc_quantile.common.types import Array, Column, Levels, Point
from pymc_quantile.pyramids.maths import integrals
from pymc_quantile.pyramids.maths.derived_bases import SplicedBase
from pymc_quantile.pyramids.maths.drawn_base import DrawnBase
from pymc_quantile.pyramids.maths.draws import Base, PyramidDraws
from pymc_quantile.pyramids.maths.empirical import EmpiricalBase
from pymc_quantile.pyramids.maths.tree import pad
from pymc_quantile.pyramids.results import contradiction
from pymc_quantile.pyramids.results.record import PosteriorRecord, check_levels, labelled
from pymc_quantile.reporting import extremes, labels

_OF_SAMPLES = EmpiricalBase, SplicedBase, DrawnBase  # the bases whose tails are assumed
_HEAVY_SHAPE = 0.7  # about a standard error below one, where a Pareto tail's mean ends
_ASSUMED_SHARE = 0.101  # of the mass, beyond the data, from which the mean is mostly assumption
_NEGLIGIBLE = 1e-6  # of the mass, which cannot move a Lorenz curve


def quantile(fit: PosteriorRecord, levels: Levels | None) -> xr.DataArray:
    """Return the quantiles at these levels, and warn of any that the data do not support."""
    levels = as_levels(fit.default_levels if levels is None else levels)
    check_levels(fit, levels)
    return labelled(fit, fit.draws.quantile(levels), "quantile", level=levels)


def cdf(fit: PosteriorRecord, x: Column) -> xr.DataArray:
    """Return P(Y <= x) at these values."""
    x = as_numbers(np.atleast_1d(x), "x")
    shares = fit.draws.cdf(x)
    levels = shares.mean(axis=0)
    contradiction.warn_of_levels(fit.contradicted, fit.draws.rows, levels, fit.pyramid_labels)
    return labelled(fit, shares, "cdf", x=x)


def pdf(fit: PosteriorRecord, x: Column) -> xr.DataArray:
    """Return the density of the continuous part at these values."""
    x = as_numbers(np.atleast_1d(x), "x")
    return labelled(fit, fit.draws.pdf(x), "pdf", x=x)


def summary(
    fit: PosteriorRecord, levels: Levels | None, ci_prob: float, point: Point
) -> pd.DataFrame:
    """Return the table of the quantiles at these levels, with their diagnostics."""
    if fit.worst is None or len(fit.draws.rows) == 1:
        return labels.with_diagnostics(quantile(fit, levels), ci_prob, fit.is_independent, point)
    # With many rows, one level at a time bounds the memory.
    asked = as_levels(fit.default_levels if levels is None else levels)
    tables = [
        labels.summarize(quantile(fit, level), ci_prob=ci_prob, point=point) for level in asked
    ]
    by_row = np.arange(len(asked) * len(tables[0])).reshape(len(asked), -1).T.ravel()
    ess, r_hat = fit.worst
    return pd.concat(tables).iloc[by_row].assign(ess_bulk=ess, r_hat=r_hat)


def shortfall(fit: PosteriorRecord, levels: Levels, tail: extremes.Tail) -> xr.DataArray:
    """Return the mean of the values in this tail, beyond each level's quantile."""
    levels = as_levels(levels)
    check_levels(fit, levels)
    values = extremes.shortfall(fit.draws.quantile, levels, tail)
    return labelled(fit, values, "shortfall", level=levels)


def mean(fit: PosteriorRecord) -> xr.DataArray:
    """Return the distribution's mean, tails included."""
    return labelled(fit, _partial_means(fit, np.ones(0)), "mean")


def lorenz(fit: PosteriorRecord, levels: Levels) -> xr.DataArray:
    """Return the Lorenz curve at these levels."""
    levels = as_levels(levels, closed=True)
    _require_nonnegative(fit)
    totals = _partial_means(fit, levels)
    with np.errstate(invalid="ignore"):
        shares = totals[..., :-1] / totals[..., -1:]
    # Where the mean is infinite, the very top holds everything.
    shares = np.where(np.isposinf(totals[..., -1:]), levels == 1, shares)
    return labelled(fit, shares, "lorenz", level=levels)


def gini(fit: PosteriorRecord) -> xr.DataArray:
    """Return the Gini index, which is 1 in any draw that has no mean."""
    _require_nonnegative(fit)
    means = _partial_means(fit, np.ones(0))
    with np.errstate(invalid="ignore"):
        index = fit.draws.by_pyramid(integrals.gini_numerator) / means
    return labelled(fit, np.where(np.isposinf(means), 1.0, index), "gini")


def quantile_density_range(fit: PosteriorRecord) -> xr.DataArray:
    """Return the least and the greatest slope of the pyramid's own Q, over its cells."""

    def extreme_slopes(draws: PyramidDraws) -> Array:
        slopes = np.diff(pad(draws.knots)) / np.diff(pad(draws.levels))
        return np.stack([slopes.min(axis=-1), slopes.max(axis=-1)], axis=-1)[:, draws.rows]

    ends = fit.draws.by_pyramid(extreme_slopes)
    return labelled(fit, ends, "quantile_density", extreme=np.array(["min", "max"]))


def _partial_means(fit: PosteriorRecord, levels: Array) -> Array:
    """Return the integrals of Q up to these levels and then to 1. It warns if a tail rules them."""
    totals = fit.draws.by_pyramid(partial(integrals.partial_means, levels=np.append(levels, 1.0)))
    infinite = np.mean(~np.isfinite(totals[..., -1]))
    if infinite == 1:
        raise ValueError(
            "The mean is infinite or undefined: a tail is too heavy. Use quantiles instead."
        )
    if infinite:
        warn(f"The mean is infinite or undefined in {infinite:.1%} of the draws.")
    contradiction.warn_of_any(fit.contradicted, fit.draws.rows)
    bases = [base for base in fit.draws.bases if isinstance(base, _OF_SAMPLES)]
    if not infinite and any(map(_is_heavy, bases)):
        warn("A tail is so heavy that the mean may be infinite. Quantiles are safer.")
    if bases and fit.reach[0] + 1 - fit.reach[1] > _ASSUMED_SHARE:
        warn("Over 10% of the distribution is an assumed tail, and the mean rests on it.")
    return totals


def _is_heavy(base: Base) -> bool:
    """Return whether an unbounded tail has a shape near that at which its mean ends."""
    if isinstance(base, DrawnBase):
        return bool(np.any(np.isinf(base.bounds) & (base.by_draw[..., 1].mean(0) > _HEAVY_SHAPE)))
    if not isinstance(base, EmpiricalBase):
        return False
    shapes = base.tails[:, 1] if base.by_draw is None else base.by_draw[..., 1].mean(axis=0)
    is_open = (base.tails[:, 0] > 0) & np.isinf(base.tails[:, 2])
    return bool(np.any(is_open & (shapes > _HEAVY_SHAPE)))


def _require_nonnegative(fit: PosteriorRecord) -> None:
    """Raise a ValueError if the distribution has more than a trace of mass below zero."""
    if (negative := fit.draws.cdf(np.array([-1e-300])).mean()) > _NEGLIGIBLE:
        raise ValueError(
            f"The distribution puts {negative:.2g} of its mass on negative values. A "
            "Lorenz curve needs none: fit values that are not negative, or use such a `base`."
        )
