"""Label the draws of either method, as the posterior group of `.idata`."""

import numpy as np
import xarray as xr

from pymc_quantile.common.checks import DEFAULT_LEVELS
from pymc_quantile.common.types import Array
from pymc_quantile.regression.laws.law import Law
from pymc_quantile.regression.tables.training import Training
from pymc_quantile.reporting.labels import SAMPLE_DIMS

_DIMS = {"location": ["term"], "spacing": ["knot"], "tails": ["tail"], "scales": ["curve"]}


def label_posterior(named: dict[str, Array], training: Training, knot_levels: Array) -> xr.Dataset:
    """Return a posterior group, given the joint model's parameters as arrays (chain, draw, ...)."""
    design = training.design
    spread = training.scaling.spread
    chains, draws = named["location"].shape[:2]
    varying = named["scales"].shape[-1] - 1
    coords: dict[str, Array | list[str] | list[float]] = {
        "chain": np.arange(chains),
        "draw": np.arange(draws),
        "term": design.terms,
        "knot": knot_levels,
        "level": list(DEFAULT_LEVELS),
        "tail": ["lower", "upper"],
        "curve": ["(shape)", *design.terms[1 : 1 + varying]],
    }
    variables = {name: ([*SAMPLE_DIMS, *dims], named[name]) for name, dims in _DIMS.items()}
    if varying:
        coords["slope"] = design.terms[1:]
        variables["variation"] = ([*SAMPLE_DIMS, "knot", "slope"], named["variation"])
    start = 0
    for k, (name, known) in enumerate(design.factors.items() if "intercepts" in named else ()):
        coords[f"{name}_group"] = np.array(known.tolist())
        effects = named["intercepts"][..., start : start + len(known)]
        start += len(known)
        variables[f"1|{name}"] = ([*SAMPLE_DIMS, f"{name}_group"], spread * effects)
        variables[f"1|{name}_sigma"] = ([*SAMPLE_DIMS], spread * named["group_scales"][..., k])
    return xr.Dataset(variables, coords)


def with_coefficients(posterior: xr.Dataset, law: Law) -> xr.Dataset:
    """Add `coefficient`, at the usual levels and in the user's units."""
    values = law.coefficients(np.array(DEFAULT_LEVELS))
    shape = (*(posterior.sizes[dim] for dim in SAMPLE_DIMS), *values.shape[1:])
    return posterior.assign(coefficient=((*SAMPLE_DIMS, "level", "term"), values.reshape(shape)))


def with_groups(posterior: xr.Dataset, law: Law) -> xr.Dataset:
    """Add the groups' effects on the median, and their sds, as `1|group` and `1|group_sigma`."""
    design = law.training.design
    shape = [posterior.sizes[dim] for dim in SAMPLE_DIMS]
    for name, terms in design.varying.items():
        effects, sds = law.group_effects(name, np.array([0.5]))
        posterior = posterior.assign_coords({f"{name}_group": design.factors[name].tolist()})
        for k, term in enumerate(terms):
            dims = [*SAMPLE_DIMS, f"{name}_group"]
            label = f"{term}|{name}".replace("/", " over ")  # netCDF reads a slash as a path
            posterior[label] = (dims, effects[..., 0, k].reshape(*shape, -1))
            posterior[f"{label}_sigma"] = (SAMPLE_DIMS, sds[:, 0, k].reshape(shape))
    return posterior
