"""The coefficients of least weighted check loss, by the simplex method of Barrodale and Roberts.

The loss is sum_i w_i r_i (level - 1[r_i < 0]), with r = y - x . beta. Some optimal fit passes
through as many rows as it has terms, and those rows are its vertex. A pivot lets go of one of them
and tilts the fit until the loss stops falling, which is on another row.

The loops are plain on purpose: they compile in seconds, and to vector instructions.
"""

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inner_kernel, small_kernel

LANES = 32  # Rows are dealt into this many lanes, and each lane remembers its nearest row.
_FLAT = 1e-10  # a slope of the loss, for weights of about one, that is rounding error
_PIVOTS_A_TERM = 500  # some hundred times what a run needs


@inner_kernel
def pivot_to_optimum(
    x: Array,
    start: tuple[Array, Array, Array],
    scores: Array,
    weights: Array,
    order: Array,
    level: float,
    near: int,
    y: Array,
    out: tuple[Array, Array, Array],
    scratch: tuple[Array, Array, Array],
) -> None:
    """Pivot from one start to the optimal vertex under each row of `weights`.

    `x` is (term, row), padded with zeros to a multiple of `LANES`, and row i has the weight in
    column `order[i]`. `start` holds the vertex, the inverse of its rows (one direction a row), and
    the residuals, which are infinite on the vertex and the padding. `scores` is the sum of w x
    (level - 1[r < 0]) off the vertex. Only the first `near` rows are active; a run that turns out
    to have passed a later one is made again with more.

    `out` receives the coefficients of the fit through `y` at each final vertex, that vertex, and
    the pivots, or -1 if there was no end. `scratch` has shapes (3, row), (term + 3, term) and
    (LANES,).
    """
    terms, rows = x.shape
    coefficients, vertices, pivots = out
    residual = scratch[0][0]
    speed = scratch[0][1]
    keeps = scratch[0][2]
    fastest = scratch[2]
    inverse = scratch[1]
    score = scratch[1][-1]
    shift = scratch[1][-2]
    entering = scratch[1][-3]
    draw = 0
    active = near
    while draw < len(weights):
        weight = weights[draw]
        vertex = vertices[draw]
        count = 0
        is_best = False
        for i in range(active):
            residual[i] = start[2][i]
            keeps[i] = 1.0
        for k in range(terms):
            vertex[k] = start[0][k]
            score[k] = scores[draw, k]
            shift[k] = 0.0
            for j in range(terms):
                inverse[k, j] = start[1][k, j]

        while count < _PIVOTS_A_TERM * terms:
            leaving, sign, slope = _steepest_edge(inverse, score, weight, order, vertex, level)
            if leaving < 0:
                is_best = True
                break
            _find_speeds(x, inverse, leaving, sign, active, residual, speed, fastest)
            row, step = _pass_rows(
                x, weight, order, level, slope, active, residual, speed, keeps, fastest, score
            )
            if row < 0:
                break
            for i in range(active):
                left = keeps[i] - step * speed[i]
                residual[i] *= left if left > 1e-15 else 1e-15
                keeps[i] = 1.0
            left_behind = vertex[leaving]
            residual[left_behind] = -sign * step
            residual[row] = np.inf
            vertex[leaving] = row
            change = weight[order[left_behind]] * (level - 1 if sign > 0 else level)
            for k in range(terms):
                score[k] += change * x[k, left_behind]
                shift[k] += sign * step * inverse[leaving, k]
            _exchange(x, row, leaving, inverse, entering)
            count += 1

        if active < rows and (not is_best or _count_crossed(x, start, shift, active, speed) > 0):
            active = 2 * active if 2 * active < rows else rows
            continue
        for j in range(terms):
            coefficients[draw, j] = 0.0
            for k in range(terms):
                coefficients[draw, j] += inverse[k, j] * y[vertex[k]]
        pivots[draw] = count if is_best else -1
        draw += 1
        active = near


@small_kernel
def _steepest_edge(
    inverse: Array, score: Array, weight: Array, order: Array, vertex: Array, level: float
) -> tuple[int, float, float]:
    """Return which row of the vertex to let go, to which side, and the loss's slope that way.

    The row is -1 if no edge goes down, which means that the vertex is the best.
    """
    terms = len(vertex)
    leaving = -1
    sign = 0.0
    slope = 0.0
    steepest = 0.0
    for k in range(terms):
        dual = 0.0
        length = 0.0
        for j in range(terms):
            dual += score[j] * inverse[k, j]
            length += inverse[k, j] * inverse[k, j]
        row_weight = weight[order[vertex[k]]]
        up = row_weight * (1 - level) - dual
        down = row_weight * level + dual
        fall = up if up < down else down
        if fall < -_FLAT and fall * fall > steepest * length:
            leaving = k
            slope = fall
            steepest = fall * fall / length
            sign = 1.0 if up < down else -1.0
    return leaving, sign, slope


@small_kernel
def _find_speeds(
    x: Array,
    inverse: Array,
    leaving: int,
    sign: float,
    active: int,
    residual: Array,
    speed: Array,
    fastest: Array,
) -> None:
    """Fill in each row's `speed`, one over the step at which the tilting fit meets it."""
    terms = len(x)
    for i in range(active):
        speed[i] = 0.0
    for j in range(terms):
        column = x[j]
        along = sign * inverse[leaving, j]
        for i in range(active):
            speed[i] += along * column[i]
    for i in range(active):
        speed[i] /= residual[i]
    for lane in range(LANES):
        fastest[lane] = 0.0
    for first in range(active // LANES):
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
    active: int,
    residual: Array,
    speed: Array,
    keeps: Array,
    fastest: Array,
    score: Array,
) -> tuple[int, float]:
    """Pass rows until the loss stops falling. Return the row that stops it, and the step."""
    terms = len(x)
    row = -1
    step = 0.0
    while slope < -_FLAT:
        chosen = 0
        top = 0.0
        for lane in range(LANES):
            if fastest[lane] > top:
                chosen = lane
                top = fastest[lane]
        if top == 0:
            row = -1
            break
        row = -1
        second = 0.0
        for i in range(chosen, active, LANES):
            value = speed[np.uint64(i)]
            if value == top and row < 0:
                row = i
            elif value > second:
                second = value
        fastest[chosen] = second
        step = 1 / top
        row_weight = weight[order[row]]
        slope += row_weight * top * abs(residual[row])
        is_above = residual[row] > 0
        change = -row_weight if is_above else row_weight
        if slope >= -_FLAT:
            change = -row_weight * (level if is_above else level - 1)
        for j in range(terms):
            score[j] += change * x[j, row]
        # With these, the update below carries the row to the fit's other side.
        residual[row] = -residual[row]
        speed[row] = -top
        keeps[row] = -1.0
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
def _count_crossed(
    x: Array, start: tuple[Array, Array, Array], shift: Array, active: int, speed: Array
) -> int:
    """Return how many of the inactive rows have changed sides."""
    terms = len(x)
    inactive = speed[active:]
    rest = start[2][active:]
    crossed = 0
    for i in range(len(rest)):
        inactive[i] = rest[i]
    for j in range(terms):
        column = x[j][active:]
        along = shift[j]
        for i in range(len(rest)):
            inactive[i] -= along * column[i]
    for i in range(len(rest)):
        crossed += inactive[i] * rest[i] < 0
    return crossed
