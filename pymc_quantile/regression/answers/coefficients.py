"""A fit's terms, one at a time: its coefficients, its groups' effects, and its curves."""

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.common import checks, spelling
from pymc_quantile.common.types import Array, Column, Levels
from pymc_quantile.regression.answers.arguments import read_levels, typical_values
from pymc_quantile.regression.answers.fitted import Fit
from pymc_quantile.regression.averaging.rows import require_covariate
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.laws.new_groups import TYPICAL

_CURVE_POINTS = 100
_CENTRING_LEVELS = (np.arange(50) + 0.5) / 50  # of x, at which a curve is made to average zero


def coefficients(fit: Fit, levels: Levels | None) -> xr.DataArray:
    """Return the draws of each level's coefficients, with dims (chain, draw, level, term)."""
    asked = read_levels(fit, levels)
    values = fit.law.coefficients(asked)[..., : len(fit.terms)]
    return fit.label(values, "coefficient", level=asked, term=fit.terms)


def group_effects(fit: Fit, factor: str | None, levels: Levels | None) -> xr.DataArray:
    """Return the effects of one grouping, with dims (chain, draw, group, level, term)."""
    design = fit.design
    if not design.factors:
        raise ValueError("The formula has no groups. Add a term such as (1 | column).")
    if factor is None:
        factor = next(iter(design.factors))
    checks.require_choice(factor, "factor", tuple(design.factors))
    asked = read_levels(fit, levels, is_used=False)
    terms = ["Intercept" if term == "1" else term for term in design.varying[factor]]
    order = spelling.natural_order(design.factors[factor].tolist())
    effects, _ = fit.law.group_effects(factor, asked)
    groups = design.factors[factor][order].tolist()
    return fit.label(effects[:, order], "effect", group=groups, level=asked, term=terms)


def curve(fit: Fit, x: str, levels: Levels | None, values: Column | None) -> xr.DataArray:
    """Return each quantile along the column `x`, less its mean over the training rows.

    The dims are (chain, draw, level, x), with `by` before `level` if each category has a curve.
    """
    design = fit.design
    asked = read_levels(fit, levels, is_used=False)
    require_covariate(design, x)
    if design.is_categorical(x) or x in design.only_groups:
        raise ValueError(f"`{x}` holds categories or dates, so it has no curve. Use `effect`.")
    seen = design.frame[x].to_numpy()
    if values is None:
        grid = np.linspace(seen.min(), seen.max(), _CURVE_POINTS)
    else:
        grid = checks.as_numbers(np.atleast_1d(values), "values")
    centring = np.quantile(seen, _CENTRING_LEVELS, method="inverted_cdf")
    rows = pd.DataFrame(typical_values(design) | {x: np.append(grid, centring)})

    tables = [rows]
    axes = {}
    if (by := _column_that_splits(design, x)) is not None:
        axes["by"] = pd.Categorical(design.frame[by]).categories.tolist()
        tables = [rows.assign(**{by: category}) for category in axes["by"]]
    heights = np.stack([_unsorted_quantiles(fit, table, asked) for table in tables], axis=1)
    means = heights[..., len(grid) :].mean(axis=(1, 3), keepdims=True)
    return fit.label(heights[..., : len(grid)] - means, "curve", **axes, level=asked, x=grid)


def _column_that_splits(design: Design, x: str) -> str | None:
    """Return the column whose categories each have a curve in `x`, if there is one."""
    for smooth in design.smooths:
        is_split = x in smooth.x.columns and design.curves[smooth.code.name].transform.categories
        if is_split and smooth.by and smooth.by.columns:
            return smooth.by.columns[0]
    return None


def _unsorted_quantiles(fit: Fit, table: pd.DataFrame, levels: Array) -> Array:
    """Return the draws (draw, level, row) of each level's linear predictor at these rows."""
    heights = np.zeros((fit.draw_count, len(levels), len(table)))
    for part in fit.law.linear(fit.design.in_groups(table, TYPICAL), levels):
        draws, components, columns = part.draws.shape
        by_component = (part.columns @ part.draws.reshape(-1, columns).T).T
        heights += part.level_functions @ by_component.reshape(draws, components, -1)
    return heights
