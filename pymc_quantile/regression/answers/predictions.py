"""The response's distribution at given rows: quantiles, probabilities, centiles and new draws."""

from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Column, Levels, Seed, Table
from pymc_quantile.regression.answers.arguments import (
    Groups,
    mixes_groups,
    read_levels,
    read_rows,
    refuse_swap,
    terms_at,
)
from pymc_quantile.regression.answers.fitted import Fit
from pymc_quantile.regression.answers.responses import Responses, unknown_censoring
from pymc_quantile.regression.laws import new_groups
from pymc_quantile.regression.laws.censoring_limits import warn_of_unidentified
from pymc_quantile.regression.laws.law import Combine, log_density
from pymc_quantile.regression.tables.index import is_plain
from pymc_quantile.reporting import extremes

_MIXED_DRAWS = 100  # are enough for the posterior mean of the population's quantiles
_MOST_CENTILES = 6 * 10**6  # Draws are thinned to keep draws times rows within this,
_FEWEST_DRAWS = 20  # but no further than this.
_MIXED_COST = 20  # times fewer draws are kept for the whole population's centiles
_FUNCTIONS: dict[str, Combine] = {
    "cdf": lambda logits, *_: special.expit(logits),
    "exceedance": lambda logits, *_: special.expit(-logits),
    "pdf": lambda logits, slopes, _: np.exp(log_density(logits, slopes)),
}


def quantile(fit: Fit, levels: Levels | None, data: Table | None, groups: Groups) -> xr.DataArray:
    """Return the draws of conditional quantiles, with dims (chain, draw, obs, level)."""
    refuse_swap("quantile(levels, data)", levels, data)
    frame, index = read_rows(fit, data, groups)
    asked = read_levels(fit, levels, terms_at(fit, frame))
    values = _quantiles(fit, frame, asked, groups)
    _warn_if_unidentified(fit, frame, asked, values.mean(axis=0))
    return fit.label(values, "quantile", obs=index, level=asked)


def predict(fit: Fit, data: Table | None, levels: Levels | None, groups: Groups) -> pd.DataFrame:
    """Return the posterior mean quantiles, as a table with a column for each level."""
    refuse_swap("predict(data, levels)", levels, data)
    asked = read_levels(fit, levels, is_used=False)
    frame, index = read_rows(fit, data, groups)
    values = mean_quantiles(fit, frame, asked, groups)
    return pd.DataFrame(values, index, pd.Index(asked, name="level"))


def mean_quantiles(fit: Fit, frame: pd.DataFrame, levels: Array, groups: Groups) -> Array:
    """Return the posterior mean quantiles (row, level) of rows that have been read."""
    if mixes_groups(fit, groups):
        values = _quantiles(fit.thinned(_MIXED_DRAWS), frame, levels, groups).mean(axis=0)
    else:
        values = fit.law.mean_quantile(frame, levels)
    if groups == "own" and frame is not fit.design.frame:
        new_groups.warn_of_new_groups(fit.design, frame)
    _warn_if_unidentified(fit, frame, levels, values)
    return values


def shortfall(
    fit: Fit, levels: Levels, data: Table | None, tail: extremes.Tail, groups: Groups
) -> xr.DataArray:
    """Return the mean response beyond each quantile, with dims (chain, draw, obs, level)."""
    refuse_swap("shortfall(levels, data)", levels, data)
    frame, index = read_rows(fit, data, groups)
    asked = read_levels(fit, levels, terms_at(fit, frame))
    side = 1 if extremes.is_upper(tail) else -1
    if np.any(fit.training.sides == side):
        checks.warn(f"The far {tail} tail is censored, so the shortfall assumes one.")
    values = extremes.shortfall(lambda at: _quantiles(fit, frame, at, groups), asked, tail)
    return fit.label(values, "shortfall", obs=index, level=asked)


def at_values(
    fit: Fit,
    name: Literal["cdf", "exceedance", "pdf"],
    y: Column,
    data: Table | None,
    groups: Groups,
) -> xr.DataArray:
    """Return the function with this `name` at the values `y`, with dims (chain, draw, obs, y)."""
    refuse_swap(f"{name}(y, data)", y, data)
    points = checks.as_numbers(np.atleast_1d(y), "y")
    frame, index = read_rows(fit, data, groups)
    values = _evaluate(fit, frame, points, _FUNCTIONS[name], groups)
    return fit.label(values, name, obs=index, y=points)


def cdf_at(fit: Fit, frame: pd.DataFrame, y: Array, groups: Groups) -> Array:
    """Return the CDF (draw, row, point) at each row's own values `y` (row, point)."""
    return _evaluate(fit, frame, y, _FUNCTIONS["cdf"], groups)


def centile(fit: Fit, data: Table | None, z_score: bool, groups: Groups) -> xr.DataArray:
    """Return the level or the z-score of each row's own response, with dims (chain, draw, obs)."""
    frame, index, y, sides, _ = Responses.of(fit, data, groups)
    most = _MOST_CENTILES // (_MIXED_COST if mixes_groups(fit, groups) else 1)
    thinned = fit.thinned(max(most // max(len(y), 1), _FEWEST_DRAWS))
    # Where the CDF has jumps, it is averaged over the two sides of the response.
    ends = np.column_stack([np.nextafter(y, -np.inf), y] if len(fit.law.cuts) else [y])
    values = _evaluate(
        thinned, frame, ends, lambda logits, *_: special.expit(logits).mean(axis=-1), groups
    )
    if sides is None:
        checks.warn(f"{unknown_censoring(fit.training)} All are taken as seen.")
    elif sides.any():
        values = np.where(sides == 0, values, (values + (sides > 0)) / 2)
        checks.warn(
            f"{np.count_nonzero(sides):,} of the rows are censored, so each has the middle of the "
            "levels at which its response may lie."
        )
    _warn_of_far_rows(values.mean(axis=0), fit.law.reach)
    if z_score:
        special.ndtri(values.clip(1e-15, 1 - 1e-15, out=values), out=values)
    return thinned.label(values, "z_score" if z_score else "centile", obs=index)


def sample_predictive(fit: Fit, data: Table | None, groups: Groups, seed: Seed) -> xr.DataArray:
    """Draw one new response for each draw and row, with dims (chain, draw, obs)."""
    frame, index = read_rows(fit, data, groups)
    if mixes_groups(fit, groups):
        frame = new_groups.in_new_groups(fit.design, frame)
    levels = checks.as_generator(seed).uniform(2**-53, 1, (fit.draw_count, len(frame), 1))
    draws = fit.label(fit.law.quantile(frame, levels), fit.design.response, obs=index)
    # Where `.idata` numbers these rows, their labels must not be aligned with those numbers.
    is_numbered = index.equals(fit.training.index) and not is_plain(index)
    return draws.drop_indexes("obs") if is_numbered else draws


def _quantiles(fit: Fit, frame: pd.DataFrame, levels: Array, groups: Groups) -> Array:
    """Return `Law.quantile`, of all groups mixed if `groups` asks for that."""
    if mixes_groups(fit, groups):
        return new_groups.mixed_quantile(fit.law, frame, levels)
    return fit.law.quantile(frame, levels)


def _evaluate(fit: Fit, frame: pd.DataFrame, y: Array, combine: Combine, groups: Groups) -> Array:
    """Return `Law.evaluate`, averaged over the groups if `groups` asks for that."""
    if mixes_groups(fit, groups):
        return new_groups.mixed_values(fit.law, frame, y, combine)
    return fit.law.evaluate(frame, y, combine)


def _warn_if_unidentified(fit: Fit, frame: pd.DataFrame, levels: Array, means: Array) -> None:
    """Warn if some posterior mean quantiles (row, level) lie past their censoring limits."""
    lowest, highest = fit.law.reach
    is_within = (lowest <= levels) & (levels <= highest)  # The others have a warning of their own.
    if fit.training.sides.any() and means[:, is_within].size:
        warn_of_unidentified(
            levels[is_within], means[:, is_within], *fit.law.censoring_limits(frame)
        )


def _warn_of_far_rows(centiles: Array, reach: tuple[float, float]) -> None:
    """Warn if far more rows lie beyond the fit's reach than chance would put there."""
    lowest, highest = reach
    expected = len(centiles) * (lowest + 1 - highest)
    beyond = np.sum((centiles < lowest) | (centiles > highest))
    if beyond > 2 * expected + 3 * expected**0.5:
        checks.warn(
            f"{beyond:,} of the rows lie beyond the levels {lowest:.3g} to {highest:.3g} that the "
            "data support. Their centiles are extrapolated from an assumed tail."
        )
