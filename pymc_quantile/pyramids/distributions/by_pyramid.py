"""Take a base's parameter from a value for each row to a value for each pyramid.

`mu[group]` becomes `mu`. The substitute likelihood needs that to be possible. The step then never
passes over the rows, and a pyramid that has no rows gets its base too.
"""

import math

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.traversal import io_toposort, walk

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import (
    INTERPRETED,
    current_shape,
    fixed_value,
    is_distribution,
    shape_of,
)


def is_constant_within(tensor: Tensor, index: Tensor) -> bool:
    """Return whether the rows of each pyramid share one value, where `index` gives the pyramids."""
    if all(tensor.type.broadcastable):
        return True
    if (positions := fixed_value(index)) is None:
        return False
    (values,) = _at_arbitrary_values([tensor])
    try:
        values, positions = np.broadcast_arrays(values, positions)
    except ValueError:  # Its last axis runs over something else, such as a mixture's components.
        return False
    of_pyramid = np.zeros(positions.max(initial=0) + 1)
    of_pyramid[positions] = values
    return _are_equal(of_pyramid[positions], values)


def by_pyramid(tensor: Tensor, index: Tensor, knots: Tensor, fill: float) -> Tensor | None:
    """Return a vector with each pyramid's value of the tensor, or None if its rows differ.

    `index` gives each row's position in the batch `knots`. A pyramid with no rows gets the `fill`,
    unless rows enter the tensor through that index alone. One value for all stays a scalar.
    """
    if all(tensor.type.broadcastable):
        return tensor.squeeze()
    lengths = [length for length in current_shape(knots)[:-1] if length is not None]
    if len(lengths) < knots.ndim - 1 or not is_constant_within(tensor, index):
        return None
    count = math.prod(lengths)
    if tensor.ndim == index.ndim == 1:
        rebuilt = _rebuilt(tensor, index, count, fill)
        if rebuilt is not None and _is_same(rebuilt, tensor, index, count):
            return rebuilt
    values, positions = (column.ravel() for column in pt.broadcast_arrays(tensor, index))
    rows = _one_row_each(positions, count)
    return pt.switch(rows < 0, fill, values[rows])


def mean_by_pyramid(tensor: Tensor, index: Tensor, knots: Tensor, fill: float) -> Tensor:
    """Return the tensor's mean over each pyramid's rows, or the `fill` where there are none."""
    if knots.ndim == 1:
        return tensor.mean()
    values, positions = (column.ravel() for column in pt.broadcast_arrays(tensor, index))
    zeros = pt.zeros((pt.prod(pt.stack(shape_of(knots)[:-1])),), "float64")
    sizes = zeros[positions].inc(pt.ones_like(values))
    return pt.switch(sizes > 0, zeros[positions].inc(values) / pt.maximum(sizes, 1), fill)


def _one_row_each(index: Tensor, count: int) -> Tensor:
    """Return the position of one row of each of `count` pyramids, or -1 where there is none."""
    return pt.full((count,), -1, "int64")[index].set(pt.arange(index.shape[0], dtype="int64"))


def _rebuilt(tensor: Tensor, index: Tensor, count: int, fill: float) -> Tensor | None:
    """Return the tensor's graph built anew on one row of each pyramid's data, if it has such data.

    Data are told by their length alone, so the result must be checked.
    """
    positions = fixed_value(index)
    assert positions is not None
    rows = _one_row_each(index, count)
    variables = _nearest_variables([tensor])
    random = set(variables)
    swaps: dict[Tensor, Tensor] = {}
    has_covariates = False
    for node in io_toposort(variables, [tensor]):
        if random.isdisjoint(node.inputs):
            continue
        random.update(node.outputs)
        for data in node.inputs:
            if data in random or not isinstance(data, pt.TensorVariable):
                continue
            values = fixed_value(data)
            if values is None or values.shape[:1] != positions.shape:
                continue
            swaps[data] = data[rows]
            if values.dtype.kind in "iu" and np.array_equal(values, positions):
                swaps[data] = pt.switch(rows < 0, pt.arange(count), swaps[data])
            else:
                has_covariates = True
        if any(old in swaps for old in node.inputs):
            inputs = [swaps.get(old, old) for old in node.inputs]
            try:
                swaps |= zip(node.outputs, node.op.make_node(*inputs).outputs)
            except (ValueError, TypeError, AssertionError):  # A shape was written into the graph.
                return None
    rebuilt = swaps.get(tensor)
    return pt.switch(rows < 0, fill, rebuilt) if has_covariates and rebuilt is not None else rebuilt


def _is_same(rebuilt: Tensor, tensor: Tensor, index: Tensor, count: int) -> bool:
    """Return whether `rebuilt` has a value for each pyramid, which is that of its rows."""
    try:
        of_pyramid, values, positions = _at_arbitrary_values([rebuilt, tensor, index])
    except (ValueError, IndexError, AssertionError):
        return False
    return of_pyramid.shape == (count,) and _are_equal(of_pyramid[positions], values)


def _are_equal(first: Array, second: Array) -> bool:
    """Return whether two arrays are equal, but for the rounding of a matrix product."""
    return np.allclose(first, second, rtol=1e-12, atol=0, equal_nan=True)


def _nearest_variables(tensors: list[Tensor]) -> list[Tensor]:
    """Return the nearest random variables that these tensors are computed from."""

    def inputs_of(tensor: Tensor) -> list[Tensor]:
        return tensor.owner.inputs if tensor.owner and not is_distribution(tensor) else []

    return [tensor for tensor in walk(tensors, inputs_of) if is_distribution(tensor)]


def _at_arbitrary_values(tensors: list[Tensor]) -> list[Array]:
    """Return the tensors' values, with all their random variables at values that hide no term.

    Draws from the prior would not do: it may be improper, or switch a slope off.
    """
    rng = np.random.default_rng(0)
    variables = _nearest_variables(tensors)
    values = []
    for variable in variables:
        shape = [length or 1 for length in current_shape(variable)]
        value = np.sort(rng.uniform(0.2, 0.8, shape or 1)).reshape(shape)  # as knots must be
        is_real = variable.dtype.startswith("float")
        values.append(np.asarray(value if is_real else np.ceil(value), variable.dtype))
    function = pytensor.function(variables, tensors, mode=INTERPRETED, on_unused_input="ignore")
    with np.errstate(all="ignore"):
        return function(*values)
