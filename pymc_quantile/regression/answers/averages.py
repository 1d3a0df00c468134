"""Answers that average over rows: effects, marginal distributions, and the loss on new rows."""

import zlib
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array, Column, Levels, Table
from pymc_quantile.designs.size import ROWS_BEYOND
from pymc_quantile.designs.units import Units
from pymc_quantile.interop.inference_data import make_idata
from pymc_quantile.numerics.check_loss import check_loss, weighted_quantiles
from pymc_quantile.regression.answers.arguments import (
    Groups,
    read_levels,
    refuse_swap,
    warn_of_thin_levels,
)
from pymc_quantile.regression.answers.fitted import Fit
from pymc_quantile.regression.answers.predictions import mean_quantiles
from pymc_quantile.regression.answers.responses import Responses
from pymc_quantile.regression.averaging import effects
from pymc_quantile.regression.averaging.rows import Population, require_covariate

if TYPE_CHECKING:
    from pymc_quantile.pyramids.results.posterior import QuantilePosterior


def effect(
    fit: Fit,
    variable: str,
    levels: Levels | None,
    values: Sequence[object] | None,
    data: Table | None,
) -> xr.DataArray:
    """Return a variable's average effect on each quantile, with dims (chain, draw, level).

    A last dim `contrast` is added if more than two `values` are compared.
    """
    design = fit.design
    require_covariate(design, variable)
    if variable in design.only_groups:
        raise ValueError(f"`{variable}` labels groups. For their effects, use `group_effects`.")
    rows = Population.of(fit.training, data)
    compared = effects.compared_values(design, variable, values)
    asked = read_levels(fit, levels, is_used=False)
    if compared is None:
        changes = [effects.slope(fit.law, rows, variable, asked)]
    else:
        changes = effects.between(fit.law, rows, variable, compared, asked)

    is_moved = np.any([parts[0].columns.any(axis=0) for parts in changes], axis=0)
    is_used = is_moved[: len(fit.terms)] & np.isin(fit.terms, design.terms_of(variable))
    warn_of_thin_levels(fit, asked, is_used)

    effects.warn_if_unfitted(design, rows, variable, compared)

    draws = np.stack([effects.average(parts, rows) for parts in changes], axis=-1)
    if compared is None or len(compared) == 2:
        return fit.label(draws, "effect", level=asked)
    return fit.label(draws, "effect", level=asked, contrast=effects.contrast_names(compared))


def marginal(
    fit: Fit, values: Mapping[str, Column] | None, data: Table | None
) -> "QuantilePosterior":
    """Return the response's distribution over some rows, with these covariates set to `values`."""
    # These load much of SciPy, which a plain fit should not wait for.
    from pymc_quantile.pyramids.results.posterior import QuantilePosterior
    from pymc_quantile.regression.averaging.marginal import marginal_draws

    if values is not None and not isinstance(values, Mapping):
        raise TypeError('`values` must be a dict, as in {"treated": 1}. Pass rows as `data=`.')
    values = values or {}
    rows = Population.of(fit.training, data)
    frame = rows.with_values(values)
    draws = marginal_draws(fit.law, rows, frame, tuple(map(len, fit.axes.values())))
    knots = fit.label(draws.knots, "q", level=draws.levels)

    distribution = f"of {fit.design.response} over {len(frame):,} rows"
    if values:
        shown = {name: "..." if np.ndim(value) else value for name, value in values.items()}
        distribution += f", with {shown}"
    least_level = ROWS_BEYOND / fit.training.size.effective_rows
    # Results with equal fingerprints come from one fit, so their draws may be subtracted.
    fingerprint = zlib.crc32(fit.law.coefficients(np.array([0.5])).astype(np.float32).tobytes())
    return QuantilePosterior(
        make_idata({"posterior": knots.to_dataset()}),
        draws,
        fit.axes,
        {"distribution": distribution, "from": fit.lines["formula"]},
        reach=fit.law.reach,
        sound=(least_level, 1 - least_level),
        pairing=str(fingerprint),
    )


def score(fit: Fit, data: Table, levels: Levels | None, groups: Groups) -> pd.DataFrame:
    """Return the mean check loss on these rows, its standard error, and the fit's skill."""
    training = fit.training
    refuse_swap("score(data, levels)", levels, data)
    rows, units = Responses.of(fit, data, groups).sampled(training, data)
    if training.sides.any() or np.any(rows.sides):
        raise ValueError("Censored rows have no check loss. Compare fits by `loo`.")
    asked = read_levels(fit, levels, is_used=False)
    quantiles = mean_quantiles(fit, rows.frame, asked, groups)
    y = rows.y[:, None]

    shares = units.weights / units.weights.sum()
    losses = check_loss(y - quantiles, asked)
    loss = shares @ losses
    without_covariates = weighted_quantiles(fit.design.y, asked, training.units.weights)
    columns = {
        "loss": loss,
        "se": _standard_errors(losses - loss, units),
        "share_below": shares @ (y < quantiles),
        "skill": 1 - loss / (shares @ check_loss(y - without_covariates, asked)),
    }
    return pd.DataFrame(columns, pd.Index(asked, name="level"))


def _standard_errors(deviations: Array, units: Units) -> Array:
    """Return the standard errors of the weighted means of some centred values (row, column)."""
    clusterings = [codes for codes in (units.clusters, units.crossed) if codes is not None]
    counts = [len(np.unique(codes)) for codes in clusterings if units.time is None]
    if min([units.counts.sum(), *counts]) < 2:
        warn("The rows of `data` are one row or one cluster, so `se` is NaN. Score several.")
        return np.full(deviations.shape[1], np.nan)
    root = units.score_root(deviations, np.random.default_rng(0))
    return np.linalg.norm(root, axis=0) / units.weights.sum()
