"""How `pq.posterior` reads a `PyramidRegression`: as the base of a pyramid that changes nothing."""

from dataclasses import dataclass, replace

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.interop.tensors import Tensor
from pymc_quantile.pyramids.distributions.graphs import random_ancestors
from pymc_quantile.pyramids.maths.draws import PyramidDraws
from pymc_quantile.pyramids.results.readings import Reading, flat_rows, read
from pymc_quantile.regression.joint.curve_draws import CurveDraws
from pymc_quantile.regression.joint.rv import RegressionRV
from pymc_quantile.regression.laws.law import by_blocks_of_rows


@dataclass(frozen=True)
class CurveBase:
    """The regression's law as a pyramid's base. `median` is (draw, row, 1), and `x` (row, term)."""

    curves: CurveDraws
    median: Array
    x: Array

    def _in_blocks(self, name: str, points: Array) -> Array:
        """Return the "cdf", the "pdf" or the "ppf" at these points, a block of rows at a time."""
        shape = (len(self.curves.spacing), len(self.x), points.shape[-1])
        points = np.broadcast_to(points, shape)
        median = np.broadcast_to(self.median, (*shape[:2], 1))

        def block(rows: slice) -> Array:
            if name == "ppf":
                levels = points[:, rows].clip(1e-300, 1 - 1e-16)
                return median[:, rows] + self.curves.quantile(levels, self.x[rows])
            excess = points[:, rows] - median[:, rows]
            z, log_density = self.curves.logit_and_log_density(excess, self.x[rows])
            return special.expit(z) if name == "cdf" else np.exp(log_density)

        return by_blocks_of_rows(block, shape[1], self.curves.spacing.size * shape[2])

    def cdf(self, x: Array) -> Array:
        return self._in_blocks("cdf", x)

    def pdf(self, x: Array) -> Array:
        return self._in_blocks("pdf", x)

    def ppf(self, u: Array) -> Array:
        return self._in_blocks("ppf", u)

    def of_rows(self, rows: Array) -> "CurveBase":
        return replace(self, median=self.median[:, rows % self.median.shape[1]], x=self.x[rows])


@read.register
def _regression(op: RegressionRV, inputs: list[Tensor]) -> Reading:
    """Return how to read the draws of a `PyramidRegression` from a trace."""
    median, x = inputs[:2]
    if random_ancestors([x]):
        raise ValueError("`posterior` needs a PyramidRegression whose `x` is data, and not random.")

    def make(
        knots: Array, values: list[Array], rows: Array, shape: tuple[int, ...]
    ) -> PyramidDraws:
        by_draw = [np.broadcast_to(value, (len(knots), *value.shape[1:])) for value in values[2:]]
        table = np.broadcast_to(values[1][0], (len(rows), values[1].shape[-1]))
        curves = CurveDraws(op.form.logits, op.form.floor, *by_draw)
        base = CurveBase(curves, flat_rows(values[0], shape), table)
        return PyramidDraws(np.array([0.5]), knots, rows, False, base)

    lines = {"likelihood": "joint regression", "knots": str(len(op.form.logits))}
    return Reading(
        lines, pt.constant(np.array([0.5])), pt.constant(0), inputs[:5], median + x[:, 0], make
    )
