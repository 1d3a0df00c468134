"""The plot methods of `QuantilePosterior`.

Each takes `ax`, `ci_prob`, `simultaneous` and Matplotlib's line options, and returns the Axes.
Where observations have different distributions, `obs` chooses one by position.
"""

from typing import Any

import numpy as np
from scipy import stats

from pymc_quantile.common.checks import as_numbers, as_probability
from pymc_quantile.common.types import Array, Axes, Column, Levels
from pymc_quantile.designs.units import Units
from pymc_quantile.pyramids.maths.empirical import EmpiricalBase
from pymc_quantile.pyramids.results import calibration, drift
from pymc_quantile.pyramids.results.answers import Answers
from pymc_quantile.reporting import bands, extremes


def _chosen(fit: Answers, style: dict[str, Any]) -> Answers:
    """The one distribution to plot. It takes `obs` out of the options."""
    obs = style.pop("obs", None)
    if obs is None and len(fit.draws.rows) > 1:
        raise ValueError("Each observation has its own distribution. Choose one, as in `obs=0`.")
    return fit.observation(obs or 0)


def _value_grid(fit: Answers) -> Array:
    low, high = np.median(fit.draws.quantile(np.array([0.005, 0.995])), axis=(0, 1))
    return np.linspace(low, high, 200)


def plot_quantiles(self: Answers, levels: Levels | None = None, **style: Any) -> Axes:
    """The quantile function with a band. Options: `ax`, `ci_prob`, `simultaneous`, `obs`."""
    draws = _chosen(self, style).quantile(
        bands.level_grid(self.reach, self.sound) if levels is None else levels
    )
    return bands.plot_band(draws, "Level", "Quantile", **style)


def plot_tail(self: Answers, tail: extremes.Tail = "upper", **style: Any) -> Axes:
    """The far quantiles' median and band, and the sample, with 0.9, 0.99 and 0.999 evenly spaced.

    Options as for `plot_quantiles`.
    """
    fit = _chosen(self, style)
    base = fit.draws.base
    # A large sample is shown by the points that its base runs through.
    is_sample = isinstance(base, EmpiricalBase) and base.by_draw is not None
    data = (base.u, base.x) if is_sample and isinstance(base, EmpiricalBase) else None
    reach = fit.reach if fit.reach != (0, 1) else (1e-3, 1 - 1e-3)
    draws = fit.quantile(extremes.tail_levels(reach, tail))
    return extremes.plot_tail(draws, data, tail, "Quantile", **style)


def plot_density(self: Answers, x: Column | None = None, **style: Any) -> Axes:
    """The density with a band. Options as for `plot_quantiles`."""
    fit = _chosen(self, style)
    return bands.plot_band(
        fit.pdf(_value_grid(fit) if x is None else x), "Value", "Density", **style
    )


def plot_cdf(self: Answers, x: Column | None = None, **style: Any) -> Axes:
    """The CDF with a band. Options as for `plot_quantiles`."""
    fit = _chosen(self, style)
    draws = fit.cdf(_value_grid(fit) if x is None else x)
    return bands.plot_band(draws, "Value", "Cumulative probability", **style)


def plot_lorenz(self: Answers, levels: Levels | None = None, **style: Any) -> Axes:
    """The Lorenz curve with a band, and the line of equality. Options as for `plot_quantiles`."""
    draws = _chosen(self, style).lorenz(np.linspace(0, 1, 51) if levels is None else levels)
    ax = bands.plot_band(draws, "Share of the population", "Share of the total", **style)
    ax.plot([0, 1], [0, 1], **bands.REFERENCE)
    return ax


def plot_draws(
    self: Answers, count: int = 20, *, levels: Levels | None = None, **style: Any
) -> Axes:
    """`count` single draws of the quantile function, over `plot_quantiles`. Useful for a prior."""
    fit = _chosen(self, style)
    levels = bands.level_grid(self.reach, self.sound) if levels is None else levels
    ax = plot_quantiles(fit, levels, **style)
    curves = bands.curves_of(fit.quantile(levels))
    chosen = curves[np.linspace(0, len(curves) - 1, count).astype(int)]
    ax.plot(levels, chosen.T, color=ax.lines[-1].get_color(), linewidth=0.6, alpha=0.6)
    return ax


def plot_calibration(self: Answers, y: Column, **style: Any) -> Axes:
    """How often `y`, best held out, falls below each predictive quantile, against chance."""
    y = as_numbers(y, "y")
    rows = len(self.draws.rows)
    if rows not in (1, len(y)):
        raise ValueError(f"`y` has {len(y)} values, and the posterior has {rows} observations.")
    parts = [y[:, None]] if rows > 1 else np.array_split(y, 1 + len(y) // 500)
    lower, upper = (
        np.concatenate(
            [self.draws.cdf(np.nextafter(part, side)).mean(axis=0).ravel() for part in parts]
        )
        for side in (-np.inf, np.inf)
    )
    return calibration.plot_coverage(lower, upper, Units(np.ones(len(y))), **style)


def plot_fit_check(self: Answers, *, ax: "Axes | None" = None, ci_prob: float = 0.9) -> Axes:
    """The share of rows below each quantile, in five bins along the direction of any misfit.

    If one error law fits all rows, each line stays near its level, inside the band of chance.
    """
    from matplotlib import colormaps

    if self.drift is None:
        raise ValueError(
            "There is no fit check. It needs pq.posterior on at least 30 observed rows whose "
            "location varies, with the model's data as they were fitted."
        )
    panel = bands.get_axes(ax)
    medians, counts, shares, along = self.drift
    for level, of_level in zip(drift.LEVELS[::-1], shares.T[::-1]):
        color = colormaps["viridis"](0.9 * level)
        sizes = np.maximum(counts.round(), 1)
        chance = np.array(stats.binom.interval(as_probability(ci_prob), sizes, level)) / sizes
        panel.fill_between(medians, *chance, color=color, alpha=0.15, linewidth=0)
        panel.plot(medians, of_level, "o-", color=color, label=f"{level:g}")
    panel.set(xlabel=bands.plain(along), ylabel="Share of rows below the quantile")
    panel.legend(title="Level", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return panel
