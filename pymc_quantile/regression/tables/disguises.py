"""Notice text that is really numbers or dates, before each value becomes a term of its own."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from pymc_quantile.common.checks import warn

_MONTH_OR_DAY = re.compile(
    r"(?<![a-z])(jan|feb|m[aä]r|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|nov|de[cz]|mon|tue|wed|thu|fri|sat"
    r"|sun)(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember|s?day|nesday|rsday|urday)?(?![a-z])"
    r"|(?<=\d)(st|nd|rd|th)(?=[ ,]+\w*\s*\d)|(?<=\d)(t|z|\s?[ap]m)(?![a-z])|\butc\b"
)
_CURRENCY = re.compile(
    r"^\W*(usd|eur|gbp|chf|jpy|cny|inr|cad|aud|sek|nok|kr|rs|r\$|us\$|q(?=\d\W))"
)
_AMOUNT = r"[^\w\s-]?\s*(?:\d{1,3}(?:,\d{3})+|\d+(?:\.\d+)?)\s*[km%]?"
_BAND = re.compile(  # such as "18-24" and "$10-20k", but not the month "2020-01"
    rf"\s*(?!\d{{4}}-\d\d\s*$){_AMOUNT}\s*(-|\u2013|to)\s*{_AMOUNT}\s*[a-z/ ]*"
)
_OPEN_BAND = re.compile(rf"\s*([<>\u2264\u2265]=?\s*{_AMOUNT}|{_AMOUNT}\s*(\+|or |and )).*", re.I)


def _unit(text: str) -> str | None:
    """Return the letters after a leading number, or None if the text does not start with one."""
    text = _CURRENCY.sub("", _MONTH_OR_DAY.sub("", text.lower()))
    if not re.match(r"\W*\d", text) or _BAND.fullmatch(text) or re.match(r"[(\[].*, .*[)\]]", text):
        return None
    letters = "".join(filter(str.isalpha, re.sub(r"(?<=\d)e(?=[-+]?\d)", "", text)))
    return "" if letters in ("k", "m", "bn") else letters


def check_text(column: pd.Series) -> None:
    """Refuse text that is plain numbers, and warn of text that looks like numbers or dates.

    The second may be meant as categories, so it is not refused.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return  # The user has said that it holds categories.
    if pd.api.types.infer_dtype(column, skipna=True) != "string":
        return
    counts = column.value_counts().head(1000)
    values = counts.index.astype(str)
    cure = f"or write C({column.name}) to treat it as categories."
    if pd.to_numeric(values, errors="coerce").notna().mean() > 0.8:
        raise ValueError(
            f"`{column.name}` holds numbers stored as text. Convert it with pd.to_numeric, {cure}"
        )
    units = [_unit(value) for value in values]
    is_open = [bool(_OPEN_BAND.fullmatch(value)) for value in values]
    if sum(is_open) <= 2:  # Bands have at most two open ends, such as "<= 20" and "50+".
        units = [None if is_end else unit for unit, is_end in zip(units, is_open)]
    commonest = Counter(unit for unit in units if unit is not None).most_common(1)
    alike = np.array([bool(commonest) and unit == commonest[0][0] for unit in units])
    if alike.sum() >= 2 and max(alike.mean(), counts[alike].sum() / counts.sum()) > 0.5:
        warn(
            f"`{column.name}` holds text that looks like numbers or dates, such as "
            f"{values[alike][0]!r}, and each value becomes a term. Convert it to numbers, {cure}"
        )
