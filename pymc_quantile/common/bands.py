"""Pointwise and simultaneous bands around a curve."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.common.checks import as_probability
from pymc_quantile.common.types import Array

REFERENCE: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 0.8}


def get_axes(ax: Any) -> Any:
    """The given Axes, or those of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def level_grid(fit: Any) -> Array:
    """Levels to draw a curve at, as far as the fit's data reach."""
    return np.linspace(max(0.01, fit.reach[0]), min(0.99, fit.reach[1]), 99)


def band(curves: Array, ci_prob: float, simultaneous: bool) -> tuple[Array, Array]:
    """The limits for curves of shape (draw, point).

    A simultaneous band holds `ci_prob` of the whole curves (Besag and others, 1995): it is the
    pointwise band at the rank that this share of the curves never passes.
    """
    from scipy.stats import rankdata

    ci_prob = as_probability(ci_prob)
    if not simultaneous:
        return tuple(np.quantile(curves, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0))
    depth = np.minimum(rankdata(curves, "max", axis=0), rankdata(-curves, "max", axis=0)).min(
        axis=1
    )
    rank = int(np.quantile(depth, 1 - ci_prob, method="lower"))
    ordered = np.sort(curves, axis=0)
    return ordered[rank - 1], ordered[-rank]


def curves_of(draws: xr.DataArray) -> Array:
    """Shape (draw, point)."""
    return draws.values.reshape(draws.shape[0] * draws.shape[1], draws.shape[-1])


def plot_band(
    draws: xr.DataArray,
    xlabel: str,
    ylabel: str,
    *,
    ax: Any = None,
    ci_prob: float = 0.9,
    simultaneous: bool = False,
    **line: Any,
) -> Any:
    """Draw the mean curve along the last dim, with its band."""
    x = draws[draws.dims[-1]].values
    curves, x = curves_of(draws)[:, np.argsort(x)], np.sort(x)
    limits = band(curves, ci_prob, simultaneous)
    ax = get_axes(ax)
    (drawn,) = ax.plot(x, curves.mean(axis=0), **line)
    ax.fill_between(x, *limits, color=drawn.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def plot_coverage(
    lower: Array,
    upper: Array,
    weights: Array,
    *,
    ax: Any = None,
    ci_prob: float = 0.9,
    simultaneous: bool = True,
    **line: Any,
) -> Any:
    """The share of observations below each predictive quantile, less the level.

    Each observation's predictive level is spread from `lower` to `upper`, which differ for tied,
    rounded and censored values. The band is where a calibrated model's line would fall.
    """
    edges = np.linspace(0, 1, 51)
    levels, size = edges[1:-1], max(1, round(weights.sum()))
    shares = [
        np.average(
            np.clip((level - lower) / np.maximum(upper - lower, 1e-12), 0, 1), weights=weights
        )
        for level in levels
    ]
    counts = np.random.default_rng(0).multinomial(size, np.diff(edges), 2000).cumsum(axis=1)[:, :-1]
    ax = get_axes(ax)
    ax.fill_between(
        levels, *band(counts / size - levels, ci_prob, simultaneous), color="0.85", linewidth=0
    )
    ax.axhline(0, **REFERENCE)
    ax.plot(levels, shares - levels, **line)
    ax.set(xlabel="Level", ylabel="Share below the quantile, minus the level")
    return ax
