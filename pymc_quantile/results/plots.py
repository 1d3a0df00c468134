"""The plot methods of `QuantilePosterior`.

Each takes `ax`, `ci_prob`, `simultaneous` and Matplotlib's line options, and returns the Axes.
Where observations have different distributions, `obs` chooses one by position.
"""

from typing import Any

import numpy as np

from pymc_quantile.common import bands, calibration
from pymc_quantile.common.checks import as_numbers
from pymc_quantile.common.types import Array
from pymc_quantile.common.units import Units


def _chosen(fit: Any, style: dict[str, Any]) -> Any:
    """The one distribution to plot. It takes `obs` out of the options."""
    obs = style.pop("obs", None)
    if obs is None and len(fit.draws.rows) > 1:
        raise ValueError("Each observation has its own distribution. Choose one, as in `obs=0`.")
    return fit.observation(obs or 0)


def _value_grid(fit: Any) -> Array:
    low, high = np.median(fit.draws.quantile(np.array([0.005, 0.995])), axis=(0, 1))
    return np.linspace(low, high, 200)


def plot_quantiles(self: Any, levels: Any = None, **style: Any) -> Any:
    """The quantile function with a band. Options: `ax`, `ci_prob`, `simultaneous`, `obs`."""
    draws = _chosen(self, style).quantile(
        bands.level_grid(self.reach) if levels is None else levels
    )
    return bands.plot_band(draws, "Level", "Quantile", **style)


def plot_density(self: Any, x: Any = None, **style: Any) -> Any:
    """The density with a band. Options as for `plot_quantiles`."""
    fit = _chosen(self, style)
    return bands.plot_band(
        fit.pdf(_value_grid(fit) if x is None else x), "Value", "Density", **style
    )


def plot_cdf(self: Any, x: Any = None, **style: Any) -> Any:
    """The CDF with a band. Options as for `plot_quantiles`."""
    fit = _chosen(self, style)
    draws = fit.cdf(_value_grid(fit) if x is None else x)
    return bands.plot_band(draws, "Value", "Cumulative probability", **style)


def plot_lorenz(self: Any, levels: Any = None, **style: Any) -> Any:
    """The Lorenz curve with a band, and the line of equality. Options as for `plot_quantiles`."""
    draws = _chosen(self, style).lorenz(np.linspace(0, 1, 51) if levels is None else levels)
    ax = bands.plot_band(draws, "Share of the population", "Share of the total", **style)
    ax.plot([0, 1], [0, 1], **bands.REFERENCE)
    return ax


def plot_draws(self: Any, count: int = 20, *, levels: Any = None, **style: Any) -> Any:
    """`count` single draws of the quantile function, over `plot_quantiles`. Useful for a prior."""
    fit, levels = _chosen(self, style), bands.level_grid(self.reach) if levels is None else levels
    ax, curves = plot_quantiles(fit, levels, **style), bands.curves_of(fit.quantile(levels))
    chosen = curves[np.linspace(0, len(curves) - 1, count).astype(int)]
    ax.plot(levels, chosen.T, color=ax.lines[-1].get_color(), linewidth=0.6, alpha=0.6)
    return ax


def plot_calibration(self: Any, y: Any, **style: Any) -> Any:
    """How often `y`, best held out, falls below each predictive quantile, against chance."""
    y, rows = as_numbers(y, "y"), len(self.draws.rows)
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
