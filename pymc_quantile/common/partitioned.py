"""What the fits share for data that stay on Dask's workers. Dask is imported only when used."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array
from pymc_quantile.common.units import Size, Units

ARGUMENTS = ("weights", "sampling_weights", "clusters")
_CLUSTER_CODES = 2**31  # Labels are hashed to one of these, so that no worker needs them all.
_COUNTED_CLUSTERS = 2**14  # Clusters are counted in this many bins, so more are undercounted.
_FAN_IN = 4


def is_dask(data: object) -> bool:
    """Whether this is a Dask DataFrame or Series."""
    return hasattr(data, "npartitions") and hasattr(data, "map_partitions")


def column_name(data: Any, argument: str, options: Any) -> str | None:
    """The column that one of the `options` names. An array would have to be collected."""
    name = getattr(options, argument)
    if name is not None and not (isinstance(name, str) and name in data.columns):
        raise ValueError(f"With a Dask DataFrame, `{argument}` must name one of its columns.")
    return name


def units_of(partition: pd.DataFrame, weights: Any, sampling: Any, clusters: Any) -> Units:
    """From the columns so named. Sampling weights keep their scale, as no worker knows the mean."""
    size = len(partition)
    if not size:
        return Units(np.ones(0), None, None if clusters is None else np.zeros(0, dtype=np.int64))
    counts, shares = (
        None if name is None else checks.as_nonnegative(partition[name], size, argument)
        for name, argument in zip((weights, sampling), ARGUMENTS)
    )
    codes = None
    if clusters is not None:
        positions, labels = pd.factorize(partition[clusters])
        if positions.min() < 0:
            raise ValueError("`clusters` has missing labels. Drop those rows, or label them.")
        hashes = pd.util.hash_array(np.asarray(labels.astype(str).str.removesuffix(".0"), object))
        codes = (hashes % _CLUSTER_CODES).astype(np.int64)[positions]
    return Units(np.ones(size) if counts is None else counts, shares, codes)


def take(units: Units, rows: Array) -> Units:
    """These rows, with their weights and cluster numbers as they are."""
    return replace(units, **{k: v[rows] for k, v in vars(units).items() if v is not None})


class Totals(NamedTuple):
    """Sums over rows, from which their `Size` follows."""

    rows: int
    counts: float
    weights: float
    squares: float
    is_fractional: bool
    by_cluster: Array | None

    @classmethod
    def of(cls, units: Units) -> "Totals":
        weights, by_cluster = units.weights, None
        if units.clusters is not None:
            by_cluster = np.bincount(units.clusters % _COUNTED_CLUSTERS, weights, _COUNTED_CLUSTERS)
        squares, is_fractional = (weights**2 / units.counts).sum(), bool(np.any(units.counts % 1))
        return cls(
            len(weights), units.counts.sum(), weights.sum(), squares, is_fractional, by_cluster
        )

    @classmethod
    def join(cls, parts: list["Totals"]) -> "Totals":
        return cls(*(None if own[0] is None else sum(own) for own in zip(*parts)))  # type: ignore[arg-type]

    @property
    def size(self) -> Size:
        return Size.of(float(self.counts), float(self.weights**2 / self.squares), self.by_cluster)


def _add(*results: tuple[Array, ...]) -> list[Array]:
    return [sum(arrays[1:], arrays[0]) for arrays in zip(*results)]


def add_up(jobs: list[Any]) -> list[Array]:
    """Compute delayed tuples of arrays, and add them on the workers, in a fixed order."""
    import dask

    while True:
        jobs = [dask.delayed(_add)(*jobs[k : k + _FAN_IN]) for k in range(0, len(jobs), _FAN_IN)]
        if len(jobs) == 1:
            return [np.array(total) for total in jobs[0].compute()]
