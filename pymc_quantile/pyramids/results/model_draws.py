"""Evaluate a likelihood's distribution at the draws in a trace, for the model's present data."""

import math
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.distributions import traces
from pymc_quantile.pyramids.distributions.graphs import evaluate
from pymc_quantile.pyramids.maths.draws import PyramidDraws
from pymc_quantile.pyramids.results.readings import Reading


class ModelDraws(NamedTuple):
    """The draws of a likelihood's `knots` (draw, pyramid, knot) and of its other `parameters`.

    `rows` gives each row's pyramid. The rows have the `shape`, and the pyramids the `batch_shape`.
    """

    reading: Reading
    sources: traces.Sources
    knots: Array
    parameters: list[Array]
    rows: Array
    shape: tuple[int, ...]
    batch_shape: tuple[int, ...]

    def at_most(self, count: int) -> PyramidDraws:
        """Return the distribution in at most so many of the draws, evenly spaced."""
        step = math.ceil(len(self.knots) / count)
        parameters = [draws[::step] for draws in self.parameters]
        return self.reading.make(self.knots[::step], parameters, self.rows, self.shape)

    def whole(self) -> PyramidDraws:
        """Return the distribution in every draw."""
        return self.at_most(len(self.knots))

    @property
    def has_covariates(self) -> bool:
        """Whether any parameter differs between rows that share a pyramid."""
        _, first, places = np.unique(self.rows, return_index=True, return_inverse=True)
        for draws in self.parameters:
            is_by_row = draws[0].shape == self.shape
            values = draws[0].ravel()
            if np.any(values != values[first][places]) if is_by_row else np.ptp(values) > 0:
                return True
        return False


def pyramids_of_rows(model: pm.Model, reading: Reading, group: xr.Dataset) -> Array:
    """Return each row's pyramid, in the shape of the rows. It needs only one draw of the group."""
    (index,) = evaluate([reading.pyramid_index])
    tensors = [reading.knots, *reading.parameters]
    first = traces.read_sources(model, tensors, group.isel(chain=[0], draw=[0]))
    shape = np.broadcast_shapes(index.shape, traces.over_draws(reading.by_row, first).shape[1:])
    return np.broadcast_to(index, shape)


def read_draws(model: pm.Model, reading: Reading, group: xr.Dataset, rows: Array) -> ModelDraws:
    """Return the likelihood at all the draws of this group. `rows` are `pyramids_of_rows`."""
    tensors = [reading.knots, *reading.parameters]
    sources = traces.read_sources(model, tensors, group)
    knots, *parameters = (traces.over_draws(tensor, sources) for tensor in tensors)
    batch_shape = knots.shape[1:-1]
    count = group.sizes["chain"] * group.sizes["draw"]
    knots = np.broadcast_to(knots, (count, *knots.shape[1:])).reshape(count, -1, knots.shape[-1])
    return ModelDraws(reading, sources, knots, parameters, rows.ravel(), rows.shape, batch_shape)
