"""The rows that an answer averages over. They are a sample too, with a design of their own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Column, Matrix, Options, Table
from pymc_quantile.designs.sampling import Sampling, combined
from pymc_quantile.designs.schemes import Scheme, of_labels
from pymc_quantile.designs.size import Size
from pymc_quantile.designs.units import Units
from pymc_quantile.regression.formulas import frames
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.tables.reader import Dropped
from pymc_quantile.regression.tables.training import Training

_POSTERIOR_DRAWS = 8


@dataclass(frozen=True)
class Population:
    """The rows to average over: `frame` holds the rows at `places` of a sample with `units`."""

    design: Design
    frame: pd.DataFrame
    units: Units
    places: Array
    seed: int = 0

    @classmethod
    def of(cls, training: Training, data: Table | None) -> "Population":
        """Return the rows of `data`, or the training rows, with their sampling design.

        Training rows, known by their labels, keep the fit's design. Other rows bring its columns.
        """
        design = training.design
        if data is None:
            return cls(design, design.frame, training.units, np.arange(len(design.frame)))
        frame = design.conform(data, design.columns)
        is_complete = ~frame.isna().any(axis=1).to_numpy()
        if not is_complete.any():
            raise ValueError("`data` has no complete row. Pass some.")
        incomplete_columns = list(frame.columns[frame.isna().any()])
        Dropped(int((~is_complete).sum()), len(frame), incomplete_columns).warn()
        index = data.index[is_complete] if isinstance(data, pd.DataFrame) else None
        whole = frame
        frame = frame[is_complete].reset_index(drop=True)
        given = _sampling_of(training, data)
        places = _among_training_rows(training, index, frame)
        if places is not None and _has_weights_of(training.units.take(places), given, is_complete):
            return cls(design, frame, training.units, places)
        units, is_kept = sampled_as(training, data, is_complete)
        seed = int(pd.util.hash_pandas_object(frame).sum()) % 2**32 if frame.shape[1] else 1
        frame = whole[is_kept].reset_index(drop=True)
        return cls(design, frame, units, np.arange(len(frame)), seed)

    @cached_property
    def weights(self) -> Array:
        """The rows' weights, which add up to one."""
        return self.units.weights[self.places] / self.units.weights[self.places].sum()

    @cached_property
    def _schemes(self) -> list[Scheme]:
        """The independent ways in which the rows were sampled: by the design, and by groups."""
        rng = np.random.default_rng(0)
        rows = len(self.units.counts)
        by_design = self.units.scheme.merged(rng)
        schemes = [by_design] if self.units.is_dependent else []
        # In time, a cluster is a series whose distant rows count as independent.
        clusters = (self.units.clusters if self.units.time is None else None), self.units.crossed
        sampled = [codes[self.places] for codes in clusters if codes is not None]
        groupings = [
            labels.factorize(sort=True)[0] for labels in self.design.group_labels(self.frame)
        ]
        for codes in sorted(groupings, key=np.max):
            # Within one group nothing is left to sample, and groups within units come with those.
            if codes.max() and not any(_is_nested(codes, outer) for outer in sampled):
                sampled.append(codes)
                of_all = np.zeros(rows, np.int64)
                of_all[self.places] = codes
                schemes.append(of_labels(of_all).merged(rng))
        return schemes or [by_design]

    @cached_property
    def loadings(self) -> Matrix:
        """The matrix (unit, row) that turns the rows' values into the `sums` for `noise`."""
        parts = [sparse.csc_array(scheme.loadings()[:, self.places]) for scheme in self._schemes]
        return sparse.vstack(parts, "csc") @ sparse.diags_array(self.weights, format="csc")

    @property
    def posterior_draws(self) -> int:
        """How many draws of the groups' effects the `noise` should be taken over.

        Their posterior means are shrunk, and so vary less than groups do.
        """
        return _POSTERIOR_DRAWS if self.design.factors else 0

    def noise(self, sums: Array, means: Array, draws: int) -> Array:
        """Return how weighted means would vary between samples, shape (draw, column).

        `sums` (version, unit, column) and `means` (version, column) may come from several draws of
        the posterior, which take turns. All answers for rows of one sample take the same normals,
        and so stay paired.
        """
        rng = np.random.default_rng(self.seed)
        centred = sums - self.loadings.sum(axis=1)[:, None] * means[:, None]
        edges = np.cumsum([scheme.loadings().shape[0] for scheme in self._schemes])
        noise = np.zeros((draws, sums.shape[-1]))
        for scheme, of_scheme in zip(self._schemes, np.split(centred, edges, axis=1)):
            roots = [scheme.root(version).astype(np.float32) for version in of_scheme]
            normals = rng.standard_normal((draws, len(roots[0])), np.float32)
            normals *= self._size_of(scheme).widening(draws, rng)[:, None]
            for turn, root in enumerate(roots):
                noise[turn :: len(roots)] += normals[turn :: len(roots)] @ root
        return noise

    def _size_of(self, scheme: Scheme) -> Size:
        """Return the size of the sample, in the units of this scheme."""
        size = self.units.size
        if scheme is self._schemes[0] and (self.units.is_dependent or not self.design.factors):
            return size
        totals = np.bincount(scheme.codes[self.places], self.weights)
        return Size.of(size.rows, size.effective_rows, totals)

    def with_values(self, values: Mapping[str, object]) -> pd.DataFrame:
        """Return the rows' covariates, with these ones set to the given values."""
        for name in values:
            require_covariate(self.design, name)
        if not values:
            return self.frame
        columns: dict[str, Column] = {}
        for name, value in values.items():
            column = cast(Column, value)
            columns[name] = np.full(len(self.frame), value) if np.ndim(column) == 0 else column
            if np.shape(columns[name]) != (len(self.frame),):
                raise ValueError(f"Give `{name}` one value, or one for each row.")
        changed = self.design.conform(columns, list(columns))
        if missing := list(changed.columns[changed.isna().any()]):
            raise ValueError(f"The value of `{missing[0]}` is missing. Give it one.")
        return self.frame[self.design.columns].assign(**dict(changed.items()))


def sampled_as(training: Training, data: Table, is_used: Array) -> tuple[Units, Array]:
    """Return the fit's design as a new table has it, and which of the used rows have weight."""
    given = _sampling_of(training, data)
    _warn_of_lost_parts(training, given)
    units, is_kept = Units.read(given, is_used)
    return units if units.time is None else replace(units, span=training.span), is_kept


def _is_nested(inner: Array, outer: Array) -> bool:
    """Return whether all rows that share an `inner` code share an `outer` one."""
    return combined(inner, outer).max() == inner.max()


def require_covariate(design: Design, name: str) -> None:
    """Raise a ValueError unless the formula has a covariate with this name."""
    if name not in design.columns:
        raise ValueError(f"{name!r} is not a covariate in the formula. Those are {design.columns}.")


def _among_training_rows(
    training: Training, labels: pd.Index | None, frame: pd.DataFrame
) -> Array | None:
    """Return the rows' places among the fitted ones, if their labels and covariates tell them."""
    index = training.index
    if labels is None or index is None or index.nlevels != labels.nlevels or training.whole:
        return None
    known = training.design.frame[list(frame)]
    if index.equals(labels):
        places = np.arange(len(index))
    elif index.is_unique:
        places = index.get_indexer(labels)
    else:
        keys = pd.Index(pd.util.hash_pandas_object(known.set_axis(index)))
        wanted = pd.Index(pd.util.hash_pandas_object(frame.set_axis(labels)))
        places = keys.get_indexer(wanted) if keys.is_unique else np.array([-1])
    if places.min() < 0:
        return None
    is_same = all(
        np.array_equal(frame[name].to_numpy(), known[name].to_numpy()[places]) for name in frame
    )
    return places if is_same else None


def _sampling_of(training: Training, data: Table) -> Sampling:
    """Return the parts of the fit's design that it named by columns, where `data` has those."""
    columns = frames.column_names(data)
    named: Options = {
        part: names[0] if len(names) == 1 else names
        for part, names in (training.named or {}).items()
        if set(names) <= set(columns)
    }
    if "clusters" not in named:
        named.pop("crossed_clusters", None)
    given = Sampling(**named).resolved(columns, lambda name: frames.get_column(data, name))
    if given.replicate_weights is None:
        return given
    return given._replace(replicate_scale=training.replicate_scale)


def _has_weights_of(fitted: Units, given: Sampling, is_complete: Array) -> bool:
    """Return whether any weights that a table brings are, up to their scale, the `fitted` ones."""
    pairs = (given.weights, fitted.counts), (given.sampling_weights, fitted.sampling)
    for column, known in pairs:
        if column is not None and known is not None:
            ratios = np.asarray(column, float)[is_complete] / known
            if not np.allclose(ratios, ratios[0], rtol=1e-5):
                return False
    return True


def _warn_of_lost_parts(training: Training, given: Sampling) -> None:
    """Warn if the fit's sampling design has parts that a new table does not bring."""
    units = training.units
    is_used = {
        "weights": np.any(units.counts != 1),
        "sampling_weights": units.sampling is not None and given.replicate_weights is None,
        "clusters": units.clusters is not None,
        "crossed_clusters": units.crossed is not None,
        "strata": units.strata is not None,
        "time": units.time is not None,
        "replicate_weights": units.replicates is not None,
    }
    parts = (training.named or {}) if training.whole else [k for k in is_used if is_used[k]]
    if lost := [part for part in parts if getattr(given, part) is None]:
        checks.warn(
            f"The fit's design has {lost}, which the rows of `data` lack, so they are averaged "
            "without. Pass rows of the fitted table with their index, or name the design by "
            "columns and keep those in `data`."
        )
