"""The user's arguments that say how the rows were sampled, read into arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Column

_HASHED_CODES = 2**31  # Labels are hashed to one of these, so that no worker needs them all.
_SEVERAL = ("clusters", "crossed_clusters", "strata", "replicate_weights")  # may be several columns
_MOST_NAMES = 1000


class Sampling(NamedTuple):
    weights: Column | None = None
    sampling_weights: Column | None = None
    clusters: Column | None = None
    strata: Column | None = None
    time: Column | None = None
    replicate_weights: Column | None = None
    replicate_scale: float | None = None
    crossed_clusters: Column | None = None

    @property
    def given(self) -> list[str]:
        """The names of those that make the rows other than independent and equally likely."""
        return [
            name for name, own in self._asdict().items() if own is not None and name != "weights"
        ]

    def names(self, columns: list[str]) -> dict[str, list[str]]:
        """The columns that each argument names. A list of labels seldom starts with one."""
        found = {name: [own] for name, own in self._asdict().items() if isinstance(own, str)}
        for name in _SEVERAL:
            own = getattr(self, name)
            is_short = isinstance(own, list | tuple | pd.Index) and 0 < len(own) <= _MOST_NAMES
            if (
                is_short
                and all(isinstance(v, str) for v in own)
                and own[0] in columns
                and len(set(own)) == len(own)
            ):
                found[name] = list(own)
        return found

    def resolved(self, columns: list[str], column: Callable[[str], pd.Series]) -> "Sampling":
        """With the columns that they name."""
        named = {
            name: column(own[0]) if len(own) == 1 else pd.concat(map(column, own), axis=1)
            for name, own in self.names(columns).items()
        }
        return self._replace(**named)


def columns_of(values: Column) -> list[Column]:
    """Return the one or several columns that an argument holds."""
    if isinstance(values, pd.DataFrame):
        return [column for _, column in values.items()]
    if (
        isinstance(values, list | tuple)
        and len(values)
        and np.ndim(values[0])
        and not isinstance(values[0], tuple)
    ):
        return list(values)
    if isinstance(values, pd.MultiIndex):
        return [values.get_level_values(k) for k in range(values.nlevels)]
    return list(np.asarray(values).T) if len(getattr(values, "shape", ())) == 2 else [values]


def label_codes(
    labels: Column | None, is_kept: Array, name: str, hashed: bool = False
) -> Array | None:
    """Numbers from zero, for one column of labels or the combinations of several."""
    if labels is None:
        return None
    result = np.zeros(is_kept.sum(), np.int64)
    for column in columns_of(labels):
        if np.ndim(column) == 0:
            raise ValueError(f"`{name}` must give each row's label, but is {column!r}.")
        codes, distinct = pd.factorize(checks.rows_of(column, is_kept, name))
        if codes.min(initial=0) < 0:
            raise ValueError(f"`{name}` has missing labels. Drop those rows, or label them.")
        if hashed:
            texts = np.asarray(pd.Index(distinct).astype(str).str.removesuffix(".0"), object)
            own = (pd.util.hash_array(texts) % _HASHED_CODES).astype(np.int64)
            result = (result * 48_271 + own[codes]) % _HASHED_CODES
        else:
            result = combined(result, codes)
    return result


def combined(first: Array, second: Array) -> Array:
    """The codes of their pairs."""
    return pd.factorize(first * (second.max(initial=0) + 1) + second)[0]


def time_ranks(time: Column | None, is_kept: Array) -> Array | None:
    """Numbers, dates, or text that is dates, as ranks."""
    if time is None:
        return None
    if np.ndim(time) != 1:
        raise ValueError("`time` must be one column, with each row's date or place in the order.")
    values = pd.Series(checks.rows_of(pd.Series(time), is_kept, "time"))
    if values.isna().any():
        raise ValueError("`time` has missing values. Drop those rows, or date them.")
    if pd.api.types.infer_dtype(values) == "string":
        values = pd.to_datetime(values, errors="coerce", format="ISO8601")
        if values.isna().any():
            raise ValueError(
                "`time` holds text, which has no order. Convert it with pd.to_datetime."
            )
    return pd.factorize(values, sort=True)[0]


def replicate_changes(
    given: Sampling, is_kept: Array, sampling: Array | None
) -> tuple[Array, Array]:
    """The sampling weights, and each replicate's relative change times the scale's root.

    Half-samples, Fay's method, jackknives, the bootstrap and successive differences all have the
    scale at which a row's squared changes add up to one, so that is the default.
    """
    name = "replicate_weights"
    assert given.replicate_weights is not None
    columns = [
        checks.as_numbers(checks.rows_of(c, is_kept, name), name)
        for c in columns_of(given.replicate_weights)
    ]
    if len(columns) < 4:
        raise ValueError(f"`{name}` needs a column for each replicate, and has {len(columns)}.")
    weights = np.column_stack(columns)
    sampling = weights.mean(axis=1) if sampling is None else sampling
    if not 0.8 < weights.mean() / sampling.mean() < 1.25 or sampling.min() <= 0:
        raise ValueError(
            f"`{name}` average {weights.mean():.3g}, and `sampling_weights` {sampling.mean():.3g}. "
            "If the replicates are factors, multiply them by the sampling weights."
        )
    changes = weights / sampling[:, None] - 1
    squares, scale = (changes**2).sum(axis=1), given.replicate_scale
    if squares.max() < 1e-12:
        raise ValueError(f"`{name}` all equal the sampling weights, so they show no variation.")
    if scale is None:
        scale = 1 / squares[squares > 0.01 * squares.mean()].mean()
    return sampling, changes * np.sqrt(
        checks.as_nonnegative(scale, len(columns), "replicate_scale")
    )
