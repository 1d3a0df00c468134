"""Answers about a tail, for any quantile function: shortfalls, return levels and their plot."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr
from scipy import special

from pymc_quantile.common import checks
from pymc_quantile.common.types import Array, Axes, Column
from pymc_quantile.reporting import bands

Tail: TypeAlias = Literal["upper", "lower"]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_FURTHEST = 1e-9  # mass; nearer to 1, levels lose their digits
_DIVERGENT = 0.99  # a Pareto shape, from which there is no mean
_ROUNDING = 1e-13  # of a value


def is_upper(tail: Tail) -> bool:
    """Return whether `tail` is "upper". Anything but that or "lower" is refused."""
    checks.require_choice(tail, "tail", ("upper", "lower"))
    return tail == "upper"


def shortfall(quantile: Callable[[Array], Array], levels: Array, tail: Tail) -> Array:
    """Return the mean of the quantiles beyond each level, on a last axis. It warns if infinite.

    `quantile` puts its levels on the last axis of its result.
    """
    is_high = is_upper(tail)

    def quantile_at_mass(masses: Array) -> Array:
        return quantile(1 - masses) if is_high else -quantile(masses)

    means = np.stack(
        [_mean_beyond(quantile_at_mass, 1 - at if is_high else at) for at in levels], axis=-1
    )
    if share := np.isinf(means).mean():
        checks.warn(
            f"The {tail} tail is so heavy that its mean is infinite in {share:.1%} of the draws. "
            'Summarise the shortfall by point="median", or use quantiles.'
        )
    return means if is_high else -means


def _mean_beyond(quantile_at_mass: Callable[[Array], Array], mass: float) -> Array:
    """Return the mean of the quantiles in the upper tail that has this `mass`.

    It integrates by Gauss-Legendre panels of equal width in log(mass). Beyond those the tail is
    taken to be Pareto, with the shape that it has at the `_FURTHEST` masses.
    """
    start = quantile_at_mass(np.array([mass]))
    count = max(int(np.log(mass / _FURTHEST)), 1)
    total = start[..., 0].copy()
    for panel in range(count):
        shares = np.exp(-panel - (1 + _NODES) / 2)
        total += (quantile_at_mass(mass * shares) - start) @ (_WEIGHTS / 2 * shares)
    shape = _far_shape(quantile_at_mass)
    before, last = np.moveaxis(quantile_at_mass(mass * np.exp([1.0 - count, -count])), -1, 0)
    scale = (last - before) / special.exprel(-shape)
    excess = np.where(shape < _DIVERGENT, scale / (1 - shape.clip(max=_DIVERGENT)), np.inf)
    return total + np.exp(-count) * (last - start[..., 0] + excess)


def _far_shape(quantile_at_mass: Callable[[Array], Array]) -> Array:
    """Return the Pareto shape of the far tail: the log of the ratio of two successive rises.

    It is zero where the tail has ended, or rises only by rounding error.
    """
    values = quantile_at_mass(_FURTHEST * np.exp([2.0, 1.0, 0.0]))
    rises = np.diff(values)
    is_rising = rises.min(axis=-1) > _ROUNDING * np.abs(values[..., -1])
    ratios = np.divide(rises[..., 1], rises[..., 0], out=np.ones(is_rising.shape), where=is_rising)
    return np.log(ratios)


def return_levels(periods: Column, rate: float, tail: Tail) -> tuple[Array, Array]:
    """Return the `periods` as a vector, and the level that is passed once in each of them."""
    periods = checks.as_numbers(np.atleast_1d(periods), "periods")
    if not 0 < rate < np.inf or (periods * rate).min() <= 1:
        raise ValueError(
            "Each of the `periods` times `rate`, the number of values in one period, must be over "
            "1. For a 100-year level from daily values, pass periods=100 and rate=365.25."
        )
    masses = 1 / (periods * rate)
    return periods, 1 - masses if is_upper(tail) else masses


def by_period(quantiles: xr.DataArray, periods: Array) -> xr.DataArray:
    """Return quantiles at the `return_levels` under their periods."""
    return quantiles.rename(level="period").assign_coords(period=periods).rename("return_level")


def tail_levels(reach: tuple[float, float], tail: Tail) -> Array:
    """Return the levels at which to draw a tail, from 0.8 out to the `reach`."""
    furthest = 1 - reach[1] if is_upper(tail) else reach[0]
    masses = np.geomspace(min(max(1.001 * furthest, 1e-6), 0.1), 0.2, 60)
    return 1 - masses[::-1] if is_upper(tail) else masses


def plot_tail(
    quantiles: xr.DataArray, data: tuple[Array, Array] | None, tail: Tail, name: str, **style: Any
) -> Axes:
    """Draw the median of the `quantiles` with a band, and the levels and values of any `data`."""
    from matplotlib.ticker import FuncFormatter, NullFormatter

    def mass_of(levels: Array) -> Array:
        return 1 - levels if is_upper(tail) else levels

    masses = mass_of(quantiles["level"].values)
    axes = bands.plot_band(
        quantiles.assign_coords(level=masses), "Level", name, point="median", **style
    )
    if data is not None:
        shown = mass_of(data[0]) <= masses.max()
        color = axes.lines[-1].get_color()
        axes.plot(mass_of(data[0])[shown], data[1][shown], ".", color=color, markersize=4)
    axes.set_xscale("log")
    axes.xaxis.set_inverted(is_upper(tail))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda mass, _: f"{mass_of(mass):.10g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    return axes
