"""The models of `fit_regression` as PyMC graphs, on standardised rows."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_quantile import compat
from pymc_quantile.core import curve_prior
from pymc_quantile.core.types import Array, Tensor
from pymc_quantile.distributions.likelihood import PyramidLikelihood
from pymc_quantile.distributions.pyramid import QuantilePyramid
from pymc_quantile.distributions.regression import PyramidRegression, curve_priors
from pymc_quantile.sampling.regression_density import Rows
from pymc_quantile.sampling.regression_nuts import thin_stats

LOG_SPREAD_SD = 1.5
DEFAULTS = {
    "chains": 4,
    "target_accept": 0.9,
    "nuts_sampler": "nutpie",
    "compute_convergence_checks": False,
}


def _location(rows: Rows, group_sizes: list[int]) -> Tensor:
    location = pm.Normal("location", 0, curve_prior.MEDIAN_SD, shape=1 + rows.x.shape[1])
    center = location[0] + pt.dot(pm.Data("x", rows.x), location[1:])
    if group_sizes:
        scales = pm.Exponential(
            "group_scales", scale=curve_prior.GROUP_SCALE, shape=len(group_sizes)
        )
        white = pm.Normal("group_effects", shape=sum(group_sizes))
        factor = np.repeat(np.arange(len(group_sizes)), group_sizes)
        center += pm.Deterministic("intercepts", scales[factor] * white)[rows.groups].sum(axis=1)
    return center


def _add_likelihood(rows: Rows, law: Any) -> None:
    """`law(rows, resolution)` is the `.dist()` of some rows. Censored ones score a tail of it."""
    left, right = np.isinf(rows.lower), np.isinf(rows.upper)
    for name, own in (("seen", ~left & ~right), ("left", left), ("right", right)):
        if not own.any():
            continue
        lower, upper, index = (
            rows.lower[own],
            rows.upper[own],
            slice(None) if own.all() else np.flatnonzero(own),
        )
        if name == "seen":
            logp = pm.logp(
                law(index, upper - lower if np.any(upper > lower) else None), (lower + upper) / 2
            )
        else:
            logp = (
                pm.logcdf(law(index, None), upper)
                if name == "left"
                else pm.logccdf(law(index, None), lower)
            )
        pm.Potential(name, pt.dot(rows.weights[own], logp))


def varying_model(rows: Rows, group_sizes: list[int], levels: Array, floor: float) -> pm.Model:
    """The posterior of `sampling.regression_density`, from the public building blocks."""
    with pm.Model(model=None) as model:
        median, curve = (
            _location(rows, group_sizes),
            curve_priors("curve", rows.x.shape[1], levels=levels),
        )
        _add_likelihood(
            rows,
            lambda i, width: PyramidRegression.dist(
                median[i], rows.x[i], **curve, floor=floor, resolution=width
            ),
        )
    return model


def constant_model(rows: Rows, group_sizes: list[int], depth: int) -> pm.Model:
    """§9.2, with the priors on the mean and spread of the knots in the data's scale.

    The data pin those two down, while the normal's own location and scale trade off against the
    pyramid along a curved ridge.
    """
    with pm.Model(model=None) as model:
        location = _location(rows, group_sizes)
        q = QuantilePyramid("q", depth)
        scores = np.sqrt(2) * pt.erfinv(2 * q - 1)
        sigma = pm.Deterministic("sigma", pm.LogNormal("spread", 0, LOG_SPREAD_SD) / scores.std())
        center = pm.Deterministic("center", -sigma * scores.mean())

        def law(index: Any, width: Any) -> Tensor:
            base = pm.Normal.dist(location[index] + center, sigma)
            return PyramidLikelihood.dist(q, base=base, interpolation="smooth", resolution=width)

        _add_likelihood(rows, law)
    return model


def sample(model: pm.Model, thin: int = 1, **options: Any) -> tuple[dict[str, Array], xr.Dataset]:
    """The parameters by name, as `sampling.regression_nuts.sample` gives them, and the stats."""
    options = DEFAULTS | ({"draws": 1000 * thin, "tune": 1000} if thin > 1 else {}) | options
    groups = compat.groups_of(pm.sample(model=model, **options))
    named = {
        str(name).removeprefix("curve_"): value.values[:, ::thin]
        for name, value in groups["posterior"].items()
    }
    return named, thin_stats(groups["sample_stats"], thin)
