"""Pointwise and simultaneous bands around a curve."""

import re
from typing import Any, Literal

import numpy as np
import xarray as xr

from pymc_quantile.common.checks import as_probability
from pymc_quantile.common.types import Array, Axes, Options, Point

REFERENCE: Options = {"color": "0.4", "linestyle": "--", "linewidth": 0.8}
_CAPTION = "caption"
_KINDS = {False: "pointwise", True: "simultaneous"}


def get_axes(ax: "Axes | None") -> Axes:
    """Return the given Axes, or those of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1] if ax is None else ax


def plain(text: object) -> str:
    """Return a user's label so that Matplotlib shows it as it is, and not as mathematics."""
    return str(text).replace("$", r"\$")


def add_legend(ax: Axes, title: str | None = None, **options: Any) -> None:
    """Add a legend of the labelled lines, with each label as plain text.

    Matplotlib itself would leave out those that start with an underscore.
    """
    lines = [line for line in ax.lines if not re.fullmatch(r"_child\d+", str(line.get_label()))]
    legend = ax.legend(
        lines, ["."] * len(lines), title=title and plain(title), frameon=False, **options
    )
    for text, line in zip(legend.get_texts(), lines):
        text.set_text(plain(line.get_label()))


def add_caption(ax: Axes, *parts: str) -> None:
    """Say in the lower right corner what the plot shows. Each part is said only once."""
    notes = [text for text in ax.texts if text.get_gid() == _CAPTION]
    style: Options = {"ha": "right", "va": "bottom", "fontsize": "x-small", "color": "0.35"}
    if not notes:
        notes.append(ax.text(0.99, 0.01, "", transform=ax.transAxes, gid=_CAPTION, **style))
    note = notes[0]
    lines = dict.fromkeys([*note.get_text().splitlines(), *map(plain, filter(None, parts))])
    note.set_text("\n".join(lines))


def level_grid(*ranges: tuple[float, float]) -> Array:
    """Return the levels at which to draw a curve, within all these ranges."""
    lows, highs = zip((0.01, 0.99), *ranges)
    return np.linspace(min(max(lows), 0.25), max(min(highs), 0.75), 99)


def band(curves: Array, ci_prob: float, simultaneous: bool) -> tuple[Array, Array]:
    """Return the lower and upper limits of a band round `curves` (draw, point).

    A simultaneous band holds `ci_prob` of the whole curves (Besag and others, 1995): it is the
    pointwise band at the rank that this share of the curves never passes.
    """
    from scipy.stats import rankdata

    ci_prob = as_probability(ci_prob)
    if not simultaneous:
        return tuple(np.quantile(curves, [(1 - ci_prob) / 2, (1 + ci_prob) / 2], axis=0))
    from_below = rankdata(curves, "max", axis=0)
    from_above = rankdata(-curves, "max", axis=0)
    depth = np.minimum(from_below, from_above).min(axis=1)
    rank = int(np.quantile(depth, 1 - ci_prob, method="lower"))
    ordered = np.sort(curves, axis=0)
    return ordered[rank - 1], ordered[-rank]


def curves_of(draws: xr.DataArray) -> Array:
    """Return draws with dims (chain, draw, point) as an array (draw, point)."""
    return draws.values.reshape(draws.shape[0] * draws.shape[1], draws.shape[-1])


def plot_band(
    draws: xr.DataArray,
    xlabel: str,
    ylabel: str,
    *,
    ax: "Axes | None" = None,
    ci_prob: float = 0.9,
    simultaneous: bool | Literal["both"] = False,
    point: Point = "mean",
    **line: Any,
) -> Axes:
    """Draw the mean or the median curve along the last dim, with its band."""
    x = draws[draws.dims[-1]].values
    curves = curves_of(draws)[:, np.argsort(x)]
    x = np.sort(x)
    kinds = (False, True) if simultaneous == "both" else (bool(simultaneous),)
    limits = [band(curves, ci_prob, kind) for kind in kinds]
    ax = get_axes(ax)
    (drawn,) = ax.plot(x, getattr(np, point)(curves, axis=0), **line)
    for limit, alpha in zip(limits, (0.25, 0.12)):
        ax.fill_between(x, *limit, color=drawn.get_color(), alpha=alpha, linewidth=0)
    add_caption(ax, f"Band: {100 * ci_prob:g}%, {' and '.join(_KINDS[kind] for kind in kinds)}")
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    return ax
