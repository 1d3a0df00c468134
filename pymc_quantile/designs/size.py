"""The effective sample size, in rows and in independent units, and whether it is enough."""

from dataclasses import dataclass

import numpy as np

from pymc_quantile.common import checks, constants
from pymc_quantile.common.types import Array

ROWS_BEYOND = 3.2  # the effective sample size beyond a quantile that its intervals need
_FEW_FREEDOMS = 8
_FEW_ROWS = 30  # effective rows
_UNEVEN = 0.1  # effective rows, as a share of the rows


def effective_number(shares: Array) -> Array:
    """Return Kish's effective number, (sum s)^2 / sum s^2, down the first axis of `shares`."""
    return shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), 1e-300)


def clusters_needed(tail: Array | float, clusters: Array | float) -> Array:
    """Return the effective number of clusters needed beyond a quantile with this `tail` mass.

    Where few whole clusters are expected there, a sample can look even just for lacking one.
    """
    return np.where(
        np.multiply(tail, clusters) >= 4, 6, np.clip(np.multiply(0.45, clusters), 6, 12)
    )


@dataclass(frozen=True)
class Size:
    """The size of a sample. The effective numbers allow for uneven weights."""

    rows: float
    effective_rows: float
    clusters: int | None = None
    effective_clusters: float | None = None
    freedom: float | None = None  # of the variance, for strata, time and replicates
    design: str | None = None
    lone_strata: int = 0
    is_two_way: bool = False

    @property
    def units(self) -> float | None:
        """How many independent values a covariance is learned from, unless they are the rows."""
        return self.effective_clusters if self.freedom is None else self.freedom + 1

    @property
    def has_few_units(self) -> bool:
        """Whether `check` warns of too few units. No other warning need then blame their number."""
        if self.freedom is not None and not self.is_two_way:
            return self.freedom < _FEW_FREEDOMS
        return self.units is not None and self.units < constants.FEW_CLUSTERS - 1e-9

    @classmethod
    def of(cls, rows: float, effective_rows: float, cluster_weights: Array | None) -> "Size":
        """Return the size of a sample, given the total weight in each cluster if it has any."""
        if cluster_weights is None:
            return cls(rows, effective_rows)
        count = int(np.count_nonzero(cluster_weights))
        return cls(rows, effective_rows, count, float(effective_number(cluster_weights)))

    def check(self) -> dict[str, str]:
        """Warn if few units matter, and return the lines that describe the sampling."""
        lines = {}
        if self.effective_rows < self.rows * (1 - 1e-9):
            effective = f"an effective sample size of {self.effective_rows:,.0f}"
            lines["sampling weights"] = f"give {effective}"
            if self.effective_rows < max(_FEW_ROWS, _UNEVEN * self.rows):
                checks.warn(
                    f"`sampling_weights` are so uneven that the {self.rows:,.0f} rows have "
                    f"{effective}. A few rows may decide the result. Check the largest weights, or "
                    "trim them."
                )
        if self.design is not None and self.freedom is not None:
            clusters = f"; {self.clusters:,} clusters" if self.clusters else ""
            lines["design"] = self.design + clusters
        elif self.clusters is not None and self.effective_clusters is not None:
            if self.clusters < 3:
                raise checks.TooFew(
                    f"`clusters` has {self.clusters} cluster(s), too few to show how clusters "
                    "differ. Use at least 3, and preferably 30."
                )
            effective = f"an effective sample size of {self.effective_clusters:,.0f}"
            lines["clusters"] = f"{self.clusters:,} independent units, with {effective}"
        if self.has_few_units:
            checks.warn(self._complaint())
        if self.lone_strata:
            checks.warn(
                f"{self.lone_strata} of the `strata` have only one unit, which is compared with "
                "the whole sample. That errs towards wider intervals. Merge each with a similar "
                "stratum."
            )
        return lines

    def _complaint(self) -> str:
        """Return the warning of too few units."""
        if self.freedom is None or self.is_two_way:
            which = f"There are only {self.clusters} `clusters`, with"
            if self.is_two_way:
                which = "The fewer of `clusters` and `crossed_clusters` have"
            return (
                f"{which} an effective sample size of {self.units:,.0f}. With fewer than "
                f"{constants.FEW_CLUSTERS}, the intervals may be too narrow. Add clusters if you "
                "can."
            )
        cure = "Gather more units if you can."
        if str(self.design).startswith("in time"):
            cure = "A trend left out of the formula looks like a long dependence."
        return (
            f"The design ({self.design}) leaves {self.freedom:.0f} degrees of freedom, too few to "
            f"show how samples vary, so the intervals are rough. {cure}"
        )

    def widening(self, draws: int, rng: np.random.Generator) -> Array:
        """Draw a factor for each draw's distance from the mean, for a variance from G clusters.

        Dirichlet weights give (G - 1) / (G + 1) of the variance, and take it as known. The factor
        sqrt((G + 1) / chi^2(G - 1)) restores it, and turns a normal into Student's t.
        """
        if self.freedom is not None:  # Such designs give an unbiased variance.
            return np.sqrt(max(self.freedom, 3) / rng.chisquare(max(self.freedom, 3), draws))
        if self.effective_clusters is None:
            return np.ones(draws)
        count = max(self.effective_clusters, 4.0)  # With fewer, the t would have no variance.
        return np.sqrt((count + 1) / rng.chisquare(count - 1, draws))
