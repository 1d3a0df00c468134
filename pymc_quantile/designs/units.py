"""How the rows were sampled: their counts and weights, and which of them are independent."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Column, Settings
from pymc_quantile.designs import combinations, dependence, schemes
from pymc_quantile.designs.sampling import (
    Sampling,
    columns_of,
    combined,
    label_codes,
    replicate_changes,
    stratum_sizes,
    time_ranks,
)
from pymc_quantile.designs.size import Size, effective_number
from pymc_quantile.designs.strata import stratified

_COUNTS_PER_ROW = 2  # Fractional counts that average more than this are likely survey weights.

_ROUNDING = 1e-7  # of the replicates' greatest variance; less comes from rounding their weights
_LONE_ROWS = 1.5  # a cluster, below which clusters are hardly more than rows


@dataclass(frozen=True)
class Units:
    """The sampling design of some rows, as arrays.

    Attributes
    ----------
    counts
        How often each row was seen.
    sampling
        How many others each row stands for, scaled to a mean of one.
    clusters, crossed, strata
        Each row's number in the clustering, in a second clustering, and among the strata.
    time, span
        The ranks of the rows' times, and how many of those the dependence lasts.
    replicates
        The scaled changes of the weights, shape (row, replicate).
    peers
        How many units each row's stratum has, with those whose rows are not fitted.
    """

    counts: Array
    sampling: Array | None = None
    clusters: Array | None = None
    strata: Array | None = None
    time: Array | None = None
    replicates: Array | None = None
    span: float | None = None
    crossed: Array | None = None
    peers: Array | None = None

    @classmethod
    def read(
        cls, given: Sampling, is_used: Array, *, hashed: bool = False, is_table: bool = False
    ) -> tuple["Units", Array]:
        """Return the design of the used rows, and a mask of those among them that have weight.

        If `hashed`, the rows are one partition's: weights keep their scale, and a cluster gets the
        same number in every partition. The counts of what `is_table` need not be whole.
        """
        combinations.require_design(given)
        is_kept = is_used.copy()
        weights = []
        for name, argument in zip(Sampling._fields, given[:2]):
            values = None if argument is None else np.zeros(len(is_kept))
            if values is not None and is_kept.any():
                rows = checks.rows_of(argument, is_kept, name)
                values[is_kept] = checks.as_nonnegative(rows, int(is_kept.sum()), name)
                is_kept &= values > 0
                if not hashed and not is_kept.any():
                    raise ValueError(f"`{name}` are all zero, which leaves no row. Correct them.")
            weights.append(values)
        counts, sampling = (None if weight is None else weight[is_kept] for weight in weights)
        counts = np.ones(is_kept.sum()) if counts is None else counts
        clusters = label_codes(given.clusters, is_kept, "clusters", hashed)
        strata = label_codes(given.strata, is_kept, "strata")
        replicates = None
        if clusters is not None and strata is not None:
            clusters = combined(strata, clusters)  # Surveys number them anew in each stratum.
        if given.replicate_weights is not None:
            sampling, replicates = replicate_changes(given, is_kept, sampling)
        time = time_ranks(given.time, is_kept)
        crossed = label_codes(given.crossed_clusters, is_kept, "crossed_clusters")
        units = cls(
            counts,
            sampling,
            clusters,
            strata,
            time,
            replicates,
            crossed=crossed,
            peers=stratum_sizes(given, is_kept),
        )
        if hashed:
            return units, is_kept
        if clusters is not None and crossed is None:
            _warn_of_crossed_columns(given.clusters, clusters, is_kept)
        if given.weights is not None and not is_table:
            warn_of_survey_weights(counts.sum(), len(counts), bool(np.any(counts % 1)))
        return units.normalised(), is_kept

    def take(self, rows: Array | slice) -> "Units":
        """Return the design of these rows. Their weights and their units' numbers do not change."""
        arrays = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return replace(
            self, **{name: array[rows] for name, array in arrays.items() if np.ndim(array)}
        )

    def normalised(self) -> "Units":
        """Return the design with sampling weights whose mean is one."""
        if self.sampling is None:
            return self
        sampling = self.sampling / np.average(self.sampling, weights=self.counts)
        # Dropping the last bits gives the same draws whatever the weights' scale was.
        return replace(self, sampling=sampling.astype(np.float32).astype(np.float64))

    @property
    def is_plain(self) -> bool:
        """Whether rows are independent and equally likely."""
        return self.sampling is None and not self.is_dependent

    @property
    def is_dependent(self) -> bool:
        """Whether the design ties rows together."""
        return self.clusters is not None or self.is_combined

    @property
    def is_combined(self) -> bool:
        """Whether even the rows or clusters are not drawn independently."""
        parts = self.strata, self.time, self.replicates, self.crossed
        return any(part is not None for part in parts)

    @cached_property
    def _in_time(self) -> tuple[Array, Array]:
        """Each row's series, and its step in it."""
        assert self.time is not None
        series = np.zeros_like(self.time)
        if self.clusters is not None:
            series = np.unique(self.clusters, return_inverse=True)[1]
        return series, dependence.steps_of(series, self.time)

    @cached_property
    def _steps_per_block(self) -> float:
        """The number of steps that one independent part of a series stands for."""
        parts = self.scheme.mix.shape[0] if isinstance(self.scheme, schemes.Combined) else 1
        return (combined(*self._in_time).max() + 1) / parts

    def time_blocks(self) -> Array:
        """Return each row's number among the blocks of time that count as independent."""
        series, steps = self._in_time
        return combined(series, (steps // self._steps_per_block).astype(np.int64))

    def with_span(self, scores: Array) -> "Units":
        """Return the design with the span of time that these weighted scores (row, score) show."""
        if self.time is None:
            return self
        return replace(self, span=dependence.choose_span(*self._in_time, scores))

    @cached_property
    def weights(self) -> Array:
        """Each row's weight in a sum: its count times its sampling weight."""
        return self.counts if self.sampling is None else self.counts * self.sampling

    @cached_property
    def scheme(self) -> schemes.Scheme:
        """The scheme by which this design's weights vary between samples."""
        rows = np.arange(len(self.counts))
        if self.replicates is not None:
            count = self.replicates.shape[1]
            return schemes.Replicated(rows, count, self.replicates, mix=np.eye(count))
        if self.strata is not None:
            if self.clusters is not None:
                return stratified(self.clusters, self.strata, None, self.peers)
            return stratified(rows, self.strata, self.counts, self.peers)
        if self.time is not None and self.span and (self._in_time[0].max() < schemes.GROUPS):
            return schemes.serial(*self._in_time, self.span)
        if self.clusters is not None and self.crossed is not None:
            return schemes.crossed(self.clusters, self.crossed)
        if self.clusters is not None:
            return schemes.of_labels(self.clusters)
        return schemes.Repeated(rows, len(rows), 1 / np.sqrt(self.counts))

    @cached_property
    def size(self) -> Size:
        """The sample's size and its effective size, in rows and in independent units."""
        rows = float(self.counts.sum())
        effective = rows
        if self.sampling is not None:
            effective = self.weights.sum() ** 2 / (self.weights @ self.sampling)
        totals = None if self.clusters is None else np.bincount(self.clusters, self.weights)
        size = Size.of(rows, float(effective), totals)
        return replace(size, **self._design_fields(size)) if self.is_combined else size

    def _design_fields(self, size: Size) -> Settings:
        """Return the fields of `Size` that a complex design sets, such as its freedom."""
        if self.replicates is not None:
            count = self.replicates.shape[1]
            sizes = np.linalg.eigvalsh(self.replicates.T @ self.replicates)
            rank = int(np.sum(sizes > _ROUNDING * sizes[-1]))
            return {"freedom": min(count - 1, rank), "design": f"{count} sets of replicate weights"}
        if self.crossed is not None:
            totals = np.bincount(self.crossed, self.weights)
            fewer = min(float(effective_number(totals)), size.effective_clusters or np.inf)
            line = f"two-way, with {np.count_nonzero(totals):,} crossed clusters"
            return {"freedom": fewer - 1, "design": line, "is_two_way": True}
        if self.strata is not None:
            units = np.arange(len(self.counts)) if self.clusters is None else self.clusters
            first = np.unique(units, return_index=True)[1]
            sizes = np.bincount(self.strata[first], self.counts if self.clusters is None else None)
            is_alone = sizes[self.strata[first]] == 1
            lone = np.sum(is_alone if self.peers is None else is_alone & (self.peers[first] == 1))
            freedom = min(
                (sizes - 1).clip(0).sum() + is_alone.sum(), size.effective_clusters or np.inf
            )
            line = f"{np.count_nonzero(sizes):,} strata"
            return {"freedom": float(freedom), "design": line, "lone_strata": int(lone)}
        if not isinstance(self.scheme, schemes.Combined):
            return {}
        count = self.scheme.mix.shape[0]
        line = f"in time; {count:,} independent blocks of {self._steps_per_block:,.0f} steps"
        return {"freedom": count - (self.clusters is not None), "design": line}

    def draw_weights(self, draws: int, rng: np.random.Generator) -> Array:
        """Draw the rows' weights, shape (draw, row). They are not normalised."""
        return self.scheme.row_multipliers(draws, rng) * self.weights

    def score_root(self, scores: Array, rng: np.random.Generator) -> Array:
        """Return R, where R'R is the covariance of the weighted sum of `scores` (row, score)."""
        scheme = self.scheme.merged(rng)
        return scheme.root(scheme.loadings() @ (scores * self.weights[:, None]))


def _warn_of_crossed_columns(labels: Column, clusters: Array, is_kept: Array) -> None:
    """Warn if several columns of labels, taken together, leave about one row a cluster."""
    columns = columns_of(labels)
    if len(columns) < 2 or len(clusters) >= _LONE_ROWS * (clusters.max(initial=0) + 1):
        return
    names = [getattr(column, "name", None) or f"column {k}" for k, column in enumerate(columns)]
    checks.warn(
        f"Each combination of {names} in `clusters` is one cluster, which leaves about one row in "
        "each, as if the rows were independent. For two-way clustering, pass "
        f"clusters={names[0]!r} and crossed_clusters={names[1]!r}."
    )


def warn_of_survey_weights(total: float, rows: int, is_fractional: bool) -> None:
    """Warn if frequency weights with this `total` look like survey weights.

    Counts are whole, or at least about as many as the rows.
    """
    if is_fractional and total > _COUNTS_PER_ROW * rows:
        checks.warn(
            f"`weights` are fractional and count {rows:,} rows as {total:,.0f} observations, which "
            "makes the intervals very narrow. If they are survey weights, pass `sampling_weights`."
        )
