"""How the rows were sampled: their counts and weights, and which of them are independent."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_quantile.common import checks, dependence, schemes
from pymc_quantile.common.sampling import (
    Sampling,
    combined,
    label_codes,
    replicate_changes,
    time_ranks,
)
from pymc_quantile.common.types import Array

FEW_CLUSTERS = 20  # With fewer, intervals cover noticeably less than they say.
ROWS_BEYOND = 3.2  # a quantile, in effect, from which its intervals hold
_FEW_FREEDOMS = 8
_FEW_ROWS = 30  # effective rows
_UNEVEN = 0.1  # effective rows, as a share of the rows
_COUNTS_PER_ROW = 2  # Fractional counts that average more than this are likely survey weights.


def effective_number(shares: Array) -> Array:
    """Kish's (sum s)^2 / sum s^2 down the first axis: how many equal shares would do as well."""
    return shares.sum(axis=0) ** 2 / np.maximum((shares**2).sum(axis=0), 1e-300)


def clusters_needed(expected: Array | float) -> Array:
    """How many clusters must in effect have rows beyond a quantile, given clusters times tail.

    Where few whole clusters are expected there, a sample can look even just for lacking one.
    """
    return np.where(np.greater_equal(expected, 4), 6, 12)


@dataclass(frozen=True)
class Units:
    """`counts` say how often each row was seen, and `sampling` how many others it stands for.

    `sampling` has a mean of one. `clusters` numbers the independent units from zero, and so do
    `strata`. `time` holds ranks, and `span` how many of them the dependence lasts. `replicates`
    (row, replicate) are the scaled changes of the weights.
    """

    counts: Array
    sampling: Array | None = None
    clusters: Array | None = None
    strata: Array | None = None
    time: Array | None = None
    replicates: Array | None = None
    span: float | None = None

    @classmethod
    def read(
        cls, given: Sampling, is_used: Array, *, hashed: bool = False
    ) -> tuple["Units", Array]:
        """Check the arguments for the rows that are used, and say which of those have weight.

        If `hashed`, the rows are one partition's: weights keep their scale, and a cluster gets the
        same number in every partition.
        """
        given.require_compatible()
        is_kept, weights = is_used.copy(), []
        for name, own in zip(Sampling._fields, given[:2]):
            values = None if own is None else np.zeros(len(is_kept))
            if values is not None and is_kept.any():
                rows = checks.rows_of(own, is_kept, name)
                values[is_kept] = checks.as_nonnegative(rows, int(is_kept.sum()), name)
                is_kept &= values > 0
                if not hashed and not is_kept.any():
                    raise ValueError(f"`{name}` are all zero, which leaves no row. Correct them.")
            weights.append(values)
        counts, sampling = (None if own is None else own[is_kept] for own in weights)
        counts = np.ones(is_kept.sum()) if counts is None else counts
        clusters = label_codes(given.clusters, is_kept, "clusters", hashed)
        strata, replicates = label_codes(given.strata, is_kept, "strata"), None
        if clusters is not None and strata is not None:
            clusters = combined(strata, clusters)  # Surveys number them anew in each stratum.
        if given.replicate_weights is not None:
            sampling, replicates = replicate_changes(given, is_kept, sampling)
        units = cls(counts, sampling, clusters, strata, time_ranks(given.time, is_kept), replicates)
        if hashed:
            return units, is_kept
        if given.weights is not None:
            warn_of_survey_weights(counts.sum(), len(counts), bool(np.any(counts % 1)))
        return units.normalised(), is_kept

    def take(self, rows: Array | slice) -> "Units":
        """These rows, with their weights and their units' numbers as they are."""
        arrays: dict[str, Any] = {k: getattr(self, k) for k in self.__dataclass_fields__}
        return replace(self, **{k: v if np.ndim(v) == 0 else v[rows] for k, v in arrays.items()})

    def normalised(self) -> "Units":
        """With sampling weights whose mean is one."""
        if self.sampling is None:
            return self
        sampling = self.sampling / np.average(self.sampling, weights=self.counts)
        # Dropping the last bits gives the same draws whatever the weights' scale was.
        return replace(self, sampling=sampling.astype(np.float32).astype(np.float64))

    @property
    def is_plain(self) -> bool:
        """Whether rows are independent and equally likely."""
        return self.sampling is None and self.clusters is None and not self.is_combined

    @property
    def is_combined(self) -> bool:
        """Whether even the rows or clusters are not drawn independently."""
        return any(own is not None for own in (self.strata, self.time, self.replicates))

    @cached_property
    def _in_time(self) -> tuple[Array, Array]:
        """Each row's series, and its step in it."""
        assert self.time is not None
        series = (
            0 * self.time
            if self.clusters is None
            else np.unique(self.clusters, return_inverse=True)[1]
        )
        return series, dependence.steps_of(series, self.time)

    def with_span(self, scores: Array) -> "Units":
        """With the span that these weighted scores (row, score) show, if the rows are in time."""
        if self.time is None:
            return self
        return replace(self, span=dependence.choose_span(*self._in_time, scores))

    @cached_property
    def weights(self) -> Array:
        """Each row's part in the population."""
        return self.counts if self.sampling is None else self.counts * self.sampling

    @cached_property
    def scheme(self) -> schemes.Scheme:
        rows = np.arange(len(self.counts))
        if self.replicates is not None:
            count = self.replicates.shape[1]
            return schemes.Replicated(rows, count, self.replicates, mix=np.eye(count))
        if self.strata is not None:
            if self.clusters is not None:
                return schemes.stratified(self.clusters, self.strata, None)
            return schemes.stratified(rows, self.strata, self.counts)
        if self.time is not None and self.span and (self._in_time[0].max() < schemes.GROUPS):
            return schemes.serial(*self._in_time, self.span)
        if self.clusters is not None:
            return schemes.Scheme(self.clusters, int(self.clusters.max(initial=0)) + 1)
        return schemes.Repeated(rows, len(rows), 1 / np.sqrt(self.counts))

    @cached_property
    def size(self) -> "Size":
        rows = float(self.counts.sum())
        effective = rows
        if self.sampling is not None:
            effective = self.weights.sum() ** 2 / (self.weights @ self.sampling)
        totals = None if self.clusters is None else np.bincount(self.clusters, self.weights)
        size = Size.of(rows, float(effective), totals)
        return replace(size, **self._design(size)) if self.is_combined else size

    def _design(self, size: "Size") -> dict[str, Any]:
        """The degrees of freedom of a variance, and a line for printing."""
        if self.replicates is not None:
            count = self.replicates.shape[1]
            return {"freedom": count - 1, "design": f"{count} sets of replicate weights"}
        if self.strata is not None:
            units = np.arange(len(self.counts)) if self.clusters is None else self.clusters
            sizes = np.bincount(self.strata[np.unique(units, return_index=True)[1]])
            line, lone = f"{np.count_nonzero(sizes):,} strata", int(np.sum(sizes == 1))
            freedom = min((sizes - 1).clip(0).sum() + lone, size.effective_clusters or np.inf)
            return {"freedom": float(freedom), "design": line, "lone_strata": lone}
        if not isinstance(self.scheme, schemes.Combined):
            return {}
        count = self.scheme.mix.shape[0]
        line = f"in time, with dependence over some {self.span:,.0f} steps: {count:,} independent parts"
        return {"freedom": count - (self.clusters is not None), "design": line}

    def draw_weights(self, draws: int, rng: np.random.Generator) -> Array:
        """The rows' weights in each draw, shape (draw, row), not normalised."""
        return self.scheme.row_multipliers(draws, rng) * self.weights

    def score_root(self, scores: Array, rng: np.random.Generator) -> Array:
        """R, where R'R is the covariance of the weighted sum of `scores` (row, score)."""
        scheme = self.scheme.merged(rng)
        return scheme.root(scheme.loadings() @ (scores * self.weights[:, None]))


@dataclass(frozen=True)
class Size:
    """How much a sample holds. The effective numbers allow for uneven weights."""

    rows: float
    effective_rows: float
    clusters: int | None = None
    effective_clusters: float | None = None
    freedom: float | None = None  # of the variance, for strata, time and replicates
    design: str | None = None
    lone_strata: int = 0

    @property
    def units(self) -> float | None:
        """How many independent values a covariance is learned from, unless they are the rows."""
        return self.effective_clusters if self.freedom is None else self.freedom + 1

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
        if self.design is not None and self.freedom is not None:
            lines["design"] = self.design + (
                f"; {self.clusters:,} clusters" if self.clusters else ""
            )
            self._check_design(self.freedom)
        elif self.clusters is not None and self.effective_clusters is not None:
            if self.clusters < 3:
                raise checks.TooFew(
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

    def _check_design(self, freedom: float) -> None:
        if freedom < _FEW_FREEDOMS:
            checks.warn(
                f"The design ({self.design}) leaves {freedom:.0f} degrees of freedom, too few to "
                "show how samples vary, so the intervals are rough. A trend left out of the formula "
                "looks like a long dependence."
            )
        if self.lone_strata:
            checks.warn(
                f"{self.lone_strata} of the `strata` have only one unit, which is compared with the "
                "whole sample. That errs towards wider intervals. Merge each with a similar stratum."
            )

    def widening(self, draws: int, rng: np.random.Generator) -> Array:
        """A factor for each draw's distance from the mean, for a spread learned from G clusters.

        Dirichlet weights give (G - 1) / (G + 1) of the variance, and take it as known. The factor
        sqrt((G + 1) / chi^2(G - 1)) restores it, and turns a normal into Student's t.
        """
        if self.freedom is not None:  # Such designs give an unbiased variance.
            return np.sqrt(max(self.freedom, 3) / rng.chisquare(max(self.freedom, 3), draws))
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
