"""Plots of fitted quantiles over the data: along one column, over two, and far into a tail."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from pymc_quantile.common.checks import quietly, require_choice
from pymc_quantile.common.types import Array, Axes, Levels, Options
from pymc_quantile.regression.answers.arguments import (
    Groups,
    mixes_groups,
    read_levels,
    typical_values,
)
from pymc_quantile.regression.answers.fitted import Fit
from pymc_quantile.regression.answers.predictions import quantile
from pymc_quantile.regression.formulas import groupings
from pymc_quantile.regression.formulas.design import Design
from pymc_quantile.regression.plots.lines import describe_held, line_of
from pymc_quantile.reporting import bands, extremes

_FEW_BANDS = 3  # More would hide the lines.
_MIXED_DRAWS = 200  # are enough for a band, where mixing the groups makes each draw slow
_FEWEST_DOTS = 20
_LINE_POINTS = 100
_SURFACE_POINTS = 45  # along each side
_TOO_FAR = 0.1  # from the nearest row, in the two columns' ranges


def plot_quantiles(
    fit: Fit,
    x: str | None,
    levels: Levels | None,
    at: Mapping[str, object],
    groups: Groups,
    ax: "Axes | None",
    style: Options,
) -> Axes:
    """Draw quantiles along the column `x` over the data: a few with bands, or a centile chart."""
    design = fit.design
    numeric = [
        name
        for name in design.columns
        if design.frame[name].dtype.kind == "f" and name not in design.only_groups
    ]
    if x is None and numeric:
        x = numeric[0]
    require_choice(x, "x", tuple(numeric))
    x = str(x)
    held = typical_values(design) | dict.fromkeys(design.only_groups, "(new group)") | dict(at)
    seen = np.unique(design.frame[x])
    is_binary = len(seen) == 2
    grid = seen if is_binary else np.linspace(seen[0], seen[-1], _LINE_POINTS)
    if mixes_groups(fit, groups):
        fit = fit.thinned(_MIXED_DRAWS)
    elif any(x in grouping for grouping in design.grouping):
        groups = "typical"  # Only a few points of the line would be in groups of their own.
    draws = quantile(fit, levels, pd.DataFrame(held | {x: grid}), groups)
    draws = draws.assign_coords(obs=grid).sortby("level", ascending=False)

    panel = bands.get_axes(ax)
    _draw_rows(panel, design, x, _rows_at(design, held, at, [x]))
    if is_binary:
        style = {"marker": "o"} | style
        panel.set_xticks(seen)
    asks_for_bands = "ci_prob" in style or "simultaneous" in style
    if draws.sizes["level"] > _FEW_BANDS and not asks_for_bands:
        _draw_centiles(panel, draws, style)
        panel.set(xlabel=bands.plain(x), ylabel=bands.plain(design.response))
    else:
        for level in draws["level"].values:
            line = line_of(level) | style
            bands.plot_band(draws.sel(level=level), x, design.response, ax=panel, **line)
        panel.legend(title="Level", frameon=False)
    bands.add_caption(panel, _describe_groups(fit, groups, at), describe_held(design, held, [x]))
    return panel


def _rows_at(
    design: Design, held: Mapping[str, object], chosen: Collection[str], varied: list[str]
) -> Array:
    """Return which training rows are in the categories and the groups that a plot holds.

    Those of the `chosen` columns always count, and any other only if it leaves enough rows to see.
    """
    is_there = np.ones(len(design.y), bool)
    names = [name for name in design.columns if name not in varied]
    with quietly():
        row = design.conform({name: [value] for name, value in held.items()}, names)
    for name in sorted(names, key=lambda name: name not in chosen):
        is_label = design.is_categorical(name) or name in design.only_groups
        if is_label or design.frame[name].nunique() == 2:
            labels, (wanted,) = (groupings.labels_of(rows, [name]) for rows in (design.frame, row))
            is_left = is_there & (labels == wanted)
            if is_left.sum() >= (1 if name in chosen else _FEWEST_DOTS):
                is_there = is_left
    return is_there


def _draw_rows(panel: Axes, design: Design, x: str, is_own: Array) -> None:
    """Draw the responses along the column `x`: the plot's own rows on top, and the others pale."""
    order = np.argsort(is_own, kind="stable")
    colors = np.empty((len(order), 4))
    colors[:, :3] = np.where(is_own[order, None], 0.55, 0.9)
    colors[:, 3] = min(0.8, 20 / max(is_own.sum(), 1) ** 0.5)
    panel.scatter(design.frame[x].to_numpy()[order], design.y[order], 8, colors, linewidth=0)


def _draw_centiles(panel: Axes, draws: xr.DataArray, style: Options) -> None:
    """Draw each level's posterior mean, with the median in bold, and name it at its right end."""
    means = draws.mean(("chain", "draw"))
    beside: Options = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
    for level in means["level"].values:
        curve = means.sel(level=level)
        line: Options = line_of(level) | {"linewidth": 2.2 if level == 0.5 else 1.1}
        panel.plot(curve["obs"], curve, **line | style)
        end = float(curve["obs"][-1]), float(curve[-1])
        panel.annotate(f"{100 * level:g}%", end, fontsize="small", **beside)
    panel.margins(x=0.09)


def _describe_groups(fit: Fit, groups: Groups, at: Mapping[str, object]) -> str:
    """Return a caption that says whose quantiles are shown, unless `at` names every group."""
    if mixes_groups(fit, groups):
        return "All groups together"
    is_typical = any(groups == "typical" or name not in at for name in fit.design.only_groups)
    return "A typical group" if is_typical else ""


def plot_surface(
    fit: Fit,
    x: str,
    z: str,
    level: float,
    at: Mapping[str, object],
    ax: "Axes | None",
    style: Options,
) -> Axes:
    """Draw the contours of one posterior mean quantile over the columns `x` and `z`."""
    from scipy.spatial import KDTree

    design = fit.design
    numeric = tuple(name for name in design.columns if not design.is_categorical(name))
    require_choice(x, "x", numeric)
    require_choice(z, "z", numeric)
    rows = design.frame
    x_grid, z_grid = np.meshgrid(
        np.linspace(rows[x].min(), rows[x].max(), _SURFACE_POINTS),
        np.linspace(rows[z].min(), rows[z].max(), _SURFACE_POINTS),
    )
    held = typical_values(design) | dict(at)
    points = design.read(pd.DataFrame(held | {x: x_grid.ravel(), z: z_grid.ravel()}))
    values = fit.law.mean_quantile(points, read_levels(fit, level, is_used=False))
    ranges = np.ptp(rows[[x, z]].to_numpy(), axis=0)
    distances, _ = KDTree(rows[[x, z]] / ranges).query(points[[x, z]] / ranges)
    values = np.where(distances < _TOO_FAR, values[:, 0], np.nan)

    panel = bands.get_axes(ax)
    style.setdefault("levels", 14)
    contours = panel.contourf(x_grid, z_grid, values.reshape(x_grid.shape), **style)
    own = rows[_rows_at(design, held, at, [x, z])]
    panel.scatter(own[x], own[z], s=2, color="k", alpha=0.3, linewidth=0)
    title = f"{level:g} quantile of {bands.plain(design.response)}"
    panel.figure.colorbar(contours, ax=panel, label=title)
    panel.set(xlabel=bands.plain(x), ylabel=bands.plain(z))
    bands.add_caption(panel, describe_held(design, held, [x, z]))
    return panel


def plot_tail(
    fit: Fit, tail: extremes.Tail, at: Mapping[str, object], groups: Groups, style: Options
) -> Axes:
    """Draw one row's far quantiles with a band, over the responses as that row would have them."""
    training = fit.training
    held = typical_values(fit.design) | dict(at)
    row = pd.DataFrame([held])
    draws = quantile(fit, extremes.tail_levels(fit.law.reach, tail), row, groups).isel(obs=0)
    points = None
    if training.whole is None and not training.sides.any() and not mixes_groups(fit, groups):
        points = _responses_moved_to(fit, row, tail)
    panel = extremes.plot_tail(draws, points, tail, fit.design.response, **style)
    bands.add_caption(panel, describe_held(fit.design, held, []))
    return panel


def _responses_moved_to(fit: Fit, row: pd.DataFrame, tail: extremes.Tail) -> tuple[Array, Array]:
    """Return the levels and the values of the responses, shifted and scaled to this one row.

    Each row's median and its decile in the `tail` are mapped to those of the given row.
    """
    levels = np.array([0.5, 0.9 if extremes.is_upper(tail) else 0.1])
    medians, deciles = fit.law.mean_predictors(fit.design.frame, levels).T
    new_median, new_decile = fit.law.mean_predictors(fit.design.read(row), levels)[0]
    with np.errstate(divide="ignore", invalid="ignore"):
        scales = (deciles - medians) / (new_decile - new_median)
    values = new_decile + (fit.design.y - deciles) / np.nan_to_num(scales, nan=1).clip(0.2, 1e6)
    order = np.argsort(values)
    weights = fit.training.units.weights[order]
    return (weights.cumsum() - weights / 2) / weights.sum(), values[order]
