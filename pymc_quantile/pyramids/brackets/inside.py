"""Draw a whole distribution, given draws of the masses of its pieces.

Each piece holds a pyramid of its own, whose knots lie at fixed shares of its mass. Their spacings
follow the slopes that `slopes.py` draws, scaled to fill the piece, so every draw has exactly its
masses between the edges. In the two end pieces the slopes go on unscaled, as the tails.
"""

import numpy as np
from scipy import special

from pymc_quantile.common import constants
from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.brackets.scale import FreeScale
from pymc_quantile.pyramids.brackets.slopes import BracketSlopes, draw_log_slopes
from pymc_quantile.pyramids.maths.drawn_base import DrawnBase

_MOST_POINTS = 500  # about, in a draw
_CELLS = (4, 10)  # the least and the most in an inner piece
_TAIL_STEPS = np.minimum(0.08 * 1.25 ** np.arange(20), 1)  # in logits, outwards from the last edge
_TAIL_CELLS = len(_TAIL_STEPS)
_FREE_TAIL = 2.0  # logits beyond the last edge, in which a tail may be too heavy for a mean


def draw_base(
    edges: Array, masses: Array, point_mass_side: int, rng: np.random.Generator
) -> DrawnBase:
    """Return the distributions that have these `masses` (draw, piece) between the `edges`.

    Point masses may lie on the pieces' lower edges (-1), their upper edges (1), or neither (0).
    """
    is_wide = np.diff(edges) > 0
    wide_edges = np.unique(edges)
    below = _logits_below(_with_ties_shared(masses, is_wide))
    cells = int(np.clip(_MOST_POINTS // len(wide_edges), *_CELLS))
    logits, pieces_of_cells = _grid(below.mean(axis=0), cells)
    shares = _shares_of_pieces(logits, pieces_of_cells)

    scale = FreeScale.around(wide_edges[1:-1], edges[0], edges[-1])
    free_edges = scale.free(wide_edges[1:-1])
    slopes = np.exp(draw_log_slopes(logits, _seen(free_edges, below, logits, pieces_of_cells), rng))
    _winsorise_tails(slopes, scale)
    rises = slopes * np.diff(logits)
    if point_mass_side:
        rises[_in_point_masses(logits, pieces_of_cells, point_mass_side, len(rises), rng)] = 0
    values = _values(rises, free_edges, wide_edges, scale)
    return _assembled(edges, masses, values, shares, scale)


def _with_ties_shared(masses: Array, is_wide: Array) -> Array:
    """Return the wide pieces' masses, with half of each tie beside them. One on a bound is none."""
    ties = np.pad(masses[:, 1:-1] * ~is_wide[1:-1], ((0, 0), (2, 2)))
    return (masses + (ties[:, :-2] + ties[:, 2:]) / 2)[:, is_wide]


def _logits_below(masses: Array) -> Array:
    """Return the logit of the share below each inner edge, with all its digits in both tails."""
    above = masses[:, ::-1].cumsum(axis=1)[:, ::-1]
    return np.log(masses.cumsum(axis=1)[:, :-1] / above[:, 1:])


def _grid(at_edges: Array, cells: int) -> tuple[Array, Array]:
    """Return the logits that part the cells, and each cell's piece. Cells narrow at the edges."""
    fractions = np.sin(np.linspace(0, np.pi / 2, cells + 1)[1:]) ** 2
    inner = at_edges[:-1, None] + np.diff(at_edges)[:, None] * fractions
    beyond = _TAIL_STEPS.cumsum()
    logits = np.r_[at_edges[0] - beyond[::-1], at_edges[0], inner.ravel(), at_edges[-1] + beyond]
    sizes = np.r_[_TAIL_CELLS, np.full(len(inner), cells), _TAIL_CELLS]
    return logits, np.arange(len(sizes)).repeat(sizes)


def _shares_of_pieces(logits: Array, pieces_of_cells: Array) -> list[Array]:
    """Return how each piece's mass is shared among its cells, and any tail beyond them."""
    start = np.append(-np.inf, logits)
    stop = np.append(logits, np.inf)
    masses = special.expit(stop) * special.expit(-start) * -np.expm1(start - stop) + 1e-300
    parts = np.split(masses, np.flatnonzero(np.diff(pieces_of_cells)) + 2)
    return [part / part.sum() for part in parts]


def _seen(free_edges: Array, below: Array, logits: Array, pieces_of_cells: Array) -> BracketSlopes:
    """Return what the inner pieces show of the slopes."""
    widths = np.diff(below) + 1e-12
    variance = widths.var(axis=0) / widths.mean(axis=0) ** 2  # about one over the count
    # Half a value more keeps the slope across an empty piece finite.
    log_slopes = np.log(np.diff(free_edges) / (widths + widths.mean(axis=0) * variance / 2))
    weights = (pieces_of_cells == np.arange(1, len(free_edges))[:, None]) * (
        np.diff(logits) + 1e-12
    )
    return BracketSlopes(log_slopes, variance, weights / weights.sum(axis=1, keepdims=True))


def _winsorise_tails(slopes: Array, scale: FreeScale) -> None:
    """Winsorise the tails' steepest draws, of which a few would decide every mean.

    On a log scale a slope is a Pareto shape. Far out, that must also leave the tail a mean.
    """
    is_far = _TAIL_STEPS.cumsum() > _FREE_TAIL
    tails = slopes[:, _TAIL_CELLS - 1 :: -1], slopes[:, -_TAIL_CELLS:]
    for tail, origin in zip(tails, (scale.upper, scale.lower)):
        limits = np.quantile(tail, 1 - constants.BRACKET_TRIMMED, axis=0)
        if np.isfinite(origin):
            limits[is_far] = limits[is_far].clip(max=constants.BRACKET_HEAVIEST)
        np.minimum(tail, limits, out=tail)


def _in_point_masses(
    logits: Array, pieces_of_cells: Array, side: int, count: int, rng: np.random.Generator
) -> Array:
    """Draw whether each (draw, cell) lies in a point mass on its piece's edge, on this side."""
    widths = np.diff(logits)
    totals = np.bincount(pieces_of_cells, widths)
    to_upper_edge = totals.cumsum()[pieces_of_cells] - widths.cumsum() + widths / 2
    distances = to_upper_edge if side > 0 else totals[pieces_of_cells] - to_upper_edge
    chance = min(constants.BRACKET_MASS_CHANCE, constants.BRACKET_MASSES / len(totals))
    sizes = rng.exponential(constants.BRACKET_MASS_WIDTH, (count, len(totals)))
    sizes = np.minimum(sizes, 0.9 * totals) * (rng.random(sizes.shape) < chance)
    sizes[:, -1 if side > 0 else 0] = 0  # That edge is a bound.
    return distances.clip(0) < sizes[:, pieces_of_cells]


def _values(rises: Array, free_edges: Array, edges: Array, scale: FreeScale) -> list[Array]:
    """Return the values (draw, cell) at which each piece's cells end, from their free `rises`."""
    lower_tail, inner, upper_tail = np.split(rises, [_TAIL_CELLS, -_TAIL_CELLS], axis=1)
    inner = inner.reshape(len(rises), len(free_edges) - 1, -1).cumsum(axis=2) + 1e-300
    fractions = inner / inner[..., -1:]
    free = free_edges[:-1, None] + np.diff(free_edges)[:, None] * fractions
    # A point mass must lie on its edge to the last digit.
    low = edges[1:-2, None]
    high = edges[2:-1, None]
    inside = np.select([fractions < 1e-12, fractions == 1], [low, high], scale.bounded(free))

    def tail(outwards: Array, side: int) -> Array:
        distances = np.pad(outwards.cumsum(axis=1), ((0, 0), (1, 0)))
        values = scale.bounded(free_edges[-side] + (2 * side - 1) * distances)
        values = values.clip(*(edges[-2:] if side else edges[:2]))
        return np.where(distances > 0, values, edges[-2 if side else 1])

    first = tail(lower_tail[:, ::-1], 0)[:, ::-1]
    last = np.column_stack([tail(upper_tail, 1)[:, 1:], np.full(len(rises), edges[-1])])
    return [first, *inside.clip(low, high).transpose(1, 0, 2), last]


def _assembled(
    edges: Array, masses: Array, values: list[Array], shares: list[Array], scale: FreeScale
) -> DrawnBase:
    """Return the base through the wide pieces' cells, with one more cell for each tie."""
    for piece in np.flatnonzero(np.diff(edges) == 0):
        values.insert(piece, np.full((len(masses), 1), edges[piece]))
        shares.insert(piece, np.ones(1))
    cell_masses = np.hstack([np.outer(mass, share) for mass, share in zip(masses.T, shares)])
    logits = _logits_below(cell_masses)
    x = np.hstack(values)[:, :-1]
    return DrawnBase.with_tails(logits, x, (edges[0], edges[-1]), scale)
