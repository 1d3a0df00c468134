"""Evaluate a model's expressions at the draws in a trace."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors, io_toposort

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import INTERPRETED, evaluate
from pymc_quantile.reporting import labels

Sources = dict[Tensor, Array]
"""Each variable's draws on a first axis, which has length one for an observed variable."""


def variables_behind(model: pm.Model, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return the model's nearest variables from which these tensors are computed."""
    behind = set(ancestors(tensors, model.basic_RVs))
    return [rv for rv in model.basic_RVs if rv in behind]


def read_sources(model: pm.Model, tensors: Sequence[Tensor], draws: xr.Dataset) -> Sources:
    """Return the values of all the variables that these tensors need, at these draws."""
    needed = variables_behind(model, tensors)
    if missing := [rv.name for rv in needed if rv in model.free_RVs and rv.name not in draws]:
        raise ValueError(
            f"The trace has no draws of {missing}. Pass the result of sampling this model."
        )
    return {
        rv: labels.flat(draws[rv.name])
        if rv in model.free_RVs
        else evaluate([pt.as_tensor(model.rvs_to_values[rv])])[0][None]
        for rv in needed
    }


def function_of(tensor: Tensor, sources: Sources) -> tuple[list[Tensor], Callable[..., Array]]:
    """Return the variables that the tensor needs, and a function of their values."""
    used = [rv for rv in ancestors([tensor], list(sources)) if rv in sources]
    options = {"mode": INTERPRETED, "allow_input_downcast": True, "on_unused_input": "ignore"}
    return used, pytensor.function(used, tensor, **options)


def over_draws(tensor: Tensor, sources: Sources) -> Array:
    """Return a tensor's value in each draw. If it is not random, that axis has length one."""
    if tensor in sources:
        return sources[tensor]
    used, function = function_of(tensor, sources)
    draws = range(max((len(sources[rv]) for rv in used), default=1))
    return np.array(
        [function(*(sources[rv][draw % len(sources[rv])] for rv in used)) for draw in draws]
    )


def thinned(draws: xr.Dataset, most: int) -> xr.Dataset:
    """Return about `most` of the draws at most, taken evenly from every chain."""
    step = -(-draws.sizes["chain"] * draws.sizes["draw"] // most)
    return draws.isel(draw=slice(None, None, step))


def on_all_rows(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Return the tensors with each `pm.Minibatch` replaced by the data that it is drawn from."""
    batches = [
        variable
        for variable in ancestors(tensors)
        if variable.owner and type(variable.owner.op).__name__ == "MinibatchOp"
    ]
    swaps = {variable: variable.owner.inputs[variable.index] for variable in batches}
    if not swaps:
        return list(tensors)
    # Only what depends on a batch is built anew, with the shapes that all the rows give it.
    for node in io_toposort(list(swaps), list(tensors)):
        if any(tensor in swaps for tensor in node.inputs):
            inputs = [swaps.get(tensor, tensor) for tensor in node.inputs]
            swaps |= zip(node.outputs, node.op.make_node(*inputs).outputs)
    return [swaps.get(tensor, tensor) for tensor in tensors]
