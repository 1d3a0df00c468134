"""The plane of least weighted check loss, by a simplex walk from vertex to vertex.

The loss is sum_i w_i r_i (level - 1[r_i < 0]), with r = y - x . plane. Some best plane passes
through as many rows as it has terms, and those rows are its vertex. A pivot lets go of one of them
and tilts the plane until the loss stops falling, which is on another row (Barrodale and Roberts).

The loops are plain on purpose: they compile in seconds, and to vector instructions.
"""

import numpy as np

from pymc_quantile.common.jit import inner_kernel, small_kernel
from pymc_quantile.common.types import Array

LANES = 32  # Rows are dealt into this many lanes, and each lane remembers its nearest row.
_FLAT = 1e-10  # a slope of the loss, for weights of about one, that is rounding error
_PIVOTS_A_TERM = 500  # some hundred times what a walk needs


@inner_kernel
def walk(
    x: Array,
    start: tuple[Array, Array, Array],
    pulls: Array,
    weights: Array,
    order: Array,
    level: float,
    near: int,
    y: Array,
    out: tuple[Array, Array, Array],
    scratch: tuple[Array, Array, Array],
) -> None:
    """Walk from one start to the best vertex under each row of `weights`.

    `x` is (term, row), padded with zeros to a multiple of `LANES`, and row i has the weight in
    column `order[i]`. `start` holds the vertex, the inverse of its rows (one direction a row), and
    the residuals, which are infinite on the vertex and the padding. `pulls` is the sum of
    w x (level - 1[r < 0]) off the vertex. Only the first `near` rows are watched; a walk that
    turns out to have passed a later one is made again with more.

    `out` receives the plane through `y` at each final vertex, that vertex, and the pivots, or -1
    if there was no end. `scratch` has shapes (3, row), (term + 3, term) and (LANES,).
    """
    terms, rows = x.shape
    planes, vertices, pivots = out
    residual, speed, keeps, fastest = scratch[0][0], scratch[0][1], scratch[0][2], scratch[2]
    inverse, pull, shift, entering = scratch[1], scratch[1][-1], scratch[1][-2], scratch[1][-3]
    draw, watched = 0, near
    while draw < len(weights):
        weight, vertex, count, is_best = weights[draw], vertices[draw], 0, False
        for i in range(watched):
            residual[i], keeps[i] = start[2][i], 1.0
        for k in range(terms):
            vertex[k], pull[k], shift[k] = start[0][k], pulls[draw, k], 0.0
            for j in range(terms):
                inverse[k, j] = start[1][k, j]

        while count < _PIVOTS_A_TERM * terms:
            leaving, sign, slope = _steepest_edge(inverse, pull, weight, order, vertex, level)
            if leaving < 0:
                is_best = True
                break
            _find_speeds(x, inverse, leaving, sign, watched, residual, speed, fastest)
            row, step = _pass_rows(
                x, weight, order, level, slope, watched, residual, speed, keeps, fastest, pull
            )
            if row < 0:
                break
            for i in range(watched):
                left = keeps[i] - step * speed[i]
                residual[i] *= left if left > 1e-15 else 1e-15
                keeps[i] = 1.0
            left_behind = vertex[leaving]
            residual[left_behind], residual[row], vertex[leaving] = -sign * step, np.inf, row
            change = weight[order[left_behind]] * (level - 1 if sign > 0 else level)
            for k in range(terms):
                pull[k] += change * x[k, left_behind]
                shift[k] += sign * step * inverse[leaving, k]
            _exchange(x, row, leaving, inverse, entering)
            count += 1

        if watched < rows and (not is_best or _count_strays(x, start, shift, watched, speed) > 0):
            watched = 2 * watched if 2 * watched < rows else rows
            continue
        for j in range(terms):
            planes[draw, j] = 0.0
            for k in range(terms):
                planes[draw, j] += inverse[k, j] * y[vertex[k]]
        pivots[draw] = count if is_best else -1
        draw, watched = draw + 1, near


@small_kernel
def _steepest_edge(
    inverse: Array, pull: Array, weight: Array, order: Array, vertex: Array, level: float
) -> tuple[int, float, float]:
    """Which row of the vertex to let go, to which side, and the loss's slope; -1 at the best."""
    terms = len(vertex)
    leaving, sign, slope, steepest = -1, 0.0, 0.0, 0.0
    for k in range(terms):
        dual = length = 0.0
        for j in range(terms):
            dual += pull[j] * inverse[k, j]
            length += inverse[k, j] * inverse[k, j]
        own = weight[order[vertex[k]]]
        up, down = own * (1 - level) - dual, own * level + dual
        fall = up if up < down else down
        if fall < -_FLAT and fall * fall > steepest * length:
            leaving, slope, steepest = k, fall, fall * fall / length
            sign = 1.0 if up < down else -1.0
    return leaving, sign, slope


@small_kernel
def _find_speeds(
    x: Array,
    inverse: Array,
    leaving: int,
    sign: float,
    watched: int,
    residual: Array,
    speed: Array,
    fastest: Array,
) -> None:
    """A row's speed is one over the step at which the plane reaches it."""
    terms = len(x)
    for i in range(watched):
        speed[i] = 0.0
    for j in range(terms):
        column, along = x[j], sign * inverse[leaving, j]
        for i in range(watched):
            speed[i] += along * column[i]
    for i in range(watched):
        speed[i] /= residual[i]
    for lane in range(LANES):
        fastest[lane] = 0.0
    for first in range(watched // LANES):
        for lane in range(LANES):
            value = speed[np.uint64(first * LANES + lane)]
            fastest[lane] = value if value > fastest[lane] else fastest[lane]


@small_kernel
def _pass_rows(
    x: Array,
    weight: Array,
    order: Array,
    level: float,
    slope: float,
    watched: int,
    residual: Array,
    speed: Array,
    keeps: Array,
    fastest: Array,
    pull: Array,
) -> tuple[int, float]:
    """Pass rows in order until the loss stops falling. The row that stops it, and the step."""
    terms = len(x)
    row, step = -1, 0.0
    while slope < -_FLAT:
        chosen, top = 0, 0.0
        for lane in range(LANES):
            if fastest[lane] > top:
                chosen, top = lane, fastest[lane]
        if top == 0:
            row = -1
            break
        row, second = -1, 0.0
        for i in range(chosen, watched, LANES):
            value = speed[np.uint64(i)]
            if value == top and row < 0:
                row = i
            elif value > second:
                second = value
        fastest[chosen], step, own = second, 1 / top, weight[order[row]]
        slope += own * top * abs(residual[row])
        is_above = residual[row] > 0
        change = -own if is_above else own
        if slope >= -_FLAT:
            change = -own * (level if is_above else level - 1)
        for j in range(terms):
            pull[j] += change * x[j, row]
        # With these, the update below carries the row to the plane's other side.
        residual[row], speed[row], keeps[row] = -residual[row], -top, -1.0
    return row, step


@small_kernel
def _exchange(x: Array, row: int, leaving: int, inverse: Array, entering: Array) -> None:
    """Update the vertex's inverse for one new row."""
    terms = len(x)
    for k in range(terms):
        entering[k] = 0.0
        for j in range(terms):
            entering[k] += inverse[k, j] * x[j, row]
    for j in range(terms):
        inverse[leaving, j] /= entering[leaving]
    for k in range(terms):
        if k != leaving:
            for j in range(terms):
                inverse[k, j] -= entering[k] * inverse[leaving, j]


@small_kernel
def _count_strays(
    x: Array, start: tuple[Array, Array, Array], shift: Array, watched: int, speed: Array
) -> int:
    """How many rows that were not watched the plane has passed."""
    terms = len(x)
    unwatched, rest, strays = speed[watched:], start[2][watched:], 0
    for i in range(len(rest)):
        unwatched[i] = rest[i]
    for j in range(terms):
        column, along = x[j][watched:], shift[j]
        for i in range(len(rest)):
            unwatched[i] -= along * column[i]
    for i in range(len(rest)):
        strays += unwatched[i] * rest[i] < 0
    return strays
