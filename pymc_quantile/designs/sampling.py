"""The user's arguments that say how the rows were sampled, read into arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.columns import with_pandas_types
from pymc_quantile.common.types import Array, Column, Options

_HASHED_CODES = 2**31  # Labels are hashed to one of these, so that no worker needs them all.
_SEVERAL = ("clusters", "crossed_clusters", "strata", "replicate_weights")  # may be several columns
_MOST_NAMES = 1000
_LEFT_OUT = -0.99  # A weight's relative change is below this if a replicate leaves its row out.


class Sampling(NamedTuple):
    """The design's arguments as the user gave them: columns, names of columns, or None."""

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
        """The names of the arguments that make rows dependent, or unequally likely."""
        return [
            name
            for name, argument in self._asdict().items()
            if argument is not None and name != "weights"
        ]

    def names(self, columns: list[str]) -> dict[str, list[str]]:
        """Return, for each argument that names some of these `columns`, the names that it gives."""
        named = {
            name: [argument]
            for name, argument in self._asdict().items()
            if isinstance(argument, str)
        }
        for name in _SEVERAL:
            argument = getattr(self, name)
            if _is_list_of_names(argument, columns):
                named[name] = list(argument)
        return named

    def resolved(self, columns: list[str], column: Callable[[str], pd.Series]) -> "Sampling":
        """Return the arguments with each name replaced by `column(name)`."""
        named = {
            name: column(names[0]) if len(names) == 1 else pd.concat(map(column, names), axis=1)
            for name, names in self.names(columns).items()
        }
        return self._replace(**named)

    def of_rows(self, is_kept: Array) -> "Sampling":
        """Return the design of the kept rows. An argument of any other length stays as it is."""
        kept: Options = {}
        for name in set(self.given) - {"replicate_scale"}:
            columns = columns_of(getattr(self, name))
            if np.shape(columns[0]) == is_kept.shape:
                parts = [pd.Series(column)[is_kept] for column in columns]
                kept[name] = parts if len(parts) > 1 else parts[0]
        return self._replace(**kept)


def _is_list_of_names(argument: object, columns: list[str]) -> bool:
    """Tell a list of columns' names from a list of labels, which seldom starts with one."""
    if not isinstance(argument, list | tuple | pd.Index) or not 0 < len(argument) <= _MOST_NAMES:
        return False
    is_text = all(isinstance(entry, str) for entry in argument)
    return is_text and argument[0] in columns and len(set(argument)) == len(argument)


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
    """Number the kept rows' labels from zero. With several columns, each combination is one.

    If `hashed`, a label's number depends on that label alone, so it is the same in every partition.
    """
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
            hashes = (pd.util.hash_array(texts) % _HASHED_CODES).astype(np.int64)
            result = (result * 48_271 + hashes[codes]) % _HASHED_CODES
        else:
            result = combined(result, codes)
    return result


def combined(first: Array, second: Array) -> Array:
    """Number the distinct pairs of two arrays of codes, from zero."""
    return pd.factorize(first * (second.max(initial=0) + 1) + second)[0]


def stratum_sizes(given: Sampling, is_kept: Array) -> Array | None:
    """Return how many units each kept row's stratum has among all rows, if some are not kept.

    Rows with no sampling weight or a missing value were still drawn, and how many of a stratum's
    units fall in the domain is a matter of chance.
    """
    if given.strata is None or is_kept.all():
        return None
    labels = columns_of(given.strata)
    if given.clusters is not None:
        labels += columns_of(given.clusters)
    is_drawn = ~np.any([np.asarray(pd.isna(pd.Series(column))) for column in labels], axis=0)
    strata = label_codes(given.strata, is_drawn, "strata")
    clusters = label_codes(given.clusters, is_drawn, "clusters")
    assert strata is not None
    counts = np.ones(len(strata))
    if given.weights is not None:
        weights = pd.Series(checks.rows_of(given.weights, is_drawn, "weights"))
        counts *= weights.fillna(1).to_numpy(float)
    if clusters is not None:
        units = pd.Series(combined(strata, clusters)).where(counts > 0)
        counts = 1.0 * (units.notna() & ~units.duplicated()).to_numpy()
    return np.bincount(strata, counts)[strata[is_kept[is_drawn]]]


def time_ranks(time: Column | None, is_kept: Array) -> Array | None:
    """Return the ranks of the kept rows' times, which may be numbers, dates or dates as text."""
    if time is None:
        return None
    time = with_pandas_types(time)
    if np.ndim(time) != 1:
        raise ValueError("`time` must be one column, with each row's date or place in the order.")
    values = pd.Series(checks.rows_of(pd.Series(time), is_kept, "time"))
    if values.isna().any():
        raise ValueError("`time` has missing values. Drop those rows, or date them.")
    if isinstance(values.dtype, pd.CategoricalDtype) and not values.cat.ordered:
        values = values.astype(values.cat.categories.dtype)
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
    """Return the sampling weights, and the replicates' scaled changes (row, replicate).

    A change is a replicate's weight over the sampling weight, less one, times the root of the
    replicate's scale. Half-samples, Fay's method, jackknives, the bootstrap and successive
    differences all have the scale at which a row's squared changes add up to one, so that is the
    default. Replicates may be whole weights, or factors for the sampling weights.
    """
    name = "replicate_weights"
    assert given.replicate_weights is not None
    columns = [
        checks.as_numbers(checks.rows_of(column, is_kept, name), name)
        for column in columns_of(given.replicate_weights)
    ]
    if len(columns) < 4:
        raise ValueError(f"`{name}` needs a column for each replicate, and has {len(columns)}.")
    weights = np.column_stack(columns)
    sampling = weights.mean(axis=1) if sampling is None else sampling
    means = weights.mean(axis=1)
    if np.abs(means - 1).mean() < 0.5 * np.abs(means - sampling).mean() / sampling.mean():
        weights = weights * sampling[:, None]  # They were factors.
    if not 0.8 < weights.mean() / sampling.mean() < 1.25 or sampling.min() <= 0:
        raise ValueError(
            f"`{name}` average {weights.mean():.3g}, and `sampling_weights` {sampling.mean():.3g}. "
            "Pass replicates of those weights, or factors that average one."
        )
    changes = weights / sampling[:, None] - 1
    squares = (changes**2).sum(axis=1)
    scale: Column | None = given.replicate_scale
    if squares.max() < 1e-12:
        raise ValueError(f"`{name}` all equal the sampling weights, so they show no variation.")
    if scale is None:
        scale = _default_scale(changes, squares)
    scales = checks.as_nonnegative(scale, len(columns), "replicate_scale")
    return sampling, changes * np.sqrt(scales)


def _default_scale(changes: Array, squares: Array) -> Array | float:
    """Return the scale at which a row's squared `changes` add up to one.

    A jackknife leaves each row out once, and each replicate gets its own stratum's scale.
    """
    common = 1 / squares[squares > 0.01 * squares.mean()].mean()
    is_left_out = changes < _LEFT_OUT
    if is_left_out.sum(axis=1).max() != 1:
        return float(common)
    # In a domain, some replicates leave none of the rows out, and only raise their stratum.
    rows = np.where(is_left_out.any(axis=0), is_left_out, changes**2)
    totals = squares @ rows
    return np.divide(rows.sum(axis=0), totals, out=np.zeros(len(totals)), where=totals > 0)
