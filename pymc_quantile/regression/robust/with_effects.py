"""The law of a robust fit with groups or curves.

A row's quantile at level t is x . beta(t) + the sum over components m of G_m(t) (z . a_m). Here z
holds its columns for the groups and the curves, G_m is a basis function of the level, and a_m the
effects' coefficients on it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import interpolate, sparse, special

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.interop import storage
from pymc_quantile.numerics.hypotheses import Outcome
from pymc_quantile.regression.engine.terms import Columns, Layout, indicators
from pymc_quantile.regression.formulas.shrinkage import REMAINDER_COLUMNS
from pymc_quantile.regression.laws.law import Law, Linear, Plain
from pymc_quantile.regression.laws.new_groups import TYPICAL, borrowed_means, standard_effects
from pymc_quantile.regression.robust.conditional import AtRows, RobustLaw
from pymc_quantile.regression.robust.point_masses import Features
from pymc_quantile.regression.robust.winsorising import first_draws
from pymc_quantile.regression.tables.training import Training

_TESTED_FREQUENCIES = 3
_CHECKED_ROWS = 5


@dataclass(frozen=True)
class LawWithEffects(RobustLaw):
    """A robust law whose rows add the `level_functions` (level, component) times their effects.

    `effects` has shape (draw, component, effect). `roots` are as from `draws.covariance_roots`.
    `plain_parts` (draw, term) are the plain coefficients whose fit is closest to the effects' first
    component. Files up to format 4 have none.
    """

    level_functions: Array
    effects: Array
    roots: list[Array]
    plain_parts: Array | None = None

    @cached_property
    def layout(self) -> Layout:
        """The order of the effects."""
        return Layout(self.training)

    def _of_draws(self, kept: Array) -> Self:
        return replace(
            super()._of_draws(kept),
            effects=self.effects[kept],
            roots=[root[kept] for root in self.roots],
            plain_parts=None if self.plain_parts is None else self.plain_parts[kept],
        )

    def _first_draws(self, count: int) -> Self:
        parts = None if self.plain_parts is None else first_draws(self.plain_parts, count)
        effects = first_draws(self.effects, count)
        return replace(super()._first_draws(count), effects=effects, plain_parts=parts)

    def to_plain(self) -> Plain:
        settings, arrays = super().to_plain()
        roots = {f"root_{k}": root for k, root in enumerate(self.roots)}
        arrays["first_columns"] = _first_columns(self.layout)
        if self.plain_parts is not None:
            arrays["plain_parts"] = self.plain_parts
        return Plain(
            settings, arrays | {"shapes": self.level_functions, "effects": self.effects} | roots
        )

    @classmethod
    def from_plain(
        cls, training: Training, posterior: xr.Dataset, plain: Plain
    ) -> "LawWithEffects":
        of_plain_terms = RobustLaw.from_plain(training, posterior, plain)
        process = of_plain_terms.process
        layout = Layout(training)
        level_functions = plain.arrays["shapes"]
        effects = plain.arrays["effects"]
        first = len(process.coefficients), level_functions.shape[1]
        storage.require_shape(level_functions, (len(process.levels), first[1]), "shapes")
        storage.require_shape(effects, (*first, layout.size), "effects")
        roots = [plain.arrays[f"root_{k}"] for k in range(len(layout.groupings))]
        for root, block in zip(roots, layout.groupings):
            storage.require_shape(root, (*first, *[block.places.shape[1]] * 2), "root")
        if not np.allclose(_first_columns(layout), plain.arrays["first_columns"], 1e-5, 1e-6):
            raise ValueError("its formula does not give the curves that were fitted")
        if (plain_parts := plain.arrays.get("plain_parts")) is not None:
            storage.require_shape(plain_parts, (first[0], layout.terms), "plain_parts")
        reach = of_plain_terms.known_reach
        return cls(
            training, process, level_functions, effects, roots, plain_parts, known_reach=reach
        )

    def tests(self, levels: Array, hypotheses: list[Array]) -> list[Outcome]:
        return Law.tests(self, levels, hypotheses)

    def mean_quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        return self._mean_over_few_draws(frame, levels)

    def _sums(self, columns: Columns, rows: slice, labels: list[pd.Index]) -> Array:
        """Return the sum of each row's effects (draw, row, component). New groups' are drawn."""
        draws, components, _ = self.effects.shape
        sums = (self._of_curves @ columns.curves[rows].T).reshape(draws, components, -1)
        for k, block in enumerate(self.layout.groupings):
            codes = columns.codes[k][rows]
            effects = self.effects[..., block.places[codes]]
            for label, of_group in _new_groups(codes, labels[k][rows]).items():
                noise = standard_effects(block.name, label, draws, effects[0, :, 0].size)
                drawn = (self.roots[k] @ noise.reshape(draws, components, -1, 1))[..., 0]
                drawn -= drawn.mean(axis=0) * np.ptp(noise, axis=0).any()
                effects[:, :, of_group] = drawn[:, :, None]
            sums += np.einsum("dmra,ra->dmr", effects, columns.slopes[k][rows])
        return sums.swapaxes(1, 2)

    @cached_property
    def _of_curves(self) -> Array:
        """The curves' effects as a matrix (draw * component, effect), in double precision."""
        draws, components, _ = self.effects.shape
        size = self.layout.curve_size
        return self.effects[..., :size].reshape(draws * components, size).astype(np.float64)

    def _features(self, x: Array, sums: Array) -> Array:
        """Return what the point masses' chances depend on: x, and the sum of the first components.

        The part of that sum which plain terms could take over is left out. It may be all but
        unknown, as they make up for it.
        """
        first = sums[..., 0]
        if self.plain_parts is not None:
            first = first - self.plain_parts @ x.T
        plain = np.broadcast_to(x, (len(sums), *x.shape))
        return np.concatenate([plain, first[..., None] / self._unit], -1)

    @cached_property
    def _unit(self) -> float:
        """The size of a first component that shifts the response by its own spread."""
        return float(self.training.scaling.spread / abs(self.level_functions[:, 0]).mean())

    def _mean_features(self) -> Features:
        law = replace(self, effects=self.effects.mean(axis=0, keepdims=True))
        precisions = np.zeros(self.layout.terms + 1)
        if self.plain_parts is not None:
            law = replace(law, plain_parts=self.plain_parts.mean(axis=0, keepdims=True))
            precisions[-1] = (constants.EFFECT_LOGIT_SD * self._unit) ** -2
        design = self.training.design
        columns = self.layout.columns(design.frame)
        sums = law._sums(columns, slice(0, None), design.group_labels(design.frame))
        return Features(law._features(columns.x, sums)[0], precisions)

    @cached_property
    def _remainder_effects(self) -> Array:
        """Draws (draw, component, projection) from the prior of what each `shrink` leaves unfitted.

        Each draw's effects on the weak principal components show that prior's variance.
        """
        design = self.training.design
        draws, components, _ = self.effects.shape
        parts = [np.zeros((draws, components, 0))]
        for name in design.remainders:
            effects = self.effects[..., self.layout.curve_places[name]]
            weak = effects[..., design.curves[name].transform.part == 1].astype(np.float64)
            normals = standard_effects(name, "remainder", draws, components * REMAINDER_COLUMNS)
            drawn = normals.reshape(draws, components, -1) * np.sqrt(
                np.mean(weak**2, 2, keepdims=True)
            )
            parts.append(drawn - drawn.mean(axis=0))
        return np.concatenate(parts, axis=-1)

    def _remainders(self, frame: pd.DataFrame) -> Array:
        """Return the columns (row, projection) that go with the `_remainder_effects`."""
        parts = [evaluate(frame) for evaluate in self.training.design.remainders.values()]
        return np.hstack([np.zeros((len(frame), 0)), *parts])

    def _predictors_and_sums(self, frame: pd.DataFrame) -> Callable[[slice], tuple[Array, ...]]:
        """Return a function from a slice of rows to their linear predictors, x and `_sums`."""
        columns = self.layout.columns(frame)
        labels = self.training.design.group_labels(frame)
        remainders = self._remainders(frame)

        def at(rows: slice) -> tuple[Array, ...]:
            sums = self._sums(columns, rows, labels)
            if remainders.size:
                sums += remainders[rows] @ self._remainder_effects.mT
            values = self.process.values(columns.x[rows]) + sums @ self.level_functions.T
            self._add_means_of_new_groups(values, columns, rows, labels)
            return values, columns.x[rows], sums

        return at

    def _at_rows(self, frame: pd.DataFrame) -> Callable[[slice], AtRows]:
        predictors_and_sums = self._predictors_and_sums(frame)

        def at(rows: slice) -> AtRows:
            values, x, sums = predictors_and_sums(rows)
            if self._point_masses is None:
                return AtRows(values, values[..., :0])
            return AtRows(values, self._point_masses.logits(self._features(x, sums)))

        return at

    def _add_means_of_new_groups(
        self, values: Array, columns: Columns, rows: slice, labels: list[pd.Index]
    ) -> None:
        """Add to `values` the part of a new group's fixed effect that goes with the covariates.

        Its hidden columns are zero, so it borrows that part from one of the fitted groups.
        """
        design = self.training.design
        for k, factor in enumerate(design.factors):
            new = _new_groups(columns.codes[k][rows], labels[k][rows])
            new = {label: of_group for label, of_group in new.items() if TYPICAL not in label}
            if design.means is None or factor not in design.fixed or not new:
                continue
            coefficients = self.training.scaling.in_user_terms(self.process.coefficients)
            slopes = coefficients[..., self._places_of_means]
            means = design.means.of_groups(factor)
            means = means[np.argsort(means @ slopes.mean(axis=(0, 1)))]
            for label, of_group in new.items():
                borrowed = borrowed_means(factor, label, len(values), means)
                values[:, of_group] += np.einsum("dlt,dt->dl", slopes, borrowed)[:, None]

    @property
    def _places_of_means(self) -> slice:
        """The positions among the terms of the hidden means of `fe`."""
        design = self.training.design
        start = len(design.shown_terms)
        return slice(start, start + (len(design.means.names) if design.means else 0))

    def level_functions_at(self, levels: Array) -> Array:
        """Return the basis functions (level, component) at any levels, constant past the grid."""
        z = self.process.z
        level_functions = interpolate.PchipInterpolator(z, self.level_functions)
        return level_functions(special.logit(levels).clip(z[0], z[-1]))

    def linear(self, frame: pd.DataFrame, levels: Array) -> list[Linear]:
        columns = self.layout.columns(frame)
        counts = [len(block.places) for block in self.layout.groupings]
        of_groups = list(map(indicators, columns.codes, columns.slopes, counts))
        of_effects = columns.curves
        if of_groups:
            of_effects = sparse.hstack([of_effects, *of_groups], "csr")
        level_functions = self.level_functions_at(levels)
        parts = [*super().linear(frame, levels), Linear(of_effects, self.effects, level_functions)]
        if self.training.design.remainders:
            parts.append(Linear(self._remainders(frame), self._remainder_effects, level_functions))
        return parts

    def bends(self, variable: str, levels: Array) -> Array | None:
        """Return the draws of a variable's curves along their lowest frequencies, if it has any."""
        design = self.training.design
        summaries = []
        for smooth in design.smooths:
            names = (smooth.code.name, *smooth.code.columns)
            if smooth.function == "shrink" or variable not in names:
                continue
            evaluate = design.curves[smooth.code.name]
            columns = evaluate(design.frame)
            curve = evaluate.transform
            for category in np.unique(curve.category):
                lowest = columns[:, (curve.category == category) & (curve.part == 1)][
                    :, :_TESTED_FREQUENCIES
                ]
                effects = self.effects[..., self.layout.curve_places[smooth.code.name]]
                summaries.append(self.level_functions_at(levels) @ effects @ (columns.T @ lowest))
        return np.concatenate(summaries, axis=-1) if summaries else None

    def group_effects(self, factor: str, levels: Array) -> tuple[Array, Array]:
        number = list(self.training.design.factors).index(factor)
        effects = self.effects[..., self.layout.groupings[number].places]
        effects = effects @ self.layout.whitenings[number].T
        by_level = np.einsum(
            "lm,dmga->dgla", self.level_functions_at(levels), effects, optimize=True
        )
        design = self.training.design
        if design.means is not None and factor in design.fixed:
            slopes = self.coefficients(levels)[..., self._places_of_means]
            by_level[..., 0] += np.einsum("dlt,gt->dgl", slopes, design.means.of_groups(factor))
        return by_level, self.group_sds(factor, levels)

    def group_sds(self, factor: str, levels: Array) -> Array:
        """Return the sds (draw, level, term) of this factor's effects."""
        number = list(self.training.design.factors).index(factor)
        variances = ((self.layout.whitenings[number] @ self.roots[number]) ** 2).sum(axis=-1)
        return np.sqrt(self.level_functions_at(levels) ** 2 @ variances)


def _new_groups(codes: Array, labels: pd.Index) -> dict[str, Array]:
    """Return the positions of the rows in each group that the fit never saw, by its label."""
    positions = np.flatnonzero(codes < 0)
    return dict(pd.Index(positions).groupby(labels[positions]))


def _first_columns(layout: Layout) -> Array:
    """Return the effects' columns at a few rows. A file has them, to check their rebuilding."""
    design = layout.training.design
    frame = design.rows(np.arange(_CHECKED_ROWS) % len(design.frame))
    columns = layout.columns(frame if design.takes_some_rows else design.frame)
    return np.hstack([columns.curves, *columns.slopes])[:_CHECKED_ROWS]
