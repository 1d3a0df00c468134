"""A fitted joint model on plain arrays: the response's law at given rows, in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse, special

from pymc_quantile.common.types import Array
from pymc_quantile.regression.joint import curves
from pymc_quantile.regression.joint.curve_draws import CurveDraws
from pymc_quantile.regression.laws.law import Combine, Law, Linear, Plain, by_blocks_of_rows
from pymc_quantile.regression.laws.new_groups import POPULATION, standard_effects
from pymc_quantile.regression.tables.training import Training
from pymc_quantile.reporting import labels

_PREDICT_ROWS = 50_000  # at a time


@dataclass(frozen=True)
class Conditional(Law):
    """The law of a joint fit, from its `posterior` group and the `floor` of its link.

    The group has no `variation` if slopes are constant.
    """

    training: Training
    posterior: xr.Dataset
    floor: Array

    method = "joint"
    has_independent_draws = False
    fits_shares = False

    @property
    def has_equal_slopes(self) -> bool:
        return "variation" not in self.posterior

    def of_draws(self, kept: Array) -> "Conditional":
        return replace(self, posterior=self.posterior.isel(draw=kept[0]))

    def to_plain(self) -> Plain:
        return Plain({"floor": self.floor.tolist()}, {})

    @classmethod
    def from_plain(cls, training: Training, posterior: xr.Dataset, plain: Plain) -> "Conditional":
        """Return the law that `to_plain` saved, and refuse draws that no fit could have."""
        if min(posterior["spacing"].min(), posterior["tails"].min()) <= 0:
            raise ValueError("its spacings or tails are not positive")
        floor = curves.knot_floors(plain.settings["floor"], posterior.sizes["knot"])
        return cls(training, posterior, floor)

    def _draws(self, name: str) -> Array:
        """Return one variable's draws, with the chains end to end."""
        return labels.flat(self.posterior[name])

    @cached_property
    def residuals(self) -> CurveDraws:
        """The draws of the standardised response's law about its median."""
        logits = curves.knot_logits(self.posterior["knot"].values)
        spacing = self._draws("spacing")
        if "variation" in self.posterior:
            variation = self._draws("variation")
        else:
            variation = np.zeros((*spacing.shape, self.posterior.sizes["term"] - 1))
        return CurveDraws(logits, self.floor, spacing, variation, self._draws("tails"))

    @cached_property
    def _intercepts(self) -> Array:
        """The random intercepts (draw, group). A last column, of zeros, is for new groups."""
        columns = [self._draws(f"1|{name}") for name in self.training.design.factors]
        return np.concatenate([*columns, np.zeros((len(self._draws("location")), 1))], axis=1)

    @cached_property
    def _link_coefficients(self) -> Array:
        """The least-squares coefficients of each knot's link, over the training rows."""
        x = self.training.scaling.covariates(self.training.design.x)
        weights = self.training.weights
        # The whitened design is orthonormal under the weights, so it is its own projector.
        projector = np.column_stack([np.ones(len(x)), x]) * (weights / weights.sum())[:, None]
        return self.residuals.link_coefficients(projector, x)

    def coefficients(self, levels: Array) -> Array:
        offsets = self.residuals.coefficients(levels, self._link_coefficients)
        return self.training.scaling.coefficients(self._draws("location")[:, None] + offsets)

    def _new_intercept(self, factor: str, group: str) -> Array:
        """Draw a new group's intercept. It is the same whenever this group is asked for."""
        sigma = self._draws(f"1|{factor}_sigma")
        draws = sigma * standard_effects(factor, group, len(sigma), 1)[:, 0]
        return draws if group in POPULATION else draws - draws.mean()

    def linear(self, frame: pd.DataFrame, levels: Array) -> list[Linear]:
        if not self.training.design.factors:
            return super().linear(frame, levels)
        codes = self.training.design.group_codes(frame)
        count = self._intercepts.shape[1]
        rows = np.arange(len(codes)).repeat(codes.shape[1])
        entries = rows, codes.ravel() % count
        columns = sparse.csr_array((np.ones(codes.size), entries), (len(codes), count))
        return [
            *super().linear(frame, levels),
            Linear(columns, self._intercepts[:, None], np.ones((len(levels), 1))),
        ]

    def group_effects(self, factor: str, levels: Array) -> tuple[Array, Array]:
        effects = self._draws(f"1|{factor}")[..., None, None]
        sds = self._draws(f"1|{factor}_sigma")[..., None, None]
        return effects.repeat(len(levels), axis=-2), sds.repeat(len(levels), axis=-2)

    def _by_block(self, frame: pd.DataFrame, points: int, function: Callable[..., Array]) -> Array:
        """Fill (draw, row, point) from function(rows, whitened x, location), a block at a time."""
        design = self.training.design
        scaling = self.training.scaling
        location = self._draws("location")
        x = scaling.covariates(design.matrix(frame))
        codes = design.group_codes(frame)
        names = list(design.factors)
        groups = design.group_labels(frame)

        def block(rows: slice) -> Array:
            offsets = location[:, :1] + location[:, 1:] @ x[rows].T
            center = scaling.baseline(x[rows]) + scaling.spread * offsets
            center += self._intercepts[:, codes[rows]].sum(axis=-1)
            for row, k in zip(*np.nonzero(codes[rows] < 0)):
                center[:, row] += self._new_intercept(names[k], groups[k][rows.start + row])
            return function(rows, x[rows], center[..., None])

        return by_blocks_of_rows(block, len(x), len(location) * max(points, 8))

    def quantile(self, frame: pd.DataFrame, levels: Array) -> Array:

        def block(rows: slice, x: Array, center: Array) -> Array:
            block_levels = levels if levels.ndim == 1 else levels[:, rows]
            return center + self.training.scaling.spread * self.residuals.quantile(block_levels, x)

        return self._by_block(frame, levels.shape[-1], block)

    def _locate(self, y: Array, x: Array, center: Array) -> tuple[Array, Array]:
        """Return logit(CDF) and dQ/dz at y, for rows with these whitened covariates and medians."""
        spread = self.training.scaling.spread
        finite = np.isfinite(y)
        excess = (np.where(finite, y, 0) - center) / spread
        z, log_density = self.residuals.logit_and_log_density(excess, x)
        with np.errstate(over="ignore"):
            slope = np.exp(special.log_expit(z) + special.log_expit(-z) - log_density)
        return np.where(finite, z, y), spread * slope

    def evaluate(self, frame: pd.DataFrame, y: Array, combine: Combine) -> Array:
        y = np.broadcast_to(y, (len(frame), y.shape[-1]))
        return self._by_block(
            frame, y.shape[1], lambda rows, *at: combine(*self._locate(y[rows], *at), rows)
        )

    def mean_quantile(self, frame: pd.DataFrame, levels: Array) -> Array:
        design = self.training.design
        scaling = self.training.scaling
        location = self._draws("location").mean(axis=0)
        intercepts = self._intercepts.mean(axis=0)
        result = np.empty((len(frame), len(levels)))
        for start in range(0, len(frame), _PREDICT_ROWS):
            block = slice(start, start + _PREDICT_ROWS)
            rows = frame.iloc[block]
            x = scaling.covariates(design.matrix(frame, block))
            medians = location[0] + x @ location[1:]
            offsets = self.residuals.mean_quantile(levels, x) + medians[:, None]
            center = scaling.baseline(x) + intercepts[design.group_codes(rows)].sum(axis=-1)
            result[block] = center[:, None] + scaling.spread * offsets
        return result
