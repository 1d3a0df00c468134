"""Plots of how often observations fall below their predictive quantiles, against chance."""

from typing import Any

import numpy as np

from pymc_quantile.common.types import Array, Axes, Options
from pymc_quantile.designs.units import Units
from pymc_quantile.reporting import bands
from pymc_quantile.samples.sample import SortedSample, redistribute_censored

_EDGES = np.linspace(0, 1, 51)
_SIMULATIONS = 2000
_FEWEST_AT_RISK = 10  # With fewer rows left, a product-limit estimate is too rough to plot.


def plot_coverage(lower: Array, upper: Array, units: Units, **style: Any) -> Axes:
    """Plot the share of observations below each predictive quantile, less the level.

    Each observation's predictive level is spread from `lower` to `upper`, which differ for tied and
    rounded values. The band is where a calibrated model's line would fall.
    """
    return _plot(_EDGES[1:-1], *_excess(lower, upper, units), **style)


def _excess(lower: Array, upper: Array, units: Units) -> tuple[Array, Array]:
    """Return the share below each level less that level, and simulations of it if calibrated."""
    levels = _EDGES[1:-1]
    weights = units.weights / units.weights.sum()
    rng = np.random.default_rng(0)
    groups = np.zeros(len(lower), dtype=int) if units.clusters is None else units.clusters
    width = np.maximum(upper - lower, 1e-12)
    by_group = np.column_stack(
        [np.bincount(groups, weights * (np.clip((u - lower) / width, 0, 1) - u)) for u in levels]
    )
    if units.clusters is None:
        size = max(1, round(units.size.effective_rows))
        chance = rng.multinomial(size, np.diff(_EDGES), _SIMULATIONS).cumsum(axis=1)[:, :-1] / size
        chance -= levels
    else:
        root = np.linalg.qr(by_group - by_group.mean(axis=0), mode="r")
        chance = rng.standard_normal((_SIMULATIONS, len(root))) @ root
    return by_group.sum(axis=0), chance


def plot_fifths(
    lower: Array, upper: Array, units: Units, values: Array, name: str, **style: Any
) -> Axes:
    """Plot `plot_coverage`'s line for each fifth of the rows in order of `values`, in one band."""
    from matplotlib import colormaps

    edges = np.unique(np.quantile(values, [0.2, 0.4, 0.6, 0.8], method="lower"))
    fifths = np.searchsorted(edges, values)
    parts = [np.flatnonzero(fifths == k) for k in np.unique(fifths)]
    lines, chances = zip(*(_excess(lower[part], upper[part], units.take(part)) for part in parts))
    ci_prob = style.pop("ci_prob", 0.9) ** (1 / len(parts))
    panel = bands.get_axes(style.pop("ax", None))
    widest = max(chances, key=np.std)
    for k, (fifth, excess) in enumerate(zip(parts, lines)):
        label = f"{values[fifth].min():.4g} to {values[fifth].max():.4g}"
        line: Options = {
            "color": colormaps["viridis"](0.9 * k / max(len(parts) - 1, 1)),
            "label": label,
        }
        chance = None if k else widest
        _plot(_EDGES[1:-1], excess, chance, ax=panel, ci_prob=ci_prob, **line | style)
    panel.legend(
        title=bands.plain(name), frameon=False, fontsize="x-small", title_fontsize="small", ncols=2
    )
    return panel


def plot_censored(
    lower: Array,
    upper: Array,
    sides: Array,
    counts: Array,
    reach: tuple[float, float],
    **style: Any,
) -> Axes:
    """Plot the share below each quantile less the level, where some rows are censored.

    The share is Turnbull's estimate, from the data alone. Spreading a censored row over its
    half-line would fill in with the very model under test. The band is that of an estimate from the
    rows that are still at risk at each level.
    """
    place = np.where(sides > 0, lower, np.where(sides < 0, upper, (lower + upper) / 2))
    events, *censored_bins = (
        SortedSample(place[sides == side], counts[sides == side]).bins() for side in (0, -1, 1)
    )
    mass = redistribute_censored(events, *censored_bins)
    levels = np.linspace(*reach, 52)[1:-1]
    shares = (mass.cumsum() / mass.sum())[np.searchsorted(events.high, levels)]

    # Walk in from the side with less censoring, where the estimate starts exact.
    is_mirrored = counts @ sides < 0
    u, row_levels = (1 - levels[::-1], 1 - place) if is_mirrored else (levels, place)
    is_known = sides != (1 if is_mirrored else -1)
    at_risk = np.array([counts[is_known & (row_levels >= level)].sum() for level in (0, *u[:-1])])
    hazard = np.diff(u, prepend=0) / (1 - np.append(0, u[:-1]))
    steps = np.random.default_rng(0).standard_normal((_SIMULATIONS, len(u)))
    chance = (steps * np.sqrt(hazard / (1 - hazard) / at_risk.clip(1))).cumsum(axis=1) * (1 - u)
    order = slice(None, None, -1 if is_mirrored else 1)
    shown = (at_risk >= min(_FEWEST_AT_RISK, at_risk[0]))[order]
    return _plot(levels[shown], (shares - levels)[shown], chance[:, order][:, shown], **style)


def _plot(
    levels: Array,
    excess: Array,
    chance: Array | None,
    *,
    ax: "Axes | None" = None,
    ci_prob: float = 0.9,
    simultaneous: bool = True,
    **line: Any,
) -> Axes:
    """Draw one line of excess shares, over the band that holds its `chance` simulations."""
    panel = bands.get_axes(ax)
    if chance is not None:
        limits = bands.band(chance, ci_prob, simultaneous)
        panel.fill_between(levels, *limits, color="0.85", linewidth=0)
        panel.axhline(0, **bands.REFERENCE)
    panel.plot(levels, excess, **line)
    panel.set(xlabel="Level", ylabel="Share below, minus the level")
    return panel
