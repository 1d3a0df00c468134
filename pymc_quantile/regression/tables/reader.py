"""Read a table, or one partition of it, into clean rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common import checks, constants
from pymc_quantile.common.types import Array, Column, Table
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.designs.units import Units
from pymc_quantile.regression.formulas import frames, vocabulary
from pymc_quantile.regression.formulas.formula import Formula
from pymc_quantile.regression.tables import validation
from pymc_quantile.regression.tables.missing import find_missing


class RowOptions(NamedTuple):
    """The arguments that give a value for each row, or name a column."""

    sampling: Sampling = Sampling()
    resolution: Column | None = None
    censored: Column | None = None

    def named(self, columns: list[str]) -> list[str]:
        """Return the columns that these arguments name."""
        of_design = [
            name for of_argument in self.sampling.names(columns).values() for name in of_argument
        ]
        return of_design + [option for option in self[1:] if isinstance(option, str)]


class Dropped(NamedTuple):
    """How many of a table's `size` rows had missing values, and `where`."""

    rows: int
    size: int
    where: list[str]

    @classmethod
    def of(cls, missing: Mapping[str, Array], size: int) -> tuple["Dropped", Array]:
        """Return what `find_missing` leaves out of so many rows, and a mask of the others."""
        is_complete = ~np.any([np.zeros(size, bool), *missing.values()], axis=0)
        return cls(size - int(is_complete.sum()), size, list(missing)), is_complete

    @classmethod
    def join(cls, parts: list["Dropped"]) -> "Dropped":
        """Add up what was dropped from several partitions."""
        where = dict.fromkeys(name for part in parts for name in part.where)
        return cls(
            sum(partition.rows for partition in parts),
            sum(partition.size for partition in parts),
            list(where),
        )

    def warn(self) -> None:
        """Warn of any rows that were dropped, or raise an error if all were."""
        if self.rows == self.size:
            raise ValueError(
                f"Every row has a missing value in one of {self.where}. Fill or drop those columns."
            )
        if self.rows:
            checks.warn(
                f"Dropped {self.rows} of {self.size} rows, which have missing values in "
                f"{self.where}."
            )


class Rows(NamedTuple):
    """The rows to fit. `sides` are -1, 0 and 1 for left-censored, seen and right-censored ones."""

    frame: pd.DataFrame
    index: pd.Index
    units: Units
    sides: Array
    widths: Array | None
    dropped: Dropped
    named: dict[str, list[str]]
    booleans: list[str]  # the plain terms' columns that held true and false


@dataclass(frozen=True)
class Reader:
    """A parsed formula with the caller's variables that it names. Dask's workers get one each."""

    formula: Formula
    captured: dict[str, object]
    options: RowOptions
    is_partitioned: bool = False

    @classmethod
    def of(
        cls, text: str, data: Table, options: RowOptions, scope: Mapping[str, object]
    ) -> "Reader":
        """Return the reader for a formula and a table. `scope` holds the caller's variables."""
        formula = Formula(
            text,
            frames.column_names(data),
            options.named(frames.column_names(data)),
            shadowed=vocabulary.shadowed(scope),
        )
        size = len(frames.get_column(data, formula.columns[0]))
        validation.check_types(formula, data)
        options = options._replace(sampling=_clustered(options.sampling, formula, data))
        return cls(formula, vocabulary.capture(formula.codes, scope, size), options)

    def read(self, data: Table) -> Rows:
        """Return the clean, complete rows of a table, with how they were sampled."""
        frame = self._columns(data)
        size = len(frame)
        labels = [name for grouping in self.formula.groups for name in grouping]
        missing = find_missing(self.formula.codes, labels, frame, self.captured)
        dropped, is_complete = Dropped.of(missing, size)
        if not self.is_partitioned:
            dropped.warn()

        def column(value: Column | None) -> Column | None:
            return frames.get_column(data, value) if isinstance(value, str) else value

        sampling = self.options.sampling.resolved(
            frames.column_names(data), lambda name: frames.get_column(data, name)
        )
        units, is_kept = Units.read(sampling, is_complete, hashed=self.is_partitioned)
        kept = slice(None) if is_kept.all() else is_kept
        sides = np.zeros(len(units.counts), np.int8)
        widths = None
        if self.options.censored is not None:
            flags = checks.rows_of(column(self.options.censored), is_kept, "censored")
            sides = checks.as_censoring(flags, len(sides))
        if self.options.resolution is not None:
            given = checks.rows_of(column(self.options.resolution), is_kept, "resolution")
            widths = checks.as_nonnegative(given, len(sides), "resolution")
        index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(size)
        if not is_kept.all():
            frame = frames.without_unused(frame[kept])
        named = self.options.sampling.names(frames.column_names(data))
        bare = [factor.columns[0] for factor in self.formula.factors if factor.is_column]
        booleans = [name for name in bare if frames.is_boolean(frames.get_column(data, name))]
        return Rows(frame, index[kept], units, sides, widths, dropped, named, booleans)

    def _columns(self, data: Table) -> pd.DataFrame:
        """Return the columns that the formula uses, cleaned but with their missing values."""
        formula = self.formula
        plain = formula.response.columns if formula.response.is_column else []
        others = [name for name in formula.columns if name not in plain]
        frame = frames.clean_frame(data, others, formula.labels, formula.computed)
        for name in plain:
            values = checks.as_numbers(frames.get_column(data, name), name, finite=False)
            if len(values) != len(frame):
                raise ValueError(
                    f"`{name}` differs in length from the other columns. Give one a row."
                )
            frame = pd.DataFrame({name: values} | dict(frame.items()), copy=False)
        return frame


def _clustered(sampling: Sampling, formula: Formula, data: Table) -> Sampling:
    """Return the design, in which the most numerous fixed effects are by default the clusters."""
    if not formula.fixed or set(sampling.given) - {"sampling_weights"}:
        return sampling
    groupings = formula.groups[: len(formula.fixed)]
    labels = (
        pd.concat([frames.get_column(data, name) for name in names], axis=1) for names in groupings
    )
    counts = [len(columns.drop_duplicates()) for columns in labels]
    if max(counts) < constants.FEW_CLUSTERS:
        return sampling
    return sampling._replace(clusters=groupings[int(np.argmax(counts))])
