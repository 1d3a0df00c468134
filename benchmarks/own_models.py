"""Small models that are built once, and then sampled and read for one sample after another.

`pm.sample` would compile its graphs anew for each sample, so the chains are run by hand.
"""

import warnings
from functools import cache

import numpy as np
import pymc as pm
import xarray as xr
from common import has_warned

import pymc_quantile as pq
from pymc_quantile.interop.inference_data import make_idata
from pymc_quantile.reporting.labels import label

TUNE = 150
DRAWS = 400  # in all the chains


@cache
def prepared(build, *arguments):
    """Return the model of build(*arguments), its step, its start, and its variables at a point."""
    with pm.Model() as model:
        build(*arguments)
        step = pq.PyramidStep()
    values = model.replace_rvs_by_values(model.free_RVs)
    at_point = model.compile_fn(values, inputs=model.value_vars, on_unused_input="ignore")
    return model, step, model.initial_point(), at_point


@cache
def _prior_sampler(build, *arguments):
    """Return a function that draws a prepared model's free variables, and then its "y"."""
    model = prepared(build, *arguments)[0]
    variables = [*model.free_RVs, model["y"]]
    return pm.pytensorf.compile([], variables), pm.pytensorf.find_rng_nodes(variables)


def prior_draw(build, arguments, rng):
    """Return one draw of the free variables and of "y" from the prior."""
    draw, generators = _prior_sampler(build, *arguments)
    pm.pytensorf.reseed_rngs(generators, int(rng.integers(2**30)))
    return draw()


def posterior(build, arguments, data, seed, chains=1, tune=TUNE, by=None):
    """Return `pq.posterior` of "y" for these data, and whether a warning said it is overruled."""
    model, step, start, at_point = prepared(build, *arguments)
    pm.set_data(data, model=model)
    step.rng = np.random.default_rng(seed)
    with warnings.catch_warnings(record=True, action="always") as caught:
        points = [
            point for _ in range(chains) for point in chain(step, start, DRAWS // chains, tune)
        ]
        draws = zip(model.free_RVs, zip(*map(at_point, points)))
        variables = {rv.name: _labelled(rv, values, chains) for rv, values in draws}
        fit = pq.posterior(
            make_idata({"posterior": xr.Dataset(variables)}), "y", model=model, by=by
        )
    return fit, has_warned(caught, "overrules")


def chain(step, point, draws, tune=TUNE):
    """Tune the step from this point, and then yield so many points."""
    step.reset_tuning()
    for _ in range(tune):
        point = step.step(point)[0]
    step.stop_tuning()
    for _ in range(draws):
        point = step.step(point)[0]
        yield point


def _labelled(rv, draws, chains):
    """Return a variable's draws, with the dims of a trace."""
    values = np.reshape(draws, (chains, -1, *draws[0].shape))
    dims = ["chain", "draw", *(f"{rv.name}_dim_{axis}" for axis in range(rv.ndim))]
    return label(values, rv.name, dict(zip(dims, map(np.arange, values.shape))))
