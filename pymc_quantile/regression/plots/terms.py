"""Plots of a fit's terms: coefficients and effects against the level, curves, and groups."""

import itertools
import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import xarray as xr

from pymc_quantile.common.checks import quietly, require_choice
from pymc_quantile.common.types import Array, Axes, Levels, Options, Table
from pymc_quantile.regression.answers import averages, coefficients
from pymc_quantile.regression.answers.arguments import TermNames, read_levels, read_terms
from pymc_quantile.regression.answers.fitted import Fit
from pymc_quantile.regression.plots.lines import line_of, sound_levels
from pymc_quantile.regression.tables.training import Training
from pymc_quantile.reporting import bands
from pymc_quantile.reporting.labels import summarize

Panels: TypeAlias = "Axes | Sequence[Axes] | Array"
"""One Axes, or one for each term."""

_NAMED_GROUPS = 40
_FEW_PANELS = 16
_PANEL_WIDTH = 3.8  # inches
_PAGE_WIDTH = 14.0


def plot_coefficients(
    fit: Fit,
    levels: Levels | None,
    terms: TermNames | None,
    least_squares: bool,
    ax: "Panels | None",
    style: Options,
) -> Panels:
    """Draw each term's coefficient against the level, with a band, in a panel of its own."""
    chosen = read_terms(fit, terms, default=fit.terms)
    of_mean = _least_squares(fit.training) if least_squares else None
    if ax is None:
        ax = _new_panels(len(chosen))
    panels = np.ravel(np.array(ax))
    if len(panels) < len(chosen):
        raise ValueError(
            f"`ax` has {len(panels)} Axes for {len(chosen)} terms. Add Axes, or choose `terms`."
        )
    if levels is None:
        levels = sound_levels(fit.law)
    asked = read_levels(fit, levels, np.isin(fit.terms, chosen))
    with quietly():  # It would warn of the terms that are not drawn.
        draws = coefficients.coefficients(fit, asked)

    for panel, term in zip(panels, chosen):
        bands.plot_band(draws.sel(term=term), "Level", "Coefficient", ax=panel, **style)
        panel.set_title(bands.plain(term))
        _zoom_to_inner_levels(panel, draws.sel(term=term))
        if len(chosen) > _FEW_PANELS:
            _make_small(panel, is_first=panel is panels[0])
        if of_mean is not None:
            panel.axhline(of_mean[fit.terms.index(term)], color="C3", label="least squares")
        bottom, top = panel.get_ylim()
        if term != "Intercept" and bottom < 0 < top:
            panel.axhline(0, **bands.REFERENCE)
    if least_squares:
        panels[0].legend(frameon=False)
    return ax


def _least_squares(training: Training) -> Array:
    """Return the coefficients of weighted least squares."""
    training.require_rows("The least-squares line")
    if training.sides.any():
        raise ValueError("Least squares would take censored rows as seen. Drop `least_squares`.")
    weights = training.units.weights / training.units.weights.sum()
    # The basis is orthonormal under the weights, so it is its own projector.
    basis = training.scaling.basis(training.design.x)
    return training.scaling.in_user_terms((weights * training.design.y) @ basis)


def _new_panels(count: int) -> Array:
    """Return the Axes of a new figure that holds this many panels, and still fits a page."""
    import matplotlib.pyplot as plt

    columns = max(min(count, 3), math.ceil(math.sqrt(count)))
    rows = math.ceil(count / columns)
    width = min(_PANEL_WIDTH, _PAGE_WIDTH / columns)
    figure = plt.figure(figsize=(width * columns, 0.8 * width * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, place + 1) for place in range(count)])


def _zoom_to_inner_levels(panel: Axes, draws: xr.DataArray) -> None:
    """Cut off an outer level's band if it would flatten the rest."""
    inner = draws.values[..., np.abs(draws["level"].values - 0.5) <= 0.3]
    if inner.size and np.ptp(inner):
        low, high = np.quantile(inner, [0.01, 0.99])
        margin = 1.5 * (high - low)
        if margin > 0:
            panel.set_ylim(np.clip(panel.get_ylim(), low - margin, high + margin).tolist())


def _make_small(panel: Axes, *, is_first: bool) -> None:
    """Keep one of many panels readable. Only the first says what its axes and its band are."""
    panel.title.set_fontsize("x-small")
    panel.tick_params(labelsize="xx-small")
    if not is_first:
        panel.set(xlabel="", ylabel="")
        for caption in list(panel.texts):
            caption.remove()


def plot_effect(
    fit: Fit,
    variable: str,
    levels: Levels | None,
    values: Sequence[object] | None,
    data: Table | None,
    ax: "Axes | None",
    style: Options,
) -> Axes:
    """Draw a variable's average effect against the level, with a band for each contrast."""
    if levels is None:
        levels = sound_levels(fit.law)
    draws = averages.effect(fit, variable, levels, values, data)
    panel = bands.get_axes(ax)
    ylabel = f"Effect of {variable} on {fit.design.response}"
    if "contrast" in draws.dims:
        for contrast in draws["contrast"].values:
            line = {"label": contrast} | style
            bands.plot_band(draws.sel(contrast=contrast), "Level", ylabel, ax=panel, **line)
        bands.add_legend(panel)
    else:
        bands.plot_band(draws, "Level", ylabel, ax=panel, **style)
    panel.axhline(0, **bands.REFERENCE)
    return panel


def plot_curve(fit: Fit, x: str, levels: Levels | None, ax: "Axes | None", style: Options) -> Axes:
    """Draw the centred curve along the column `x`, with a band for each level and category."""
    draws = coefficients.curve(fit, x, (0.1, 0.5, 0.9) if levels is None else levels, None)
    panel = bands.get_axes(ax)
    ylabel = f"Change in {fit.design.response}"
    if "by" in draws.dims:
        shown = [0.5] if levels is None else draws["level"].values
        for category, level in itertools.product(draws["by"].values, shown):
            line: Options = {"label": f"{category}, {level:g}"} | style
            bands.plot_band(draws.sel(by=category, level=level), x, ylabel, ax=panel, **line)
        bands.add_legend(panel, "Curve, level")
    else:
        for level in draws["level"].values:
            bands.plot_band(draws.sel(level=level), x, ylabel, ax=panel, **line_of(level) | style)
        bands.add_legend(panel, "Level")
    return panel


def plot_groups(
    fit: Fit,
    factor: str | None,
    level: float,
    term: str | None,
    ci_prob: float,
    ax: "Axes | None",
    style: Options,
) -> Axes:
    """Draw the groups' effects on one term at one level, in order, each with its interval."""
    draws = coefficients.group_effects(fit, factor, level).isel(level=0)
    if term is None:
        term = str(draws["term"].values[0])
    require_choice(term, "term", tuple(draws["term"].values.tolist()))
    table = summarize(draws.sel(term=term), ci_prob=ci_prob).sort_values("mean")

    panel = bands.get_axes(ax)
    places = np.arange(len(table))
    (points,) = panel.plot(table["mean"], places, "o", **style)
    panel.hlines(places, table["lower"], table["upper"], color=points.get_color(), alpha=0.5)
    panel.axvline(0, **bands.REFERENCE)
    bands.add_caption(panel, f"Lines: {100 * ci_prob:g}% intervals")
    if len(table) <= _NAMED_GROUPS:
        panel.set_yticks(places, list(map(bands.plain, table.index)), fontsize="small")
    else:
        panel.set_yticks([])
    panel.set(xlabel=f"Group's effect on {bands.plain(term)}, at level {level:g}")
    return panel
