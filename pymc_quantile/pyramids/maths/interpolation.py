"""The CDF inside one cell, with the cell scaled to the unit square.

It is the rational quadratic of Gregory and Delbourgo (1982), with slope `start` at 0 and `end`
at 1. Slopes of one give the paper's straight line. The formulas use arithmetic alone, so they
serve NumPy and PyTensor alike.
"""

from pymc_quantile.common.types import ArrayOrTensor

INTERPOLATIONS = ("linear", "smooth")


def interior_slopes(
    widths: ArrayOrTensor, masses: ArrayOrTensor
) -> tuple[ArrayOrTensor, ArrayOrTensor]:
    """Return each knot's density relative to the cell on its right, and to that on its left.

    The density at a knot is the average over its two cells, so it is continuous there.
    """
    at_knot = (masses[1:] + masses[:-1]) / (widths[..., 1:] + widths[..., :-1])
    return at_knot * widths[..., 1:] / masses[1:], at_knot * widths[..., :-1] / masses[:-1]


def chord(t: ArrayOrTensor, start: ArrayOrTensor, end: ArrayOrTensor) -> ArrayOrTensor:
    """Return CDF(t) / t, which stays exact near 0. Swap the slopes to work from the right."""
    return (t + start * (1 - t)) / (1 + (start + end - 2) * t * (1 - t))


def density(t: ArrayOrTensor, start: ArrayOrTensor, end: ArrayOrTensor) -> ArrayOrTensor:
    """Return the derivative of the cell's CDF at t."""
    both = t * (1 - t)
    return (end * t**2 + 2 * both + start * (1 - t) ** 2) / (1 + (start + end - 2) * both) ** 2


def inverse(share: ArrayOrTensor, start: ArrayOrTensor, end: ArrayOrTensor) -> ArrayOrTensor:
    """Return the t at which the cell's CDF reaches `share`, as the stable root of a quadratic."""
    linear = start - share * (start + end - 2)
    return 2 * share / (linear + (linear**2 + 4 * (1 - linear) * share) ** 0.5)
