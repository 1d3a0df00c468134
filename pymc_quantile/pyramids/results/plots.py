"""The plots of one posterior distribution, as plain functions of its record."""

import numpy as np
from scipy import stats

from pymc_quantile.common.checks import as_numbers, as_probability, as_weights
from pymc_quantile.common.types import Array, Axes, Column, Levels, Options
from pymc_quantile.designs.units import Units
from pymc_quantile.pyramids.maths.empirical import EmpiricalBase
from pymc_quantile.pyramids.results import calibration, drift, functionals
from pymc_quantile.pyramids.results.record import PosteriorRecord
from pymc_quantile.reporting import bands, extremes
from pymc_quantile.samples.intervals import read_intervals, split_counts

_VALUES_AT_ONCE = 500


def plot_quantiles(fit: PosteriorRecord, levels: Levels | None, style: Options) -> Axes:
    """Draw the quantile function with a band."""
    fit = _take_observation(fit, style)
    if levels is None:
        levels = bands.level_grid(fit.reach, fit.sound)
    return bands.plot_band(functionals.quantile(fit, levels), "Level", "Quantile", **style)


def plot_draws(fit: PosteriorRecord, count: int, levels: Levels | None, style: Options) -> Axes:
    """Draw `count` single draws of the quantile function, over its band."""
    fit = _take_observation(fit, style)
    if levels is None:
        levels = bands.level_grid(fit.reach, fit.sound)
    ax = plot_quantiles(fit, levels, style)
    curves = bands.curves_of(functionals.quantile(fit, levels))
    chosen = curves[np.linspace(0, len(curves) - 1, count).astype(int)]
    ax.plot(levels, chosen.T, color=ax.lines[-1].get_color(), linewidth=0.6, alpha=0.6)
    return ax


def plot_tail(fit: PosteriorRecord, tail: extremes.Tail, style: Options) -> Axes:
    """Draw the far quantiles' median and band, over any sample that they came from."""
    fit = _take_observation(fit, style)
    (base,) = fit.draws.bases
    points = None
    if isinstance(base, EmpiricalBase) and base.by_draw is not None:
        points = base.u, base.x  # A large sample is shown by the points that its base runs through.
    reach = fit.reach if fit.reach != (0, 1) else (1e-3, 1 - 1e-3)
    draws = functionals.quantile(fit, extremes.tail_levels(reach, tail))
    return extremes.plot_tail(draws, points, tail, "Quantile", **style)


def plot_density(fit: PosteriorRecord, x: Column | None, style: Options) -> Axes:
    """Draw the density with a band."""
    fit = _take_observation(fit, style)
    draws = functionals.pdf(fit, _value_grid(fit) if x is None else x)
    return bands.plot_band(draws, "Value", "Density", **style)


def plot_cdf(fit: PosteriorRecord, x: Column | None, style: Options) -> Axes:
    """Draw the CDF with a band."""
    fit = _take_observation(fit, style)
    draws = functionals.cdf(fit, _value_grid(fit) if x is None else x)
    return bands.plot_band(draws, "Value", "Cumulative probability", **style)


def plot_lorenz(fit: PosteriorRecord, levels: Levels | None, style: Options) -> Axes:
    """Draw the Lorenz curve with a band, and the line of equality."""
    fit = _take_observation(fit, style)
    draws = functionals.lorenz(fit, np.linspace(0, 1, 51) if levels is None else levels)
    ax = bands.plot_band(draws, "Share of the population", "Share of the total", **style)
    ax.plot([0, 1], [0, 1], **bands.REFERENCE)
    return ax


def plot_calibration(fit: PosteriorRecord, y: Column, style: Options) -> Axes:
    """Draw the share of the values or intervals `y` below each predictive quantile."""
    y, counts = split_counts(y, None)
    intervals = read_intervals(y, "y")
    lower, upper = [as_numbers(y, "y")] * 2 if intervals is None else intervals[:2]
    rows = len(fit.draws.rows)
    if rows not in (1, len(lower)):
        raise ValueError(f"`y` has {len(lower)} values, and the posterior has {rows} observations.")

    def levels_beside(ends: Array, side: float) -> Array:
        """Return the posterior mean CDF just to this side of each end."""
        ends = np.nextafter(ends, side).clip(-1e150, 1e150)
        blocks = 1 + len(ends) // _VALUES_AT_ONCE
        parts = [ends[:, None]] if rows > 1 else np.array_split(ends, blocks)
        return np.concatenate([fit.draws.cdf(part).mean(axis=0).ravel() for part in parts])

    units = Units(as_weights(1.0 if counts is None else counts, len(lower)))
    levels = levels_beside(lower, -np.inf), levels_beside(upper, np.inf)
    return calibration.plot_coverage(*levels, units, **style)


def plot_fit_check(fit: PosteriorRecord, ax: "Axes | None", ci_prob: float) -> Axes:
    """Draw the share of rows below each quantile, in bins along the direction of any misfit."""
    from matplotlib import colormaps

    if fit.drift is None:
        raise ValueError(
            "There is no fit check. It needs pq.posterior on at least 30 observed rows whose "
            "location varies, with the model's data as they were fitted."
        )
    panel = bands.get_axes(ax)
    medians, counts, shares, along = fit.drift
    sizes = np.maximum(counts.round(), 1)
    for level, level_shares in zip(drift.LEVELS[::-1], shares.T[::-1]):
        color = colormaps["viridis"](0.9 * level)
        chance = np.array(stats.binom.interval(as_probability(ci_prob), sizes, level)) / sizes
        panel.fill_between(medians, *chance, color=color, alpha=0.15, linewidth=0)
        panel.plot(medians, level_shares, "o-", color=color, label=f"{level:g}")
    panel.set(xlabel=bands.plain(along), ylabel="Share of rows below the quantile")
    panel.legend(title="Level", frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return panel


def _take_observation(fit: PosteriorRecord, style: Options) -> PosteriorRecord:
    """Take `obs` out of the options, and return the one distribution that it chooses."""
    obs = style.pop("obs", None)
    if obs is None and len(fit.draws.rows) > 1:
        raise ValueError("Each observation has its own distribution. Choose one, as in `obs=0`.")
    return fit.observation(obs or 0)


def _value_grid(fit: PosteriorRecord) -> Array:
    """Return evenly spaced values across the middle 99% of the distribution."""
    low, high = np.median(fit.draws.quantile(np.array([0.005, 0.995])), axis=(0, 1))
    return np.linspace(low, high, 200)
