"""The labels of the groups in `(1 | g)` and `fe(g)`. A grouping may be several columns."""

import functools
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_quantile.regression.formulas import frames

_HELD = "(group by) "  # before a column's name, for the values that label groups while it changes


def labels_of(frame: pd.DataFrame, columns: list[str]) -> pd.Index:
    """Return each row's group as text, in which the group 3 and the group 3.0 are one."""
    parts = []
    for name in columns:
        codes, values = pd.factorize(frame.get(_HELD + name, frame[name]))
        texts = [
            frames.text_of(value) if isinstance(value, float | pd.Timestamp) else str(value)
            for value in values.tolist()
        ]
        parts.append(np.array(texts, dtype=object)[codes])
    return pd.Index(functools.reduce(lambda left, right: left + ":" + right, parts), dtype=object)


def known_groups(frame: pd.DataFrame, groupings: list[list[str]]) -> dict[str, pd.Index]:
    """Return, by each grouping's name, the sorted labels of the groups that these rows have."""
    known = {}
    for columns in groupings:
        labels = labels_of(frame, columns).unique().sort_values()
        if len(columns) > 1 and len(labels) < len(frame[columns].drop_duplicates()):
            raise ValueError(f"Two groups of {columns} have one label. Remove their colons.")
        known[":".join(columns)] = labels
    return known


def with_held_labels(
    changed: pd.DataFrame, original: pd.DataFrame, columns: Iterable[str]
) -> pd.DataFrame:
    """Return the `changed` rows, whose groups are still those that `original` has in `columns`."""
    return changed.assign(**{_HELD + name: original[name] for name in columns})
