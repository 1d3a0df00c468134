"""The data that a likelihood in a user's model was fitted to."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV
from pymc.variational.minibatch_rv import MinibatchRandomVariable

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.form import unwrap
from pymc_quantile.pyramids.distributions.graphs import evaluate, fixed_value


def observed_intervals(
    model: pm.Model, rv: Tensor, groups: dict[str, xr.Dataset]
) -> tuple[Array, Array, Array] | None:
    """Return each row's lower end, upper end and weight, or None if they cannot be checked.

    They cannot for truncated or minibatched rows, or once `pm.set_data` has replaced the fitted
    ones.
    """
    if rv not in model.observed_RVs or isinstance(rv.owner.op, MinibatchRandomVariable):
        return None
    if not _has_its_data(model, groups):
        return None
    y = evaluate([pt.as_tensor(model.rvs_to_values[rv])])[0]
    inner = rv
    if isinstance(rv.owner.op, PartialObservedRV):
        inner = rv.owner.inputs[0]
        is_missing = evaluate([rv.owner.inputs[1]])[0]
        seen = y
        y = np.full(is_missing.shape, np.nan)
        y[~is_missing] = seen
    op, inputs, bounds = unwrap(inner)
    after = inputs[2 + op.resolution_position :]
    tensors = [after[0], after[1] if op.form.weighted else pt.ones(()), *bounds]
    known = [value for value in map(fixed_value, tensors) if value is not None]
    is_truncated = isinstance(inner.owner.op, pm.Truncated.rv_type)
    if is_truncated or len(known) < len(tensors):
        return None
    resolution, weights, *limits = known
    weights = np.where(np.isnan(y), 0, weights)
    y = np.nan_to_num(y)
    if ties := getattr(op.form, "ties", None):
        resolution = evaluate([ties.widths(pt.as_tensor(y))])[0]
    lower = y - np.divide(resolution, 2)
    upper = y + np.divide(resolution, 2)
    if limits:
        lower = np.where(y == limits[0], -np.inf, lower)
        upper = np.where(y == limits[1], np.inf, upper)
    return lower, upper, weights


def by_row(observed: tuple[Array, ...], shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """Return these arrays as (row, value), for distributions whose rows have this `shape`."""
    rows = np.arange(math.prod(shape)).reshape(shape)
    owners, *arrays = (array.ravel() for array in np.broadcast_arrays(rows, *observed))
    order = np.argsort(owners, kind="stable")
    lower, upper, weights = (array[order].reshape(rows.size, -1) for array in arrays)
    return lower, upper, weights


def _has_its_data(model: pm.Model, groups: dict[str, xr.Dataset]) -> bool:
    """Return whether the model's data are still those that the trace recorded."""
    fitted = groups.get("constant_data", xr.Dataset())
    return all(
        np.array_equal(np.ravel(data.get_value()), fitted[data.name].values.ravel(), equal_nan=True)
        for data in model.data_vars
        if data.name in fitted and hasattr(data, "get_value")
    )
