"""Columns of Polars and Arrow as pandas takes them, with their categories in their own order."""

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd


def with_pandas_types(column: Any) -> Any:
    """Return a Polars or Arrow column as an array or a plain Series, and any other as it is."""
    is_arrow_array = type(column).__module__.startswith("pyarrow") and hasattr(column, "offset")
    if is_arrow_array or isinstance(getattr(column, "dtype", None), pd.ArrowDtype):
        import pyarrow

        array = column if is_arrow_array else pyarrow.array(column)
        column = pyarrow.chunked_array([array] if hasattr(array, "offset") else array)
    if isinstance(column, pd.Series):
        return column
    column = nw.from_native(column, series_only=True, pass_through=True)
    if not isinstance(column, nw.Series):
        return column
    if column.dtype in (nw.Categorical, nw.Enum):
        is_ordered = nw.is_ordered_categorical(column)
        order = column.cat.get_categories().to_list() if is_ordered else None
        return pd.Categorical(column.to_list(), order, is_ordered)
    is_plain = column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count())
    return column.to_numpy() if is_plain else pd.Series(column.to_list(), dtype=object)
