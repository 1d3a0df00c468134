"""A Dask DataFrame as a source for `linearised`. Only sums and a small sample leave the workers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common import partitioned
from pymc_quantile.common.types import Array
from pymc_quantile.common.units import Size, Units, warn_of_survey_weights
from pymc_quantile.regression.data import vocabulary
from pymc_quantile.regression.data.design import Design
from pymc_quantile.regression.data.evaluation import Evaluation
from pymc_quantile.regression.data.factors import is_coded
from pymc_quantile.regression.data.formula import Formula, require_few_terms
from pymc_quantile.regression.data.preparation import (
    Prepared,
    RowOptions,
    describe_rows,
    prepare,
    read_columns,
    warn_of_dropped,
)
from pymc_quantile.regression.data.scaling import Scaling
from pymc_quantile.regression.robust.memory import make_part
from pymc_quantile.regression.robust.scores import Part

_SAMPLE_ROWS = 8000  # about, from all partitions together


class _Survey(NamedTuple):
    """What the first pass learns of one partition."""

    sample: pd.DataFrame
    weights: Array  # how many rows each row of the sample stands for
    totals: partitioned.Totals
    size: int
    missing: pd.Series
    dropped: int


@dataclass(frozen=True)
class _Reader:
    """All that a worker needs to turn a partition into rows."""

    formula: Formula
    captured: dict[str, Any]
    options: RowOptions

    def rows(self, partition: pd.DataFrame) -> tuple[Array, Units, pd.DataFrame]:
        """The positions of the rows to fit, their units, and where values are missing."""
        missing = partition[self.formula.columns].isna()
        names = self.options.weights, self.options.sampling_weights, self.options.clusters
        units = partitioned.units_of(partition, *names)
        kept = np.flatnonzero(~missing.any(axis=1).to_numpy() & (units.weights > 0))
        return kept, partitioned.take(units, kept), missing

    def survey(self, partition: pd.DataFrame, count: int, seed: list[int]) -> _Survey:
        """A random sample, with a row of every category and each column's extremes."""
        kept, units, missing = self.rows(partition)
        special: list[int] = []
        if len(kept):
            frame = read_columns(self.formula, partition.iloc[kept])
            for _, column in frame.select_dtypes("number").items():
                special += [column.argmin(), column.argmax()]
            values = {f: Evaluation(f, self.captured)(frame) for f in self.formula.factors}
            for term in self.formula.terms:
                coded = [vocabulary.unwrap(values[f]) for f in term if is_coded(values[f])]
                kinds = pd.DataFrame(dict(enumerate(map(np.asarray, coded)))).drop_duplicates()
                require_few_terms(len(kinds) - 1, f"`{':'.join(f.name for f in term)}` alone")
                special += list(kinds.index)
        chance = np.minimum(count * units.weights / units.weights.sum(), 1)
        chance[special] = 1
        chosen = np.random.default_rng(seed).random(len(kept)) < chance
        return _Survey(
            partition.iloc[kept[chosen]][self.formula.columns],
            (units.weights / chance)[chosen],
            partitioned.Totals.of(units),
            len(partition),
            missing.any(),
            int(missing.any(axis=1).sum()),
        )

    def apply(
        self,
        partition: pd.DataFrame,
        seed: list[int],
        design: Design,
        scaling: Scaling,
        function: Callable[..., tuple[Array, ...]],
        arguments: tuple[Array, ...],
    ) -> tuple[Array, ...]:
        """function(part, *arguments) for this partition's rows."""
        kept, units, _ = self.rows(partition)
        x, y = np.zeros((0, len(scaling.plane))), np.zeros(0)
        if len(kept):
            frame = design.conform(partition.iloc[kept], self.formula.columns)
            x, y = scaling.basis(design.matrix(frame)), np.array(design.response_of(frame))
        return function(make_part(x, y, units, np.random.default_rng(seed)), *arguments)


class DaskSource:
    """`prepared` is what `prepare` gives for the sample, with the size of the whole."""

    def __init__(
        self, text: str, data: Any, options: RowOptions, scope: Mapping[str, Any], seed: int
    ) -> None:
        import dask

        data = data.rename(columns=str)
        formula, self._seed = Formula(text, list(data.columns)), seed
        named = [partitioned.column_name(data, name, options) for name in partitioned.ARGUMENTS]
        captured = vocabulary.capture(formula.codes, scope, -1)
        self._reader = _Reader(formula, captured, options)
        used = list(dict.fromkeys(formula.columns + [name for name in named if name]))
        self._partitions = data[used].to_delayed()

        count = max(_SAMPLE_ROWS // len(self._partitions), 10)
        survey = dask.delayed(self._reader.survey)
        found = dask.compute(*(survey(p, count, [seed, k]) for k, p in enumerate(self._partitions)))
        dropped, missing = sum(s.dropped for s in found), pd.concat([s.missing for s in found])
        where = list(missing[missing].index.unique())
        warn_of_dropped(dropped, sum(s.size for s in found), where)
        totals = partitioned.Totals.join([s.totals for s in found])
        warn_of_survey_weights(totals.counts, totals.rows, totals.is_fractional)

        sample = pd.concat([s.sample for s in found if len(s.sample)], ignore_index=True)
        weights = np.concatenate([s.weights for s in found])
        own = RowOptions(sampling_weights=weights, resolution=options.resolution)
        self.prepared = _of_whole(prepare(text, sample, own, scope), totals.size, dropped)
        design, scaling = self.prepared.training.design, self.prepared.training.scaling
        if learning := design.learning_terms():
            raise ValueError(
                f"`{learning[0]}` learns from all the rows at once, so it cannot be built "
                "partition by partition. Give a spline its `knots` and bounds, use plain powers "
                "and numbers, or compute the term as a column."
            )
        weights *= totals.weights / weights.sum()
        self.pilot = Part(scaling.basis(design.x), design.y, weights, weights, np.zeros(0))

    def total(self, function: Callable[..., tuple[Array, ...]], *arguments: Array) -> list[Array]:
        import dask

        training = self.prepared.training
        # One packet for all partitions, which Dask then sends once and does not look into.
        shared = dask.delayed(
            (training.design, training.scaling, function, arguments), traverse=False
        )
        apply = dask.delayed(
            lambda p, seed, rest, reader=self._reader: reader.apply(p, seed, *rest)
        )
        jobs = [apply(p, [self._seed, k], shared) for k, p in enumerate(self._partitions)]
        return partitioned.add_up(jobs)


def _of_whole(prepared: Prepared, size: Size, dropped: int) -> Prepared:
    rows = f"{describe_rows(size.rows, dropped)}, left on Dask's workers"
    lacks = "LOO, the calibration plot, the least-squares line, and answers without `data`"
    description = prepared.description | {"rows": rows, "lacks, for want of its rows": lacks}
    return replace(
        prepared, training=replace(prepared.training, whole=size), description=description
    )
