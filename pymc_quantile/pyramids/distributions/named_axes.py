"""Variables from `pymc.dims`, whose axes go by name, as plain tensors."""

from typing import Any

from pymc_quantile.common.types import Tensor


def aligned(dims: Any, *values: Tensor) -> tuple[Any, list[Tensor]]:
    """The values with their axes in the order of `dims`, by default all that they have."""
    names = [getattr(getattr(value, "type", None), "dims", None) for value in values]
    if all(name is None for name in names):
        return dims, list(values)
    found = tuple(dict.fromkeys(dim for name in names[::-1] for dim in name or ()))
    dims = found if dims is None else (dims,) if isinstance(dims, str) else tuple(dims)
    if extra := [dim for dim in found if dim not in dims]:
        raise ValueError(f"An input has the dims {extra}, which `dims` lacks. Add them.")
    return dims or None, [
        value
        if axes is None
        else value.values.dimshuffle([axes.index(d) if d in axes else "x" for d in dims])
        for value, axes in zip(values, names)
    ]
