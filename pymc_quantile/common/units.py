"""How the rows were sampled: their counts, their sampling weights and their clusters."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Column

FEW_CLUSTERS = 20  # With fewer, intervals cover noticeably less than they say.
_FEW_ROWS = 30  # effective rows
_UNEVEN = 0.1  # effective rows, as a share of the rows
_COUNTS_PER_ROW = 2  # Fractional counts that average more than this are likely survey weights.


def effective_number(shares: Array) -> Array:
    """Kish's (sum s)^2 / sum s^2 down the first axis: how many equal shares would do as well."""
    return shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0)


@dataclass(frozen=True)
class Units:
    """`counts` say how often each row was seen, and `sampling` how many others it stands for.

    `sampling` has a mean of one. `clusters` numbers the independent units from zero.
    """

    counts: Array
    sampling: Array | None = None
    clusters: Array | None = None

    @classmethod
    def read(
        cls,
        size: int,
        weights: Column | None,
        sampling_weights: Column | None,
        clusters: Column | None,
    ) -> "Units":
        """Check the user's arguments."""
        counts = np.ones(size) if weights is None else checks.as_weights(weights, size)
        warn_of_survey_weights(counts.sum(), size, bool(np.any(counts % 1)))
        sampling = codes = None
        if sampling_weights is not None:
            sampling = checks.as_nonnegative(sampling_weights, size, "sampling_weights")
            if not sampling @ counts > 0:
                raise ValueError("`sampling_weights` are all zero. Give inverse probabilities.")
        if clusters is not None:
            labels = clusters if isinstance(clusters, pd.Series) else np.asarray(clusters)
            if labels.shape != (size,):
                raise ValueError(f"`clusters` must have one label for each of the {size} rows.")
            codes = pd.factorize(labels)[0]
            if codes.min() < 0:
                raise ValueError("`clusters` has missing labels. Drop those rows, or label them.")
        return cls(counts, sampling, codes)

    def take(self, rows: Array | slice) -> "Units":
        """These rows, with their weights scaled and their clusters numbered afresh."""
        counts, sampling, clusters = self.counts[rows], None, None
        if self.sampling is not None:
            sampling = self.sampling[rows] / np.average(self.sampling[rows], weights=counts)
            # Dropping the last bits gives the same draws whatever the weights' scale was.
            sampling = sampling.astype(np.float32).astype(np.float64)
        if self.clusters is not None:
            clusters = pd.factorize(self.clusters[rows])[0]
        return Units(counts, sampling, clusters)

    @property
    def weights(self) -> Array:
        """Each row's part in the population."""
        return self.counts if self.sampling is None else self.counts * self.sampling

    @property
    def size(self) -> "Size":
        rows = float(self.counts.sum())
        effective = rows
        if self.sampling is not None:
            effective = self.weights.sum() ** 2 / (self.weights @ self.sampling)
        totals = None if self.clusters is None else np.bincount(self.clusters, self.weights)
        return Size.of(rows, float(effective), totals)

    def draw_weights(self, draws: int, rng: np.random.Generator) -> Array:
        """Dirichlet weights (draw, row), not normalised. A row seen w times gets a Gamma(w)."""
        if self.clusters is not None:
            shared = rng.standard_exponential((draws, self.clusters.max() + 1))
            return shared[:, self.clusters] * self.weights
        own = rng.standard_exponential((draws, len(self.counts)))
        repeated = np.flatnonzero(self.counts != 1)
        own[:, repeated] = rng.standard_gamma(self.counts[repeated], (draws, len(repeated)))
        return own if self.sampling is None else own * self.sampling


@dataclass(frozen=True)
class Size:
    """How much a sample holds. The effective numbers allow for uneven weights."""

    rows: float
    effective_rows: float
    clusters: int | None = None
    effective_clusters: float | None = None

    @classmethod
    def of(cls, rows: float, effective_rows: float, cluster_weights: Array | None) -> "Size":
        if cluster_weights is None:
            return cls(rows, effective_rows)
        count = int(np.count_nonzero(cluster_weights))
        return cls(rows, effective_rows, count, float(effective_number(cluster_weights)))

    def check(self) -> dict[str, str]:
        """Warn if few units matter, and return the lines that describe the sampling."""
        lines = {}
        if self.effective_rows < self.rows * (1 - 1e-9):
            worth = f"worth {self.effective_rows:,.0f} equally weighted rows"
            lines["sampling weights"] = worth
            if self.effective_rows < max(_FEW_ROWS, _UNEVEN * self.rows):
                checks.warn(
                    f"`sampling_weights` are so uneven that the {self.rows:,.0f} rows are {worth}. "
                    "A few rows may decide the result. Check the largest weights, or trim them."
                )
        if self.clusters is not None and self.effective_clusters is not None:
            if self.clusters < 3:
                raise ValueError(
                    f"`clusters` has {self.clusters} cluster(s), too few to show how clusters "
                    "differ. Use at least 3, and preferably 30."
                )
            worth = f"worth {self.effective_clusters:,.0f} of equal size"
            lines["clusters"] = f"{self.clusters:,} independent units, {worth}"
            if self.effective_clusters < FEW_CLUSTERS:
                checks.warn(
                    f"There are only {self.clusters} `clusters`, {worth}. With fewer than "
                    f"{FEW_CLUSTERS}, the intervals may be too narrow. Add clusters if you can."
                )
        return lines

    def widening(self, draws: int, rng: np.random.Generator) -> Array:
        """A factor for each draw's distance from the mean, for a spread learned from G clusters.

        Dirichlet weights give (G - 1) / (G + 1) of the variance, and take it as known. The factor
        sqrt((G + 1) / chi^2(G - 1)) restores it, and turns a normal into Student's t.
        """
        if self.effective_clusters is None:
            return np.ones(draws)
        count = max(self.effective_clusters, 4.0)  # With fewer, the t would have no variance.
        return np.sqrt((count + 1) / rng.chisquare(count - 1, draws))


def warn_of_survey_weights(total: float, rows: int, is_fractional: bool) -> None:
    """Counts are whole, or at least about as many as the rows."""
    if is_fractional and total > _COUNTS_PER_ROW * rows:
        checks.warn(
            f"`weights` are fractional and count {rows:,} rows as {total:,.0f} observations, which "
            "makes the intervals very narrow. If they are survey weights, pass `sampling_weights`."
        )
