"""Read the columns of a pandas or Polars frame, or a dict, into one clean form."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_quantile.common.checks import as_numbers
from pymc_quantile.common.types import Array


def column_names(data: Any) -> list[Any]:
    """The names that a table has."""
    if isinstance(data, Mapping):
        return list(data)
    if not hasattr(data, "columns"):
        raise TypeError(
            f"`data` must be a pandas or Polars DataFrame or a dict, not {type(data).__name__}."
        )
    return list(data.columns)


def get_column(data: Any, name: str) -> pd.Series:
    """One column, on a plain index."""
    names = column_names(data)
    if names.count(name) != 1:
        problem = "no column" if name not in names else "several columns called"
        raise ValueError(f"`data` has {problem} {name!r}. Its columns are {names[:30]}.")
    column = data[name]
    if type(column).__module__.startswith("polars"):
        categories = (
            getattr(column.dtype, "categories", None) if "Enum" in str(column.dtype) else None
        )
        is_categorical = categories is not None or "Categorical" in str(column.dtype)
        column = column.to_numpy()
        if is_categorical:
            column = pd.Categorical(column, None if categories is None else list(categories))
    return pd.Series(column if np.ndim(column) else [column], name=name).reset_index(drop=True)


def clean_frame(data: Any, names: Iterable[str], labels: set[str]) -> pd.DataFrame:
    """Numbers and booleans become float64, and text categoricals. So do whole-number `labels`."""
    columns = {name: _clean(get_column(data, name), name in labels) for name in names}
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError(
            f"The columns {list(columns)} differ in length. Give each one value a row."
        )
    if not columns:
        return pd.DataFrame(index=range(len(get_column(data, column_names(data)[0]))))
    return pd.DataFrame(columns)


def _clean(column: pd.Series, is_label: bool) -> Array | pd.Categorical:
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.cat.remove_unused_categories().cat.as_ordered()
        is_plain = all(isinstance(c, str | int | float) for c in values.cat.categories.tolist())
        return (values if is_plain else values.cat.rename_categories(str)).array
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if kind == "string":
        values = pd.Categorical(column, ordered=True)
        if not is_label and pd.to_numeric(values.categories, errors="coerce").notna().mean() > 0.8:
            raise ValueError(
                f"`{column.name}` holds numbers stored as text. Convert it with pd.to_numeric, or "
                f"write C({column.name}) to treat it as categories."
            )
        return values
    if is_label and (kind == "integer" or kind.startswith(("date", "period"))):
        return pd.Categorical(
            column if kind == "integer" else column.astype("string"), ordered=True
        )
    return as_numbers(column, str(column.name), finite=False)


def frame_to_plain(frame: pd.DataFrame) -> tuple[dict[str, Any], dict[str, Array]]:
    """A clean frame as JSON-ready categories by column, and arrays by position."""
    categories, arrays = {}, {}
    for position, (name, column) in enumerate(frame.items()):
        is_coded = isinstance(column.dtype, pd.CategoricalDtype)
        categories[name] = column.cat.categories.tolist() if is_coded else None
        arrays[f"column_{position}"] = (column.cat.codes if is_coded else column).to_numpy()
    return categories, arrays


def frame_from_plain(categories: dict[str, Any], arrays: dict[str, Array]) -> pd.DataFrame:
    """The inverse of `frame_to_plain`."""
    columns = {}
    for position, (name, own) in enumerate(categories.items()):
        values = arrays[f"column_{position}"]
        columns[name] = (
            values if own is None else pd.Categorical.from_codes(values, own, ordered=True)
        )
    return pd.DataFrame(columns)
