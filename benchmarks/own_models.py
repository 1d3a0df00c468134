"""Small models that are built once, and then sampled and read for one sample after another.

`pm.sample` would compile its graphs anew for each sample, so one chain is run by hand.
"""

import warnings
from functools import cache

import numpy as np
import pymc as pm
import xarray as xr

import pymc_quantile as pq
from pymc_quantile.interop.inference_data import make_idata
from pymc_quantile.reporting.labels import label

TUNE = 150
DRAWS = 400


@cache
def prepared(build, *arguments):
    """Return the model of build(*arguments), its step, its start, and its variables at a point."""
    with pm.Model() as model:
        build(*arguments)
        step = pq.PyramidStep()
    values = model.replace_rvs_by_values(model.free_RVs)
    at_point = model.compile_fn(values, inputs=model.value_vars, on_unused_input="ignore")
    return model, step, model.initial_point(), at_point


def posterior(build, arguments, data, seed):
    """Return `pq.posterior` of "y" for these data, and whether a warning said it is overruled."""
    model, step, point, at_point = prepared(build, *arguments)
    pm.set_data(data, model=model)
    step.rng = np.random.default_rng(seed)
    step.reset_tuning()
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(TUNE):
            point = step.step(point)[0]
        step.stop_tuning()
        draws = []
        for _ in range(DRAWS):
            point = step.step(point)[0]
            draws.append(at_point(point))
        variables = dict(map(_labelled, model.free_RVs, zip(*draws)))
        fit = pq.posterior(make_idata({"posterior": xr.Dataset(variables)}), "y", model=model)
    return fit, any("overrules" in str(warning.message) for warning in caught)


def _labelled(rv, draws):
    """Return a variable's name, and its draws as one chain."""
    values = np.array(draws)[None]
    dims = ["chain", "draw", *(f"{rv.name}_dim_{axis}" for axis in range(rv.ndim))]
    return rv.name, label(values, rv.name, dict(zip(dims, map(np.arange, values.shape))))
