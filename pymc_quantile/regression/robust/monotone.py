"""Curves that may only rise, or only fall.

The fit is free. Each draw's curve at each level is then replaced by the nearest monotone one, by
least squares over the rows, on a grid that straight lines join. A covariate with a long tail is
compressed first, as for the free curve. The curve is read along *reference rows*, in which all
other covariates are held.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.regression.formulas.algebra import Smooth
from pymc_quantile.regression.formulas.covariates import Warp, find_warp
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.formulas.evaluation import Evaluation
from pymc_quantile.regression.laws.new_groups import TYPICAL

Values: TypeAlias = Callable[[pd.DataFrame], Callable[[slice], Array]]
"""Gives any rows a function from a slice of them to some values (draw, row, level)."""


class Grid(NamedTuple):
    """Increasing `points` among a covariate's values, joined by lines on the scale of a `warp`."""

    points: Array
    warp: Warp

    @classmethod
    def of(cls, x: Array, warp: Warp, count: int) -> "Grid":
        """Return at most `count` points: half at quantiles of x, and half evenly spaced."""
        distinct = np.unique(x)
        warped = warp(distinct)
        shares = np.linspace(0, 1, count // 2)
        wanted = np.append(np.quantile(warp(x), shares), warped[0] + shares * np.ptp(warped))
        chosen = np.searchsorted(warped, wanted).clip(0, len(distinct) - 1)
        return cls(distinct[np.unique(chosen)], warp)


def grid_along(x: Array) -> Grid:
    """Return the grid on which a curve in x is made monotone."""
    return Grid.of(x, find_warp(x), constants.MONOTONE_POINTS)


class MonotoneCurve:
    """The monotone version of some `free` values along one curve, as a table to interpolate.

    `table` (draw, level, point) holds them for each category's grid in turn.
    """

    def __init__(
        self, design: Design, smooth: Smooth, free: Values, grid_of: Callable[[Array], Grid]
    ) -> None:
        self._design = design
        self._smooth = smooth
        self._x = Evaluation(smooth.x, design.captured)
        x = np.asarray(self._x(design.frame), float)
        self._grid = grid_of(x)
        distinct, firsts = np.unique(x, return_index=True)
        chosen = np.searchsorted(distinct, self._grid.points)
        categories = self._categories(design.frame)
        counts = np.ones(len(x)) if design.counts is None else design.counts
        weights = self.hats(design.frame).T @ counts
        tables = []
        for category, masses in enumerate(weights.reshape(-1, len(chosen))):
            rows = design.rows(firsts[chosen])
            for name in smooth.by.columns if smooth.by else ():
                rows[name] = design.rows(np.full(len(rows), np.argmax(categories == category)))[
                    name
                ]
            curves = smooth.direction * free(self.reference(rows))(slice(0, None)).swapaxes(1, 2)
            tables.append(smooth.direction * isotonic(curves, masses + 1e-3))
        self.table = np.concatenate(tables, axis=-1)

    def _categories(self, frame: pd.DataFrame) -> Array:
        """Return the position of each row's category, under the curve's `by`."""
        evaluate = self._design.curves[self._smooth.code.name]
        if self._smooth.by is None:
            return np.zeros(len(frame), int)
        labels = Evaluation(self._smooth.by, self._design.captured)(frame)
        return evaluate.transform.categories_of(labels)

    def reference(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the rows in a typical group, with the first training row's other covariates."""
        design = self._design
        held = design.rows(np.zeros(len(frame), int))[design.columns]
        kept = {name: frame[name].array for name in self._smooth.code.columns}
        return design.in_groups(held.assign(**kept), TYPICAL)

    def hats(self, frame: pd.DataFrame) -> Array:
        """Return the hat functions (row, point) that interpolate and extrapolate the `table`."""
        x = self._grid.warp(np.asarray(self._x(frame), float))
        points = self._grid.warp(self._grid.points)
        size = len(points)
        cells = (np.searchsorted(points, x) - 1).clip(0, size - 2)
        shares = (x - points[cells]) / np.diff(points)[cells]
        categories = len(self._design.curves[self._smooth.code.name].transform.categories or [0])
        places = self._categories(frame) * size + cells
        hats = np.zeros((len(x), categories * size))
        hats[np.arange(len(x)), places] = 1 - shares
        hats[np.arange(len(x)), places + 1] = shares
        return hats


def isotonic(curves: Array, weights: Array) -> Array:
    """Return the nearest rising curves along the last axis, by weighted least squares."""
    from scipy.optimize import isotonic_regression

    flat = curves.reshape(-1, curves.shape[-1])
    # Lifted clear of one another, they make one long problem.
    lifts = (np.ptp(flat, axis=1).cumsum() - flat.max(axis=1))[:, None]
    fitted = isotonic_regression((flat + lifts).ravel(), weights=np.tile(weights, len(flat))).x
    return (fitted.reshape(flat.shape) - lifts).reshape(curves.shape)
