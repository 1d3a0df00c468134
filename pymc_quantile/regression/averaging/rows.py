"""The rows that an answer averages over. They are a sample too, with a design of their own."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Table
from pymc_quantile.designs.sampling import Sampling
from pymc_quantile.designs.schemes import Scheme
from pymc_quantile.designs.units import Units
from pymc_quantile.regression.formulas import frames
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.tables.reader import Dropped
from pymc_quantile.regression.tables.training import Training


@dataclass(frozen=True)
class Population:
    """`frame` holds these `places` of a sample with these `units`."""

    design: Design
    frame: pd.DataFrame
    units: Units
    places: Array
    seed: int = 0

    @classmethod
    def of(cls, training: Training, data: Table | None) -> "Population":
        """Training rows, known by their labels, keep their design. Others bring its columns."""
        design = training.design
        if data is None:
            return cls(design, design.frame, training.units, np.arange(len(design.frame)))
        frame = design.conform(data, design.columns)
        is_complete = ~frame.isna().any(axis=1).to_numpy()
        if not is_complete.any():
            raise ValueError("`data` has no complete row. Pass some.")
        Dropped(
            int((~is_complete).sum()), len(frame), list(frame.columns[frame.isna().any()])
        ).warn()
        index = data.index[is_complete] if isinstance(data, pd.DataFrame) else None
        whole, frame = frame, frame[is_complete].reset_index(drop=True)
        if (places := _among_training_rows(training, index, frame)) is not None:
            return cls(design, frame, training.units, places)
        units, is_kept = Units.read(_sampling_of(training, data), is_complete)
        seed = int(pd.util.hash_pandas_object(frame).sum()) % 2**32 if frame.shape[1] else 1
        return cls(
            design, whole[is_kept].reset_index(drop=True), units, np.arange(is_kept.sum()), seed
        )

    @cached_property
    def weights(self) -> Array:
        """They add up to one."""
        return self.units.weights[self.places] / self.units.weights[self.places].sum()

    @cached_property
    def _scheme(self) -> Scheme:
        return self.units.scheme.merged(np.random.default_rng(0))

    @cached_property
    def loadings(self) -> Array | sparse.sparray:
        """Shape (unit, row). Their product with the rows' values gives the `sums` for `noise`."""
        return self._scheme.loadings()[:, self.places] @ sparse.diags_array(
            self.weights, format="csc"
        )

    def noise(self, sums: Array, mean: Array, draws: int) -> Array:
        """How a weighted mean would vary between samples, shape (draw, column).

        All answers for rows of one sample take the same normals, and so stay paired.
        """
        root = self._scheme.root(sums - np.outer(self.loadings.sum(axis=1), mean))
        rng = np.random.default_rng(self.seed)
        normals = rng.standard_normal((draws, len(root)), np.float32)
        return (normals @ root.astype(np.float32)) * self.units.size.widening(draws, rng)[:, None]

    def with_values(self, values: Mapping[str, Any]) -> pd.DataFrame:
        """The rows, with these covariates set."""
        for name in values:
            require_covariate(self.design, name)
        if not values:
            return self.frame
        columns = {
            name: np.full(len(self.frame), v) if np.ndim(v) == 0 else v
            for name, v in values.items()
        }
        if wrong := [name for name, own in columns.items() if np.shape(own) != (len(self.frame),)]:
            raise ValueError(f"Give `{wrong[0]}` one value, or one for each row.")
        changed = self.design.conform(columns, list(columns))
        if missing := list(changed.columns[changed.isna().any()]):
            raise ValueError(f"The value of `{missing[0]}` is missing. Give it one.")
        return self.frame[self.design.columns].assign(**{str(k): own for k, own in changed.items()})


def require_covariate(design: Design, name: str) -> None:
    if name not in design.columns:
        raise ValueError(f"{name!r} is not a covariate in the formula. Those are {design.columns}.")


def _among_training_rows(
    training: Training, labels: pd.Index | None, frame: pd.DataFrame
) -> Array | None:
    index = training.index
    if labels is None or index is None or index.nlevels != labels.nlevels:
        return None
    if index.equals(labels):
        places = np.arange(len(index))
    elif not index.is_unique or (places := index.get_indexer(labels)).min() < 0:
        return None
    known = training.design.rows(places)
    is_same = all(np.array_equal(frame[name].to_numpy(), known[name].to_numpy()) for name in frame)
    return places if is_same else None


def _sampling_of(training: Training, data: Table) -> Sampling:
    columns = frames.column_names(data)
    named = {
        k: own
        for k, own in (training.named or {}).items()
        if k != "time" and set(own) <= set(columns)
    }
    if not named and not training.units.is_plain and training.whole is None:
        checks.warn(
            "The fit has a sampling design, but the rows of `data` count as independent and equal. "
            "Pass rows of the fitted table with their index, or name the design by columns."
        )
    given = Sampling(**{name: own[0] if len(own) == 1 else own for name, own in named.items()})  # type: ignore[arg-type]
    return given.resolved(columns, lambda name: frames.get_column(data, name))
