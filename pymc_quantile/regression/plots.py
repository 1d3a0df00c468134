"""The plot methods of `QuantileRegression`."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from pymc_quantile.common import bands
from pymc_quantile.common.checks import require_choice


def plot_coefficients(
    self: Any, levels: Any = None, *, terms: Any = None, ax: Any = None, **style: Any
) -> Any:
    """beta(level) with a band, one panel a term. Options: `ci_prob`, `simultaneous`, line styles.

    `ax` holds one Axes a term, and the Axes are returned.
    """
    import matplotlib.pyplot as plt

    terms = self.terms if terms is None else list(np.atleast_1d(terms))
    for term in terms:
        require_choice(term, "terms", tuple(self.terms))
    if ax is None:
        columns = min(len(terms), 3)
        rows = math.ceil(len(terms) / columns)
        figure = plt.figure(figsize=(3.8 * columns, 3 * rows), layout="constrained")
        ax = np.array([figure.add_subplot(rows, columns, i + 1) for i in range(len(terms))])
    if np.size(ax) < len(terms):
        raise ValueError(
            f"`ax` has {np.size(ax)} Axes for {len(terms)} terms. Give one each, or choose `terms`."
        )
    draws = self.coefficients(bands.level_grid(self).clip(0.02, 0.98) if levels is None else levels)
    for panel, term in zip(np.ravel(ax), terms):
        bands.plot_band(draws.sel(term=term), "Level", "Coefficient", ax=panel, **style).set_title(
            term
        )
        if term != "Intercept" and panel.get_ylim()[0] < 0 < panel.get_ylim()[1]:
            panel.axhline(0, **bands.REFERENCE)
    return ax


def plot_quantiles(
    self: Any,
    x: str | None = None,
    levels: Any = None,
    *,
    at: Any = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Fitted quantile curves with bands, over the data, along the numeric column `x`.

    Other columns are held at their median or commonest value, or as given in the dict `at`.
    Random intercepts are those of a new group.
    """
    from matplotlib import colormaps

    design = self.training.design
    numeric = [name for name in design.columns if design.frame[name].dtype.kind == "f"]
    x = numeric[0] if x is None and numeric else x
    require_choice(x, "x", tuple(numeric))
    held = {
        name: column.quantile(0.5, interpolation="nearest") if name in numeric else column.mode()[0]
        for name, column in design.frame[design.columns].items()
    }
    held |= {
        name: "(new group)"
        for factor in design.formula.factors
        for name in factor
        if name not in numeric
    }
    grid = np.linspace(design.frame[x].min(), design.frame[x].max(), 100)
    draws = self.quantile(levels, pd.DataFrame(held | dict(at or {}) | {x: grid})).assign_coords(
        obs=grid
    )
    ax = bands.get_axes(ax)
    ax.scatter(
        design.frame[x],
        design.y,
        s=8,
        color="0.55",
        linewidth=0,
        alpha=min(1, 30 / len(design.y) ** 0.5),
    )
    for level in np.sort(draws["level"].values)[::-1]:
        line = {"color": colormaps["viridis"](0.9 * level), "label": f"{level:g}"} | style
        bands.plot_band(draws.sel(level=level), str(x), design.response, ax=ax, **line)
    ax.legend(title="Level", frameon=False)
    return ax


def plot_calibration(self: Any, **style: Any) -> Any:
    """How often the training responses fall below each fitted quantile, against chance."""
    data = self.training
    ends = np.column_stack([data.lower, data.upper])
    levels = np.concatenate(
        [
            self._fit.evaluate(
                data.design.frame.iloc[rows], ends[rows], lambda z, _: expit(z)
            ).mean(axis=0)
            for rows in np.array_split(np.arange(len(ends)), 1 + len(ends) // 2000)
        ]
    )
    return bands.plot_coverage(levels[:, 0], levels[:, 1], data.weights, **style)
