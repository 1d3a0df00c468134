"""A table's index as plain settings and arrays, and back."""

import numpy as np
import pandas as pd

from pymc_quantile.common import dates
from pymc_quantile.common.types import Array, Settings


def is_plain(index: pd.Index) -> bool:
    """Return whether ArviZ and netCDF can hold these labels."""
    return index.is_unique and index.inferred_type in ("integer", "floating", "string")


def trace_labels(index: pd.Index | None, size: int) -> Array:
    """Return the labels of so many rows in a trace: their own if plain, and else their numbers."""
    if index is None or not is_plain(index):
        return np.arange(size)
    return np.array(index.tolist()) if index.inferred_type == "string" else np.asarray(index)


def index_to_plain(index: pd.Index) -> tuple[list[Settings], dict[str, Array]]:
    """Return an index as settings for each of its levels, and arrays.

    Numbers, text, dates, periods and durations keep their type. Other labels become text.
    """
    levels = []
    arrays = {}
    for position in range(index.nlevels):
        part = index.get_level_values(position)
        part = pd.Index(part.to_numpy()) if isinstance(part, pd.CategoricalIndex) else part
        level: Settings = {"name": _plain(part.name), "dtype": str(part.dtype)}
        if isinstance(part, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex):
            level["dtype"], values = dates.to_plain(part)
        elif isinstance(part.dtype, np.dtype) and part.dtype.kind in "iuf":
            values = part.to_numpy()
        else:
            values, labels = pd.factorize(part, use_na_sentinel=False)
            level["labels"] = [_plain(label) for label in labels.tolist()]
        levels.append(level)
        arrays[f"index_{position}"] = values
    return levels, arrays


def _plain(label: object) -> object:
    """Return a label as JSON can hold it."""
    return label if label is None or isinstance(label, str | int | float) else str(label)


def index_from_plain(levels: list[Settings], arrays: dict[str, Array]) -> pd.Index:
    """Return the index that `index_to_plain` took apart."""
    parts = []
    for position, level in enumerate(levels):
        values = arrays[f"index_{position}"]
        if "labels" in level:
            part = pd.Index(level["labels"])[values]
        elif level["dtype"].startswith(("datetime", "timedelta", "period")):
            part = dates.from_plain(level["dtype"], values)
        else:
            part = pd.Index(values)
        parts.append(part.rename(level["name"]))
    return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
