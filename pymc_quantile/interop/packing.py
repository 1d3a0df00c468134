"""Join many small arrays into a few for saving, as netCDF's time grows with their number squared.

The arrays of each numeric dtype lie end to end in one, which is named `packed_<dtype>`. The layout
has, for each of those, the names and shapes of its parts in order.
"""

import math

import numpy as np

from pymc_quantile.common.types import Array

PackedLayout = dict[str, dict[str, tuple[int, ...]]]
_MOST_APART = 100  # Fewer arrays are quick enough, and easier to find in the file.


def pack(arrays: dict[str, Array]) -> tuple[dict[str, Array], PackedLayout]:
    """Return the arrays to write, and the layout of any that were joined."""
    kept: dict[str, Array] = {}
    layout: PackedLayout = {}
    for name, values in arrays.items():
        dtype = np.asarray(values).dtype
        if len(arrays) > _MOST_APART and dtype.kind in "iuf":
            layout.setdefault(f"packed_{dtype.name}", {})[name] = np.shape(values)
        else:
            kept[name] = values
    for joined, parts in layout.items():
        kept[joined] = np.concatenate([arrays[name] for name in parts], axis=None)
    return kept, layout


def unpack(written: dict[str, Array], layout: PackedLayout) -> dict[str, Array]:
    """Return the arrays that `pack` was given. A layout that does not fit raises a ValueError."""
    arrays = {name: values for name, values in written.items() if name not in layout}
    for joined, parts in layout.items():
        stops = np.cumsum([math.prod(shape) for shape in parts.values()])
        for name, values in zip(parts, np.split(written[joined], stops[:-1])):
            arrays[name] = values.reshape(parts[name])
    return arrays
