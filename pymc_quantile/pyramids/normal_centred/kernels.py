"""The log-density of `maths.scores` and its derivatives, each in one compiled pass.

`knots`, `slopes` and `scores` have one pyramid a row, and `pyramid_index` gives each value's row.
"""

import math

import numpy as np

from pymc_quantile.common.types import Array
from pymc_quantile.numerics.jit import inlined_kernel, kernel, subroutine
from pymc_quantile.pyramids.maths.standard_laws import LOG_ROOT_TWO_PI


@subroutine
def _locate(
    value: float, row: int, knots: Array, slopes: Array, scores: Array
) -> tuple[int, float, float, float, float, float]:
    """Return a value's nearest cell, its share of that, and the cell's width, rise and slopes."""
    cell = 0
    for knot in range(1, knots.shape[1] - 1):
        cell += value > knots[row, knot]
    width = knots[row, cell + 1] - knots[row, cell]
    rise = scores[row, cell + 1] - scores[row, cell]
    start = slopes[row, cell] * width / rise
    end = slopes[row, cell + 1] * width / rise
    return cell, (value - knots[row, cell]) / width, width, rise, start, end


@kernel
def log_density(
    values: Array, pyramid_index: Array, knots: Array, slopes: Array, scores: Array
) -> Array:
    """Return each value's log-density, log phi(S) + log dS/dt."""
    return _evaluate(values, pyramid_index, knots, slopes, scores, True)


@kernel
def normal_score(
    values: Array, pyramid_index: Array, knots: Array, slopes: Array, scores: Array
) -> Array:
    """Return each value's normal score S."""
    return _evaluate(values, pyramid_index, knots, slopes, scores, False)


@kernel
def pull_back(
    values: Array, pyramid_index: Array, knots: Array, slopes: Array, scores: Array, weights: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the derivatives of weights . log_density, by the values, knots, slopes and scores."""
    return _pull_back(values, pyramid_index, knots, slopes, scores, weights, 1.0)


@kernel
def pull_back_score(
    values: Array, pyramid_index: Array, knots: Array, slopes: Array, scores: Array, weights: Array
) -> tuple[Array, Array, Array, Array]:
    """Return the derivatives of weights . normal_score, by the values, knots, slopes and scores."""
    return _pull_back(values, pyramid_index, knots, slopes, scores, weights, 0.0)


@inlined_kernel
def _evaluate(
    values: Array,
    pyramid_index: Array,
    knots: Array,
    slopes: Array,
    scores: Array,
    is_density: bool,
) -> Array:
    """Return each value's log-density if `is_density`, and otherwise its normal score."""
    result = np.empty(len(values))
    for i in range(len(values)):
        cell, t, width, rise, a, b = _locate(values[i], pyramid_index[i], knots, slopes, scores)
        if 0 <= t <= 1:
            inverse = 1 / (1 + (a + b - 2) * t * (1 - t))
            risen = t * (t + a * (1 - t)) * inverse
            derivative = (b * t * t + 2 * t * (1 - t) + a * (1 - t) ** 2) * inverse * inverse
        else:
            slope, beyond = (a, -t) if t < 0 else (b, t - 1)
            grown = math.expm1(slope * slope * math.log1p(beyond))
            risen = -grown / slope if t < 0 else 1 + grown / slope
            derivative = slope * (1 + grown) / (1 + beyond)
        score = scores[pyramid_index[i], cell] + rise * risen
        if not is_density:
            result[i] = score
            continue
        logp = math.log(derivative * rise / width) - score * score / 2 - LOG_ROOT_TWO_PI
        result[i] = -np.inf if abs(score) == np.inf else logp
    return result


@inlined_kernel
def _pull_back(
    values: Array,
    pyramid_index: Array,
    knots: Array,
    slopes: Array,
    scores: Array,
    weights: Array,
    of_derivative: float,
) -> tuple[Array, Array, Array, Array]:
    """Return the derivatives of either function, by the values, knots, slopes and scores.

    `of_derivative` is one for the log-density, which holds log dS/dt, and zero for the score.
    """
    by_values = np.empty(len(values))
    by_knots = np.zeros(knots.shape)
    by_slopes = np.zeros(knots.shape)
    by_scores = np.zeros(knots.shape)
    for i in range(len(values)):
        row = pyramid_index[i]
        weight = weights[i]
        cell, t, width, rise, a, b = _locate(values[i], row, knots, slopes, scores)
        # First by t and by the relative slopes a and b.
        if 0 <= t <= 1:
            both = t * (1 - t)
            bend = a + b - 2
            inverse = 1 / (1 + bend * both)
            top = b * t * t + 2 * both + a * (1 - t) ** 2
            risen = (t * t + a * both) * inverse
            score = scores[row, cell] + rise * risen
            by_score = -score if of_derivative else 1.0
            gradient = by_score * rise * inverse
            by_t = 2 * (1 - a + bend * t) / top - 2 * bend * (1 - 2 * t) * inverse
            by_t = gradient * top * inverse + of_derivative * by_t
            by_a = gradient * both * (1 - risen) + of_derivative * (
                (1 - t) ** 2 / top - 2 * both * inverse
            )
            by_b = -gradient * both * risen + of_derivative * (t * t / top - 2 * both * inverse)
        else:
            side, slope, beyond = (-1.0, a, -t) if t < 0 else (1.0, b, t - 1)
            log = math.log1p(beyond)
            power = slope * slope
            grown = math.expm1(power * log)
            risen = (t > 0) + side * grown / slope
            by_score = -(scores[row, cell] + rise * risen) if of_derivative else 1.0
            gradient = by_score * rise * side
            by_t = (
                side * (gradient * slope * (1 + grown) + of_derivative * (power - 1)) / (1 + beyond)
            )
            by_slope = gradient * (2 * log * (1 + grown) - grown / power)
            by_slope += of_derivative * (1 / slope + 2 * slope * log)
            by_a, by_b = (by_slope, 0.0) if t < 0 else (0.0, by_slope)
        by_value = weight * by_t / width
        by_width = weight * (by_a * a + by_b * b - of_derivative) / width - by_value * t
        by_rise = weight * ((of_derivative - by_a * a - by_b * b) / rise + by_score * risen)
        by_values[i] = by_value
        by_scores[row, cell] += weight * by_score - by_rise
        by_scores[row, cell + 1] += by_rise
        by_knots[row, cell] -= by_value + by_width
        by_knots[row, cell + 1] += by_width
        by_slopes[row, cell] += weight * by_a * width / rise
        by_slopes[row, cell + 1] += weight * by_b * width / rise
    return by_values, by_knots, by_slopes, by_scores
