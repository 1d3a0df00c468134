"""Trace a likelihood's `q` back to the pyramids and levels behind it."""

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.scalar import Identity
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_quantile.common.checks import as_knot_levels
from pymc_quantile.common.types import Array, Levels
from pymc_quantile.interop import compat, internals
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.copula import CopulaKnots
from pymc_quantile.pyramids.distributions.graphs import (
    as_float,
    current_shape,
    fixed_value,
    shape_of,
)
from pymc_quantile.pyramids.distributions.pyramid import PyramidRV
from pymc_quantile.pyramids.distributions.splits import SplitsOf


def locate(q: Tensor, levels: Levels | None) -> tuple[Tensor, Tensor, Array]:
    """Return the batch of pyramids behind `q`, each one's flat position in it, and the levels.

    For `q[group]` the batch is `q` itself, so that the knots are never copied out for each row.
    """
    knots, pyramid_index = _peel(as_float(q), through_names=False)
    traced = _levels_behind(_peel(knots)[0])
    knot_levels = traced if levels is None else as_knot_levels(levels)
    if knot_levels is None:
        raise ValueError(
            "Cannot tell which levels the knots in `q` stand for. Pass `levels=`, or give a "
            "QuantilePyramid or copula_pyramid, indexed on its batch axes only."
        )
    if traced is None:  # PyMC may rebuild a CustomDist without it, so it cannot replace `levels`.
        traced = _levels_behind(_peel(internals.behind_placeholder(_peel(knots)[0]))[0])
    if traced is not None and not _are_close(traced, knot_levels):
        raise ValueError(
            "`levels` differ from those of the pyramid `q`. Correct them, or leave them out."
        )
    if current_shape(knots)[-1] not in (None, len(knot_levels)):
        raise ValueError(
            f"`q` must have {len(knot_levels)} knots on its last axis, one for each level."
        )
    value = fixed_value(knots)
    if value is not None and not np.all(np.diff(value, prepend=0, append=1) > 0):
        raise ValueError("`q` must increase strictly inside (0, 1). Put the units into `base`.")
    return knots, pyramid_index, knot_levels


def _are_close(first: Array, second: Array) -> bool:
    """Return whether two vectors of levels are the same, but for rounding."""
    return len(first) == len(second) and np.allclose(first, second, 1e-9, 0)


def source_of(knots: Tensor, pyramid_index: Tensor) -> tuple[Tensor, Tensor]:
    """Return the batch and the positions behind any `pm.Deterministic`, as the model is now.

    A likelihood itself keeps the Deterministic as its input, so that `pm.do` can replace it.
    """
    source, positions = _peel(knots)
    if source is knots:
        return knots, pyramid_index
    return source, positions.ravel()[pyramid_index]


def centres_of(rv: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the knots that a pyramid's `center` is, and which of that batch each pyramid takes."""
    splits, of_splits = _peel(rv.owner.inputs[3])
    if not isinstance(getattr(splits.owner, "op", None), SplitsOf):
        return None
    knots, of_knots = _peel(splits.owner.inputs[0])
    return knots, of_knots.ravel()[of_splits]


def _peel(q: Tensor, through_names: bool = True) -> tuple[Tensor, Tensor]:
    """Undo the indexing and reshaping of `q`. Return the batch, and each pyramid's position.

    Unless it may go `through_names`, it stops at a named variable.
    """
    if q.ndim == 0:
        raise ValueError("`q` is a single number. It must hold all the knots on its last axis.")
    op = q.owner.op if q.owner and (through_names or q.name is None) else None
    if isinstance(op, ViewOp) or (isinstance(op, Elemwise) and isinstance(op.scalar_op, Identity)):
        return _peel(q.owner.inputs[0], through_names)
    if op and (index := _batch_index(q)) is not None:
        knots, pyramid_index = _peel(q.owner.inputs[0], through_names)
        return knots, pyramid_index[index] if index else pyramid_index
    if isinstance(op, DimShuffle) and op.new_order[-1] == q.owner.inputs[0].ndim - 1:
        knots, pyramid_index = _peel(q.owner.inputs[0], through_names)
        return knots, pyramid_index.dimshuffle(op.new_order[:-1])
    if q.ndim == 1:
        return q, pt.constant(np.int64(0))
    batch = shape_of(q)[:-1]
    return q, pt.arange(pt.prod(pt.stack(batch)), dtype="int64").reshape(batch)


def _batch_index(q: Tensor) -> tuple[slice | Tensor, ...] | None:
    """Return the index, if `q` comes from indexing that leaves the last axis whole and last."""
    index = compat.index_of(q)
    if index is None:
        return None
    while index and isinstance(index[-1], slice) and index[-1] == slice(None):
        index.pop()
    axes = sum(map(_axes_taken, index))
    return tuple(index) if axes < q.owner.inputs[0].ndim else None


def _axes_taken(part: Tensor) -> int:
    """Return how many axes one part of an index takes. A boolean mask may take several."""
    return part.ndim if getattr(part, "dtype", None) == "bool" else 1


def _levels_behind(knots: Tensor) -> Array | None:
    """Return the levels of the prior that made these knots, or None if there is no such prior."""
    op = knots.owner.op if knots.owner else None
    if isinstance(op, PyramidRV):
        return op.form.tree.levels
    if isinstance(op, CopulaKnots):
        return op.tree.levels
    if isinstance(op, Join):
        parts = [part for part in knots.owner.inputs if part.ndim == knots.ndim]
        first, *rest = (_levels_behind(_peel(part)[0]) for part in parts)
        if first is None or current_shape(knots)[-1] != len(first):
            return None
        if all(other is not None and np.array_equal(first, other) for other in rest):
            return first
    return None
