"""A Dask DataFrame as a source for the engine. Only sums and a sample leave the workers."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common.types import Array, DaskFrame
from pymc_quantile.designs import combinations, partitioned
from pymc_quantile.designs.schemes import GROUPS, Scheme
from pymc_quantile.designs.size import Size
from pymc_quantile.designs.units import Units, warn_of_survey_weights
from pymc_quantile.regression.engine.end_masses import EndMass, find_end_masses, spread_out
from pymc_quantile.regression.engine.memory import sampled
from pymc_quantile.regression.engine.rows import Part, Sums
from pymc_quantile.regression.engine.terms import Layout
from pymc_quantile.regression.formulas import vocabulary
from pymc_quantile.regression.formulas.algebra import require_few_terms
from pymc_quantile.regression.formulas.evaluation import Evaluation
from pymc_quantile.regression.formulas.factors import is_coded
from pymc_quantile.regression.formulas.formula import Formula
from pymc_quantile.regression.tables import validation
from pymc_quantile.regression.tables.preparation import Prepared, describe_rows, prepare
from pymc_quantile.regression.tables.reader import Dropped, Reader, RowOptions, Rows

_KEPT_ROWS = 8000  # about, from all partitions together, stay with the result
_STAGE = 16  # The passes start from one row in so many,
_MOST_SAMPLED = 400_000  # up to this number.


class _Scan(NamedTuple):
    """What the first pass learns of one partition."""

    sample: pd.DataFrame
    weights: Array  # how many rows each row of the sample stands for
    is_special: Array
    totals: partitioned.Totals
    dropped: Dropped


def _special_rows(reader: Reader, frame: pd.DataFrame) -> list[int]:
    """Return the positions of a row of every category, and of each column's extremes."""
    numbers = [column.to_numpy() for _, column in frame.select_dtypes("number").items()]
    special = [int(find(column)) for column in numbers for find in (np.argmin, np.argmax)]
    values = {
        factor: Evaluation(factor, reader.captured)(frame) for factor in reader.formula.factors
    }
    for term in reader.formula.terms:
        if coded := [
            np.asarray(vocabulary.unwrap(values[factor]))
            for factor in term
            if is_coded(values[factor])
        ]:
            kinds = pd.DataFrame(dict(enumerate(coded))).drop_duplicates()
            require_few_terms(len(kinds) - 1, f"`{':'.join(factor.name for factor in term)}` alone")
            special += list(kinds.index)
    return special


def _first_of_groups(formula: Formula, frame: pd.DataFrame) -> Array:
    """Return whether each row is the first of one of its groups."""
    firsts = [~frame.duplicated(columns).to_numpy() for columns in formula.groups]
    return np.any([np.zeros(len(frame), bool), *firsts], axis=0)


def _scan(partition: pd.DataFrame, reader: Reader, count: int, seed: list[int]) -> _Scan | None:
    """Return a sample of one partition's rows and its totals. There are `count` partitions."""
    if not len(partition):
        return None
    rows = reader.read(partition.reset_index(drop=True))
    weights = rows.units.weights
    is_special = np.zeros(len(rows.frame), dtype=bool)
    is_special[_special_rows(reader, rows.frame) if len(weights) else []] = True
    size = max(_KEPT_ROWS / count, min(len(weights) / _STAGE, _MOST_SAMPLED / count), 10)
    is_needed = is_special | _first_of_groups(reader.formula, rows.frame)
    chance = np.where(is_needed, 1, np.minimum(size * weights / max(weights.sum(), 1e-300), 1))
    chosen = np.random.default_rng(seed).random(len(weights)) < chance
    sample = partition.iloc[rows.index[chosen]]
    totals = partitioned.Totals.of(rows.units)
    return _Scan(sample, (weights / chance)[chosen], is_special[chosen], totals, rows.dropped)


class _Builder(NamedTuple):
    """What a worker needs to make a `Part` of its partition."""

    reader: Reader
    layout: Layout
    end_masses: list[EndMass]

    def part(self, frame: pd.DataFrame, units: Units, rng: np.random.Generator) -> Part:
        """Return these rows as the solver takes them."""
        design = self.layout.training.design
        frame = design.conform(frame, [name for name in frame if name in design.frame])
        y = spread_out(design.response_of(frame), self.end_masses)
        scheme = partitioned.scheme_of(units, rng)
        return Part.of(self.layout.fitted_columns(frame), y, units, scheme, self.layout)


def _apply(
    partition: pd.DataFrame, seed: list[int], job: tuple[_Builder, Callable[..., Sums], tuple]
) -> Sums | None:
    """Return function(part, *arguments) for this partition's rows, if it has any."""
    builder, function, arguments = job
    if not len(partition) or not len((rows := builder.reader.read(partition)).frame):
        return None
    return function(builder.part(rows.frame, rows.units, np.random.default_rng(seed)), *arguments)


class DaskSource:
    """Rows that stay on Dask's workers. Making it takes one pass, which draws a sample.

    `prepared` is what `prepare` gives for that sample, with the size of the whole.
    """

    def __init__(
        self,
        text: str,
        data: DaskFrame,
        options: RowOptions,
        scope: Mapping[str, object],
        seed: int,
    ) -> None:
        import dask

        data = data.rename(columns=str)
        columns = list(data.columns)
        formula = Formula(
            text, columns, options.named(columns), shadowed=vocabulary.shadowed(scope)
        )
        self._seed = seed
        self.is_dependent = options.sampling.clusters is not None
        self.scheme = Scheme(np.zeros(0, int), GROUPS)  # The units are independent.
        features = ["`censored`"] * (options.censored is not None)
        features += ["`fe`"] * bool(formula.fixed)
        if not isinstance(options.resolution, float | int | None):
            features.append("`resolution` by row")
        combinations.require_compatible([combinations.DASK, *features])
        used = formula.columns + partitioned.named_columns(data, options.sampling)
        captured = vocabulary.capture(formula.codes, scope, -1)
        self._reader = Reader(formula, captured, options, is_partitioned=True)
        self._partitions = data[list(dict.fromkeys(used))].to_delayed()

        scan = dask.delayed(_scan)
        reader = dask.delayed(self._reader, traverse=False)
        jobs = [
            scan(delayed, reader, len(self._partitions), [seed, k])
            for k, delayed in enumerate(self._partitions)
        ]
        scans = [partition for partition in dask.compute(*jobs) if partition is not None]
        dropped = Dropped.join([partition.dropped for partition in scans])
        dropped.warn()
        totals = partitioned.Totals.join([partition.totals for partition in scans])
        warn_of_survey_weights(totals.counts, totals.rows, totals.is_fractional)
        self.prepared, self._builder, self.samples = self._start_from(scans, totals, dropped)

    def _start_from(
        self, scans: list[_Scan], totals: partitioned.Totals, dropped: Dropped
    ) -> tuple[Prepared, _Builder, list[Part]]:
        """Return the prepared sample, the workers' builder of parts, and the solver's samples."""
        tables = [partition.sample for partition in scans if len(partition.sample)]
        sample = pd.concat(tables, ignore_index=True)
        weights = np.concatenate([partition.weights for partition in scans])
        weights *= totals.weights / weights.sum()
        is_special = np.concatenate([partition.is_special for partition in scans])
        is_special |= _first_of_groups(self._reader.formula, sample)
        chosen, stands_for = sampled(weights, _KEPT_ROWS, np.random.default_rng(self._seed))
        kept = np.zeros(len(weights))
        kept[chosen] = stands_for
        kept = np.where(is_special, 1, kept) * weights

        formula = self._reader.formula
        options = self._reader.options
        validation.check_types(formula, sample)
        sampling = type(options.sampling)(sampling_weights=kept, clusters=options.sampling.clusters)
        reader = Reader(formula, self._reader.captured, options._replace(sampling=sampling))
        rows: Rows = reader.read(sample)._replace(named=options.sampling.names(list(sample)))
        prepared = _of_whole(prepare(reader, rows), totals.size, dropped.rows)
        training = prepared.training
        design = training.design
        if learning := design.learning_terms():
            raise ValueError(
                f"`{learning[0]}` learns from all the rows at once, so it cannot be built "
                "partition by partition. Give a spline its `knots` and bounds, use plain powers "
                "and numbers, or compute the term as a column."
            )
        end_masses = []
        if design.is_mixed:
            end_masses = find_end_masses(design.y, training.units.weights, training.sides)
        builder = _Builder(self._reader, Layout(training), end_masses)
        rng = np.random.default_rng(self._seed)
        units = Units(kept[kept > 0] * (totals.weights / kept.sum()))
        samples = [builder.part(sample[kept > 0], units, rng)]
        if len(sample) > 2 * _KEPT_ROWS and not design.is_mixed:
            samples.append(builder.part(sample, Units(weights), rng))
        return prepared, builder, samples

    def total(self, function: Callable[..., Sums], *arguments: object) -> Sums:
        """Return the sum of function(part, *arguments) over the partitions, on the workers."""
        import dask

        # One packet for all partitions, which Dask then sends once and does not look into.
        job = dask.delayed((self._builder, function, arguments), traverse=False)
        apply = dask.delayed(_apply)
        return partitioned.add_up(
            [apply(partition, [self._seed, k], job) for k, partition in enumerate(self._partitions)]
        )


def _of_whole(prepared: Prepared, size: Size, dropped: int) -> Prepared:
    """Return a prepared sample as it stands for the whole table, which has this `size`."""
    rows = f"{describe_rows(size.rows, dropped)}, left on Dask's workers"
    lacks = "LOO, the calibration plot, the least-squares line, and answers without `data`"
    description = prepared.description | {"rows": rows, "lacks, for want of its rows": lacks}
    return replace(
        prepared, training=replace(prepared.training, whole=size), description=description
    )
