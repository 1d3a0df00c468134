"""Independent draws from the posterior of the flat pyramid under the substitute likelihood.

The likelihood (eq. 11) is a product over cells of mass^N / N!, where N is the difference between
the ranks of neighbouring knots. So the knots form a Markov chain. The unit interval is cut into
pieces within which the rank hardly changes: in a small sample, the gaps between values. The chain
of pieces is filtered forwards and sampled backwards, and each knot is uniform in its piece.

A run of m knots in one piece has the ordered volume length^m / m!, so the state also holds how
many earlier knots share its piece.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_quantile.common.types import Array
from pymc_quantile.pyramids.maths.tree import pad

_WINDOW = 6.0  # sds of its rank, and as many values again, that a knot may stray from its level
_PIECES_AN_SD = 12.0
_FINEST = 0.25  # values a piece, where rounding spreads them evenly
_MOST_PIECES = 1500  # in one knot's window
_LONGEST_RUN = 12


class _Partition(NamedTuple):
    """Pieces of the unit interval: their `edges`, and the weight below each one's middle."""

    edges: Array
    ranks: Array


def exact_knots(
    intervals: tuple[Array, Array, Array], levels: Array, count: int, rng: np.random.Generator
) -> Array | None:
    """Return draws (draw, knot), or None if two levels are too close for pieces to tell apart.

    `intervals` are the observations' lower ends, upper ends and weights, in increasing order.
    """
    size = intervals[2].sum()
    expected = size * np.diff(pad(levels))
    sds = np.sqrt(size * levels * (1 - levels))
    # A piece must also be fine beside the chance variation of the cells on either side.
    steps = np.minimum(sds / _PIECES_AN_SD, np.sqrt(np.minimum(expected[1:], expected[:-1])) / 3)
    steps = np.maximum(steps, _FINEST)
    halves = _WINDOW * (sds + 1)
    if np.max(2 * halves / steps) > _MOST_PIECES:
        return None
    windows = np.column_stack([size * levels - halves, size * levels + halves]).clip(0, size)
    pieces = _cut(intervals, windows, steps)
    starts = np.searchsorted(pieces.ranks, windows[:, 0], "left")
    stops = np.searchsorted(pieces.ranks, windows[:, 1], "right")
    places = [np.arange(start, stop) for start, stop in zip(starts, stops)]
    messages = _filter(pieces, places, expected)
    last = messages[-1] * _poisson(size - pieces.ranks[places[-1]], expected[-1])
    if not last.sum() > 0:
        return None
    chosen = _sample_backwards(pieces, places, expected, [*messages[:-1], last], count, rng)
    return np.sort(rng.uniform(pieces.edges[chosen], pieces.edges[chosen + 1]), axis=1)


def _cut(intervals: tuple[Array, Array, Array], windows: Array, steps: Array) -> _Partition:
    """Return pieces that hold at most `steps` values each, within each of the `windows` of rank."""
    lower, upper, weights = intervals
    ends = np.concatenate([[0], np.column_stack([lower, upper]).ravel(), [1]])
    ranks = np.append(0, weights.cumsum()).repeat(2)
    # Steps that are powers of two give overlapping windows the same edges.
    steps = 2.0 ** np.floor(np.log2(steps))
    marks = [
        np.arange(low // step, high // step + 2) * step for (low, high), step in zip(windows, steps)
    ]
    # Where single values matter, so does each gap between them.
    exact = [ends[(low <= ranks) & (ranks <= high)] for low, high in windows[steps <= 1]]
    of_marks = np.interp(np.concatenate(marks), ranks, ends)
    edges = np.unique(np.concatenate([[0, 1], of_marks, *exact]))
    return _Partition(edges, np.interp((edges[1:] + edges[:-1]) / 2, ends, ranks))


def _poisson(counts: Array, mean: float) -> Array:
    """Return mean^N exp(-mean) / N!, which is a cell's factor up to a constant."""
    return np.exp(counts * np.log(mean) - mean - special.gammaln(np.maximum(counts, 0) + 1))


def _moves(pieces: _Partition, after: Array, before: Array, mean: float) -> Array:
    """Return a cell's factors (after, before) for knots in different pieces, in the right order."""
    is_ordered = after[:, None] > before
    factors = np.zeros(is_ordered.shape)
    counts = pieces.ranks[after, None] - pieces.ranks[before]
    factors[is_ordered] = _poisson(counts[is_ordered], mean)
    return factors


def _filter(pieces: _Partition, places: list[Array], expected: Array) -> list[Array]:
    """Return each knot's law (run, piece) given the cells to its left."""
    lengths = np.diff(pieces.edges)
    messages: list[Array] = []
    for knot, after in enumerate(places):
        message = np.zeros((_LONGEST_RUN, len(after)))
        if not knot:
            message[0] = _poisson(pieces.ranks[after], expected[0])
        else:
            before = places[knot - 1]
            message[0] = _moves(pieces, after, before, expected[knot]) @ messages[-1].sum(axis=0)
            _, here, there = np.intersect1d(after, before, True, True)
            runs = np.arange(2, _LONGEST_RUN + 1)[:, None]
            message[1:, here] = messages[-1][:-1, there] * np.exp(-expected[knot]) / runs
        message *= lengths[after]
        messages.append(message / max(message.sum(), 1e-300))
    return messages


def _sample_backwards(
    pieces: _Partition,
    places: list[Array],
    expected: Array,
    messages: list[Array],
    count: int,
    rng: np.random.Generator,
) -> Array:
    """Return each draw's piece for each knot. The last message is the last knot's posterior."""
    chosen = np.empty((count, len(places)), np.int64)
    column = _choose(messages[-1].sum(axis=0)[None], np.zeros(count, int), rng)
    run = _choose(messages[-1].T, column, rng)
    chosen[:, -1] = places[-1][column]
    for knot in range(len(places) - 2, -1, -1):
        message = messages[knot]
        reached, line = np.unique(chosen[:, knot + 1], return_inverse=True)
        chances = _moves(pieces, reached, places[knot], expected[knot + 1]) * message.sum(axis=0)
        column = _choose(chances, line, rng)
        stays = run > 0
        run = np.where(stays, run - 1, _choose(message.T, column, rng))
        chosen[:, knot] = np.where(stays, chosen[:, knot + 1], places[knot][column])
    return chosen


def _choose(chances: Array, rows: Array, rng: np.random.Generator) -> Array:
    """Return a column for each of these `rows` of `chances`, in proportion to that row."""
    totals = chances.cumsum(axis=1)
    table = totals / np.maximum(totals[:, -1:], 1e-300) + np.arange(len(chances))[:, None]
    places = np.searchsorted(table.ravel(), rows + rng.random(len(rows)))
    return (places - rows * chances.shape[1]).clip(0, chances.shape[1] - 1)
