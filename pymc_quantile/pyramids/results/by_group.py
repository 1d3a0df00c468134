"""Read a likelihood of a user's model as one distribution for each labelled pyramid."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pymc_quantile.common.checks import warn
from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions import traces
from pymc_quantile.pyramids.distributions.by_pyramid import by_pyramid
from pymc_quantile.pyramids.distributions.graphs import current_shape, evaluate, fixed_value
from pymc_quantile.pyramids.maths.batch_draws import BatchDraws
from pymc_quantile.pyramids.results.grouped import GroupedQuantiles, plain_labels
from pymc_quantile.pyramids.results.observed import read_observed
from pymc_quantile.pyramids.results.posterior import QuantilePosterior
from pymc_quantile.pyramids.results.readings import Reading


def group_labels(model: pm.Model, reading: Reading, by: str | Sequence[str]) -> list[Hashable]:
    """Return each pyramid's label along the dims `by`, or refuse dims that are not the batch's."""
    dims = (by,) if isinstance(by, str) else tuple(by) if np.ndim(by) == 1 else (by,)
    if not all(isinstance(dim, str) and dim in model.dim_lengths for dim in dims):
        raise ValueError(
            f"`by` must name a dim of the model, one of {list(model.dim_lengths)}, and not hold "
            'the labels themselves. Declare it as in QuantilePyramid(dims=("site", "level")).'
        )
    lengths = tuple(int(fixed_value(model.dim_lengths[dim]) or 0) for dim in dims)
    declared = model.named_vars_to_dims.get(reading.knots.name)
    batch_shape = current_shape(reading.knots)[:-1]
    if declared is not None and len(declared) > 1 and dims != tuple(declared[:-1]):
        right = declared[0] if len(declared) == 2 else tuple(declared[:-1])
        raise ValueError(f"The pyramids do not run along {by!r}. Pass by={right!r}.")
    if np.prod(batch_shape) != np.prod(lengths):  # type: ignore[arg-type]
        raise ValueError(
            f"{by!r} has {np.prod(lengths)} labels, but the likelihood does not have a pyramid for "
            "each. Give it q[group] of a batch along that dim. Or leave out `by`, and pick a row "
            "with `.observation(position)`."
        )
    coords = [
        plain_labels(range(length) if model.coords[dim] is None else model.coords[dim])
        for dim, length in zip(dims, lengths)
    ]
    product = pd.MultiIndex.from_product(coords)
    if not product.is_unique:
        raise ValueError(f"{by!r} has repeated labels. Give the model's `coords` each group once.")
    return coords[0] if len(dims) == 1 else [", ".join(map(str, label)) for label in product]


def parameters_by_pyramid(reading: Reading) -> list[Tensor]:
    """Return the base's parameters with a value for each pyramid, or NaN where that is unknown."""
    parameters = [
        by_pyramid(tensor, reading.pyramid_index, reading.knots, np.nan)
        for tensor in reading.parameters
    ]
    if any(tensor is None for tensor in parameters):
        raise ValueError(
            "The rows of one pyramid have different bases, so a group has no one distribution. "
            "Leave out `by`, and pick a row with `.observation(position)`."
        )
    return parameters


def known_groups(
    model: pm.Model, parameters: list[Tensor], draws: xr.Dataset, labels: list[Hashable]
) -> Array:
    """Return the positions of the pyramids whose base is known, and warn of any others."""
    first = traces.read_sources(model, parameters, draws.isel(chain=[0], draw=[0]))
    is_known = np.ones(len(labels), bool)
    for tensor in parameters:
        is_known &= ~np.isnan(traces.over_draws(tensor, first)[0])
    if not is_known.all():
        warn(
            f"The group {labels[is_known.argmin()]!r} has no rows, and its base is computed from "
            "the rows' data, so it is left out, with any others like it. Compute the base's "
            "parameters by group, and index them last, as in mu[group]."
        )
    return np.flatnonzero(is_known)


def reading_of_groups(reading: Reading, parameters: list[Tensor], positions: Array) -> Reading:
    """Return the reading whose rows are the pyramids at these positions, given their parameters."""
    rows = pt.constant(positions)
    chosen = [tensor[rows] if tensor.ndim else tensor for tensor in parameters]
    return reading._replace(pyramid_index=rows, parameters=chosen, by_row=rows)


def sizes_of(model: pm.Model, rv: Tensor, reading: Reading, count: int) -> Array | None:
    """Return the number of values in each of `count` pyramids, or None without fixed data."""
    observed, _ = read_observed(model, rv)
    if observed is None:
        return None
    index, weights = np.broadcast_arrays(evaluate([reading.pyramid_index])[0], observed.weights)
    return np.bincount(index.ravel(), weights.ravel(), count)


def split(
    fit: QuantilePosterior, positions: Array, labels: list[Hashable], sizes: Array | None
) -> GroupedQuantiles:
    """Return the groups of a result whose rows are the pyramids at these `positions`.

    `sizes` are all the pyramids' numbers of values, if those are known.
    """
    counted = ""
    if sizes is not None:
        counted = f", with {sizes[positions].min():,.10g} to {sizes[positions].max():,.10g} values"
    lines = {"groups": f"{len(positions):,}{counted}"} | fit.description
    fits = {}
    for row, position in enumerate(positions):
        group = fit.observation(row)
        own = {} if sizes is None else {"sample": f"{sizes[position]:,.10g} values"}
        group = replace(group, description=own | lines, pyramid_labels=None)
        fits[labels[position]] = group if isinstance(fit.draws, BatchDraws) else _alone(group)
    return GroupedQuantiles(fits)


def _alone(group: QuantilePosterior) -> QuantilePosterior:
    """Return a group's result without the other pyramids, which each group would save again."""
    (position,) = group.draws.rows
    ranges = group.contradicted
    if ranges is not None:
        ranges = ranges[ranges[:, 0] == position] * [0, 1, 1]
    return replace(group, draws=group.draws.of_row(0).alone(), contradicted=ranges)
