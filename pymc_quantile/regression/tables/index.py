"""A table's index as plain settings and arrays, and back."""

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array, Settings


def index_to_plain(index: pd.Index) -> tuple[list[Settings], dict[str, Array]]:
    """Numbers, text, dates, periods and durations keep their type. Other labels become text."""
    levels = []
    arrays = {}
    for position in range(index.nlevels):
        own = index.get_level_values(position)
        own = pd.Index(own.to_numpy()) if isinstance(own, pd.CategoricalIndex) else own
        level: Settings = {"name": _plain(own.name), "dtype": str(own.dtype)}
        if isinstance(own, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
            values = own.asi8
        elif isinstance(own.dtype, np.dtype) and own.dtype.kind in "iuf":
            values = own.to_numpy()
        else:
            values, labels = pd.factorize(own, use_na_sentinel=False)
            level["labels"] = [_plain(label) for label in labels.tolist()]
        levels.append(level)
        arrays[f"index_{position}"] = values
    return levels, arrays


def _plain(label: object) -> object:
    return label if label is None or isinstance(label, str | int | float) else str(label)


def index_from_plain(levels: list[Settings], arrays: dict[str, Array]) -> pd.Index:
    """The inverse of `index_to_plain`."""
    parts = []
    for position, level in enumerate(levels):
        values = arrays[f"index_{position}"]
        if "labels" in level:
            own = pd.Index(level["labels"])[values]
        elif isinstance(kind := pd.api.types.pandas_dtype(level["dtype"]), pd.PeriodDtype):
            own = pd.PeriodIndex.from_ordinals(values, freq=kind.freq)
        elif isinstance(kind, pd.DatetimeTZDtype):
            own = pd.DatetimeIndex(values.view(f"M8[{kind.unit}]"), tz="UTC").tz_convert(kind.tz)
        else:
            own = pd.Index(values.view(kind))
        parts.append(own.rename(level["name"]))
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
