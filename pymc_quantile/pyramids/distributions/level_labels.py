"""Refuse labels and other pyramids whose levels are not a pyramid's own.

PyMC pairs arrays by position, so a knot would take another level's name or guess in silence.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk

from pymc_quantile.common.types import Array
from pymc_quantile.interop import internals
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import current_shape
from pymc_quantile.pyramids.maths.tree import Tree, pad

_LABEL_ROUNDING = 0.00501  # A level may be labelled with two decimals.


def require_own_levels(labels: object, tree: Tree, what: str, cure: str) -> None:
    """Raise an error if these labels are as many levels as the tree has, but other ones.

    Labels that cannot be levels, such as names or positions, pass.
    """
    values = np.asarray(labels)
    if values.dtype.kind != "f" or values.shape != (tree.size,):
        return
    tolerance = min(_LABEL_ROUNDING, np.diff(pad(tree.levels)).min() / 2)
    if np.all((values > 0) & (values < 1)) and not np.allclose(values, tree.levels, 0, tolerance):
        raise ValueError(
            f"{what} has the levels {_shown(values)}, but this pyramid's knots are at "
            f"{_shown(tree.levels)}. {cure}"
        )


def check_center(center: object, tree: Tree) -> None:
    """Raise an error if `center` gives quantiles at levels other than the tree's."""
    cure = "Give its quantiles at those levels, or give both the same `levels`."
    for labels in _labels_of(center):
        require_own_levels(labels, tree, "`center`", cure)
    has_knots_axis = isinstance(center, Variable) and center.ndim
    if has_knots_axis and (length := current_shape(center)[-1]) not in (None, tree.size):
        raise ValueError(f"`center` has {length} quantiles for {tree.size} levels. {cure}")


def _labels_of(center: object) -> Iterator[object]:
    """Yield the labels of the last axis of `center`, or of the variables that it is made from."""
    if isinstance(center, pd.Series | pd.DataFrame):
        yield center.axes[-1]
    elif isinstance(center, xr.DataArray) and center.ndim:
        yield center[center.dims[-1]].values
    elif isinstance(center, Variable):
        nearest = walk([center], _inputs_unless_labelled)
        yield from (labels for labels in map(_own_labels, nearest) if labels is not None)


def _inputs_unless_labelled(variable: Tensor) -> list[Tensor]:
    """Return what a variable is computed from, unless it has labels of its own."""
    return variable.owner.inputs if variable.owner and _own_labels(variable) is None else []


def _own_labels(variable: Tensor) -> object:
    """Return a pyramid's levels, or the coordinate of a named variable's last dim, or None."""
    op = getattr(variable.owner, "op", None)
    if (tree := getattr(getattr(op, "form", op), "tree", None)) is not None:
        return tree.levels
    model = internals.enclosing_model()
    dims = model.named_vars_to_dims.get(variable.name) if model else None
    return model.coords.get(dims[-1]) if model and dims else None


def _shown(levels: Array) -> str:
    """Return the first few levels as text."""
    return ", ".join(f"{level:g}" for level in levels[:4]) + (
        " and so on" if len(levels) > 4 else ""
    )


def pyramid_labels(model: pm.Model, name: str | None) -> list[str] | None:
    """Return the label of each pyramid in a variable's batch, if the model has all their coords."""
    dims = model.named_vars_to_dims.get(name, ())[:-1]
    coords = [model.coords.get(dim) for dim in dims]
    if not dims or None in coords:
        return None
    return [", ".join(map(str, labels)) for labels in itertools.product(*coords)]
