"""The joint model as a PyMC graph, for options that only `pm.sample` takes."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_quantile.common.types import Array
from pymc_quantile.interop import compat
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.regression.joint import curve_prior
from pymc_quantile.regression.joint.distribution import PyramidRegression, curve_priors
from pymc_quantile.regression.joint.likelihood import StandardRows
from pymc_quantile.regression.joint.nuts import thin_stats
from pymc_quantile.regression.joint.rv import interval_logp

DEFAULTS = {
    "chains": 4,
    "target_accept": 0.9,
    "nuts_sampler": "nutpie",
    "compute_convergence_checks": False,
}


def _location(rows: StandardRows, group_sizes: list[int]) -> Tensor:
    """Add the priors of the median's coefficients and random intercepts, and return the medians."""
    location = pm.Normal("location", 0, curve_prior.MEDIAN_SD, shape=1 + rows.x.shape[1])
    center = location[0] + pt.dot(pm.Data("x", rows.x), location[1:])
    if group_sizes:
        scales = pm.Exponential(
            "group_scales", scale=curve_prior.GROUP_SCALE, shape=len(group_sizes)
        )
        whitened = pm.Normal("group_effects", shape=sum(group_sizes))
        factor = np.repeat(np.arange(len(group_sizes)), group_sizes)
        center += pm.Deterministic("intercepts", scales[factor] * whitened)[rows.groups].sum(axis=1)
    return center


def build_model(
    rows: StandardRows, varying: int, group_sizes: list[int], levels: Array, floor: Array
) -> pm.Model:
    """Return a model with the posterior of `density`, built from `PyramidRegression`."""
    with pm.Model(model=None) as model:
        median = _location(rows, group_sizes)
        curve = curve_priors("curve", varying, levels=levels)
        law = PyramidRegression.dist(median, rows.x[:, :varying], **curve, floor=floor).owner
        value = np.where(np.isfinite(rows.lower), rows.lower, rows.upper)
        widths = value - rows.lower, rows.upper - value
        pm.Potential(
            "y", interval_logp(law.op.form, value, *widths, *law.inputs[2:]) @ rows.weights
        )
    return model


def sample(
    model: pm.Model, thin: int = 1, depth: int = 10, **options: Any
) -> tuple[dict[str, Array], xr.Dataset]:
    """Run `pm.sample`. Return the parameters by name, as `nuts.sample` does, and the stats."""
    options = DEFAULTS | ({"draws": 1000 * thin, "tune": 1000} if thin > 1 else {}) | options
    groups = compat.groups_of(pm.sample(model=model, **compat.with_tree_depth(options, depth)))
    named = {
        str(name).removeprefix("curve_"): value.values[:, ::thin]
        for name, value in groups["posterior"].items()
    }
    return named, thin_stats(groups["sample_stats"], thin)
