"""Tell whether a trace came from a model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.replace import graph_replace

from pymc_quantile.interop import internals
from pymc_quantile.pyramids.distributions import traces
from pymc_quantile.pyramids.distributions.graphs import evaluate


def mismatch(model: pm.Model, groups: dict[str, xr.Dataset]) -> str | None:
    """Return why a trace's groups are not this model's, or None if they seem to be."""
    posterior = groups["posterior"]
    shapes = evaluate([rv.shape for rv in model.free_RVs])
    for rv, shape in zip(model.free_RVs, shapes):
        if rv.name not in posterior or posterior[rv.name].shape[2:] != tuple(shape):
            return f"it has no draws of `{rv.name}` in the right shape"
    data = {rv.name: pt.as_tensor(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    data |= {var.name: var for var in model.data_vars}
    for name, now in zip(data, evaluate(list(data.values()))):
        for group in (groups.get(key, xr.Dataset()) for key in ("observed_data", "constant_data")):
            then = group[name].values.ravel() if name in group else now.ravel()
            if then.size != now.size or not np.allclose(then, now.ravel(), atol=0, equal_nan=True):
                return f"its `{name}` has other values"
    return None if _has_its_density(model, groups) else "its log-densities are not this model's"


def _has_its_density(model: pm.Model, groups: dict[str, xr.Dataset]) -> bool:
    """Return whether the trace's log-densities are this model's, up to a constant.

    A trace does not hold covariates, levels or priors, but its log-density shows them all.
    """
    stats = groups.get("sample_stats", xr.Dataset())
    name = next((stat for stat in ("lp", "logp") if stat in stats and stats[stat].ndim == 2), None)
    if name is None or internals.sums_of_trees(model) or model.discrete_value_vars:
        return True  # With several steps, it is that of no whole draw.
    checked = {"chain": [0], "draw": np.linspace(0, stats.sizes["draw"] - 1, 6).astype(int)}
    values = {}
    for rv in model.free_RVs:
        transform = model.rvs_to_transforms[rv]
        unconstrained = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        values[model.rvs_to_values[rv]] = unconstrained
    logp = graph_replace(model.logp(), values, strict=False)
    sources = traces.read_sources(model, [logp], groups["posterior"].isel(checked))
    now = traces.over_draws(logp, sources).ravel()
    then = stats[name].isel(checked).values.ravel()
    # NumPyro gives minus the log-density.
    return any(np.ptp(now + sign * then) < 0.01 + 1e-6 * np.abs(now).max() for sign in (-1, 1))
