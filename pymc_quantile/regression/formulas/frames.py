"""Read the columns of any table into one clean form: float64, ordered categories, or dates."""

import datetime
import numbers
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any, cast

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from pymc_quantile.common import dates, spelling
from pymc_quantile.common.checks import as_numbers
from pymc_quantile.common.columns import with_pandas_types
from pymc_quantile.common.types import Array, Settings, Table

_EXACT_INTEGERS = 2**53  # float64 holds every whole number up to here


_NUMERIC_KINDS = ("boolean", "integer", "floating", "mixed-integer-float", "decimal")


def _native_names(data: Table) -> list[Hashable]:
    """Return a table's column names in their own types, or refuse what is not a table."""
    if isinstance(data, pd.DataFrame):
        return data.columns.tolist()  # Far quicker than iterating, where Arrow holds the names.
    if isinstance(data, Mapping):
        return list(data)
    if hasattr(data, "column_names"):  # The `columns` of Arrow's tables and batches are arrays.
        return list(data.column_names)
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("`data` is a lazy table. Collect it first, or pass a Dask DataFrame.")
    if not hasattr(frame, "columns"):
        raise TypeError(
            "`data` must be a pandas, Polars or PyArrow table, or a dict of columns, "
            f"not {type(data).__name__}."
        )
    return list(frame.columns)


def column_names(data: Table) -> list[str]:
    """Return a table's column names as text."""
    return [str(name) for name in _native_names(data)]


def get_column(data: Table, name: str) -> pd.Series:
    """Return one column of any table as a Series, on a plain index and without Arrow types."""
    native_names = _native_names(data)
    names = [str(native) for native in native_names]
    if names.count(name) != 1:
        problem = "no column" if name not in names else "several columns called"
        raise ValueError(f"`data` has {problem} {name!r}. Its columns are {names[:30]}.")
    column = cast(Any, data)[native_names[names.index(name)]]
    column = with_pandas_types(column)
    if isinstance(column, np.ma.MaskedArray):
        column = pd.Series(column.data).mask(np.ma.getmaskarray(column))
    is_single = np.isscalar(column) or getattr(column, "ndim", 1) == 0
    column = pd.Series([column] if is_single else column, name=name, copy=False)
    return column.reset_index(drop=True)


def clean_frame(
    data: Table, names: Iterable[str], labels: Collection[str], computed: Collection[str] = ()
) -> pd.DataFrame:
    """Return these columns with numbers and booleans as float64, and text as categories.

    The columns named in `labels` may be of any type, and the `computed` ones may be dates.
    """
    columns = {}
    for name in names:
        column = get_column(data, name)
        dated = _as_dates(column) if name in computed else None
        columns[name] = _clean(column, name in labels) if dated is None else dated.array
    return _frame(columns, data)


def is_boolean(column: pd.Series) -> bool:
    """Return whether a column holds true and false, and perhaps missing values."""
    return pd.api.types.infer_dtype(column, skipna=True) == "boolean"


def _as_dates(column: pd.Series) -> pd.Series | None:
    """Return a column of dates, periods or durations in pandas' own type, or None for any other.

    In a time zone that has no name, dates keep only their local time, so that they can be saved.
    """
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("date", "datetime"):
        column = pd.to_datetime(column)
    elif kind == "timedelta":
        column = pd.to_timedelta(column)
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        zone = dates.zone_name(pd.DatetimeIndex(column))
        return column.dt.tz_localize(None) if zone is None else column.dt.tz_convert(zone)
    return column if dates.is_dated(column) else None


def _dates_like(column: pd.Series, training: pd.Series) -> pd.Series:
    """Return new dates, or their texts, in the type and the time zone of the `training` column."""
    if column.dtype.kind in "biuf" and column.notna().any():
        raise ValueError(f"`{column.name}` held dates or durations in the fit. Pass such values.")
    if training.dtype.kind == "M":
        column = pd.to_datetime(column)
        if column.dt.tz is None or training.dt.tz is None:
            column = column.dt.tz_localize(training.dt.tz)
    return column.astype(training.dtype)


def without_unused(frame: pd.DataFrame) -> pd.DataFrame:
    """Return some rows of a clean frame, on a plain index and with only their own categories."""
    columns = {name: column.array for name, column in frame.items()}
    for name in frame.select_dtypes("category"):
        columns[name] = columns[name].remove_unused_categories()
    return pd.DataFrame(columns, copy=False)


def _frame(columns: Mapping[str, Array | pd.Categorical], data: Table) -> pd.DataFrame:
    """Return cleaned columns as a frame. With none, it still has as many rows as `data`."""
    if len({len(column) for column in columns.values()}) > 1:
        raise ValueError(
            f"The columns {list(columns)} differ in length. Give each one value a row."
        )
    if not columns and isinstance(data, Mapping) and not data:
        return pd.DataFrame(index=range(1))
    if not columns:
        whole = data if isinstance(data, pd.DataFrame) else get_column(data, column_names(data)[0])
        return pd.DataFrame(index=range(len(whole)))
    return pd.DataFrame(columns, copy=False)


def _clean(column: pd.Series, is_label: bool) -> Array | pd.Categorical:
    """Return one column as float64 or as ordered categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = column.cat.remove_unused_categories().cat.as_ordered()
        is_plain = all(
            isinstance(category, str | int | float) for category in values.cat.categories.tolist()
        )
        return (values if is_plain else values.cat.rename_categories(text_of)).array
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "string":
        return pd.Categorical(column, ordered=True)
    if is_label and kind == "integer" and column.dropna().abs().max() > _EXACT_INTEGERS:
        return pd.Categorical(column, ordered=True)
    if is_label and kind not in _NUMERIC_KINDS:
        codes, values = pd.factorize(column)
        texts = np.array([*map(text_of, values), None], dtype=object)
        return pd.Categorical(texts[codes], ordered=True)
    return _as_floats(column)


def _as_floats(column: pd.Series) -> Array:
    """Return a column of numbers or booleans as float64, with NaN where it is missing."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if is_boolean(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return as_numbers(column, str(column.name), finite=False)


def text_of(value: object) -> str:
    """Return a label as text, which equal values share whatever their type: 1, 1.0 and True."""
    if isinstance(value, datetime.date | np.datetime64):
        stamp = pd.Timestamp(value)
        value = stamp.tz_convert("UTC") if stamp.tzinfo else stamp
    elif isinstance(value, numbers.Number | np.bool_):
        number: Any = value
        is_whole = np.isfinite(float(number)) and int(number) == number
        return str(int(number) if is_whole else float(number))
    return str(value).removesuffix(" 00:00:00")


def as_known(column: pd.Series, known: list[object], *, extend: bool) -> pd.Categorical:
    """Return a column in the `known` categories. Others are refused, or added if `extend`.

    Another spelling of a known category is taken for it, with a warning.
    """
    codes, values = pd.factorize(column)
    position = {text_of(value): k for k, value in enumerate(known)}
    # Categories such as "01" and "1", or "1" and 1, must stay apart where both are known.
    exact = {value: k for k, value in enumerate(known)}
    unseen = list(dict.fromkeys(label for label in map(text_of, values) if label not in position))
    if unseen:
        matches = spelling.respelled(str(column.name), unseen, known)
        position |= {text: exact[match] for text, match in matches.items()}
        unseen = [text for text in unseen if text not in matches]
    if unseen and not extend:
        raise ValueError(
            f"`{column.name}` has categories {unseen[:5]} that the fit never saw. "
            f"Use one of {known}."
        )
    position |= {text: len(known) + k for k, text in enumerate(unseen)}
    positions = np.array([*(exact.get(seen, position[text_of(seen)]) for seen in values), -1])
    return pd.Categorical.from_codes(positions[codes], [*known, *unseen], ordered=True)


def frame_like(
    data: Table,
    training: pd.DataFrame,
    names: Iterable[str],
    groups: Collection[str],
    open_ended: Collection[str],
) -> pd.DataFrame:
    """Return new rows in the training columns' types.

    Only `groups` and the `open_ended` columns may have unseen categories.
    """
    columns: dict[str, Array | pd.Categorical] = {}
    for name in names:
        column = get_column(data, name)
        if isinstance(training[name].dtype, pd.CategoricalDtype):
            known = training[name].cat.categories.tolist()
            columns[name] = as_known(column, known, extend=name in groups or name in open_ended)
        elif dates.is_dated(training[name]):
            columns[name] = _dates_like(column, training[name]).array
        elif name not in groups:
            columns[name] = _as_floats(column)
        elif pd.api.types.is_numeric_dtype(column):
            columns[name] = _clean(column, True)
        else:
            columns[name] = as_known(column, [*map(text_of, training[name].unique())], extend=True)
    return _frame(columns, data)


def frame_to_plain(frame: pd.DataFrame) -> tuple[Settings, dict[str, Array]]:
    """Return a clean frame as each column's kind, for JSON, and its arrays by position.

    A kind is None for numbers, the list of the categories, or the name of a type of date.
    """
    kinds: Settings = {}
    arrays = {}
    for position, (name, column) in enumerate(frame.items()):
        kind: list[object] | str | None = None
        if isinstance(column.dtype, pd.CategoricalDtype):
            kind = column.cat.categories.tolist()
            values = column.cat.codes.to_numpy()
        elif dates.is_dated(column):
            kind, values = dates.to_plain(column)
        else:
            values = column.to_numpy()
        kinds[name] = kind
        arrays[f"column_{position}"] = values
    return kinds, arrays


def frame_from_plain(kinds: Settings, arrays: dict[str, Array]) -> pd.DataFrame:
    """Return the frame that `frame_to_plain` took apart."""
    columns = {}
    for position, (name, kind) in enumerate(kinds.items()):
        values = arrays[f"column_{position}"]
        if isinstance(kind, str):
            values = dates.from_plain(kind, values)
        elif kind is not None:
            values = pd.Categorical.from_codes(values, kind, ordered=True)
        columns[name] = values
    return pd.DataFrame(columns)
