"""Rows that come with their responses, read as the fit read its own."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Table
from pymc_quantile.designs.units import Units
from pymc_quantile.regression.answers.arguments import Groups, read_rows
from pymc_quantile.regression.answers.fitted import Fit
from pymc_quantile.regression.averaging.rows import sampled_as
from pymc_quantile.regression.formulas import frames
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.tables.missing import find_missing
from pymc_quantile.regression.tables.reader import Dropped
from pymc_quantile.regression.tables.training import Training


class Responses(NamedTuple):
    """The complete rows of a table: their covariates, labels, responses and `sides` of censoring.

    `is_complete` says which of the table's rows they are. `sides` is None if the fit had censored
    rows, and the table does not say which of its own are.
    """

    frame: pd.DataFrame
    index: pd.Index
    y: Array
    sides: Array | None
    is_complete: Array

    @classmethod
    def of(cls, fit: Fit, data: Table | None, groups: Groups) -> "Responses":
        """Read `data`, or else the training rows. Incomplete rows are dropped, with a warning."""
        training = fit.training
        design = fit.design
        if data is None:
            frame, index = read_rows(fit, None, groups)
            return cls(frame, index, design.y, training.sides, np.ones(len(frame), bool))
        whole, is_complete = _complete_rows(design, data, groups)
        index = data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(len(is_complete))
        frame, _ = read_rows(fit, whole, groups)
        sides = _sides_of(training, data, is_complete)
        return cls(frame, index[is_complete], design.response_of(whole), sides, is_complete)

    def sampled(self, training: Training, data: Table | None) -> tuple["Responses", Units]:
        """Return the rows that have weight under the fit's sampling design, and that design."""
        if data is None:
            return self, training.units
        units, is_kept = sampled_as(training, data, self.is_complete)
        kept = is_kept[self.is_complete]
        frame = self.frame[kept].reset_index(drop=True)
        sides = None if self.sides is None else self.sides[kept]
        return Responses(frame, self.index[kept], self.y[kept], sides, is_kept), units


def _complete_rows(design: Design, data: Table, groups: Groups) -> tuple[pd.DataFrame, Array]:
    """Return the formula's columns in the rows that a fit would keep, and a mask of those rows."""
    unneeded = set() if groups == "own" else design.only_groups
    names = [name for name in (*design.response_columns, *design.columns) if name not in unneeded]
    frame = design.conform(data, list(dict.fromkeys(names)))
    labels = set().union(*design.grouping) - unneeded
    missing = find_missing(design.codes, labels, frame, design.captured)
    dropped, is_complete = Dropped.of(missing, len(frame))
    dropped.warn()
    return frame[is_complete].reset_index(drop=True), is_complete


def _sides_of(training: Training, data: Table, is_complete: Array) -> Array | None:
    """Return how the complete rows are censored, by the column that told the fit. Else None."""
    count = int(is_complete.sum())
    if training.censored in frames.column_names(data):
        flags = frames.get_column(data, str(training.censored))[is_complete]
        return checks.as_censoring(flags, count, may_be_all=True)
    return None if training.sides.any() else np.zeros(count, int)


def unknown_censoring(training: Training) -> str:
    """Return the words for new rows that do not say whether they are censored."""
    cure = "Pass `censored` to the fit as the name of a column, and keep that column in `data`."
    if training.censored is not None:
        cure = f"Add the column {training.censored!r}."
    return f"The fit has censored rows, and `data` does not say which of its own are. {cure}"
