"""Dates, periods and durations as whole numbers and the name of their type, and back."""

import datetime
import re

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array

_ZONED = re.compile(r"datetime64\[(?P<unit>\w+), (?P<zone>.*)\]", re.DOTALL)


def is_dated(values: pd.Series | pd.Index) -> bool:
    """Return whether these values are of one of pandas' types for dates, periods or durations."""
    return values.dtype.kind in "Mm" or isinstance(values.dtype, pd.PeriodDtype)


def to_plain(values: pd.Series | pd.Index) -> tuple[str, Array]:
    """Return the name of the values' type, and their numbers. A zone without a name becomes UTC."""
    index = pd.Index(values)
    if isinstance(index.dtype, pd.DatetimeTZDtype):
        return f"datetime64[{index.unit}, {zone_name(index) or 'UTC'}]", index.asi8
    return str(index.dtype), index.asi8


def from_plain(kind: str, numbers: Array) -> pd.Index:
    """Return the values that `to_plain` took apart. A zone that is unknown here becomes UTC."""
    if zoned := _ZONED.fullmatch(kind):
        instants = pd.DatetimeIndex(numbers.view(f"M8[{zoned['unit']}]"), tz="UTC")
        return instants.tz_convert(_zone_called(zoned["zone"]) or "UTC")
    dtype = pd.api.types.pandas_dtype(kind)
    if isinstance(dtype, pd.PeriodDtype):
        return pd.PeriodIndex.from_ordinals(numbers, freq=dtype.freq)
    return pd.Index(numbers.view(dtype))


def zone_name(instants: pd.DatetimeIndex) -> str | None:
    """Return the name of a time zone that gives these instants their local times, if one does.

    It is that of their own zone, or else their one offset from UTC.
    """
    local = instants.tz_localize(None)
    offset = (local - instants.tz_convert(None)).max()
    fixed = "UTC" if pd.isna(offset) else str(datetime.timezone(offset))
    for name in (str(instants.tz), fixed):
        zone = _zone_called(name)
        if zone is not None and instants.tz_convert(zone).tz_localize(None).equals(local):
            return str(zone)
    return None


def _zone_called(name: str) -> datetime.tzinfo | None:
    """Return the time zone that prints as this name, or None. dateutil's print as their file."""
    name = re.sub(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", r"\1", name)
    try:
        return pd.DatetimeIndex(np.zeros(0, "M8[s]"), tz=name).tz
    except (KeyError, ValueError, TypeError, OSError):
        return None
