"""Variables from `pymc.dims`, whose axes go by name, as plain tensors."""

from collections.abc import Sequence
from typing import TypeAlias

from pymc_quantile.interop.tensors import Tensor

Dims: TypeAlias = str | Sequence[str] | None


def aligned(dims: Dims, *values: Tensor) -> tuple[Dims, list[Tensor]]:
    """Return the dims, by default all that the values have, and the values in their order."""
    names = [getattr(getattr(value, "type", None), "dims", None) for value in values]
    if all(axes is None for axes in names):
        return dims, list(values)
    present = tuple(dict.fromkeys(dim for axes in names[::-1] for dim in axes or ()))
    order = present if dims is None else (dims,) if isinstance(dims, str) else tuple(dims)
    if extra := [dim for dim in present if dim not in order]:
        raise ValueError(f"An input has the dims {extra}, which `dims` lacks. Add them.")
    tensors = []
    for value, axes in zip(values, names):
        if axes is not None:
            value = value.values.dimshuffle(
                [axes.index(dim) if dim in axes else "x" for dim in order]
            )
        tensors.append(value)
    return order or None, tensors
