"""Label and describe the draws of `fit_regression`."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.common import labels
from pymc_quantile.common.checks import DEFAULT_LEVELS
from pymc_quantile.common.types import Array
from pymc_quantile.regression.data.preparation import Prepared
from pymc_quantile.regression.joint import curve_prior
from pymc_quantile.regression.joint.conditional import Conditional

_DIMS = {"location": ["term"], "spacing": ["knot"], "tails": ["tail"], "scales": ["curve"]}


def describe_model(levels: Array, floor: Array, varying: int, has_groups: bool) -> dict[str, str]:
    """The lines on the model and its priors that printing a fit shows."""
    model = f"constant slopes; {len(levels)} knots"
    if varying:
        floors = " to ".join(f"{value:g}" for value in np.unique(floor))
        model = f"slopes vary with the level; {len(levels)} knots, link floor {floors}"
    names = ("departure from the normal", "each term's change of spread and shape")
    means = curve_prior.scale_layout(len(levels), varying)[1]
    priors = [
        f"location ~ Normal(0, {curve_prior.MEDIAN_SD:g})",
        *(f"{name} ~ Exponential(mean {mean:g})" for name, mean in zip(names, means)),
        f"Pareto tails ~ LogNormal({curve_prior.LOG_TAIL_MEAN:g}, {curve_prior.LOG_TAIL_SD:g})",
    ]
    if has_groups:
        priors.append(f"sd of random intercepts ~ Exponential(mean {curve_prior.GROUP_SCALE:g})")
    return {"model": model, "priors, on standardised data": "".join(f"\n    {p}" for p in priors)}


def label_posterior(
    named: dict[str, Array], prepared: Prepared, levels: Array, floor: Array, varying: int
) -> xr.Dataset:
    """The posterior group, from a sampler's parameters by name."""
    design, spread = prepared.training.design, prepared.training.scaling.spread
    chains, draws = named["location"].shape[:2]
    coords: dict[str, Any] = {
        "chain": np.arange(chains),
        "draw": np.arange(draws),
        "term": design.terms,
        "knot": levels,
        "level": list(DEFAULT_LEVELS),
        "tail": ["lower", "upper"],
        "curve": ["(shape)", *design.terms[1 : 1 + varying]],
    }
    variables = {name: ([*labels.SAMPLE_DIMS, *dims], named[name]) for name, dims in _DIMS.items()}
    if varying:
        coords["slope"] = design.terms[1:]
        variables["variation"] = ([*labels.SAMPLE_DIMS, "knot", "slope"], named["variation"])
    start = 0
    for k, (name, known) in enumerate(design.factors.items()):
        coords[f"{name}_group"] = np.array(known.tolist())
        own = named["intercepts"][..., start : (start := start + len(known))]
        variables[f"1|{name}"] = ([*labels.SAMPLE_DIMS, f"{name}_group"], spread * own)
        variables[f"1|{name}_sigma"] = (
            [*labels.SAMPLE_DIMS],
            spread * named["group_scales"][..., k],
        )
    posterior = xr.Dataset(variables, coords)
    coefficients = Conditional(prepared.training, posterior, floor).coefficients(
        np.array(DEFAULT_LEVELS)
    )
    dims = (*labels.SAMPLE_DIMS, "level", "term")
    return posterior.assign(
        coefficient=(dims, coefficients.reshape(chains, draws, *coefficients.shape[1:]))
    )
