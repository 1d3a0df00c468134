"""Draws of a regression's law around its median, on standardised data.

`x` has shape (row, term), and other arrays (draw, row, point), where any axis may have length one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import kernel
from pymc_quantile.numerics.workers import blocks
from pymc_quantile.regression.joint import curves


@kernel
def _replace_by_bend(shifts: Array, floor: float) -> None:
    """Overwrite each shift with link(v) - v, where v = 1 + shift."""
    for i in range(len(shifts)):
        low = min(1 + shifts[i], 2 * floor)
        shifts[i] = (2 * floor - low) ** 2 / (3 * floor - low)


@dataclass(frozen=True)
class CurveDraws:
    """Draws of the parameters of `curves`. The last three have the draws on a first axis."""

    logits: Array
    floor: Array
    spacing: Array
    variation: Array
    tails: Array

    def _weights(self, levels: Array) -> Array:
        """Return the weights that integrate the knots' slopes up to these levels."""
        tails = self.tails[:, None, None]
        z = special.logit(levels)
        return curves.integration_weights(np, self.logits, z, tails[..., 0], tails[..., 1])

    def _slopes(self, x: Array) -> Array:
        """Return dQ/dz at the knots, shape (draw, row, knot)."""
        return curves.slopes(np, x, self.spacing, self.variation, self.floor)

    def quantile(self, levels: Array, x: Array) -> Array:
        """Return each quantile's distance from the median, shape (draw, row, point)."""
        if levels.ndim == 1:
            return self._slopes(x) @ self._weights(levels)[:, 0].swapaxes(1, 2)
        return (self._weights(levels) @ self._slopes(x)[..., None])[..., 0]

    def logit_and_log_density(self, excess: Array, x: Array) -> tuple[Array, Array]:
        """Return logit(CDF) and the log-density, at this `excess` over each row's median."""
        slopes = self._slopes(x)[:, :, None]
        z, slope = curves.invert(self.logits, slopes, self.tails[:, None, None], excess)
        return z, special.log_expit(z) + special.log_expit(-z) - np.log(slope)

    def _bends(self, x: Array) -> Iterator[tuple[int, Array, Array]]:
        """Yield a knot, some rows, and link(v) - v (row, draw), wherever a draw could bend."""
        for knot in range(len(self.logits)):
            variation = self.variation[:, knot]
            mean = variation.mean(axis=0)
            standardised, spread, axes = np.linalg.svd(variation - mean, full_matrices=False)
            furthest_draw = np.linalg.norm(standardised, axis=1).max()
            radius = np.linalg.norm(x @ axes.T * spread, axis=1) * furthest_draw
            rows = np.flatnonzero(1 + x @ mean - radius < 2 * self.floor[knot])
            by_draw = np.ascontiguousarray(variation.T)
            for block in blocks(len(rows), 4 * len(variation)):
                bend = x[rows[block]] @ by_draw
                _replace_by_bend(bend.ravel(), self.floor[knot])
                yield knot, rows[block], bend

    def _unbent_links(self) -> Array:
        """Return the coefficients of 1 + x . variation, shape (draw, knot, 1 + term)."""
        return np.concatenate([np.ones((*self.spacing.shape, 1)), self.variation], axis=-1)

    def link_coefficients(self, projector: Array, x: Array) -> Array:
        """Return each knot's link as a least-squares fit, shape (draw, knot, 1 + term)."""
        of_links = self._unbent_links()
        for knot, rows, bend in self._bends(x):
            of_links[:, knot] += bend.T @ projector[rows]
        return of_links

    def coefficients(self, levels: Array, of_links: Array) -> Array:
        """Return each quantile's least-squares coefficients, shape (draw, level, 1 + term)."""
        return self._weights(levels)[:, 0] * self.spacing[:, None] @ of_links

    def mean_quantile(self, levels: Array, x: Array) -> Array:
        """Return the mean of `quantile` over draws (row, level), without forming the draws."""
        beta = self.coefficients(levels, self._unbent_links()).mean(axis=0)
        total = x @ beta[:, 1:].T + beta[:, 0]
        weights = self._weights(levels)[:, 0] * self.spacing[:, None] / len(self.spacing)
        by_knot = np.ascontiguousarray(np.moveaxis(weights, -1, 0))
        for knot, rows, bend in self._bends(x):
            total[rows] += bend @ by_knot[knot]
        return total
