"""Compare two distributions along their whole length (§9.6)."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_quantile.common.checks import as_levels, as_numbers
from pymc_quantile.common.types import Array, Axes, Column, Levels
from pymc_quantile.pyramids.results.posterior import QuantilePosterior
from pymc_quantile.pyramids.results.record import check_levels
from pymc_quantile.reporting import bands, labels


def _pair(
    first: QuantilePosterior, second: QuantilePosterior
) -> tuple[Array, Array, dict[str, Array]]:
    """Return the flat draws of two posteriors that go together, and their coordinates."""
    for name, fit in (("first", first), ("second", second)):
        if not isinstance(fit, QuantilePosterior) or len(fit.draws.rows) > 1:
            raise TypeError(
                f"`{name}` must be a QuantilePosterior of one distribution. Where rows differ, "
                "choose one with `.observation(position)`."
            )
    shapes = [tuple(len(fit.axes[dim]) for dim in labels.SAMPLE_DIMS) for fit in (first, second)]
    chains, draws = np.min(shapes, axis=0)
    one, other = (np.arange(np.prod(shape)).reshape(shape)[:chains, :draws] for shape in shapes)
    has_one_pairing = first.pairing is not None and first.pairing == second.pairing
    if first.idata is not second.idata and not has_one_pairing:
        # Two of a user's own runs with one seed move in step, and would hide their uncertainty.
        other = np.roll(other, draws // 2, axis=1)
    axes = {"chain": first.axes["chain"][:chains], "draw": first.axes["draw"][:draws]}
    return one.ravel(), other.ravel(), axes


def _as_draws_of(fit: QuantilePosterior, index: Array, values: Array) -> Array:
    """Return `values` placed at this `index` among all the fit's draws. Others are filler."""
    placed = np.repeat(values[:1], fit.draws.count, axis=0)
    placed[index] = values
    return placed


def shift_function(first: QuantilePosterior, second: QuantilePosterior, x: Column) -> xr.DataArray:
    """Return Doksum's shift `Q2(F1(x)) - x`: what to add at x to turn the first into the second.

    It has dims (chain, draw, x). Two posteriors from one fit keep their joint draws; others are
    taken as independent.

    Examples
    --------
    >>> y = np.random.default_rng(1).normal([[0], [1]], 1, (2, 2000))
    >>> first, second = (pq.bernstein_von_mises(sample, random_seed=1) for sample in y)
    >>> shift = pq.shift_function(first, second, [-1, 0, 1])  # about 1 everywhere
    """
    x = as_numbers(np.atleast_1d(x), "x")
    one, other, axes = _pair(first, second)
    levels = first.draws.cdf(x)[one].clip(1e-12, 1 - 1e-12)
    for fit in (first, second):
        check_levels(fit, levels.mean(axis=(0, 1)))
    shifted = second.draws.quantile(_as_draws_of(second, other, levels))[other]
    return labels.label(shifted - x, "shift", axes | {"x": x})


def comparison_distribution(
    first: QuantilePosterior, second: QuantilePosterior, levels: Levels
) -> xr.DataArray:
    """Return Parzen's `F2(Q1(level))`: the share of the second below each quantile of the first.

    It has dims (chain, draw, level), and equals the level where the two are alike.

    Examples
    --------
    >>> y = np.random.default_rng(1).normal([[0], [1]], 1, (2, 2000))
    >>> first, second = (pq.bernstein_von_mises(sample, random_seed=1) for sample in y)
    >>> shares = pq.comparison_distribution(first, second, [0.5, 0.9])
    """
    levels = as_levels(levels)
    one, other, axes = _pair(first, second)
    check_levels(first, levels)
    x = _as_draws_of(second, other, first.draws.quantile(levels)[one])
    return labels.label(second.draws.cdf(x)[other], "comparison", axes | {"level": levels})


def plot_shift(
    first: QuantilePosterior, second: QuantilePosterior, x: Column | None = None, **style: Any
) -> Axes:
    """Plot `shift_function`. Takes `ax`, `ci_prob`, `simultaneous` and styles; returns `ax`.

    Examples
    --------
    >>> y = np.random.default_rng(1).normal([[0], [1]], 1, (2, 2000))
    >>> first, second = (pq.bernstein_von_mises(sample, random_seed=1) for sample in y)
    >>> ax = pq.plot_shift(first, second, simultaneous=True)
    """
    if x is None:
        ends = bands.level_grid((0.02, 0.98), first.reach, first.sound, second.reach)[[1, -2]]
        low, high = first.draws.quantile(ends).mean(axis=(0, 1))
        x = np.linspace(low, high, 100)
    draws = shift_function(first, second, x)
    ax = bands.plot_band(draws, "Value in the first group", "Shift", **style)
    ax.axhline(0, **bands.REFERENCE)
    return ax


def plot_comparison(
    first: QuantilePosterior, second: QuantilePosterior, levels: Levels | None = None, **style: Any
) -> Axes:
    """Plot `comparison_distribution`. Takes the options of `plot_shift`; returns `ax`.

    Examples
    --------
    >>> y = np.random.default_rng(1).normal([[0], [1]], 1, (2, 2000))
    >>> first, second = (pq.bernstein_von_mises(sample, random_seed=1) for sample in y)
    >>> ax = pq.plot_comparison(first, second)
    """
    if levels is None:
        levels = bands.level_grid(first.reach, first.sound)
    draws = comparison_distribution(first, second, levels)
    ax = bands.plot_band(draws, "Level in the first group", "Level in the second group", **style)
    ax.plot([0, 1], [0, 1], **bands.REFERENCE)
    return ax
