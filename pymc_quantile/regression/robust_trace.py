"""A robust fit's `.idata`, which has the same variables as a joint fit's."""

import numpy as np
import xarray as xr
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.regression.joint import curve_prior
from pymc_quantile.regression.laws.labelling import label_posterior, with_coefficients, with_groups
from pymc_quantile.regression.robust.conditional import RobustLaw
from pymc_quantile.reporting.labels import SAMPLE_DIMS

_OF_NUTS = ("energy", "depth", "step_size", "mean_tree_accept")
_STEP = 0.1  # in logit(level), for the derivatives of the coefficients


def robust_groups(law: RobustLaw, pivots: Array) -> dict[str, xr.Dataset]:
    """Return the posterior and the sample stats of a robust fit, under the joint model's names.

    Those parameters describe any quantile process, so they are derived from each draw: `spacing` is
    dQ/dz at the mean covariates, `variation` its relative change with each whitened covariate, and
    `scales` the root mean square of each one's departure from a normal law with constant slopes.
    """
    process = law.with_tails
    scaling = law.training.scaling
    knot_levels = curve_prior.default_levels(0, 0)
    z = special.logit(knot_levels)
    rises = process.coefficients_at(special.expit(z + _STEP))
    rises -= process.coefficients_at(special.expit(z - _STEP))
    spacing = np.maximum(rises[..., 0], 0) / (2 * _STEP * scaling.spread)
    is_flat = spacing < 1e-9
    variation = rises[..., 1:] / np.where(is_flat, np.inf, rises[..., 0])[..., None]
    departure = np.log(np.maximum(spacing, 1e-9)) - curve_prior.normal_log_spacing(z)
    location = (process.coefficients_at(np.array([0.5]))[:, 0] - scaling.beta) / scaling.spread
    named = {
        "location": location,
        "spacing": spacing,
        "variation": variation,
        "tails": process.tails,
        "scales": np.column_stack([departure.std(axis=1), np.sqrt((variation**2).mean(axis=1))]),
    }
    named = {name: draws.reshape(*pivots.shape, *draws.shape[1:]) for name, draws in named.items()}
    posterior = with_coefficients(label_posterior(named, law.training, knot_levels), law)
    posterior = with_groups(posterior, law)

    # Independent draws have no energy, step or tree. They take simplex pivots for their steps.
    stats = {"diverging": np.zeros(pivots.shape, dtype=bool), "n_steps": pivots}
    stats |= {name: np.full(pivots.shape, np.nan) for name in _OF_NUTS}
    coords = {dim: posterior[dim] for dim in SAMPLE_DIMS}
    sample_stats = xr.Dataset({name: (SAMPLE_DIMS, stat) for name, stat in stats.items()}, coords)
    return {"posterior": posterior, "sample_stats": sample_stats}
