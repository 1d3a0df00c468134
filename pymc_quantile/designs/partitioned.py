"""What the fits share for data that stay on Dask's workers. Dask is imported only when used."""

from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard, TypeVar, cast

import numpy as np

from pymc_quantile.common.types import Array, DaskFrame
from pymc_quantile.designs import combinations
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.designs.schemes import GROUPS, Scheme
from pymc_quantile.designs.size import Size
from pymc_quantile.designs.units import Units

if TYPE_CHECKING:
    from dask.delayed import Delayed

_COUNTED_CLUSTERS = 2**14  # Clusters are counted in this many bins, so more are undercounted.
_FAN_IN = 4

Sums = TypeVar("Sums")


def is_dask(data: object) -> TypeGuard[DaskFrame]:
    """Return whether this is a Dask DataFrame or Series, without importing Dask."""
    return hasattr(data, "npartitions") and hasattr(data, "map_partitions")


def named_columns(data: DaskFrame, sampling: Sampling) -> list[str]:
    """Return the columns that the design names. Arrays are refused, as Dask cannot split them."""
    combinations.require_design(sampling, is_on_dask=True)
    names = sampling.names(list(data.columns))
    for argument, given in sampling._asdict().items():
        if given is not None and not set(names.get(argument, [None])) <= set(data.columns):
            raise ValueError(f"With a Dask DataFrame, `{argument}` must name one of its columns.")
    return [name for columns in names.values() for name in columns]


def scheme_of(units: Units, rng: np.random.Generator) -> Scheme:
    """Return one partition's scheme, with units whose numbers hold in every partition."""
    if units.clusters is not None:
        return Scheme(units.clusters % GROUPS, GROUPS)
    scheme = units.scheme.merged(rng)
    return Scheme(
        rng.permutation(GROUPS)[scheme.codes],
        GROUPS,
        scheme.scales * rng.choice([-1, 1], len(scheme.codes)),
    )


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
        """Return the totals of one partition."""
        weights = units.weights
        by_cluster = None
        if units.clusters is not None:
            by_cluster = np.bincount(units.clusters % _COUNTED_CLUSTERS, weights, _COUNTED_CLUSTERS)
        squares = (weights**2 / units.counts).sum()
        is_fractional = bool(np.any(units.counts % 1))
        return cls(
            len(weights), units.counts.sum(), weights.sum(), squares, is_fractional, by_cluster
        )

    @classmethod
    def join(cls, parts: list["Totals"]) -> "Totals":
        """Add up the totals of several partitions."""
        return cls(*(None if sums[0] is None else sum(sums) for sums in zip(*parts)))  # type: ignore[arg-type]

    @property
    def size(self) -> Size:
        """The size of the sample that these totals describe."""
        return Size.of(float(self.counts), float(self.weights**2 / self.squares), self.by_cluster)


def added(first: Sums, second: Sums) -> Sums:
    """Return the sum of two arrays, or of two nests of tuples and lists that hold arrays."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, tuple | list):
        parts = map(added, first, cast(Any, second))
        return cast(Sums, getattr(first, "_make", type(first))(parts))
    return cast(Any, first) + second


def _add_all(*sums: Sums) -> Sums:
    """Return the sum of several nests of arrays."""
    return reduce(added, sums)


def add_up(jobs: list["Delayed"]) -> Any:
    """Compute delayed sums, and add them on the workers, in a fixed order."""
    import dask

    add = dask.delayed(_add_all)
    while len(jobs) > 1:
        jobs = [add(*jobs[k : k + _FAN_IN]) for k in range(0, len(jobs), _FAN_IN)]
    return jobs[0].compute()
