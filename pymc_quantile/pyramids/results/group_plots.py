"""Plot draws (chain, draw, group, level) so that any number of groups can be read."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.common.types import Axes, Options, Point
from pymc_quantile.reporting import bands, labels

MOST_TOLD_APART = 10  # groups, as Matplotlib has ten colours
_MOST_LABELLED = 50  # intervals
_THIN: Options = {"color": "C0", "alpha": 0.4, "linewidth": 0.8}
_DOTS: Options = {"marker": ".", "linestyle": ""}


def plot_groups(
    draws: xr.DataArray,
    name: str,
    ax: Axes,
    *,
    ci_prob: float = 0.9,
    simultaneous: bool = False,
    point: Point = "mean",
    **line: Any,
) -> Axes:
    """Plot a band for each of a few groups, a line for each of many, or intervals at one level."""
    dim = draws.dims[2]
    if draws.sizes["level"] == 1:
        return _plot_intervals(draws, name, ax, ci_prob, simultaneous, point, line)
    if draws.sizes[dim] > MOST_TOLD_APART:
        return _plot_lines(draws, name, ax, point, line)
    style = {"ci_prob": ci_prob, "simultaneous": simultaneous, "point": point, **line}
    for label in draws[dim].values:
        bands.plot_band(draws.sel({dim: label}), "Level", name, ax=ax, **{"label": label} | style)
    bands.add_legend(ax)
    return ax


def _plot_lines(draws: xr.DataArray, name: str, ax: Axes, point: Point, line: Options) -> Axes:
    """Plot each group's curve, without a band."""
    curves = getattr(draws.sortby("level"), point)(labels.SAMPLE_DIMS)
    ax.plot(curves["level"], curves.T, **_THIN | line)
    bands.add_caption(ax, f"Lines: the posterior {point}s of {len(curves)} groups")
    ax.set(xlabel="Level", ylabel=name)
    return ax


def _plot_intervals(
    draws: xr.DataArray,
    name: str,
    ax: Axes,
    ci_prob: float,
    simultaneous: bool,
    point: Point,
    line: Options,
) -> Axes:
    """Plot each group's interval at the one level, in the order of the estimates."""
    by_group = bands.curves_of(draws.isel(level=0))
    estimates = getattr(np, point)(by_group, axis=0)
    order = np.argsort(estimates)
    places = np.arange(len(order))
    (drawn,) = ax.plot(estimates[order], places, **_DOTS | line)
    limits = bands.band(by_group[:, order], ci_prob, simultaneous)
    ax.hlines(places, *limits, color=drawn.get_color(), alpha=0.5)
    names = [bands.plain(label) for label in draws[draws.dims[2]].values[order]]
    shown = slice(None) if len(names) <= _MOST_LABELLED else slice(0)
    ax.set_yticks(places[shown], names[shown], fontsize="x-small")
    bands.add_caption(ax, f"Intervals: {100 * ci_prob:g}%")
    ax.set(xlabel=f"{name} at level {draws['level'].item():g}")
    return ax
