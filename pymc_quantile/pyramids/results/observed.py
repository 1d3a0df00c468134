"""The data that a likelihood in a user's model was fitted to."""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.distribution import PartialObservedRV

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, TraceGroups
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import traces
from pymc_quantile.pyramids.distributions.form import unwrap, whole_variable
from pymc_quantile.pyramids.distributions.graphs import evaluate, fixed_value
from pymc_quantile.pyramids.distributions.intervals import intervals_at
from pymc_quantile.pyramids.distributions.likelihood_rv import SubstituteRV
from pymc_quantile.pyramids.maths.point_masses import tie_widths
from pymc_quantile.pyramids.normal_centred.rv import NormalRV
from pymc_quantile.pyramids.normal_centred.ties import NO_TIES, Ties


class Observed(NamedTuple):
    """The recorded `values` with their `resolution`, and the intervals that the model scores."""

    values: Array
    resolution: Array
    weights: Array
    lower: Array
    upper: Array

    @property
    def is_widened(self) -> Array:
        """Whether each value is spread beyond its rounding, as one on a large tie is."""
        return self.upper - self.lower > 1.5 * self.resolution

    def by_row(self, shape: tuple[int, ...]) -> "Observed":
        """Return the arrays as (row, value), for distributions whose rows have this `shape`."""
        rows = np.arange(math.prod(shape)).reshape(shape)
        owners, *arrays = (array.ravel() for array in np.broadcast_arrays(rows, *self))
        order = np.argsort(owners, kind="stable")
        return Observed(*(array[order].reshape(rows.size, -1) for array in arrays))

    def take(self, index: Array) -> "Observed":
        """Return the entries at this index of arrays that have one shape."""
        return Observed(*(array[index] for array in self))


def read_observed(model: pm.Model, rv: Tensor) -> tuple[Observed | None, Ties]:
    """Return a likelihood's data, and the ties that a `PyramidNormal` finds in them.

    The data are None if it has none, is truncated, or has random bounds.
    """
    if rv not in model.observed_RVs:
        return None, NO_TIES
    y = evaluate(traces.on_all_rows([pt.as_tensor(model.rvs_to_values[rv])]))[0]
    inner = whole_variable(rv)
    if isinstance(rv.owner.op, PartialObservedRV):
        is_missing = evaluate([rv.owner.inputs[1]])[0]
        seen = y
        y = np.full(is_missing.shape, np.nan)
        y[~is_missing] = seen
    op, inputs, bounds = unwrap(inner)
    after = inputs[2 + op.resolution_position :]
    tensors = traces.on_all_rows([after[0], after[1] if op.form.weighted else pt.ones(()), *bounds])
    known = [value for value in map(fixed_value, tensors) if value is not None]
    if isinstance(inner.owner.op, pm.Truncated.rv_type) or len(known) < len(tensors):
        return None, NO_TIES
    resolution, weights, *limits = known
    with checks.quietly():
        ties = op.form.for_data(y).ties if isinstance(op, NormalRV) else NO_TIES
    intervals = intervals_at(getattr(op.form, "intervals", None), pt.as_tensor(y))
    if intervals is not None and getattr(op.form, "counts", None) is not None:
        weights = op.form.counts
    weights = np.where(np.isnan(y), 0, weights)
    y = np.nan_to_num(y).astype(np.float64)
    widths = resolution
    if ties:
        widths = evaluate([ties.widths(pt.as_tensor(y))])[0]
    if isinstance(op, SubstituteRV):
        index = evaluate(traces.on_all_rows([inputs[3]]))[0]
        columns = map(np.ravel, np.broadcast_arrays(y, resolution, weights, index))
        widths = tie_widths(*columns).reshape(y.shape)
    lower = y - np.divide(widths, 2)
    upper = y + np.divide(widths, 2)
    if intervals is not None:
        lower = np.where(intervals.is_seen, lower, intervals.lower)
        upper = np.where(intervals.is_seen, upper, intervals.upper)
    if limits:
        lower = np.where(y == limits[0], -np.inf, lower)
        upper = np.where(y == limits[1], np.inf, upper)
    return Observed(y, resolution, weights, lower, upper), ties


@contextlib.contextmanager
def fitted_data(model: pm.Model, groups: TraceGroups) -> Iterator[bool]:
    """Put back for a while the data that the trace recorded. Yield whether any had been changed."""
    recorded = {}
    for data in model.data_vars:
        if data.name in groups.get("constant_data", xr.Dataset()):
            recorded[data] = groups["constant_data"][data.name].values
    for rv in model.observed_RVs:
        if rv.name in groups.get("observed_data", xr.Dataset()):
            recorded[model.rvs_to_values[rv]] = groups["observed_data"][rv.name].values
    present = {
        data: data.get_value()
        for data, values in recorded.items()
        if hasattr(data, "get_value")
        and not np.array_equal(np.ravel(data.get_value()), values.ravel(), equal_nan=True)
    }
    try:
        for data in present:
            values = recorded[data].astype(data.dtype)
            data.set_value(values if data.ndim else values.reshape(()))
        yield bool(present)
    finally:
        for data, values in present.items():
            data.set_value(values)
