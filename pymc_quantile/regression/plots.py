"""The plot methods of `QuantileRegression`."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit

from pymc_quantile.common.checks import quietly, require_choice
from pymc_quantile.common.types import Array, Axes, Levels, Table
from pymc_quantile.designs.units import Units
from pymc_quantile.pyramids.results import calibration
from pymc_quantile.regression import adequacy
from pymc_quantile.regression.answers import Groups
from pymc_quantile.regression.laws.new_groups import TYPICAL
from pymc_quantile.regression.questions import Questions
from pymc_quantile.reporting import bands, extremes
from pymc_quantile.reporting.labels import summarize

_NAMED_GROUPS = 40
_NAMED_COVARIATES = 4  # in a caption
_FEW_PANELS = 16
_FEW_BANDS = 3  # More would hide the lines.
_PANEL_WIDTH = 3.8  # inches
_PAGE_WIDTH = 14.0
_SURFACE_POINTS = 45  # along each side
_TOO_FAR = 0.1  # from the nearest row, in the two columns' ranges


def plot_coefficients(
    self: Questions,
    levels: Levels | None = None,
    *,
    terms: str | Sequence[str] | None = None,
    least_squares: bool = False,
    simultaneous: bool | Literal["both"] = False,
    ax: "Axes | Sequence[Axes] | Array | None" = None,
    **style: Any,
) -> Any:
    """beta(level) with a band, one panel a term. `ax` holds one Axes a term, and is returned.

    `least_squares=True` adds the coefficient of the mean's regression as a line. The band holds
    each level's coefficient, or with `simultaneous=True` whole curves; "both" draws the two.
    `ci_prob` and Matplotlib's line options pass through.
    """
    import matplotlib.pyplot as plt

    chosen = self._chosen_terms(terms, self.terms)
    of_mean = _least_squares(self) if least_squares else None
    if ax is None:
        columns = max(min(len(chosen), 3), math.ceil(math.sqrt(len(chosen))))
        rows = math.ceil(len(chosen) / columns)
        width = min(_PANEL_WIDTH, _PAGE_WIDTH / columns)
        figure = plt.figure(figsize=(width * columns, 0.8 * width * rows), layout="constrained")
        ax = np.array([figure.add_subplot(rows, columns, i + 1) for i in range(len(chosen))])
    panels = np.ravel(np.array(ax))
    if len(panels) < len(chosen):
        raise ValueError(
            f"`ax` has {len(panels)} Axes for {len(chosen)} terms. Add Axes, or choose `terms`."
        )
    asked = self._levels(
        _sound_grid(self) if levels is None else levels, np.isin(self.terms, chosen)
    )
    with quietly():
        draws = self.coefficients(asked)
    for panel, term in zip(panels, chosen):
        bands.plot_band(
            draws.sel(term=term),
            "Level",
            "Coefficient",
            ax=panel,
            simultaneous=simultaneous,
            **style,
        )
        panel.set_title(bands.plain(term))
        _zoom_to_inner_levels(panel, draws.sel(term=term))
        if len(chosen) > _FEW_PANELS:
            _make_small(panel, is_first=panel is panels[0])
        if of_mean is not None:
            panel.axhline(of_mean[self.terms.index(term)], color="C3", label="least squares")
        if term != "Intercept" and panel.get_ylim()[0] < 0 < panel.get_ylim()[1]:
            panel.axhline(0, **bands.REFERENCE)
    if least_squares:
        panels[0].legend(frameon=False)
    return ax


def _zoom_to_inner_levels(panel: Axes, draws: xr.DataArray) -> None:
    """Cut off an outer level's band if it would flatten the rest."""
    inner = draws.values[..., np.abs(draws["level"].values - 0.5) <= 0.3]
    if inner.size and np.ptp(inner):
        low, high = np.quantile(inner, [0.01, 0.99])
        reach = 1.5 * (high - low)
        if reach > 0:
            panel.set_ylim(np.clip(panel.get_ylim(), low - reach, high + reach).tolist())


def _make_small(panel: Axes, *, is_first: bool) -> None:
    """Keep one of many panels readable. Only the first says what its axes and its band are."""
    panel.title.set_fontsize("x-small")
    panel.tick_params(labelsize="xx-small")
    if not is_first:
        panel.set(xlabel="", ylabel="")
        for caption in list(panel.texts):
            caption.remove()


def _describe_held(fit: Questions, held: Mapping[str, object], varied: Sequence[str]) -> str:
    """Return a caption that says where the other covariates are held."""
    groupings = fit.training.design.only_groups
    parts = [
        f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}"
        for name, value in held.items()
        if name not in varied and not (name in groupings and str(value).startswith("("))
    ]
    more = f" and {len(parts) - _NAMED_COVARIATES} more" if len(parts) > _NAMED_COVARIATES else ""
    return f"At {', '.join(parts[:_NAMED_COVARIATES])}{more}" if parts else ""


def _sound_grid(fit: Questions) -> Array:
    least = 1.001 * max(0.02, min(fit._fit.least_level, 0.25))
    return np.unique(
        bands.level_grid(fit.reach).clip(max(least, fit.reach[0]), min(1 - least, fit.reach[1]))
    )


def _line_of(level: float) -> dict[str, Any]:
    from matplotlib import colormaps

    return {"color": colormaps["viridis"](0.9 * level), "label": f"{level:g}"}


def plot_effect(
    self: Questions,
    variable: str,
    levels: Levels | None = None,
    *,
    values: Sequence[object] | None = None,
    data: Table | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> Axes:
    """`effect` against the level, with a band for each contrast. It returns `ax`."""
    draws = self.effect(
        variable, _sound_grid(self) if levels is None else levels, values=values, data=data
    )
    panel = bands.get_axes(ax)
    names = ("Level", f"Effect of {variable} on {self.training.design.response}")
    if "contrast" in draws.dims:
        for name in draws["contrast"].values:
            bands.plot_band(draws.sel(contrast=name), *names, ax=panel, **{"label": name} | style)
        bands.add_legend(panel)
    else:
        bands.plot_band(draws, *names, ax=panel, **style)
    panel.axhline(0, **bands.REFERENCE)
    return panel


def plot_curve(
    self: Questions, x: str, levels: Levels | None = None, *, ax: "Axes | None" = None, **style: Any
) -> Axes:
    """`curve` with bands: by default the median's for each `by`, or else those of three levels."""
    draws = self.curve(x, (0.1, 0.5, 0.9) if levels is None else levels)
    panel = bands.get_axes(ax)
    names = x, f"Change in {self.training.design.response}"
    if "by" not in draws.dims:
        for level in draws["level"].values:
            bands.plot_band(draws.sel(level=level), *names, ax=panel, **_line_of(level) | style)
    else:
        for by, level in itertools.product(
            draws["by"].values, [0.5] if levels is None else draws["level"].values
        ):
            line: dict[str, Any] = {"label": f"{by}, {level:g}"}
            bands.plot_band(draws.sel(by=by, level=level), *names, ax=panel, **line | style)
    bands.add_legend(panel, "Level" if "by" not in draws.dims else "Curve, level")
    return panel


def plot_surface(
    self: Questions,
    x: str,
    z: str,
    level: float = 0.5,
    *,
    at: Mapping[str, object] | None = None,
    ax: "Axes | None" = None,
    **style: Any,
) -> Axes:
    """Contours of one posterior mean quantile over two numeric columns, with the rows as dots.

    Other columns are held at their median or commonest value, or as given in the dict `at`, in a
    typical group. Places far from any row are left blank. Options pass to Matplotlib's `contourf`.
    """
    from scipy.spatial import KDTree

    design = self.training.design
    numeric = tuple(name for name in design.columns if not design.is_categorical(name))
    for argument, name in (("x", x), ("z", z)):
        require_choice(name, argument, numeric)
    rows = design.frame
    grids = np.meshgrid(
        *(np.linspace(rows[n].min(), rows[n].max(), _SURFACE_POINTS) for n in (x, z))
    )
    held = self._held() | dict.fromkeys(design.only_groups, TYPICAL) | dict(at or {})
    points = design.read(pd.DataFrame(held | {x: grids[0].ravel(), z: grids[1].ravel()}))
    values = self._fit.mean_quantile(points, self._levels(level, False))
    ranges = np.ptp(rows[[x, z]].to_numpy(), axis=0)
    distances = KDTree(rows[[x, z]] / ranges).query(points[[x, z]] / ranges)[0]
    values = np.where(distances < _TOO_FAR, values[:, 0], np.nan)
    panel = bands.get_axes(ax)
    style.setdefault("levels", 14)
    contours = panel.contourf(*grids, values.reshape(grids[0].shape), **style)
    panel.scatter(rows[x], rows[z], s=2, color="k", alpha=0.3, linewidth=0)
    panel.figure.colorbar(
        contours, ax=panel, label=f"{level:g} quantile of {bands.plain(design.response)}"
    )
    panel.set(xlabel=bands.plain(x), ylabel=bands.plain(z))
    bands.add_caption(panel, _describe_held(self, held, [x, z]))
    return panel


def plot_groups(
    self: Questions,
    factor: str | None = None,
    level: float = 0.5,
    *,
    term: str | None = None,
    ci_prob: float = 0.9,
    ax: "Axes | None" = None,
    **style: Any,
) -> Axes:
    """The groups' effects on one `term` at one level, in order, each with its interval."""
    draws = self.group_effects(factor, level).isel(level=0)
    term = str(draws["term"].values[0]) if term is None else term
    require_choice(term, "term", tuple(draws["term"].values.tolist()))
    table = summarize(draws.sel(term=term), ci_prob=ci_prob).sort_values("mean")
    panel = bands.get_axes(ax)
    places = np.arange(len(table))
    (points,) = panel.plot(table["mean"], places, "o", **style)
    panel.hlines(places, table["lower"], table["upper"], color=points.get_color(), alpha=0.5)
    panel.axvline(0, **bands.REFERENCE)
    bands.add_caption(panel, f"Lines: {100 * ci_prob:g}% intervals")
    is_named = len(table) <= _NAMED_GROUPS
    names = list(map(bands.plain, table.index)) if is_named else []
    panel.set_yticks(places if is_named else [], names, fontsize="small")
    panel.set(xlabel=f"Group's effect on {bands.plain(term)}, at level {level:g}")
    return panel


def _least_squares(fit: Questions) -> Array:
    data = fit.training
    data.require_rows("The least-squares line")
    if data.sides.any():
        raise ValueError("Least squares would take censored rows as seen. Drop `least_squares`.")
    weights = data.units.weights / data.units.weights.sum()
    # The basis is orthonormal under the weights, so it is its own projector.
    return data.scaling.in_user_terms((weights * data.design.y) @ data.scaling.basis(data.design.x))


def plot_quantiles(
    self: Questions,
    x: str | None = None,
    levels: Levels | None = None,
    *,
    at: Mapping[str, object] | None = None,
    groups: Groups = "own",
    ax: "Axes | None" = None,
    **style: Any,
) -> Axes:
    """Fitted quantile curves over the data, along the numeric column `x`.

    Up to three levels get bands. More make a centile chart, whose lines are named at their ends.

    Other columns are held at their median or commonest value, or as given in the dict `at`.
    Varying effects are those of a new group, or of the one in `at`. For a reference chart of all
    groups together, pass `groups="population"`.
    """
    design = self.training.design
    numeric = [name for name in design.columns if design.frame[name].dtype.kind == "f"]
    numeric = [name for name in numeric if name not in design.only_groups]
    x = numeric[0] if x is None and numeric else x
    require_choice(x, "x", tuple(numeric))
    held = self._held() | dict.fromkeys(design.only_groups, "(new group)")
    held |= at or {}
    seen = np.unique(design.frame[x])
    grid = seen if len(seen) == 2 else np.linspace(seen[0], seen[-1], 100)
    source = self._fewer_draws() if self._mixes(groups) else self
    draws = source.quantile(levels, pd.DataFrame(held | {x: grid}), groups=groups)
    draws = draws.assign_coords(obs=grid).sortby("level", ascending=False)
    panel = bands.get_axes(ax)
    alpha = min(0.8, 20 / len(design.y) ** 0.5)
    panel.scatter(design.frame[x], design.y, s=8, color="0.65", linewidth=0, alpha=alpha)
    if len(seen) == 2:
        style = {"marker": "o"} | style
        panel.set_xticks(seen)
    if draws.sizes["level"] > _FEW_BANDS and not {"ci_prob", "simultaneous"} & set(style):
        _draw_centiles(panel, draws, style)
        panel.set(xlabel=bands.plain(x), ylabel=bands.plain(design.response))
    else:
        for level in draws["level"].values:
            line = _line_of(level) | style
            bands.plot_band(draws.sel(level=level), str(x), design.response, ax=panel, **line)
        panel.legend(title="Level", frameon=False)
    is_typical = any(groups == "typical" or name not in (at or {}) for name in design.only_groups)
    whose = "All groups together" if self._mixes(groups) else "A typical group" * is_typical
    bands.add_caption(panel, whose, _describe_held(self, held, [str(x)]))
    return panel


def _draw_centiles(panel: Axes, draws: xr.DataArray, style: dict[str, Any]) -> None:
    """Draw each level's posterior mean, with the median in bold, and name it at its right end."""
    means = draws.mean(("chain", "draw"))
    for level in means["level"].values:
        curve = means.sel(level=level)
        line: dict[str, Any] = _line_of(level) | {"linewidth": 2.2 if level == 0.5 else 1.1}
        panel.plot(curve["obs"], curve, **line | style)
        end = float(curve["obs"][-1]), float(curve[-1])
        offset: dict[str, Any] = {"xytext": (3, 0), "textcoords": "offset points", "va": "center"}
        panel.annotate(f"{100 * level:g}%", end, fontsize="small", **offset)
    panel.margins(x=0.09)


def plot_tail(
    self: Questions,
    tail: extremes.Tail = "upper",
    *,
    at: Mapping[str, object] | None = None,
    groups: Groups = "own",
    **style: Any,
) -> Axes:
    """One row's far quantiles with a band, with 0.9, 0.99 and 0.999 evenly spaced.

    That row has each column's median or commonest value, or those in the dict `at`, and a typical
    group. The points are the responses, shifted and scaled to it by the fit.
    """
    training = self.training
    design = training.design
    row = pd.DataFrame([self._held() | dict.fromkeys(design.only_groups, TYPICAL) | dict(at or {})])
    draws = self.quantile(extremes.tail_levels(self.reach, tail), row, groups=groups).isel(obs=0)
    data = None
    if training.whole is None and not training.sides.any() and not self._mixes(groups):
        levels = np.array([0.5, 0.9 if extremes.is_upper(tail) else 0.1])
        middle, edge = self._fit.mean_planes(design.frame, levels).T
        to_middle, to_edge = self._fit.mean_planes(design.read(row), levels)[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            scales = np.nan_to_num((edge - middle) / (to_edge - to_middle), nan=1).clip(0.2, 1e6)
        values = to_edge + (design.y - edge) / scales
        order = np.argsort(values)
        weights = training.units.weights[order]
        data = (weights.cumsum() - weights / 2) / weights.sum(), values[order]
    panel = extremes.plot_tail(draws, data, tail, design.response, **style)
    bands.add_caption(panel, _describe_held(self, row.iloc[0].to_dict(), []))
    return panel


def plot_calibration(
    self: Questions,
    along: str | None = None,
    *,
    data: Table | None = None,
    groups: Groups = "own",
    **style: Any,
) -> Axes:
    """How often the training responses fall below each fitted quantile, against chance.

    There is a line for each fifth of the rows `along` a numeric column, or "the fitted median". A
    robust fit is right for all rows together by construction, so it is by default shown along the
    direction in which it strays most. With censored rows the share is Kaplan and Meier's, for all
    rows together, and the plot ends where the data do. Held-out `data` count as independent rows
    that were all seen.
    """
    if data is not None or groups != "own":
        return _plot_held_out(self, along, data, groups, style)
    training = self.training
    training.require_rows("The calibration plot", "Pass some rows as `data`.")
    law = self._thinned(400)[0].for_scoring()
    lower, upper = law.row_levels().T
    if training.sides.any():
        return calibration.plot_censored(
            lower, upper, training.sides, training.weights, self.reach, **style
        )
    if along is None and law.fits_shares and self._finding is not None:
        along = self._finding.along
    if along is None:
        return calibration.plot_coverage(lower, upper, training.units, **style)
    directions = adequacy.directions(self._thinned(40)[0], np.arange(len(lower)))
    require_choice(along, "along", tuple(directions))
    return calibration.plot_fifths(lower, upper, training.units, directions[along], along, **style)


def _plot_held_out(
    fit: Questions, along: str | None, data: Table | None, groups: Groups, style: dict[str, Any]
) -> Axes:
    frame = fit._rows(data, groups)[0]
    y = fit._responses(data)
    law = fit._thinned(100)[0]
    ends = np.column_stack([np.nextafter(y, -np.inf), y])
    lower, upper = fit._evaluate(law, frame, ends, lambda z, *_: expit(z), groups).mean(axis=0).T
    units = fit.training.units if data is None else Units(np.ones(len(y)))
    if along is None:
        return calibration.plot_coverage(lower, upper, units, **style)
    directions = adequacy.directions_at(law, frame)
    require_choice(along, "along", tuple(directions))
    return calibration.plot_fifths(lower, upper, units, directions[along], along, **style)
