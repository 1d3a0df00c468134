"""A smooth law through given quantiles, on the scale of normal scores.

The law's CDF is Phi(S(t)), where S rises through the points (knot, Phi^-1(level)). If the knots are
a normal's quantiles, S is a straight line and the law is that normal. Between knots S is the
rational quadratic of `interpolation`. At a distance of d end cells beyond the knots, it has gone on
by slope * width * ((1 + d)^power - 1) / power: a normal tail for power 1, and lognormal towards 0.

The formulas serve NumPy and PyTensor alike; `xp` is the module to compute with.
"""

from types import ModuleType
from typing import NamedTuple

from pymc_quantile.common.types import ArrayOrTensor
from pymc_quantile.pyramids.maths import interpolation


class ScoreCell(NamedTuple):
    """A cell's first knot and its width, its first score and their rise, and its end slopes."""

    left: ArrayOrTensor
    width: ArrayOrTensor
    score: ArrayOrTensor
    rise: ArrayOrTensor
    start: ArrayOrTensor  # relative to the chord, like `end`
    end: ArrayOrTensor


def knot_slopes(xp: ModuleType, knots: ArrayOrTensor, scores: ArrayOrTensor) -> ArrayOrTensor:
    """Return dS/dt at each knot, by interpolating the chords' logs between the cells' middles."""
    widths = knots[..., 1:] - knots[..., :-1]
    logs = xp.log((scores[..., 1:] - scores[..., :-1]) / widths)
    share = widths[..., :-1] / (widths[..., 1:] + widths[..., :-1])
    inner = logs[..., :-1] + share * (logs[..., 1:] - logs[..., :-1])
    first = 2 * logs[..., :1] - inner[..., :1]
    last = 2 * logs[..., -1:] - inner[..., -1:]
    return xp.exp(xp.concatenate([first, inner, last], axis=-1))


def cell_at(
    knots: ArrayOrTensor,
    slopes: ArrayOrTensor,
    scores: ArrayOrTensor,
    pyramid: ArrayOrTensor,
    index: ArrayOrTensor,
) -> ScoreCell:
    """Return the cells with this `index`, from tables that have one pyramid a row."""
    left = knots[pyramid, index]
    width = knots[pyramid, index + 1] - knots[pyramid, index]
    score = scores[pyramid, index]
    rise = scores[pyramid, index + 1] - scores[pyramid, index]
    start, end = (slopes[pyramid, index + k] * width / rise for k in (0, 1))
    return ScoreCell(left, width, score, rise, start, end)


def _tail(xp: ModuleType, share: ArrayOrTensor, cell: ScoreCell) -> tuple[ArrayOrTensor, ...]:
    """Return a share clipped to its cell, and the side, distance, slope and power beyond it."""
    inside = xp.clip(share, 0, 1)
    side = xp.where(share < 0, -1.0, 1.0)
    slope = xp.where(share < 0, cell.start, cell.end)
    return inside, side, side * (share - inside), slope, slope * slope


def score_of(
    xp: ModuleType, t: ArrayOrTensor, cell: ScoreCell
) -> tuple[ArrayOrTensor, ArrayOrTensor]:
    """Return S(t) and log dS/dt, given the nearest cell."""
    share, side, beyond, slope, power = _tail(xp, (t - cell.left) / cell.width, cell)
    risen = share * interpolation.chord(share, cell.start, cell.end)
    risen = risen + side * slope * xp.expm1(power * xp.log1p(beyond)) / power
    derivative = cell.rise / cell.width * interpolation.density(share, cell.start, cell.end)
    return cell.score + cell.rise * risen, xp.log(derivative) + (power - 1) * xp.log1p(beyond)


def value_of(xp: ModuleType, score: ArrayOrTensor, cell: ScoreCell) -> ArrayOrTensor:
    """Return the t whose normal score is `score`, given the nearest cell."""
    share, side, beyond, slope, power = _tail(xp, (score - cell.score) / cell.rise, cell)
    further = side * xp.expm1(xp.log1p(beyond * power / slope) / power)
    return cell.left + cell.width * (interpolation.inverse(share, cell.start, cell.end) + further)


def value_inside(score: ArrayOrTensor, cell: ScoreCell) -> ArrayOrTensor:
    """Return `value_of` for a score between the end knots, as a smaller graph."""
    share = interpolation.inverse((score - cell.score) / cell.rise, cell.start, cell.end)
    return cell.left + cell.width * share
